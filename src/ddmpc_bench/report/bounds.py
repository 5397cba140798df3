"""The bounds on a run's errors, over its whole length. docs/bags.md states the rules."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ddmpc_bench.report.course import CLEARLY, FAR, SETTLED, SPAN, Course, Move, rms
from ddmpc_bench.runs.recording import Recording
from ddmpc_link import checks
from ddmpc_link.arrays import Array, per_channel

__all__ = ["RULES", "Bounds", "Finding"]

RULES = {
    "tolerance": "the tolerance",
    "peak_tolerance": "the peak tolerance",
    "move": f"{SETTLED:.0%} of the largest move",
    "far": f"{FAR:.0%} of the largest move",
    "overshoot": f"{CLEARLY:g} times the move",
    "noise": "what the noise explains",
}
"""Where a bound may come from."""


class Finding(NamedTuple):
    """The error that is nearest to its bound, or farthest beyond it.

    Attributes:
        rule: A key of `RULES`.
        row: That of the recording at which it was.
        needed: (outputs,): the least that would accept each output's error.
    """

    output: str
    error: float
    bound: float
    rule: str
    row: int
    needed: Array

    @property
    def fails(self) -> bool:
        """Whether the error is beyond its bound."""
        return self.error > self.bound

    @property
    def against(self) -> str:
        """The bound and its rule, in words."""
        return f"{'beyond' if self.fails else 'within'} {self.bound:.3g} ({RULES[self.rule]})"


def _rounded_up(values: Array) -> str:
    """Format one number or a list, to two digits that are not below them."""
    units = [10.0 ** (math.floor(math.log10(v)) - 1) if 0 < v < math.inf else 1 for v in values]
    texts = [
        f"{(np.floor(v / unit) + 1) * unit:.2g}" for v, unit in zip(values, units, strict=True)
    ]
    texts = [".inf" if text == "inf" else text for text in texts]
    return texts[0] if len({*texts}) == 1 else f"[{', '.join(texts)}]"


class Bounds:
    """Holds a run's errors against their bounds.

    Attributes:
        end: The RMS over the last span; None if the run ends before any move has had its time.
        along: The RMS over the worst span, but for the steps at which the plant was on its way.
        on_the_way: The largest error at those steps.
        worst: The largest error once the plant had reached its setpoint; None if it never did.
            Without a `peak_tolerance`, its bound is infinite.

    Raises:
        InputError: The recording lacks the controller's settings.
    """

    def __init__(self, recording: Recording) -> None:
        self.course = course = Course(recording)
        self._run = recording
        self._tolerance, self._peak = map(self._given, ("tolerance", "peak_tolerance"))
        self.end = self._judged_end()
        errors, ways = np.nan_to_num(course.errors), course.ways()[:, None]
        self.along = self._worst_span(np.where(np.isnan(ways), errors, 0))
        self.on_the_way = self._finding(
            np.where(np.isnan(ways), 0, np.abs(errors)),
            overshoot=CLEARLY * np.fmax(np.nan_to_num(ways) * course.units, self.by_noise()),
            tolerance=CLEARLY * self._tolerance,
            peak_tolerance=self._peak,
        )
        # From half the peak tolerance on, a last ripple of noise does not pass it.
        arrived = course.arrived(np.fmin(course.band, self._peak / 2))[:, None]
        self.worst = self._worst_step(np.abs(errors) * arrived) if arrived.any() else None

    @property
    def failed(self) -> list[Finding]:
        """The errors that are beyond their bounds."""
        found = (self.end, self.worst, self.on_the_way, self.along)
        return [finding for finding in found if finding and finding.fails]

    def _given(self, key: str) -> Array:
        """Return a tolerance for each output; NaN if there is none."""
        value = self._run.scenario.get(key)
        value = None if value is None else checks.limit(value)
        return per_channel(value, len(self.course.units), key, np.nan)

    def _finding(self, errors: Array, **bounds: Array) -> Finding:
        """Hold (rows, outputs) against the widest of some bounds, which are NaN where unset."""
        stack = np.array([np.broadcast_to(bound, errors.shape) for bound in bounds.values()])
        widest = np.fmax.reduce(stack)
        row, output = np.unravel_index(np.nan_to_num(errors / widest).argmax(), errors.shape)
        return Finding(
            self._run.link.channels.outputs[output],
            float(errors[row, output]),
            float(widest[row, output]),
            list(bounds)[np.nanargmax(stack[:, row, output])],
            int(row),
            errors.max(axis=0),
        )

    def by_noise(self) -> Array:
        """Return the RMS error that noise explains, (outputs,). It grows while the link is down."""
        course, ages = self.course, self._run.ages
        longest = ages[:-1][np.diff(ages) <= 0].max(initial=0)  # of the outages that have ended
        most = np.where(course.sizes > 0, np.maximum(FAR * course.sizes, course.noise), np.inf)
        return np.asarray(np.minimum(CLEARLY * course.noise * (1 + longest), most))

    def _end_of(self, move: Move) -> Finding:
        course, (start, stop) = self.course, move
        errors = course.errors[max(stop - course.span, (start + stop) // 2) : stop]
        if not np.isnan(self._tolerance).any():
            bounds = {"tolerance": self._tolerance}
        else:
            # An error that never comes back to the setpoint is no noise.
            returns = np.fmin.reduce(np.abs(errors)) <= course.noise
            noise = np.where(returns, self.by_noise(), course.noise)
            bounds = {"move": SETTLED * course.sizes, "noise": noise}
        return self._finding(rms(errors)[None], **bounds)._replace(row=stop - 1)

    def _judged_end(self) -> Finding | None:
        """Judge the last move or, if the run ends too soon for that, the last that had its time."""
        course, last = self.course, self.course.moves[-1]
        timely = [move for move in course.moves if move.stop - move.start >= SPAN * course.horizon]
        way = course.distances[last.start :]
        is_coming = len(way) <= course.horizon or way[-1] < (1 - SETTLED) * way.max()
        if not (end := self._end_of(last)).fails or last in timely[-1:] or not is_coming:
            return end
        return self._end_of(timely[-1]) if timely else None

    def _worst_span(self, errors: Array) -> Finding:
        course = self.course

        def by_span(values: Array) -> Array:
            # Rounding can leave a running mean of squares just below zero.
            means = uniform_filter1d(values**2, course.span, axis=0, mode="constant")
            return np.asarray(np.sqrt(np.maximum(means, 0)))

        anywhere = self._finding(
            by_span(errors),
            far=FAR * course.sizes,
            noise=self.by_noise(),
            tolerance=self._tolerance,
            peak_tolerance=self._peak,
        )
        self._on_reference = by_span(errors * course.following[:, None])
        if np.isnan(self._tolerance).any() or anywhere.fails or not course.following.any():
            return anywhere
        return self._finding(self._on_reference, tolerance=self._tolerance)

    def _worst_step(self, errors: Array) -> Finding:
        if np.isfinite(self._peak).any():
            return self._finding(errors, peak_tolerance=self._peak)
        return self._finding(errors, peak_tolerance=self.course.units)._replace(bound=math.inf)

    def accepted_by(self) -> str:
        """Return the keys with which no error would be beyond its bound, as for `--set`."""
        keys = {}
        if failed := [f.needed for f in (self.end, self.along) if f and f.fails]:
            least = np.where(np.isnan(self._tolerance), self.course.band, self._tolerance)
            ends = [self.end.needed] if self.end else []
            keys["tolerance"] = np.max(
                [least, self._on_reference.max(axis=0), *ends, *failed], axis=0
            )
        if self.on_the_way.fails or (self.worst and self.worst.fails):
            keys["peak_tolerance"] = np.max(
                [
                    self.course.band,
                    *(
                        f.needed
                        for f in (self.on_the_way, self.worst)
                        if f and (f.fails or f is self.worst)
                    ),
                ],
                axis=0,
            )
        return " and ".join(f"{key}={_rounded_up(values)}" for key, values in keys.items())
