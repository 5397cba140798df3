"""Where the outputs themselves passed their limits, whatever the plans expected."""

from typing import Any

import numpy as np

from ddmpc_bench.report.course import CLEARLY, FAR, Course
from ddmpc_bench.report.sensors import true_outputs
from ddmpc_bench.runs.recording import Recording
from ddmpc_link import topics
from ddmpc_link.arrays import Array, per_channel

__all__ = ["beyond_limits", "limit_broken", "limit_notes", "limit_steps"]

_SIDES = (("y_min", -1), ("y_max", 1))


def _excess(recording: Recording, key: str, sign: int, outputs: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(sign * (outputs - recording.limits(key)))


def _inherited(excess: Array, limit: Array) -> Array:
    """Return the steps at which an output had been beyond since the start, or a new limit."""
    steps = np.arange(len(excess))
    since = np.maximum.accumulate(np.where(np.append(True, limit[1:] != limit[:-1]), steps, 0))
    return np.asarray(np.maximum.accumulate(np.where(excess <= 0, steps, -1)) < since)


def beyond_limits(recording: Recording) -> list[dict[str, Any]]:
    """Return the entry `beyond_limits` of summary.json: one item for each limit that was passed."""
    found = []
    for key, sign in _SIDES:
        columns = _excess(recording, key, sign, recording.outputs).T, recording.limits(key).T
        for name, excess, limit in zip(recording.link.channels.outputs, *columns, strict=True):
            if (beyond := excess > 0).any():
                item = {
                    "output": name,
                    "limit": key,
                    "value": limit[beyond][-1],
                    "steps": beyond.sum(),
                }
                item |= {"largest": excess[beyond].max(), "mean": excess[beyond].mean()}
                found.append(item | {"inherited": (beyond & _inherited(excess, limit)).sum()})
    return found


def _nearest(recording: Recording, outputs: Array) -> dict[str, Any] | None:
    """Return where an output had the least `margin` to a limit; it is negative beyond the limit.

    Outputs have units of their own, so they are compared by the margin over the output's range.
    A start beyond a limit, and the way back from it, do not count.
    """
    found = []
    ranges = np.fmax.reduce(outputs) - np.fmin.reduce(outputs)
    for key, sign in _SIDES:
        columns = _excess(recording, key, sign, outputs).T, recording.limits(key).T, ranges
        for name, excess, limit, size in zip(
            recording.link.channels.outputs, *columns, strict=True
        ):
            if len(rows := np.flatnonzero(np.isfinite(excess) & ~_inherited(excess, limit))):
                row = rows[excess[rows].argmax()]
                item = {"output": name, "limit": key, "value": limit[row], "margin": -excess[row]}
                when = {"step": recording.steps[row], "time": recording.time[row]}
                found.append((-excess[row] / size if size else np.inf, item | when))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def limit_steps(recording: Recording) -> dict[str, Any] | None:
    """Return the entry `output_limits` of summary.json; None if no output ever had a limit.

    It counts the steps at which any limit was `passed`, and those at which an output with a limit
    is `unknown`: its sensor was silent or stuck, or the recording lacks the step.
    """
    limited = np.isfinite(recording.limits("y_min")) | np.isfinite(recording.limits("y_max"))
    if not limited.any():
        return None
    below, above = (_excess(recording, *side, recording.outputs) > 0 for side in _SIDES)
    outputs = true_outputs(recording)
    unknown = limited & np.isnan(outputs)
    counts = {"passed": (below | above).any(axis=1).sum(), "unknown": unknown.any(axis=1).sum()}
    return counts | {"nearest": _nearest(recording, outputs)}


def limit_notes(passed: list[dict[str, Any]], steps: int) -> list[str]:
    """Return a sentence or two for each of those items."""
    return [
        (
            "{output} was beyond its {limit} of {value:g} at {steps:,} of {all:,} steps: "
            "by {mean:.3g} on average, and by up to {largest:.3g}."
            + " For {inherited:,} of them, it had started there."
            * bool(item.get("inherited"))
        ).format(**item, all=steps)
        for item in passed
    ]


def limit_broken(recording: Recording, course: Course, by_noise: Array) -> str:
    """Return a sentence if an output passed a limit too far, or clearly more often than `risk`.

    The way back from a start beyond a limit does not count, unless it never ends. Nor does what a
    rig's own sensor adds in noise. `by_noise` is the error of each output that noise explains.
    """
    settings, outputs, names = recording.settings, course.outputs, recording.link.channels.outputs
    noise = per_channel(settings.noise_bound, len(names), "noise_bound")
    if (
        recording.has(topics.PLANT_STATUS)
        and recording.scenario.get("plant", {}).get("kind") != "rig"
    ):
        noise = 0 * noise
    risks = np.full(len(outputs), settings.risk if isinstance(settings.risk, float) else 1.0)
    for change in recording.changes:
        if "risk" in change.get("limits", ()):
            given = change["limits"]["risk"]
            risks[recording.steps >= change["step"]] = given if isinstance(given, float) else 1
    # A long move of one output must not excuse another, such as a speed, that has little room.
    within = np.clip(outputs, recording.limits("y_min"), recording.limits("y_max"))
    ranges = np.fmax.reduce(within) - np.fmin.reduce(within)
    farthest = np.fmax(FAR * np.fmin(ranges, course.sizes), by_noise)
    for key, sign in _SIDES:
        columns = (_excess(recording, key, sign, outputs) - noise).T, recording.limits(key).T
        for name, most, excess, limit in zip(names, farthest, *columns, strict=True):
            inherited = _inherited(excess, limit)
            to_the_end = np.logical_and.accumulate(inherited[::-1])[::-1]
            beyond = (excess > 0) & (~inherited | to_the_end)
            count = (beyond & (risks < 1)).sum()
            # Such steps come in runs, so their count scatters far more than that of single draws.
            if count > CLEARLY * risks[risks < 1].sum() + settings.horizon:
                return (
                    f"{name} was beyond its {key} at {count / len(beyond):.1%} of the steps, and "
                    f"the risk allowed is {risks.min():.1%}."
                )
            if (own := np.where(beyond & ~inherited, excess, 0)).max() > most:
                return (
                    f"{name} passed its {key} by {own.max():.3g} at "
                    f"{recording.time[own.argmax()]:g} s, where {most:.3g} is allowed."
                )
    return ""
