"""A bag as a log: the applied inputs and the outputs of its runs, or any signals in it."""

from pathlib import Path

import numpy as np

from ddmpc_bench.bags.decoded import list_signals
from ddmpc_bench.bags.runs import read_runs
from ddmpc_bench.logs.bag_signals import signal_table
from ddmpc_bench.logs.columns import Table, select
from ddmpc_bench.logs.settings import Reading
from ddmpc_link.errors import InputError
from ddmpc_link.words import counted

__all__ = ["bag_table"]


def bag_table(path: Path, reading: Reading, period: float | None = None) -> Table:
    """Return the signals that `reading` names, or else a loop's runs one after another."""
    named = [*(reading.inputs or ()), *(reading.outputs or ())]
    if any(":" in name for name in named):
        return signal_table(path, reading, period)
    try:
        runs = [recording for _, recording in read_runs(path)]
    except InputError:
        raise InputError(
            "it holds no control loop of ours. Choose its signals with --inputs and --outputs, as "
            f"TOPIC:FIELD.\nIt has {list_signals(path, reading.definitions)}"
        ) from None
    link = max(runs, key=lambda run: len(run.steps)).link
    names = link.channels
    wanted = Reading(
        inputs=reading.inputs or names.inputs,
        outputs=reading.outputs or names.outputs,
        disturbances=reading.disturbances or link.disturbances or None,
    )
    chosen = select([*names.inputs, *names.outputs, *link.disturbances], wanted)
    alike = [run for run in runs if run.link == link]
    parts = [np.hstack([run.inputs, run.outputs, run.disturbances]) for run in alike]
    values = np.vstack(parts)[:, chosen.signals]
    steps = np.hstack([run.steps for run in alike])
    notes = list(alike[0].notes)
    if len(alike) < len(runs):
        others = counted(len(runs) - len(alike), "run")
        notes.append(f"left out {others} with other channels or another period")
    # A pause before each run keeps one that happens to continue the numbering apart as well.
    pauses = np.repeat(
        np.arange(len(alike)) * (steps.max() + 10), [len(run.steps) for run in alike]
    )
    time = (steps + pauses) * link.period
    return Table(chosen.channels, values, steps, time, "s", "step", notes, chosen.disturbances)
