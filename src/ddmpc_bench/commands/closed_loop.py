"""`ddmpc replay --closed-loop`."""

from argparse import Namespace

import numpy as np

from ddmpc_bench.commands.telling import exit_code, tell_result
from ddmpc_bench.incident.stretch import row_at
from ddmpc_bench.incident.what_if import CLEAR, WhatIf, what_if
from ddmpc_bench.report.output import Output
from ddmpc_bench.report.results import save_recorded_scenario, write_results
from ddmpc_bench.report.summary import jsonable, summarise
from ddmpc_bench.report.verdict import verdict
from ddmpc_bench.runs.recording import Recording, known
from ddmpc_bench.simulation.replay import recorded_scenario
from ddmpc_link import topics
from ddmpc_link.errors import InputError

_WATCHED = 5
"""Windows' lengths at the start of a bag that begins mid-run."""

_SLIGHT = 0.01
"""Of the recorded error: a change that is not worth a word."""

_STEPS = 2000
"""That are run if no end is given: a few seconds of work."""


def _steps(recording: Recording, options: Namespace) -> range:
    first, count = int(recording.steps[0]), len(recording.steps)
    start = 0 if options.start is None else row_at(recording, options.start, "--from")
    if first:  # the controller must first have watched what the plant is doing
        start = max(start, min(_WATCHED * recording.link.lag, count // 4))
    stop = min(start + _STEPS, count)
    if options.stop is not None:
        stop = row_at(recording, options.stop, "--to") + 1
    if stop - start <= 2 * recording.link.lag:
        raise InputError(
            f"from {recording.time[start]:g} s to {recording.time[stop - 1]:g} s there is too "
            "little to run. Give an earlier --from, or a later --to."
        )
    return range(first + start, first + stop)


def _is_void(found: WhatIf) -> bool:
    """Return whether the stand-in is lost under the recorded settings, and the plant was not."""
    return found.missed == np.inf and verdict(found.recorded)[0] != "diverged"


def _why_void(found: WhatIf) -> str:
    remedy = "Try a shorter part, with --from and --to."
    if len(taken := found.recorded.time[found.recorded.overruled]):
        remedy = f"It has no model of a pilot or a stop. Give a --from after {taken[-1]:g} s."
    return (
        "With the recorded settings the stand-in diverges, and the real plant did not. So this run "
        f"says nothing of other settings. {remedy}"
    )


def _sentences(found: WhatIf, *, is_new: bool) -> list[str]:
    if _is_void(found):
        return [_why_void(found)]
    (rms, peak), (was, was_peak) = (
        (np.sqrt(np.mean(known(run.errors) ** 2)), known(run.errors).max()) for run in found[:2]
    )
    when = "from {:g} s to {:g} s".format(*found.recorded.time[[0, -1]])
    how = f"to {found.missed:.2g} (RMS)" if found.missed > 1e-9 * was else "exactly"
    follows = f"follows the recording {when} {how}" if found.missed < np.inf else "diverges too"
    lines = [f"With the recorded settings, a stand-in {follows}."]
    if not is_new:
        if CLEAR * found.missed < was:
            return [*lines, "With --set, it also says how much depends on its model."]
        return [*lines, f"The recorded error is only {was:.3g}, so do not trust it with --set."]
    if found.changed + found.doubt <= _SLIGHT * was:
        return [*lines, "The new settings change next to nothing in this part of the run."]
    lines.append(
        f"With the new ones, its RMS error is {rms:.3g} in place of {was:.3g}, and its peak is "
        f"{peak:.3g} in place of {was_peak:.3g}."
    )
    if found.run.column(topics.PLANT_STATUS, "diverged")[-1] == 1:
        lines[-1] = f"With the new ones, it is lost at {found.run.time[-1]:g} s."
        sure = "Trust that: so are" if found.is_trusted else "Do not trust that: it is not so for"
        return [*lines, f"{sure} other plausible stand-ins."]
    others = f"differ by up to {found.doubt:.2g}" if found.doubt < np.inf else "may be lost"
    trust = "Trust that comparison" if found.is_trusted else "Take that as a hint only"
    sizes = f"the settings move the outputs by {found.changed:.2g}, and other plausible stand-ins"
    return [*lines, f"{trust}: {sizes} {others}."]


def main(options: Namespace, recording: Recording, output: Output) -> int:
    """Write the run of a stand-in, with the recording beside it."""
    steps, name = _steps(recording, options), str(options.bag)
    scenario = recorded = recorded_scenario(recording, (), name)
    if options.overrides:
        scenario = recorded_scenario(recording, options.overrides, name)
    found = what_if(recording, recorded, scenario, steps)
    run, lines = found.run, _sentences(found, is_new=bool(options.overrides))
    if options.stop is None and steps.stop <= recording.steps[-1]:
        lines.append(f"The recording goes on to {recording.time[-1]:g} s. For more, give --to.")
    if options.overrides:
        was, new = (each.mpc.forecast().outage_steps for each in (recorded, scenario))
        lines += [f"The outage forecast goes from {was} steps to {new}."] * (new != was)
    run.notes = [" ".join(lines), *(n for n in recording.notes if "starts mid-run" not in n)]
    figures = {key: getattr(found, key) for key in ("missed", "changed", "doubt")}
    summary = summarise(run) | {"stand_in": jsonable(figures | {"trusted": found.is_trusted})}
    if _is_void(found):  # advice would be for a failure that never was
        summary |= {"notes": run.notes, "to_try": [], "settings_to_try": []}
    save_recorded_scenario(output.folder, run)
    labels = ("stand-in", "recorded")
    report = write_results(
        output.folder, run, summary, other=found.recorded, labels=labels, figures=options.figures
    )
    tell_result(summary, output.finish() / report.name)
    return exit_code(summary)
