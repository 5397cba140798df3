"""`ddmpc replay`."""

from argparse import Namespace
from copy import copy
from importlib import import_module
from typing import Any

import numpy as np

from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.commands.analyze import output_for_bags, remappings
from ddmpc_bench.formats import corrections
from ddmpc_bench.report.results import save_recorded_scenario, write_results
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.simulation.replay import Replayed, compare, rebuild, replay
from ddmpc_link import topics
from ddmpc_link.errors import InputError
from ddmpc_link.schema import plain

_OPEN_LOOP = (
    "This is open loop: the inputs are what these settings would have commanded on the recorded "
    "packets. The plant never got them, so the outputs are still the recorded ones. "
    "For the closed loop, add --closed-loop."
)


def _with_replayed(recording: Recording, replayed: Replayed, scenario: Scenario) -> Recording:
    result, decided = copy(recording), ~np.isnan(replayed.modes)
    result.inputs = np.where(decided[:, None], replayed.inputs, recording.inputs)
    result.modes = np.where(decided, replayed.modes, recording.modes).astype(np.int8)
    result.scenario = recording.scenario | {"controller": plain(scenario.controller)}
    return result


def main(options: Namespace) -> int:
    """Recompute a recording's commands, and compare."""
    output = output_for_bags(options, [options.bag], "replay")
    if not options.closed_loop and (options.start, options.stop) != (None, None):
        raise InputError("--from and --to are for a closed loop. Add --closed-loop.")
    recording = read_run(options.bag, options.run, remappings(options))
    if options.closed_loop:
        return int(
            import_module("ddmpc_bench.commands.closed_loop").main(options, recording, output)
        )
    scenario, exact = rebuild(recording, options.overrides, str(options.bag))
    what_if = bool(options.overrides)
    surprises: set[int] = set()
    replayed = replay(recording, scenario, what_if=what_if, surprises=surprises)
    result = compare(recording, replayed.inputs, exact=exact)
    differs = result.first_difference is not None

    shown = _with_replayed(recording, replayed, scenario)
    shown.notes = [_OPEN_LOOP] * what_if + recording.notes
    if differs and not what_if and recording.steps[0]:
        shown.notes.append("What the filter knew before the recording began cannot be rebuilt.")
    version = recording.setups[topics.CONTROLLER_SETUP].get("ddmpc_format")
    settings, unstable = plain(scenario.controller), bool(scenario.mpc.growth)
    faults = corrections(
        version, settings, recording.changes, unstable=unstable, surprised=bool(surprises)
    )
    if differs and not what_if and faults:
        shown.notes.append(
            f"This was recorded in format {version}. Faults of that release have since been "
            f"corrected, which changes the commands of a run that met one: {'; '.join(faults)}."
        )
    summary: dict[str, Any] = summarise(shown) | {
        "verdict": "open loop" if what_if else "differs" if differs else "identical",
        "headline": result.sentence,
        "to_try": [],
        "settings_to_try": [],
        "first_difference": result.first_difference,
        "largest_difference": result.largest,
    }
    if what_if:
        mpc = scenario.mpc
        summary |= {"lambda_g": mpc.lambda_g, "lambda_h": mpc.lambda_h and list(mpc.lambda_h)}
        summary |= {"forecast": vars(mpc.forecast()), "forecast_before_learning": None}
    save_recorded_scenario(output.folder, shown)
    other, labels = recording if differs else None, ("replayed", "recorded")
    report = write_results(
        output.folder, shown, summary, other=other, labels=labels, figures=options.figures
    )
    report = output.finish() / report.name
    print(
        "\n".join(
            [result.sentence, *(f"note: {note}" for note in shown.notes), f"report: {report}"]
        )
    )
    return int(differs and not what_if)
