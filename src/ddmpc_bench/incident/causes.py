"""Splits the error at one step among its causes, by running the time before it without them.

Causes act together: a knock does more harm in an outage. So each gets its Shapley value, which is
the mean, over all orders of adding the causes, of the error that it adds.
"""

import math
from collections.abc import Callable, Collection
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ddmpc_bench.incident.disturbances import Disturbances
from ddmpc_bench.incident.rerun import Reruns
from ddmpc_bench.incident.signs import first_sign, marks
from ddmpc_bench.incident.stand_in import StandIn
from ddmpc_bench.incident.stretch import Cause, Stretch
from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.stages import stage
from ddmpc_link.arrays import Array

__all__ = ["LENGTH", "RECENT", "Incident", "Share", "explain", "shapley", "span"]

RECENT = 3
"""The error is the RMS over this many steps up to that in question, for one alone is chance."""

_WATCHED, _RERUN, _AFTER = 4, 14, 2
"""In horizons: for how long a new controller watches, and then steers up to the step in question;
and how far beyond that the recording is read, for what follows tells a knock from a load."""

LENGTH = _WATCHED + _RERUN + _AFTER

_MOST_EQUATIONS = 2400
"""Steps times outputs. The work grows with its square."""

_HELPED = 1.5
"""If the error would be this many times larger without a cause, that one has helped."""

_SLIGHT = 0.02
"""A cause that adds less than this share of the error, both first and last, is left out."""


class Share(NamedTuple):
    """One cause: its `part` of the error, its `Sign`, and the output `without` it."""

    cause: Cause
    part: float
    text: str
    row: int | None
    without: Array


class Incident(NamedTuple):
    """Rows are those of the `stretch`.

    Attributes:
        row, output: Which error is meant: that of the output which costs the controller most.
        error: Its RMS up to that row.
        missed: The RMS by which the stand-in misses it there, with nothing left out.
        causes: Those that added to it, the largest first.
    """

    stretch: Stretch
    found: Disturbances
    row: int
    output: int
    error: float
    missed: float
    causes: list[Share]


def span(scenario: Scenario) -> int:
    """Return the steps that count as a horizon in the length of a stretch."""
    most = _MOST_EQUATIONS // len(scenario.link.channels.outputs) // LENGTH
    return max(min(max(scenario.controller.horizon, 20), most), scenario.link.lag + 2)


def shapley(
    causes: Collection[Cause], unbounded: Callable[[frozenset[Any]], float]
) -> dict[Cause, float]:
    """Return what each cause adds. `unbounded` gives the error without some causes."""
    whole = unbounded(frozenset())

    def error(without: frozenset[Cause]) -> float:
        """Return it no larger than it was: to take some causes away may also lose the plant."""
        return min(unbounded(without), whole)

    helped = frozenset(c for c in causes if unbounded(frozenset([c])) > _HELPED * whole)
    if unbounded(helped) > whole:  # else they only worked against one another
        causes = [cause for cause in causes if cause not in helped]
    everything, none = frozenset(causes), error(frozenset(causes))
    counted = [
        cause
        for cause in causes
        if max(whole - error(frozenset([cause])), error(everything - {cause}) - none)
        > _SLIGHT * whole
    ]
    found = dict.fromkeys(counted, 0.0)
    for cause in counted:
        for count in range(len(counted)):
            weight = 1 / len(counted) / math.comb(len(counted) - 1, count)
            for others in map(frozenset, combinations({*counted} - {cause}, count)):
                found[cause] += weight * (error(others) - error(others | {cause}))
    return found


@stage("looking for the causes")
def explain(recording: Recording, scenario: Scenario, step: int) -> Incident:
    """Return why the error was what it was, for the `scenario` that was recorded."""
    unit, (begin, end), mpc = span(scenario), recording.steps[[0, -1]].tolist(), scenario.mpc
    first = max(step - (_WATCHED + _RERUN) * unit, begin)
    stretch = Stretch(recording, first, min(step + _AFTER * unit, end) + 1)
    found, row = Disturbances(stretch, mpc), step - first
    rows = range(
        min(_WATCHED * unit, row // 3) * bool(first), min(step + unit // 2, end) + 1 - first
    )
    reruns, around = Reruns(stretch, scenario, rows), slice(max(row + 1 - RECENT, 0), row + 1)

    def size(errors: Array) -> Array:
        return np.asarray(np.sqrt((errors[around] ** 2).mean(axis=0)))

    sizes = size(found.outputs - stretch.run.setpoints)
    output = int((sizes**2 * mpc.objective.output_weight.diagonal()).argmax())
    actual, wanted = (x[: rows.stop, output] for x in (found.outputs, stretch.run.setpoints))

    @cache
    def course(without: frozenset[Cause | None]) -> Array:
        y = reruns(StandIn.of(mpc, found, without), scenario, without).outputs[:, output]
        return np.pad(y, (0, rows.stop - len(y)), constant_values=np.inf)

    def error(without: frozenset[Cause | None]) -> float:
        return float(np.fmin(size(course(without) - wanted), np.inf))

    present = marks(stretch, found, scenario, reruns.commands.stale)
    parts = shapley(present, error)
    # What is left may be due to the error that the fit's own uncertainty allows.
    left = min(error(frozenset(parts)), error(frozenset()))
    rest = min(left, error(frozenset([*parts, None])))
    parts[Cause.MODEL] = parts.get(Cause.MODEL, 0) + left - rest
    total = rest + sum(max(part, 0) for part in parts.values()) or 1.0
    ranked = sorted(parts, key=parts.__getitem__, reverse=True)
    shares = {cause: parts[cause] / total for cause in ranked if parts[cause] > _SLIGHT * total}

    whole, causes = course(frozenset()), []
    for cause, share in shares.items():
        other = course(frozenset([cause, None] if cause is Cause.MODEL else [cause]))
        effect = np.abs(np.nan_to_num(whole) - np.nan_to_num(other))[: row + 1]
        sign = first_sign(cause, stretch, found, present.get(cause), effect)
        causes.append(Share(cause, share, *sign, other))
    missed = float(size(whole - actual))
    return Incident(stretch, found, row, output, float(sizes[output]), missed, causes)
