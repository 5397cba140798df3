"""Was the plant held? docs/bags.md states what each word means."""

import math
from typing import NamedTuple

import numpy as np

from ddmpc_bench.report.ending import Ending, judge_ending, steps_judged
from ddmpc_bench.report.limits_passed import risk_exceeded
from ddmpc_bench.report.sensors import true_outputs
from ddmpc_bench.runs.recording import MODE_NAMES, Recording, known
from ddmpc_link import topics
from ddmpc_link.errors import InputError

__all__ = ["FAILED", "SURVIVED", "Verdict", "full_verdict", "rms_second_half", "verdict"]

SURVIVED = ("held", "astray", "untested")
"""The verdicts of a loop that ran to its end and stayed bounded. Only the first is good."""

FAILED = ("diverged", "latched", "uncontrolled", "astray")
"""The verdicts that show a loop to have failed. The rest say that too little was seen."""

_UNSEEN = 10
"""Steps that a controller may decide after the last window of a run that has simply ended."""


class Verdict(NamedTuple):
    """One of the words that docs/bags.md explains, a sentence, and any figures that decided."""

    word: str
    sentence: str
    ending: Ending | None = None


def rms_second_half(recording: Recording) -> float:
    """Return the root mean square of the output error over the second half of the run."""
    errors = known(recording.errors[len(recording.errors) // 2 :])
    return float(np.hypot.reduce(errors) / np.sqrt(len(errors))) if len(errors) else math.nan


def verdict(recording: Recording) -> tuple[str, str]:
    """Return one of the words that docs/bags.md explains, and a sentence."""
    return full_verdict(recording)[:2]


def full_verdict(recording: Recording) -> Verdict:
    """Return the same, with the error and the bound that was applied to it."""
    if found := _mishap(recording):
        return Verdict(*found)
    try:
        with np.errstate(all="ignore"):
            return _judge_the_end(recording)
    except (InputError, np.linalg.LinAlgError):
        return Verdict(
            "unjudged",
            "The plant did not diverge. Whether it was held cannot be said without the "
            f"controller's settings and data: record the topic {topics.CONTROLLER_SETUP} too.",
        )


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
    if recording.expected.any() and not recording.received.any():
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
    if len(errors) < 20:
        return False
    start, middle, _, end = np.array_split(errors, 4)
    first = errors[: recording.link.lag + 1].max()
    changes = np.abs(np.diff(recording.setpoints, axis=0)).max()
    if (recording.controller("following") == 1).any():
        changes = np.ptp(recording.setpoints, axis=0).max()
    pushed = np.any(recording.scenario.get("plant", {}).get("disturbance", 0))
    reference = max(first, changes, np.median(start), pushed * errors[: -len(end)].max())
    return bool(np.median(end) > 100 * reference > 0 and end.max() > 10 * middle.max())


def _judge_the_end(recording: Recording) -> Verdict:
    count = steps_judged(recording)
    if (share := (recording.modes[-count:] == MODE_NAMES.index("pilot")).mean()) > 0.5:
        sentence = f"The pilot had the plant for {share:.0%} of the last {count:,} steps."
        return Verdict("uncontrolled", sentence)
    unknown = np.isnan(true_outputs(recording)[-count:])
    if unknown.all(axis=1).mean() > 0.5:
        return Verdict("astray", f"The plant gave no reading in most of the last {count:,} steps.")

    ending = judge_ending(recording)
    if ending.word != "astray" and (exceeded := risk_exceeded(recording)):
        return Verdict("astray", f"The plant was not held: {exceeded}", ending)
    unseen = np.array(recording.link.channels.outputs)[unknown.mean(axis=0) > 0.5]
    if len(unseen) and ending.word != "astray":
        sentence = (
            f"Whether the plant was held cannot be said: {', '.join(unseen)} gave no true reading "
            f"in most of the last {count:,} steps. The other outputs are within their bounds."
        )
        return Verdict("unjudged", sentence)
    if ending.word == "untested":
        return Verdict("untested", f"The run tested nothing. {ending.remark}", ending)
    if ending.word == "held":
        steps, lost = len(recording.steps), int(recording.lost.sum())
        sentence = f"The plant was held for {steps:,} steps, with {lost:,} packets lost. "
        sentence += "Nearest to its bound: " * (unknown.shape[1] > 1) + str(ending)
        piloted = (recording.modes[recording.steered.argmax() :] == MODE_NAMES.index("pilot")).sum()
        sentence += f" Its pilot stepped in for {piloted:,} steps." * bool(piloted)
    else:
        sentence = f"The plant was not held: {ending}"
        if "controller" in recording.scenario and recording.ages[-1] >= recording.settings.horizon:
            sentence += f" The last {recording.ages[-1]:,} steps ran open loop."
    return Verdict(ending.word, sentence, ending)
