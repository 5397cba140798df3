"""Output limits as a tube: a nominal path keeps them with a margin, and feedback follows that path.

A limit inside the feedback would raise the loop's gain, and on a cart under a pole it would invert
an unstable zero. Here the feedback is the same with a limit as without. The path goes on from its
own last rows. It starts from the estimate only at first, after a knock, and while the plant takes
its inputs from elsewhere.
"""

import math
from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.design.margin import Margin
from ddmpc_ros.estimation.estimate import Outputs
from ddmpc_ros.estimation.inputs import LONGEST_GAP
from ddmpc_ros.estimator import Estimator
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.nominal import RENEWAL
from ddmpc_ros.planning.plan import MovingTarget, Target, flat_window, window_rows
from ddmpc_ros.reference import Reference

__all__ = ["Tube"]

_AS_SENT = 0.05
"""An input counts as applied within this share of its typical change, which allows for rounding."""

_OVERRULED = 8
"""A late command is not applied for a step or two. After this many, a pilot or a latch is why."""


class _Path(NamedTuple):
    """A path, from the window before `step` on. What disturbances add to (u, y) is left out.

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
        self._errors, self.margin = Margin(shape.outputs), np.zeros((2, shape.outputs))
        self._path: _Path | None = None
        self._followed: deque[tuple[int, Array, tuple[Array, Array]]] = deque(
            maxlen=LONGEST_GAP + dead_time
        )
        self._knocked_until = self._surprised_at = -math.inf
        self._first_seen, self._seen_at, self._overruled = math.inf, 0, 0

    def observe(self, step: int) -> None:
        """Take the newest estimate: its error about the path, and whether that must start again."""
        seen, before, self._seen_at = self._estimator.newest_outputs(), self._seen_at, step
        self._first_seen = min(self._first_seen, step)
        if any((np.abs(self._estimator.not_applied()) > self._rounding).tolist()):
            self._overruled += min(step - before, _OVERRULED // 2)
        else:
            self._overruled = 0
            self._take_error(seen)
        if self._follows_knock(seen, step, before) or self._overruled >= _OVERRULED:
            self._path = None

    def _take_error(self, seen: Outputs) -> None:
        for first, outputs, inside in reversed(self._followed):
            if first <= seen.step:
                if seen.step - first < len(outputs):
                    self._errors.take(seen, outputs[seen.step - first], inside)
                return

    def _follows_knock(self, seen: Outputs, step: int, before: int) -> bool:
        """Return whether the plant has just been knocked. The start of a run counts as a knock.

        A model that is off surprises the filter again and again, and to start the path anew each
        time would put the limits back into the feedback. So a knock is a surprise after a calm
        horizon, and is over one horizon later. `before` is the step of the call before.
        """
        if seen.surprised:
            if step - self._surprised_at > self._horizon:
                self._knocked_until = step + self._horizon
            self._surprised_at = step
            return False  # it may be a wrong reading, which the next window will show
        # The estimate settles once the window has passed the surprise. On a slow link, the first
        # commands of a run also come late.
        is_late = step > seen.step + 1 and step <= self._first_seen + self._horizon
        is_settling = is_late or before - self._surprised_at <= self._lag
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
            base = self._base(mpc, step, steady)
            start = self._start(mpc, step, base[: self._lag])
            if start is None:
                start = window_rows(window, self._lag, self._m, len(steady.y)) - shift
            start = flat_window(start - base[: self._lag], self._m)
            rows, cost = mpc.nominal.solve(start, base + shift, self.margin)
            rows, inside = rows + base[: len(rows)], mpc.limits.outputs_inside(self.margin)
            self._path = path = _Path(step, mpc, wanted, base, rows, cost, inside)
        rows = path.rows[step - path.step :][: mpc.moving.length] + shift
        self._followed.append((step + self._dead_time, rows[self._lag :, self._m :], path.inside))
        return mpc.moving.target(steady, rows, path.cost)

    def _margin(self, mpc: DataDrivenMPC, step: int, steady: Target) -> Array:
        if not mpc.backoff:
            return 0 * self.margin
        root, blind = self._estimator.error_root, step - self._seen_at
        return self._errors.needed(
            mpc.backoff, root, blind, (self._reference.steady_input, steady.y)
        )

    def _base(self, mpc: DataDrivenMPC, step: int, steady: Target) -> Array:
        """Return the rows that the path heads for: the reference's, or a steady state inside."""
        reference = self._reference
        if reference.following:
            return reference.ahead(step, mpc.nominal.steps)
        with suppress(InputError):  # the disturbances have left no steady state
            steady = reference.steady_state(steady.setpoint, self._estimator, self.margin)
        return np.tile(np.append(steady.u, steady.y) - reference.shift, (mpc.nominal.steps, 1))

    def _start(self, mpc: DataDrivenMPC, step: int, base: Array) -> Array | None:
        """Return the rows of the last path before a step; None if there are none."""
        if not (path := self._path) or step - path.step + self._lag > len(path.rows):
            return None
        rows, old = (part[step - path.step :][: self._lag] for part in (path.rows, path.base))
        if mpc.predictor is path.mpc.predictor:
            return rows
        # Another model needs other inputs for the same outputs.
        return np.asarray(rows - old + base + mpc.moving.steady_change((old - base)[:, self._m :]))
