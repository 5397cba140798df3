"""The reference: which setpoint holds at a step, and the steady state (uₛ, yₛ) that gives it.

The setpoint is the live one, or else the schedule's. An angle's is taken on the nearest turn. With
`offset_free` or measured disturbances, the steady state moves so that it cancels them.

While a trajectory is followed, that of `planning/tracking.py` takes the steady state's place.
"""

import math
from bisect import bisect_right
from copy import copy
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ddmpc_link.angles import nearest_turn
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.errors import InputError
from ddmpc_ros.design.target_map import TargetMap
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.plan import Target
from ddmpc_ros.planning.regulator import LOOK_AHEAD
from ddmpc_ros.planning.trajectory import Trajectory, reference_rows

__all__ = ["PAST", "Reference"]

_PART = 512
"""The steps for which the tracking law is worked out at once, with `LOOK_AHEAD` on each side."""

PAST = 2 * _PART + LOOK_AHEAD
"""What a reference was this many steps ago has no effect any more."""


class _Estimates(Protocol):
    """What a reference reads of the `Estimator`."""

    window: Array

    def measured(self, step: int) -> Array: ...
    def disturbance(self, steady_input: Array) -> Array | None: ...


class _Part(NamedTuple):
    """From the step `first` on: the reference, (u, y) along it, and where it lacks room.

    `shift` is what the disturbances added to the input when that was worked out.
    """

    first: int
    wanted: Array
    rows: Array
    cut: Flags
    shift: Array


