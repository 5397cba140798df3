"""Why a run did not end held, and the setting that cures it."""

import math
from contextlib import suppress

import numpy as np

from ddmpc_bench.logs.advice import loop_advice
from ddmpc_bench.logs.remedy import Remedy
from ddmpc_bench.report.bounds import Finding
from ddmpc_bench.report.course import steps_judged
from ddmpc_bench.report.sensors import true_outputs
from ddmpc_bench.runs.recording import MODE_NAMES, Recording, known
from ddmpc_link import topics
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.words import counted
from ddmpc_ros import DataDrivenMPC
from ddmpc_ros.data.records import as_records, delay_inputs, within_precision
from ddmpc_ros.runtime.learned import unpack_learned
from ddmpc_ros.runtime.setup import unpack_records
from dos_channel.audit import outages

__all__ = [
    "USUAL_REMEDIES",
    "advice",
    "final_controller",
    "lost_prediction",
    "no_commands",
    "overruled",
    "planned_error",
    "shortfall",
    "usual_remedy",
]

_FALLING = 0.02
"""An error is still falling if it loses this share from one quarter of a move to the next."""

_ONE_SIDED = 2.0
"""An error is steady if its mean is this many times its standard deviation."""

_SATURATED = 0.3
"""An input limit is a cause if it binds at this share of the steps in question."""

_SPARE = 2
"""The advised steps last this many times as long as the error should need, at its last rate."""

_BETTER_RECORDS = "Record more, over the whole range in which the plant is to work."
USUAL_REMEDIES = {
    "astray": f"{_BETTER_RECORDS} If this error is acceptable, say so with `tolerance`, or for a "
    "passing one with `peak_tolerance`.",
    "diverged": f"Try a smaller move, and no attack, to see which is too much. {_BETTER_RECORDS}",
    "latched": "Call the service `reset`. If an output passed its bound, ask for a smaller move, "
    "or set controller.y_min and y_max inside the bound.",
    "uncontrolled": "Check that all nodes run in one namespace and domain, and that the attack "
    "lets packets through. The nodes' logs name what they wait for or reject.",
    "incomplete": "Let the run go on to its last step, or give `steps: endless` and stop it.",
    "unjudged": "Record all the loop's topics, as `ddmpc run` does, and mend any failed sensor.",
    "untested": "Give a setpoint away from the start, or some noise.",
}
"""What to try after each verdict, where the run shows no cause of its own."""

_FOR_BASELINES = {
    "astray": "Tune the baseline. If this error is acceptable, say so with `tolerance`, or for a "
    "passing one with `peak_tolerance`.",
    "diverged": "Try the baseline with no attack, to see whether it holds the plant at all.",
}
"""The same, where that differs for a controller that is not ours."""

_OVERRULED = {"pilot": "The pilot had the plant", "latched": "The safe input was latched"}

_RECORD_MORE = (
    "A nonlinear model is only as good as its records. Record more, and over the places and the "
    "speeds of this run."
)


def usual_remedy(recording: Recording, word: str) -> str:
    """Return what to try after a verdict, where the run shows no cause of its own."""
    return (USUAL_REMEDIES | _FOR_BASELINES if recording.baseline else USUAL_REMEDIES).get(word, "")


def final_controller(recording: Recording) -> DataDrivenMPC:
    """Return the controller that the run ended with."""
    return DataDrivenMPC(
        unpack_records(recording.setups.get(topics.CONTROLLER_SETUP, {})),
        recording.settings,
        unpack_learned(recording.learned, recording.link) if recording.learned else None,
    )


def shortfall(recording: Recording, rms: float) -> list[str]:
    """Return a note if much of this RMS error is that the setpoint cannot be reached."""
    targets, wanted = recording.per_output("target"), recording.setpoints
    misses = np.hypot.reduce(np.abs(targets - wanted), axis=1)
    reached = known(recording.controller("reached"))[-1:].sum()
    if not reached and known(misses)[-1:].sum() > max(rms / 2, 1e-6 * math.hypot(*wanted[-1])):
        notes = ["The setpoint is out of reach, so the nearest reachable one was steered to."]
        with suppress(InputError):  # the controller's setup was not recorded
            mpc, last = final_controller(recording), np.flatnonzero(~np.isnan(misses))[-1]
            why = mpc.shortfall(mpc.target(wanted[last])._replace(y=targets[last]))
            notes = [f"T{why[1:]}"]
        return notes
    followed = recording.controller("following") == 1
    low, high = recording.limits("y_min"), recording.limits("y_max")
    if steps := (((wanted < low) | (wanted > high)).any(axis=1) & followed).sum():
        when = counted(steps, "step")
        return [f"The reference was beyond an output limit, and not followed, at {when}."]
    if steps := ((recording.controller("reached") == 0) & followed).sum():
        note = f"The reference was cut off at {counted(steps, 'step')}, to leave feedback room."
        return [f"{note} Widen the input limits, or ask for less."]
    return []


def lost_prediction(recording: Recording) -> list[str]:
    """Return a note if the controller gave up its prediction in an outage."""
    rows = np.flatnonzero((recording.controller("prediction_lost") == 1) & ~recording.overruled)
    return [
        f"At {recording.time[row]:g} s an outage had made the prediction worthless, so the inputs "
        f"faded to rest. They waited for a window at {counted(len(rows), 'step')} in all."
        for row in rows[:1]
    ]


