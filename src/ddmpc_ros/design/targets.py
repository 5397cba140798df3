"""What a plan deviates from where that is no steady state: a trajectory, or a retreat."""

from functools import cached_property

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.design.backoff import BackOff, Evidence
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.limited import LimitedProblem
from ddmpc_ros.planning.plan import MovingTarget, Target
from ddmpc_ros.planning.problem import Objective
from ddmpc_ros.planning.target import SteadyStates
from ddmpc_ros.planning.tracking import TrackingLaw

__all__ = ["MovingTargets"]

_LEAD = 2
"""The back-off grows for this many steps beyond those that a plan serves. That leaves the next plan
the time to retreat further."""


class MovingTargets:
    """Makes them for one controller. A trajectory is a row (u, y) for each step.

    Args:
        predictor: The fit of the commanded inputs alone.
        objective: With the weights as they were given.
        gain: That of the `limited` problem, or else of the one with no limits.

    Attributes:
        length: The rows of one target: the window, the plan and its tail.
    """

    def __init__(
        self,
        predictor: Predictor,
        objective: Objective,
        steady: SteadyStates,
        limits: Limits,
        limited: LimitedProblem | None,
        gain: Array,
    ) -> None:
        self._predictor, self._shape, self._steady = predictor, objective, steady
        self._limits, self._limited, self._gain = limits, limited, gain
        self.length = objective.lag + 2 * objective.horizon

    @cached_property
    def _law(self) -> TrackingLaw:
        weights = self._shape.output_weight, self._shape.input_weight
        return TrackingLaw(self._predictor.realisation(), weights, self._steady.by_setpoint())

    def reachable(self, reference: Array, shift: Array | float = 0.0) -> tuple[Array, Flags]:
        """Return a reference that leaves feedback its room, and which rows had to move for that.

        `shift` is what disturbances add to the steady input.
        """
        allowed = np.clip(reference, self._limits.y_min, self._limits.y_max)
        retreat = self._steady.retreat(allowed, shift)
        return allowed + retreat, np.asarray(retreat.any(axis=1))

    def has_shifted(self, change: Array) -> bool:
        """Return whether this change of the steady input has used up much of some room."""
        return bool(self._steady.room and (np.abs(change) > self._steady.room.slack).any())

    def following(self, reference: Array) -> Array:
        """Return the trajectory that follows a reference, as far as the output limits allow."""
        allowed = np.clip(reference, self._limits.y_min, self._limits.y_max)
        return self._law.follow(allowed - allowed[-1]) + self._steady.unlimited(allowed[-1])

    def target(self, base: Target, rows: Array) -> MovingTarget:
        """Return the target along these rows. `base` gives the rest, such as the disturbances."""
        m, lag = self._shape.inputs, self._shape.lag
        u, y = rows[:, :m], rows[:, m:]
        past = np.concatenate((u[:lag], y[:lag], base.past[lag * rows.shape[1] :]), axis=None)
        if self._limited:
            own = self._limited.along(u, y, base.u)
        else:
            own = u[lag : lag + self._shape.horizon].ravel()
        found = MovingTarget(
            base.setpoint, base.u, base.y, base.reached, past, own - self._gain @ past
        )
        found.rows, found.lag = rows, lag
        return found

    def backed_off(
        self,
        target: Target,
        backoff: BackOff,
        root: Array,
        age: int = 0,
        evidence: Evidence | None = None,
    ) -> MovingTarget:
        """Return the target that retreats from the limits as a plan grows older.

        The plan starts `age` steps after the estimate whose covariance has this `root`. It would
        keep the drawn-in limits anyway, but would end where the target does, and so must that.

        To be ready for a long outage, a slow plant would have to stay far from its limit all the
        time. So with `evidence`, a plan serves only for as long as recent outages have lasted.
        """
        m, lag, limits = self._shape.inputs, self._shape.lag, self._limits
        rows, serves = self._rows(target), self._shape.horizon
        if evidence:
            # One that goes on from an unusually long outage expects it to last as long again.
            serves = min(serves, max(round(evidence.longest) + 1, age))
        ages = age + np.arange(-lag, self.length - lag).clip(0, serves + _LEAD)
        wanted = backoff.wanted(root, ages, self._signals(target, rows), evidence)
        (below, above), y = (margins := np.minimum(wanted, backoff.room)), rows[:, m:]
        retreat = np.minimum(np.maximum(y, limits.y_min + below), limits.y_max - above) - y
        if retreat.any():
            retreat[:lag] = retreat[lag]
            rows = rows + self._law.follow(retreat)
        found = self.target(target, rows)
        found.backoff, found.serves = margins[:, lag:], serves
        return found

    def room_needed(self, target: Target, backoff: BackOff, root: Array, age: int) -> Array:
        """Return the back-off at an age over the room for it, (outputs,)."""
        wanted = backoff.wanted(root, np.array([age]), self._signals(target, self._rows(target)))
        return np.asarray((wanted / np.where(backoff.room, backoff.room, 1)).max(axis=(0, 1)))

    def _rows(self, target: Target) -> Array:
        if isinstance(target, MovingTarget):
            return target.rows
        return np.tile(np.concatenate((target.u, target.y)), (self.length, 1))

    def _signals(self, target: Target, rows: Array) -> tuple[Array, Array]:
        """Return u, with any measured disturbances, and y of the window and the first step."""
        m, lag = self._shape.inputs, self._shape.lag
        loads = target.past[lag * rows.shape[1] :].reshape(lag, -1)[[-1] * (lag + 1)]
        return np.hstack([rows[: lag + 1, :m], loads]), rows[: lag + 1, m:]