class Reference:
    """Outlives a run, so that a live setpoint does.

    Attributes:
        target: The steady state being steered to.
        live: The target of a setpoint that has taken over from the settings.
        angles: The indices of the outputs that are angles.
        failures: How often the disturbances have left no steady state.
        trajectory: The reference that was given, if it has any `pieces`.
        following: Whether that has not yet reached its last value.
    """

    def __init__(self, mpc: DataDrivenMPC) -> None:
        settings = mpc.settings
        self._schedule = settings.setpoint_schedule or ()
        self._steps = [change.step for change in self._schedule]
        self._offset_free = settings.offset_free
        disturbed = settings.offset_free or bool(settings.disturbances)
        # Plans that are iterated take the disturbances themselves. Their target only says whether
        # the setpoint is reached, and takes long to find, so it is renewed once in a horizon.
        self._moves, self._renews = disturbed and not mpc.iterated, disturbed and bool(mpc.iterated)
        self.angles = settings.angle_indices
        self.live: Target | None = None
        self.failures, self.following = 0, False
        self._shift = self._past = np.empty(0)
        self.trajectory = Trajectory(self._setpoints, self.angles)
        self.restart(mpc)
        if settings.reference:
            self.trajectory.replace(0, reference_rows(settings.reference))

    def restart(self, mpc: DataDrivenMPC) -> None:
        """Begin a run with this controller."""
        self._turned: tuple[Target, Target] | None = None  # as it was given, and as it is meant
        self._renewed_at = -math.inf
        self._turns: Array | None = None  # what is added to the trajectory's angles
        self.use(mpc)
        self.following = False
        self.target = self.live or mpc.default_target
        self._load = mpc.predictor.input_centre[len(self.target.u) :]

    def use(self, mpc: DataDrivenMPC) -> None:
        """Take the steady states of this controller. If it has none, raise and change nothing."""
        scheduled = [mpc.default_target, *(mpc.target(change.value) for change in self._schedule)]
        live = self.live and mpc.target(self.live.setpoint)
        turned = self._turned and (self._turned[0], mpc.target(self._turned[1].setpoint))
        self._mpc, self._scheduled, self.live, self._turned = mpc, scheduled, live, turned
        self._wanted: Target | None = None  # the target with no disturbance
        self._map: tuple[Target, TargetMap] | None = None
        self._part: _Part | None = None
        self._ahead = int(mpc.dead_time[: mpc.objective.inputs].max())

    def set(self, setpoint: ArrayLike) -> Target:
        """Let this setpoint take over."""
        self.live = self._mpc.target(setpoint)
        if self.trajectory.pieces:
            self.trajectory.pieces, self._turned, self._turns, self._wanted = [], None, None, None
        return self.live

    def follow(self, rows: Array, start: int, now: int) -> bool:
        """Let these rows of `reference_rows` take over at `start`; False if none is new."""
        old, new, stop = self.trajectory, copy(self.trajectory), start + len(rows)
        new.replace(start, rows, now - PAST)
        ends = [each.end(self._last_setpoint) for each in (old, new)]
        if max(ends) < stop and np.array_equal(old.between(start, stop), new.between(start, stop)):
            return False
        self.trajectory, self._part, self._wanted = new, None, None
        return True

    @property
    def _last_setpoint(self) -> int:
        return 0 if self.live else max(self._steps, default=0)

    def _setpoints(self, steps: Array) -> Array:
        given = np.array([t.setpoint for t in ([self.live] if self.live else self._scheduled)])
        return np.asarray(given[np.searchsorted([] if self.live else self._steps, steps, "right")])

    def values(self, start: int, stop: int) -> Array:
        """Return the reference at these steps, (steps, outputs)."""
        return self.trajectory.between(start, stop) + (0 if self._turns is None else self._turns)

    def until(self, step: int) -> float:
        """Return the first later step at which `at` may give another target by itself."""
        later = () if self.live else self._steps[bisect_right(self._steps, step) :]
        return step if self.angles and not self._turned else min(later, default=math.inf)

    def at(self, step: int, outputs: Array) -> Target:
        """Return a step's target with no disturbance. `outputs` are the last seen, if any."""
        given = self.live or self._scheduled[bisect_right(self._steps, step)]
        if not self.angles or not len(outputs):
            return given
        if self._turned is None or (given.setpoint != self._turned[0].setpoint).any():
            setpoint = given.setpoint.copy()
            setpoint[self.angles] = nearest_turn(setpoint, outputs)[self.angles]
            self._turned = given, self._mpc.target(setpoint)
        return self._turned[1]

    def look_up(self, step: int, estimator: _Estimates) -> tuple[Target, float]:
        """Return the target for a step, and the step from which to look it up again."""
        outputs, was_following = estimator.window[-len(self.target.y) :], self.following
        self.following = False
        if self.trajectory.pieces:
            return self._on_trajectory(step, estimator, outputs)
        old, self._wanted = None if was_following else self._wanted, self.at(step, outputs)
        # A repeated setpoint leaves the target alone, since a bag could not show the repeat.
        if old is None or (old.setpoint != self._wanted.setpoint).any():
            self._retarget(step, estimator, self._wanted)
        return self.target, self.until(step)

    def _on_trajectory(
        self, step: int, estimator: _Estimates, outputs: Array
    ) -> tuple[Target, float]:
        if self.angles and self._turns is None and len(outputs):
            now, turns = self.values(step, step + 1)[0], np.zeros(len(outputs))
            turns[self.angles] = (nearest_turn(now, outputs) - now)[self.angles]
            self._turns, self._part = turns, None
        if step >= self.trajectory.end(self._last_setpoint):
            self._wanted = self._mpc.target(self.values(step, step + 1)[0])
            self._retarget(step, estimator, self._wanted)
            return self.target, math.inf
        if self._wanted is None:
            self._wanted = self._mpc.target(self.values(step, step + 1)[0])
            self._cancel(step, estimator)
        (first, wanted, rows, cut, _), m, base = (
            self._around(step),
            len(self.target.u),
            self._wanted,
        )
        u = rows[step + self._ahead - first, :m] + self._shift[:m]
        u, y = self._mpc.limits.nearest(u, None, base.u), rows[step - first, m:] + self._shift[m:]
        self.target, self.following = (
            Target(wanted[step - first], u, y, not cut[step - first], self._past, None),
            True,
        )
        return self.target, step + 1

    def _around(self, step: int) -> _Part:
        """Return the part of the reference, and of the trajectory along it, that serves a step."""
        first = step // _PART * _PART - LOOK_AHEAD
        part, moving, shift = self._part, self._mpc.moving, self._shift[: len(self.target.u)]
        if not part or part.first != first or moving.has_shifted(shift - part.shift):
            stop = first + _PART + 2 * LOOK_AHEAD + self._ahead + moving.length
            wanted = self.values(first, stop)
            allowed, cut = moving.reachable(wanted, shift)
            self._part = part = _Part(first, wanted, moving.following(allowed), cut, shift)
        return part

    def _cancel(self, step: int, estimator: _Estimates) -> None:
        """Work out what the disturbances add to the trajectory, and to the end of its windows."""
        mpc, size = self._mpc, len(self.target.u) + len(self.target.y)
        if len(self._load):
            self._load = estimator.measured(step)
        found = self._estimated(estimator)
        self._shift = mpc.cancelling(found, self._load) if self._moves else np.zeros(size)
        lag = mpc.settings.lag
        self._past = np.append(np.zeros(lag * size), np.tile(self._load, lag))

    def over(self, step: int) -> Target:
        """Return what a plan that is made at this step is to follow."""
        if not self.following:
            return self.target
        moving = self._mpc.moving
        return moving.target(self.target, self.ahead(step, moving.length) + self._shift)

    def ahead(self, step: int, count: int) -> Array:
        """Return the trajectory's rows (u, y), less `shift`, from this step's window on."""
        first, _, rows, *_ = self._around(step)
        return np.asarray(rows[step + self._ahead - self._mpc.settings.lag - first :][:count])

    @property
    def shift(self) -> Array:
        """What the disturbances add to (u, y)."""
        if self.following:
            return self._shift
        now, wanted = self.target, (self._moves and self._wanted) or self.target
        return np.concatenate((now.u - wanted.u, now.y - wanted.y))

    def corrected(self, step: int, estimator: _Estimates) -> Target:
        """Return the target once the estimate has changed. The first tells each angle's turn."""
        if self.following:
            self._cancel(step, estimator)
        if self.following or (self.angles and not self._turned and self._turns is None):
            self.look_up(step, estimator)
        is_due = self._renews and step >= self._renewed_at + self._mpc.settings.horizon
        if (self._moves or is_due) and self._wanted and not self.following:
            self._retarget(step, estimator, self._wanted)
        return self.target

    @property
    def steady_input(self) -> Array:
        """The predictor's input at the target: uₛ, then the measured disturbances."""
        return np.concatenate((self.target.u, self._load)) if len(self._load) else self.target.u

    def steady_state(
        self, setpoint: Array, estimator: _Estimates, margin: Array | None = None
    ) -> Target:
        """Return the target for a setpoint, under the disturbances measured and estimated."""
        return self._mpc.target(setpoint, self._estimated(estimator), self._load, margin)

    def _estimated(self, estimator: _Estimates) -> Array | None:
        return estimator.disturbance(self.steady_input) if self._offset_free else None

    def _retarget(self, step: int, estimator: _Estimates, wanted: Target) -> None:
        if len(self._load):
            self._load = estimator.measured(step)
        try:
            if self._renews:
                self.target, self._renewed_at = self.steady_state(wanted.setpoint, estimator), step
            else:
                self.target = self._disturbed(wanted, estimator) if self._moves else wanted
        except InputError:
            self.target, self.failures = wanted, self.failures + 1

    def _disturbed(self, wanted: Target, estimator: _Estimates) -> Target:
        """Return `steady_state` for the setpoint of a target, by its affine map if that will do."""
        if not self._map or self._map[0] is not wanted:
            self._map = wanted, self._mpc.target_map(wanted.setpoint)
        found = self._estimated(estimator)
        found = np.zeros(len(wanted.y)) if found is None else found
        target = self._map[1](np.concatenate((found, self._load)) if len(self._load) else found)
        return target or self.steady_state(wanted.setpoint, estimator)