def no_commands(recording: Recording) -> list[str]:
    """Return a note if the plant fell back on its safe input, once commands had begun to come."""
    first = recording.steered.argmax()
    rows = first + np.flatnonzero(recording.modes[first:] == MODE_NAMES.index("safe"))
    longer = (
        "have each command cover more steps"
        if recording.baseline
        else "lengthen controller.horizon"
    )
    return [
        f"For want of a command, the plant got its safe input at {counted(len(rows), 'step')}, "
        f"from {recording.time[row]:g} s on. If that did harm, mend the command link, or {longer}."
        for row in rows[:1]
    ]


def overruled(recording: Recording, first: int, last: int) -> list[str]:
    """Return a note for the pilot and for a latch, if they had the plant between these rows."""
    notes, time = [], recording.time
    for mode, words in _OVERRULED.items():
        spells = outages(recording.overruled & (recording.modes == MODE_NAMES.index(mode)))
        near = [(start, end) for start, end in spells if start <= last and end > first]
        notes += [
            f"{words} from {time[start]:g} s to {time[end - 1]:g} s, so the error then is not the "
            "controller's alone."
            for start, end in near[-1:]
        ]
    return notes


def planned_error(recording: Recording, along: Finding) -> list[str]:
    """Return a note if an input limit, or the plans themselves, explain an error on the way."""
    if not along.fails:
        return []
    output = recording.link.channels.outputs.index(along.output)
    around = slice(max(along.row - steps_judged(recording) // 2, 0), along.row + 1)
    if limited := _saturated(recording, around):
        found = f"An input was on its limit around {recording.time[along.row]:g} s"
        remedy = "Widen the limits, or ask for a smaller or slower move."
        return [f"{found} ({', '.join(limited)}). {remedy}"]
    planned = (recording.per_output("target") - recording.setpoints)[around, output]
    planned = planned[recording.controller("following")[around] == 1]
    note = (
        f"The plans themselves leave the reference of {along.output}, to spare the inputs or the "
        "other outputs. Lower controller.input_weight, or raise that output's weight."
    )
    return [note] * bool(known(np.abs(planned)).max(initial=0) > along.error / 2)


def advice(recording: Recording, ending: Finding | None) -> list[str]:
    """Return notes for a run that was beyond a bound or diverged; none if no cause is found."""
    if recording.baseline:
        return []
    with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        settings, steady = recording.settings, False
        limited = _saturated(recording, slice(-max(len(recording.steps) // 4, 1), None))
        if ending:
            output = recording.link.channels.outputs.index(ending.output)
            errors = (true_outputs(recording) - recording.setpoints)[:, output]
            if steps := _steps_needed(recording, errors, ending.bound):
                quicker = "widen the input limits" if limited else "lower controller.input_weight"
                slow = f"The loop is only slow: the error of {ending.output} is still falling."
                return [Remedy(f"{slow} Set {{}}. To be quicker, {quicker}.", [f"steps={steps}"])]
            end = known(errors[-steps_judged(recording) :])
            steady = abs(end.mean()) > _ONE_SIDED * end.std()
        if steady and not (settings.offset_free or settings.learn or limited):
            needs = [] if settings.filter else ["controller.filter=true"]
            return [Remedy("The error is steady. Set {}.", ["controller.offset_free=true", *needs])]
        found = _of_the_controller(recording)
        if limited:
            found.append(
                f"An input was often on its limit at the end ({', '.join(limited)}). Widen the "
                "limits, raise controller.input_weight, or ask for a smaller move."
            )
        return found
    return []


def _steps_needed(recording: Recording, errors: Array, bound: float) -> int | None:
    """Return the run's length at which a falling error is within its bound; None if it is not."""
    moved = np.flatnonzero(np.diff(recording.setpoints, axis=0).any(axis=1)).max(initial=-1) + 1
    if (quarter := (len(errors) - moved) // 4) < 2:
        return None
    first, second, last = np.sqrt(np.nanmean(errors[-3 * quarter :].reshape(3, -1) ** 2, axis=1))
    earlier, later = first - second, second - last
    if not min(earlier, later) > _FALLING * last:
        return None
    # Aitken's extrapolation: e∞ + c rᵏ ends at  e∞ = last - later² / (earlier - later).
    if later < earlier and last - later**2 / (earlier - later) > max(bound, last / 2):
        return None
    quarters = max(math.log(max(bound, 1e-9 * last) / last) / math.log(last / second), 1)
    return math.ceil(float(len(errors) + _SPARE * quarters * quarter) / 100) * 100


def _saturated(recording: Recording, rows: slice) -> list[str]:
    """Return the inputs that were often on a limit at these steps."""
    ranges = np.nan_to_num(recording.limits("u_max") - recording.limits("u_min"), posinf=0)
    shares = recording.on_input_limits(1e-6 * ranges)[rows].mean(axis=0)
    return list(np.array(recording.link.channels.inputs)[shares > _SATURATED])


def _of_the_controller(recording: Recording) -> list[str]:
    settings, setup = recording.settings, recording.setups.get(topics.CONTROLLER_SETUP, {})
    if setup.get("nonlinear"):
        return [_RECORD_MORE]
    records = within_precision(as_records(unpack_records(setup)), 4 * settings.lag)
    records = delay_inputs(records, settings.dead_times(records[0].u.shape[1]))
    return [*loop_advice(records, settings, recording.link.channels.outputs)]
