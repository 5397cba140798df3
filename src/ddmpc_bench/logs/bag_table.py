"""A bag as a log: the applied inputs and the outputs of its runs."""

from pathlib import Path

import numpy as np

from ddmpc_bench.bags.runs import read_runs
from ddmpc_bench.logs.columns import Table, select
from ddmpc_bench.logs.settings import Reading
from ddmpc_link.errors import InputError

__all__ = ["bag_table"]


def bag_table(path: Path, reading: Reading) -> Table:
    """Return the runs one after another. The columns are the inputs, then the outputs."""
    try:
        runs = [recording for _, recording in read_runs(path)]
    except InputError as error:  # the caller names the file
        raise InputError(str(error).removeprefix(f"{path}: ")) from None
    link = max(runs, key=lambda run: len(run.steps)).link
    names = link.channels
    wanted = Reading(
        inputs=reading.inputs or names.inputs, outputs=reading.outputs or names.outputs
    )
    chosen = select([*names.inputs, *names.outputs], wanted)
    alike = [run for run in runs if run.link == link]
    values = np.vstack([np.hstack([run.inputs, run.outputs])[:, chosen.signals] for run in alike])
    steps = np.hstack([run.steps for run in alike])
    notes = list(alike[0].notes)
    if len(alike) < len(runs):
        notes.append(
            f"left out {len(runs) - len(alike)} run(s) with other channels or another period"
        )
    # A pause before each run keeps one that happens to continue the numbering apart as well.
    pauses = np.repeat(
        np.arange(len(alike)) * (steps.max() + 10), [len(run.steps) for run in alike]
    )
    return Table(chosen.channels, values, steps, (steps + pauses) * link.period, "s", "step", notes)
