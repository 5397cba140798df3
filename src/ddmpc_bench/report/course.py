"""What a run asked of its plant, and when the plant was on its way. It needs no model.

With the error e = y - r and the output weight Q, the *distance* is √(eᵀ Q e). The size of a move is
such a distance, so that a move of one output gives the others a size too.
"""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from ddmpc_bench.report.sensors import true_outputs
from ddmpc_bench.runs.recording import Recording
from ddmpc_link import checks
from ddmpc_link.arrays import Array, Flags, per_channel
from ddmpc_link.errors import InputError
from ddmpc_ros.planning.settings import weight_matrix

__all__ = ["CLEARLY", "FAR", "SETTLED", "SPAN", "Course", "Move", "rms", "steps_judged"]

SPAN = 3
"""The horizons over which an RMS is taken: enough for a swing to show."""

SETTLED = 0.02
"""The usual settling band, as a share of the move."""

FAR = 0.1
"""The share of a move within which a plant has made it, as in the usual rise time."""

CLEARLY = 3.0
"""A figure is clearly more than was to be expected at this many times that."""

_ROUNDING = 1e-9
"""Of a signal's size: a difference below this is none."""

_EVENTS = (
    ("kick", "kick_step", 0),
    ("jump", "jump_start", 0),
    ("disturbance", "disturbance_start", 0),
    ("gain", "gain_start", 1),
    ("later_A", "later_start", None),
)
"""What a scenario can do to its plant: the key, that of its step, and the value for nothing."""


class Move(NamedTuple):
    """The rows from the start of a run, or from a jump of its setpoint, up to the next jump."""

    start: int
    stop: int


