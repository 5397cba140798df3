"""Was the plant held? docs/bags.md states what each word means."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ddmpc_bench.logs.remedy import Remedy
from ddmpc_bench.report.bounds import Bounds, Finding
from ddmpc_bench.report.course import SPAN, steps_judged
from ddmpc_bench.report.limits_passed import limit_broken
from ddmpc_bench.report.sensors import true_outputs
from ddmpc_bench.runs.recording import MODE_NAMES, Recording, known
from ddmpc_link import topics
from ddmpc_link.errors import InputError
from ddmpc_link.words import counted

__all__ = ["FAILED", "SURVIVED", "Verdict", "full_verdict", "rms_second_half", "verdict"]

SURVIVED = ("held", "astray", "untested")
"""The verdicts of a loop that ran to its end and stayed bounded. Only the first is good."""

FAILED = ("diverged", "latched", "uncontrolled", "astray")
"""The verdicts that show a loop to have failed. The rest say that too little was seen."""

_UNSEEN = 10
"""Steps that a controller may decide after the last window of a run that has simply ended."""


class Verdict(NamedTuple):
    """One of the words that docs/bags.md explains, a sentence, and any figures that decided.

    `remedy` is set where the verdict's own reason gives one.
    """

    word: str
    sentence: str
    end: Finding | None = None
    bounds: Bounds | None = None
    remedy: str = ""


def rms_second_half(recording: Recording) -> float:
    """Return the root mean square of the output error over the second half of the run."""
    errors = known(recording.errors[len(recording.errors) // 2 :])
    return float(np.hypot.reduce(errors) / np.sqrt(len(errors))) if len(errors) else math.nan


def verdict(recording: Recording) -> tuple[str, str]:
    """Return one of the words that docs/bags.md explains, and a sentence."""
    return full_verdict(recording)[:2]


def full_verdict(recording: Recording) -> Verdict:
    """Return the same, with the errors and the bounds that were applied to them."""
    bounds = None
    with np.errstate(all="ignore"):
        with suppress(InputError):
            bounds = Bounds(recording)
        found = _mishap(recording) or _unseen(recording, steps_judged(recording))
        if bounds and not found:
            return _judge(recording, bounds)._replace(end=bounds.end, bounds=bounds)
    unjudged = (
        "The plant did not diverge. Whether it was held cannot be said without the controller's "
        f"settings: record the topic {topics.CONTROLLER_SETUP} too."
    )
    return Verdict(*found or ("unjudged", unjudged), None, bounds)


def _mishap(recording: Recording) -> tuple[str, str] | None:
    """Return the verdict of a run whose end need not be judged, or cannot be."""
    steps, planned = recording.steps, recording.scenario.get("steps")
    if (recording.column(topics.PLANT_STATUS, "diverged") == 1).any():
        return "diverged", f"The plant diverged; the run stopped at step {steps[-1]}."
    if _running_away(recording):
        return (
            "diverged",
            "The plant diverged: its outputs were far out and still growing at the end.",
        )
    latched = recording.modes == MODE_NAMES.index("latched")
    if latched[-1]:
        since = steps[np.flatnonzero(np.append(True, ~latched))[-1]]
        return "latched", f"The safe input was latched from step {since} to the end."
    if isinstance(planned, int) and steps[-1] + 1 < planned and recording.has(topics.PLANT_STATUS):
        return "incomplete", f"The recording ends at step {steps[-1]} of {planned}."
    if _ends_unseen(recording):
        return "incomplete", f"The run went on after step {steps[-1]}, but no window shows it."
    if recording.is_unheard:
        return "uncontrolled", "No packet reached the controller, so the plant ran open loop."
    if recording.expected.any() and not recording.steered.any():
        return "uncontrolled", "No command reached the plant, so it ran open loop."
    return None


def _ends_unseen(recording: Recording) -> bool:
    """Return whether only the controller's side was recorded, and that ends in an outage."""
    if recording.has(topics.PLANT_STATUS) or recording.has(topics.MEASURED):
        return False
    sent = recording.series.get(topics.COMMAND, ())
    last = max((series.steps(recording.link.period).max() for series in sent), default=0)
    return bool(last > recording.steps[-1] + _UNSEEN)


