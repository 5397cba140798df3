"""Output limits as a tube: a nominal path keeps them with a margin, and feedback follows that path.

A limit inside the feedback would raise the loop's gain, and on a cart under a pole it would invert
an unstable zero. Here the feedback is the same with a limit as without. The path goes on from its
own last rows. It starts from the estimate only where it has none, after a knock, and while the
plant takes its inputs from elsewhere.
"""

import math
from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.design.iterated import IteratedPlans
from ddmpc_ros.design.margin import Margin
from ddmpc_ros.estimation.inputs import LONGEST_GAP
from ddmpc_ros.estimator import Estimator
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.path_limits import RENEWAL
from ddmpc_ros.planning.plan import MovingTarget, Target, flat_window, window_rows
from ddmpc_ros.reference import Reference

__all__ = ["Tube"]

_AS_SENT = 0.05
"""An input counts as applied within this share of its typical change, which allows for rounding."""

_OVERRULED = 8
"""A late command is not applied for a step or two. After this many, a pilot or a latch is why."""

_MATCHED = 3
"""A new model takes up the path over this many windows. In one alone, it cannot tell a speed from
the difference between two models, and with a new model at every step that error would grow."""


class _Path(NamedTuple):
    """A path, from the window before `step` on. The reference's `shift` is left out.

    Attributes:
        mpc, wanted: What it was planned with, and the setpoint or reference that it is for.
        base, rows: (u, y) at each step: what it heads for, and the path itself.
        cost: What the limits have added to its cost.
        inside: The lower and the upper output limits that it keeps.
    """

    step: int
    mpc: DataDrivenMPC
    wanted: object
    base: Array
    rows: Array
    cost: float
    inside: tuple[Array, Array]


