"""The bounds on a run's errors, over its whole length. docs/bags.md sums up the rules."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ddmpc_bench.report.course import CLEARLY, FAR, SETTLED, SPAN, Course, Move, rms
from ddmpc_bench.runs.recording import Recording
from ddmpc_link import checks
from ddmpc_link.arrays import Array, per_channel

__all__ = ["RULES", "Bounds", "Finding"]

_NOISY_END = 0.05
"""The share of a move that noise may explain at the end: the wider of the usual settling bands."""

RULES = {
    "tolerance": "the tolerance",
    "peak_tolerance": "the peak tolerance",
    "move": f"{SETTLED:.0%} of the largest move",
    "far": f"{FAR:.0%} of the largest move",
    "overshoot": f"{CLEARLY:g} times the move",
    "noise": "what the noise explains",
    "backoff": f"the back-off from its limit, and {SETTLED:.0%} of the largest move",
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
        f"{value:g}".replace("inf", ".inf") for value in (np.floor(values / units) + 1) * units
    ]
    return texts[0] if len({*texts}) == 1 else f"[{', '.join(texts)}]"


class Bounds:
    """Holds a run's errors against their bounds.

    Attributes:
        end: The RMS over the last span; None if the run ends before any move has had its time.
        along: The RMS over the worst span, but for the steps at which the plant was on its way.
        on_the_way: The largest error at those steps.
        worst: The largest error once the plant had first reached its setpoint; None if it never
            did. Without a `peak_tolerance`, its bound is infinite.

    Raises:
        InputError: The recording lacks the controller's settings.
    """

    def __init__(self, recording: Recording) -> None:
        self.course = course = Course(recording)
        self._run = recording
        self._tolerance, self._peak = map(self._given, ("tolerance", "peak_tolerance"))
        self.end = self._judged_end()
        errors, ways = np.nan_to_num(course.errors), course.ways()[:, None]
        on_reference = course.following & course.arrived(course.band)
        self._on_reference = self._by_span(errors * on_reference[:, None])
        self.along = self._worst_span(self._by_span(np.where(np.isnan(ways), errors, 0)))
        self.on_the_way = self._finding(
            np.where(np.isnan(ways), 0, np.abs(errors)),
            overshoot=CLEARLY * np.fmax(np.nan_to_num(ways) * course.units, self.by_noise()),
            tolerance=CLEARLY * self._tolerance,
            peak_tolerance=self._peak,
        )
        # From half the peak tolerance on, a last ripple of noise does not pass it.
        arrived = course.arrived(np.fmin(course.band, self._peak / 2))
        self.worst = self._worst_step(course.strays(arrived)) if arrived.any() else None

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

    def by_noise(self, share: float = FAR) -> Array:
        """Return the RMS error that noise explains, (outputs,): at most this share of a move."""
        course = self.course
        most = np.where(course.sizes > 0, np.maximum(share * course.sizes, course.noise), np.inf)
        return np.asarray(np.minimum(course.wander, most))

    def _end_of(self, move: Move) -> Finding:
        course, (start, stop) = self.course, move
        half = course.errors[(start + stop) // 2 : stop]
        if not np.isnan(self._tolerance).any():
            bounds = {"tolerance": self._tolerance}
        else:
            # An error that has not come back to the setpoint in two spans is no noise.
            returns = np.fmin.reduce(np.abs(half[-2 * course.span :])) <= course.noise
            noise = np.where(returns, self.by_noise(_NOISY_END), course.noise)
            bounds = {"move": SETTLED * course.sizes, "noise": noise}
            # To keep a limit at `risk`, the plant must stay this far from a setpoint on it.
            backoff = np.minimum(
                rms(course.backoff[start:stop][-course.span :]), _NOISY_END * course.sizes
            )
            bounds["backoff"] = bounds["move"] + backoff
        return self._finding(rms(half[-course.span :])[None], **bounds)._replace(row=stop - 1)

    def _judged_end(self) -> Finding | None:
        """Judge the last move or, if the run ends too soon for that, the last that had its time."""
        course, last = self.course, self.course.moves[-1]
        enough = course.delay + SPAN * course.horizon
        timely = [move for move in course.moves if move.stop - move.start >= enough]
        way = course.distances[last.start :]
        is_coming = len(way) <= course.delay + course.horizon or way[-1] < (1 - SETTLED) * way.max()
        if not (end := self._end_of(last)).fails or last in timely[-1:] or not is_coming:
            return end
        return self._end_of(timely[-1]) if timely else None

    def _by_span(self, errors: Array) -> Array:
        """Return the RMS over the span about each step."""
        means = uniform_filter1d(errors**2, self.course.span, axis=0, mode="constant")
        return np.asarray(np.sqrt(np.maximum(means, 0)))  # rounding can leave them just below zero

    def _worst_span(self, spans: Array) -> Finding:
        anywhere = self._finding(
            spans,
            far=FAR * self.course.sizes,
            noise=self.by_noise(),
            tolerance=self._tolerance,
            peak_tolerance=self._peak,
        )
        if np.isnan(self._tolerance).any() or anywhere.fails or not self.course.following.any():
            return anywhere
        return self._finding(self._on_reference, tolerance=self._tolerance)

    def _worst_step(self, errors: Array) -> Finding:
        if np.isfinite(self._peak).any():
            return self._finding(errors, peak_tolerance=self._peak)
        return self._finding(errors, peak_tolerance=self.course.units)._replace(bound=math.inf)

    def accepted_by(self) -> str:
        """Return the keys with which no error would be beyond its bound, as for `--set`."""
        keys, band = {}, self.course.band
        if failed := [found.needed for found in (self.end, self.along) if found and found.fails]:
            # A tolerance also takes the place of the other bounds at the end and on a reference.
            least = np.where(np.isnan(self._tolerance), band, self._tolerance)
            others = [self._on_reference.max(axis=0), self.end.needed if self.end else band]
            keys["tolerance"] = np.max([least, *others, *failed], axis=0)
        if failed := [
            found.needed for found in (self.on_the_way, self.worst) if found and found.fails
        ]:
            worst = self.worst.needed if self.worst else band
            keys["peak_tolerance"] = np.max([band, worst, *failed], axis=0)
        return " and ".join(f"{key}={_rounded_up(values)}" for key, values in keys.items())