def _running_away(recording: Recording) -> bool:
    """Return whether the error ends growing, and far above anything that it started from."""
    errors = known(recording.errors)
    if np.isnan(recording.setpoints).all():  # then only where it began is known
        errors = known(np.hypot.reduce(np.abs(recording.outputs - recording.outputs[0]), axis=1))
    if len(errors) < 20:
        return False
    start, middle, _, end = np.array_split(errors, 4)
    first = errors[: recording.link.lag + 1].max()
    changes = np.abs(np.diff(recording.setpoints, axis=0)).max()
    if recording.following.any():
        changes = np.ptp(recording.setpoints, axis=0).max()
    pushed = np.any(recording.scenario.get("plant", {}).get("disturbance", 0))
    reference = np.nanmax([first, changes, np.median(start), pushed * errors[: -len(end)].max()])
    return bool(np.median(end) > 100 * reference > 0 and end.max() > 10 * middle.max())


def _unseen(recording: Recording, count: int) -> tuple[str, str] | None:
    """Return the verdict of a run whose last steps were not the loop's, or were not measured."""
    if (share := (recording.modes[-count:] == MODE_NAMES.index("pilot")).mean()) > 0.5:
        return (
            "uncontrolled",
            f"The pilot had the plant for {share:.0%} of the last {count:,} steps.",
        )
    if np.isnan(true_outputs(recording)[-count:]).all(axis=1).mean() > 0.5:
        return "astray", f"The plant gave no reading in most of the last {count:,} steps."
    return None


def _ending(recording: Recording, end: Finding, subject: str) -> str:
    if end.row + 1 == len(recording.steps):
        return f"{subject} ends {end.error:.3g} from its setpoint (RMS), {end.against}."
    return (
        f"{subject} was {end.error:.3g} from its setpoint (RMS) at "
        f"{recording.time[end.row]:g} s, {end.against}. "
        "The run ends too soon to judge a later move."
    )


def _failure(recording: Recording, bounds: Bounds) -> str:
    """Return a sentence on the first bound that an error is beyond; empty if there is none."""
    if not bounds.failed:
        return ""
    found, course, age = bounds.failed[0], bounds.course, recording.ages[-1]
    if found is bounds.end:
        outage = age - recording.ages[-course.span - age - 1 :].min()  # less the link's delay
        open_loop = f" The last {outage:,} steps ran open loop." * bool(outage >= course.horizon)
        return _ending(recording, found, found.output) + open_loop
    wanted = "reference" if course.following.any() else "setpoint"
    when = f"{'(RMS) around' if found is bounds.along else 'at'} {recording.time[found.row]:g} s"
    return f"{found.output} was {found.error:.3g} from its {wanted} {when}, {found.against}."


def _judge(recording: Recording, bounds: Bounds) -> Verdict:
    """Return the verdict of a run that went on to its end, without its figures."""
    course, names = bounds.course, np.array(recording.link.channels.outputs)
    failure = _failure(recording, bounds)
    broken = limit_broken(recording, course, bounds.by_noise())
    if failure or broken:
        last = broken or f"It would be held with {bounds.accepted_by()}."
        return Verdict("astray", " ".join(filter(None, ["The plant was not held:", failure, last])))
    if len(unseen := names[np.isnan(course.errors[-course.span :]).mean(axis=0) > 0.5]):
        return Verdict(
            "unjudged",
            f"Whether the plant was held cannot be said: {', '.join(unseen)} gave no true reading "
            f"in most of the last {course.span:,} steps. The other outputs are within their "
            "bounds.",
        )
    if not (np.abs(course.errors) > course.rounding).any():
        advice = "It stayed at rest. Give it a start, a new setpoint or some noise."
        return Verdict("untested", f"The run tested nothing. {advice}")
    steps, lost = len(recording.steps), int(recording.lost.sum())
    if not bounds.end or (steps < SPAN * course.horizon and bounds.end.rule == "noise"):
        # Four spans more, since a span is at most a quarter of a run.
        remedy = Remedy("Set {}.", [f"steps={steps + 4 * SPAN * course.horizon}"])
        sentence = "The run tested nothing. It is too short to tell. Run for more steps."
        return Verdict("untested", sentence, remedy=remedy)
    sentence = (
        f"The plant was held for {counted(steps, 'step')}, with {counted(lost, 'packet')} lost. "
    )
    subject = bounds.end.output
    if len(names) > 1:
        subject = f"Of its outputs, {subject} has the least to spare: it"
    sentence += _ending(recording, bounds.end, subject)
    piloted = (recording.overruled & (recording.modes == MODE_NAMES.index("pilot"))).sum()
    if piloted:
        sentence += f" Its pilot stepped in for {counted(piloted, 'step')}."
    return Verdict("held", sentence)