class Tube:
    """Holds the path of one run.

    Attributes:
        margin: (2, outputs): how far the lower and the upper limits are drawn in.
    """

    def __init__(
        self, mpc: DataDrivenMPC, reference: Reference, estimator: Estimator, dead_time: int
    ) -> None:
        self._reference, self._estimator, self._dead_time = reference, estimator, dead_time
        shape = mpc.objective
        self._m, self._lag, self._horizon = shape.inputs, shape.lag, shape.horizon
        self._rounding = _AS_SENT * mpc.predictor.input_scale[: self._m]
        self._margins = [Margin(output) for output in range(shape.outputs)]
        self.margin = np.zeros((2, shape.outputs))
        self._windows: list[
            tuple[int, int, Array]
        ] = []  # since the path: their steps, and readings
        self._path: _Path | None = None
        self._followed: deque[tuple[int, Array, tuple[Array, Array]]] = deque(
            maxlen=LONGEST_GAP + dead_time
        )
        self._knocked_until = self._upset_at = self._told_at = -math.inf
        self._first_seen, self._overruled = math.inf, 0
        self._seen_at = self._newest = int(max(estimator.newest, 0))

    def observe(self, step: int) -> None:
        """Take the newest window: its readings, and whether the path must start again."""
        estimator, before, self._seen_at = self._estimator, self._seen_at, step
        self._first_seen, newest = min(self._first_seen, step), int(estimator.newest)
        if any((np.abs(estimator.not_applied()) > self._rounding).tolist()):
            self._overruled += min(step - before, _OVERRULED // 2)
        else:
            self._overruled = 0
            self._windows.append((self._newest, newest, estimator.readings))
        self._newest = newest
        if self._follows_knock(step, before) or self._overruled >= _OVERRULED:
            self._path = None

    def _follows_knock(self, step: int, before: int) -> bool:
        """Return whether the plant has just been knocked. The start of a run counts as a knock.

        A model that is off brings a fault again and again, and to start the path anew each time
        would put the limits back into the feedback. So a knock is a fault after a calm horizon,
        and is over one horizon later. `before` is the step of the call before.
        """
        if (now := self._estimator.estimate) and now.upset_at != self._upset_at:
            if now.upset_at > self._upset_at + self._horizon:
                self._knocked_until = step + self._horizon
            elif now.upset_at < self._upset_at - self._horizon:  # it has proved to be a spike
                self._knocked_until = -math.inf
            self._upset_at, self._told_at = now.upset_at, step
            return False  # it may be a wrong reading, which the next window will show
        # The estimate settles once the window has passed the fault. On a slow link, the first
        # commands of a run also come late.
        is_late = step > self._newest and step <= self._first_seen + self._horizon
        is_settling = is_late or before - self._told_at <= self._lag
        return is_settling and step <= self._knocked_until

    def target(
        self, mpc: DataDrivenMPC, step: int, window: Array, pause: Target | None = None
    ) -> MovingTarget:
        """Return the path for a feedback plan that starts from this window. Raises SolverError."""
        reference, path = self._reference, self._path
        steady, shift = pause or reference.target, reference.shift
        wanted = reference.trajectory if reference.following else steady.setpoint.tolist()
        if not path or step - path.step >= RENEWAL or (path.mpc, path.wanted) != (mpc, wanted):
            self.margin = self._margin(mpc, step, steady)
            now = window_rows(window, self._lag, self._m, len(steady.y)) - shift
            if mpc.iterated:
                found = self._iterated(mpc.iterated, step, steady, now)
            else:
                found = self._linear(mpc, step, steady, now)
            inside = mpc.limits.outputs_inside(self.margin)
            self._path = path = _Path(step, mpc, wanted, *found, inside)
        rows = path.rows[step - path.step :][: mpc.moving.length] + shift
        self._followed.append((step + self._dead_time, rows[self._lag :, self._m :], path.inside))
        return mpc.moving.target(steady, rows, path.cost)

    def _margin(self, mpc: DataDrivenMPC, step: int, steady: Target) -> Array:
        for before, end, window in self._windows:
            for k in range(max(before, end - self._lag), end):
                self._take(k, k - before + 1, window[k - end])
        self._windows.clear()
        if not (backoff := mpc.backoff):
            return 0 * self.margin
        is_silent = np.isnan(self._estimator.readings[:, : len(steady.y)]).all(axis=0)
        unread = is_silent * np.array([self._newest - each.read_at for each in self._margins])
        at = self._reference.steady_input, steady.y
        silence = backoff.silence(self._estimator.deviations, unread, at)
        found = np.zeros_like(self.margin)
        for i in np.flatnonzero(backoff.room.any(axis=0)):
            found[:, i] = self._margins[i].needed(backoff, step - self._seen_at, silence[i])
        return found

    def _take(self, step: int, age: int, readings: Array) -> None:
        """Set the readings of a step against the path that was followed then, if any was."""
        for first, outputs, inside in reversed(self._followed):
            if first <= step < first + len(outputs):
                paths = zip(outputs[step - first], *inside, strict=True)
                for margin, reading, path in zip(self._margins, readings, paths, strict=False):
                    if not math.isnan(reading):
                        margin.take(step, age, reading, path)
                return

    def _linear(
        self, mpc: DataDrivenMPC, step: int, steady: Target, now: Array
    ) -> tuple[Array, Array, float]:
        """Return the base, the rows and the cost of a new path. `now` is the estimate's window."""
        reference, lag, path = self._reference, self._lag, self._path
        if not reference.following:
            with suppress(InputError):  # the disturbances have left no steady state
                steady = reference.steady_state(steady.setpoint, self._estimator, self.margin)
        base = self._base(step, steady, mpc.nominal.steps)
        start = self._rest_of_path(step, now)[:lag] - base[:lag]
        if path and mpc.predictor is not path.mpc.predictor and self._lasts(path, step):
            # Another model needs other inputs for the same outputs.
            rows = path.rows[step - path.step :][: _MATCHED * lag]
            before = path.base[step - path.step :][: len(rows)]
            moved = mpc.steady_change((before - base[: len(rows)])[:, self._m :])
            start = mpc.nominal.nearest_path(rows - before + moved)[:lag]
        start = flat_window(start, self._m)
        rows, cost = mpc.nominal.solve(start, base + reference.shift, self.margin)
        return base, rows + base[: len(rows)], cost

    def _iterated(
        self, plans: IteratedPlans, step: int, steady: Target, now: Array
    ) -> tuple[Array, Array, float]:
        base = self._base(step, steady._replace(y=steady.setpoint), plans.steps)
        estimator = self._estimator
        acting = estimator.load, estimator.measured(step)
        rows, _, cost = plans.nominal(self._rest_of_path(step, now), base, acting, self.margin)
        return base, rows, cost

    def _base(self, step: int, steady: Target, count: int) -> Array:
        """Return the rows that the path heads for: the reference's, or a steady state."""
        if self._reference.following:
            return self._reference.ahead(step, count)
        return np.tile(np.append(steady.u, steady.y) - self._reference.shift, (count, 1))

    def _lasts(self, path: _Path, step: int) -> bool:
        return step - path.step + self._lag <= len(path.rows)

    def _rest_of_path(self, step: int, now: Array) -> Array:
        """Return the rows of the last path from the window before a step on, or else `now`."""
        path = self._path
        return path.rows[step - path.step :] if path and self._lasts(path, step) else now