def steps_judged(recording: Recording) -> int:
    """Return the length of a span: `SPAN` horizons, or a quarter of a shorter run."""
    quarter = -(-len(recording.steps) // 4)
    with suppress(InputError):  # the controller's settings were not recorded
        return min(SPAN * recording.settings.horizon, quarter)
    return quarter


def rms(values: Array) -> Array:
    """Return each column's root mean square over the values that are known; 0 if none is."""
    known = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    return np.asarray(np.sqrt(np.nansum(values**2, axis=0) / known))


class Course:
    """Every array with steps has a row for each step of the recording.

    Attributes:
        errors: (steps, outputs); NaN where unknown. What is wanted counts only up to an output
            limit, but for a setpoint that the limit excludes to the end.
        distances: (steps,).
        backoff: (steps, outputs): how far a limit's back-off keeps each from what is wanted.
        units: (outputs,): the error of each output that makes a distance of 1.
        noise: (outputs,): the noise bound, as far as the run is really that noisy.
        wander: (outputs,): how far that noise may take a plant, which grows while the link is down.
        rounding: (outputs,): an error below this is none.
        delay: The steps before an output can answer a command: the dead time, and the link's delay.
        moves: In their order.
        sizes: (outputs,): the largest move, in each output's unit; zero if it is within the noise.

    Raises:
        InputError: The recording lacks the controller's settings.
    """

    def __init__(self, recording: Recording) -> None:
        self._run = recording
        self.horizon, self.span = recording.settings.horizon, steps_judged(recording)
        self.outputs, wanted = true_outputs(recording), recording.setpoints
        self._weight = weight_matrix(
            recording.settings.output_weight, wanted.shape[1], "output_weight"
        )
        self.units = np.diag(self._weight) ** -0.5
        self.following = recording.following
        within = np.clip(wanted, recording.limits("y_min"), recording.limits("y_max"))
        excluded = (wanted != within).any(axis=1) & ~self.following
        for_good = np.logical_and.accumulate(excluded[::-1])[::-1]
        self._wanted = np.where(for_good[:, None], wanted, within)
        self.errors = self.outputs - self._wanted
        room = np.minimum(within - recording.limits("y_min"), recording.limits("y_max") - within)
        self.backoff = np.fmax(recording.per_output("backoff") - room, 0)
        self.distances = self._distance(self.errors)
        self.rounding = _ROUNDING * np.nan_to_num(np.fmax.reduce(np.abs(self.outputs)))
        self.noise = np.maximum(self._noise(), self.rounding)

        jumps = self._jumps(self._distance(np.diff(self._wanted, axis=0)))
        self.moves = [Move(*rows) for rows in pairwise([0, *jumps, len(wanted)])]
        self._events = self._scripted_events()
        ages = recording.ages
        answered = ages < np.arange(len(ages))
        dead_time = int(np.max(recording.settings.dead_time or 0))
        self.delay = dead_time + (int(ages[answered].min()) if answered.any() else 0)
        # Up to this row, the plant is left to itself however good the link and the controller are.
        self._first = dead_time + int(np.argmax(answered | recording.lost))
        longest = ages[:-1][np.diff(ages) <= 0].max(initial=0)  # of the outages that have ended
        self.wander = CLEARLY * self.noise * (1 + longest)
        self._size = self._largest_move()
        if self._size <= CLEARLY * self._distance(self.noise):
            # With nothing asked, the yardstick is how far the start or an event pushed the plant.
            # Noise may take it as far in a long outage, but not from one step to the next.
            leaps = self._distance(np.diff(self.outputs, axis=0))[
                [r - 1 for r in self._events if r]
            ]
            is_struck = (leaps > CLEARLY**2 * self._distance(self.noise)).any()
            self._events.append(0)
            push = max(map(self._push, self._events))
            self._size = push if is_struck or push > self._distance(self.wander) else 0.0
        self.sizes = self._size * self.units
        self._far = (np.abs(self.errors) > FAR * self.sizes).any(axis=1)

    def _distance(self, errors: Array) -> Array:
        errors = np.nan_to_num(errors)
        return np.asarray(np.sqrt(((errors @ self._weight) * errors).sum(axis=-1)))

    def _noise(self) -> Array:
        run, count = self._run, len(self.units)
        stated = per_channel(run.settings.noise_bound, count, "noise_bound")
        added = checks.numbers()(run.scenario.get("attack", {}).get("network_noise", 0))
        # Noisy records overstate the bound. The second differences of white noise have an RMS of
        # √6 σ, which is about its bound, and those of a smooth motion are next to nothing.
        shown = rms(np.diff(run.outputs[-self.span - 2 :], 2, axis=0))
        return np.asarray(
            np.maximum(np.minimum(stated, shown), per_channel(added, count, "network_noise"))
        )

    def _jumps(self, changes: Array) -> list[int]:
        """Return the rows at which a signal changes as much as in all the horizon about them."""
        motion = self.horizon * uniform_filter1d(changes, self.horizon, mode="constant")
        least = _ROUNDING * changes.max(initial=0)
        rows = np.flatnonzero((changes > least) & (changes + least >= motion - changes)) + 1
        return list(map(int, rows))

    def _scripted_events(self) -> list[int]:
        """Return the rows at which the scenario strikes its plant, or a measured load jumps."""
        run, plant = self._run, self._run.scenario.get("plant", {})
        steps = [
            checks.integer(0)(plant.get(when, 0))
            for key, when, nothing in _EVENTS
            if np.any(np.array(plant.get(key, nothing), dtype=object) != nothing)
        ]
        rows = [int(step - run.steps[0]) for step in steps if run.steps[0] <= step <= run.steps[-1]]
        for load in run.disturbances.T:
            rows += self._jumps(np.abs(np.nan_to_num(np.diff(load))))
        return rows

    def _push(self, row: int) -> float:
        """Return how far the plant moved from this row, until a horizon after the next packet."""
        ages = self._run.ages[row:]
        seen = row + int(np.argmax(ages < np.arange(len(ages))))
        outputs = self.outputs[max(row - 1, 0) : seen + 2 * self.delay + self.horizon]
        return float(self._distance(outputs - outputs[0]).max())

    def _largest_move(self) -> float:
        """Return the largest move, each counted only as far as the plant went toward it."""

        def ranges(signal: Array) -> Array:
            high = maximum_filter1d(np.nan_to_num(signal, nan=-np.inf), self.span, axis=0)
            low = minimum_filter1d(np.nan_to_num(signal, nan=np.inf), self.span, axis=0)
            return np.asarray(np.maximum(high - low, 0))

        # A reference has no start and no end, so what it covers within a span counts.
        along = self._distance(np.minimum(ranges(self._wanted), ranges(self.outputs))).max()
        known = np.where(np.isnan(self.errors).all(axis=1), np.nan, self.distances)
        ways = [way[~np.isnan(way)] for way in (known[start:stop] for start, stop in self.moves)]
        covered = max([along, *(way[0] - way.min() for way in ways if len(way))])
        # A plant that had strayed covers more than was asked for.
        points = np.vstack([self.outputs[np.isnan(known).argmin()], self._wanted])
        return float(min(covered, self._distance(np.fmax.reduce(points) - np.fmin.reduce(points))))

    def _stall(self, start: int, stop: int) -> int:
        """Return the row from which a plant that set out at `start` is no longer on its way.

        That is the first span in which it is no nearer than in the one before, or in which its
        swings have not halved. A setpoint that it never gets near has only one span.
        """
        if start >= stop:
            return stop
        is_left = any(move.start == stop for move in self.moves)
        if is_left and self._far[start + self.span : self._begins(stop)].all():
            return min(start + self.span, stop)
        firsts, errors = np.arange(0, stop - start, self.span), self.errors[start:stop]
        counts, squares = np.diff(firsts, append=len(errors)), self.distances[start:stop] ** 2
        spans = np.sqrt(np.add.reduceat(squares, firsts) / counts)
        # A span's RMS distance is that of its mean error, and what swinging about the mean adds.
        means = np.add.reduceat(np.nan_to_num(errors), firsts) / counts[:, None]
        least = np.maximum(SETTLED * spans, spans - self._distance(means))[1:]
        stalled = -np.diff(spans) <= np.maximum(least, self._distance(self.noise) / self.span**0.5)
        return int(min([stop, *start + firsts[1:][stalled]]))

    def _arrival(self, start: int, stop: int, band: Array) -> int:
        """Return the row at which the plant has reached its setpoint, or comes no nearer to it."""
        errors, distances = self.errors[start:stop], self.distances[start:stop]
        crossed = errors * np.vstack([errors[1:], errors[-1:]]) < 0
        there = (~(np.abs(errors) > band) | crossed).all(axis=1) & ~np.isnan(errors).all(axis=1)
        nearest = start + np.flatnonzero(there & (np.diff(distances, append=np.inf) >= 0))
        return int(min([self._stall(start + self.delay, stop), *nearest[:1]]))

    def _begins(self, start: int) -> int:
        """Return the row at which a plant sets out for a move. It sees a reference coming."""
        return max(start - self.horizon * bool(self.following[max(start - 1, 0)]), 0)

    @property
    def band(self) -> Array:
        """The error within which each output is at its setpoint, (outputs,)."""
        return np.asarray(np.maximum(SETTLED * self.sizes, self.noise))

    def arrived(self, band: Array) -> Flags:
        """Return the steps at which the plant had reached its setpoint or reference."""
        found = np.ones(len(self.errors), dtype=bool)
        for start, stop in self.moves:
            found[self._begins(start) : self._arrival(start, stop, band)] = False
        return found

    def strays(self, arrived: Flags) -> Array:
        """Return the size of each error, (steps, outputs), from the first arrival on.

        Between two arrivals, it counts from the range between the old setpoint and the new.
        """
        found = np.abs(np.nan_to_num(self.errors))
        edges = np.flatnonzero(np.diff(arrived, prepend=True, append=True))
        for start, stop in edges.reshape(-1, 2):
            wanted, outputs = self._wanted[max(start - 1, 0) : stop], self.outputs[start:stop]
            within = np.clip(outputs, np.fmin.reduce(wanted), np.fmax.reduce(wanted))
            found[start:stop] = np.abs(np.nan_to_num(outputs - within)) * (start > 0)
        return np.asarray(found)

    def ways(self) -> Array:
        """Return a move's size at each step on the way from a move or an event; else NaN."""
        found = np.full(len(self.errors), np.nan)
        asked = {
            start: self._distance(self._wanted[start] - self._wanted[max(start - 1, 0)])
            for start, _ in self.moves
        }
        known = int(np.isnan(self.errors).all(axis=1).argmin())
        asked[0] = self.distances[: max(known, min(self._first, self.moves[0].stop - 1)) + 1].max()
        if asked[0] <= self._distance(self.band):  # it began where it should be
            del asked[0]
        starts = sorted({*asked, *self._events})
        leaves = maximum_filter1d(self._far, self.horizon, origin=-(self.horizon // 2))
        stays = np.flatnonzero(~leaves)
        for start, stop in pairwise([*starts, len(found)]):
            # A way lasts a span, and then until the plant stays near or comes no nearer.
            # An event at the input takes one delay to show, and the answer to it another.
            answer = start + self.delay * (1 + (start in self._events))
            least = answer + self.span
            end = stays[stays >= least].min(initial=max(least, self._stall(answer, stop)))
            way = slice(self._begins(start) if start in asked else start, end)
            size = self._size if start in self._events else FAR * self._size
            found[way] = np.fmax(found[way], max(size, asked.get(start, 0)))
        return found
