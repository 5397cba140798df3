"""What a plan deviates from where that is no steady state: a trajectory."""

from functools import cached_property

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.limited import LimitedProblem
from ddmpc_ros.planning.plan import MovingTarget, Target, flat_window
from ddmpc_ros.planning.problem import Objective
from ddmpc_ros.planning.target import SteadyStates
from ddmpc_ros.planning.tracking import TrackingLaw

__all__ = ["MovingTargets", "Targets"]


class Targets:
    """Makes them from a reference as it is, for plans that find their own inputs.

    A trajectory is a row (u, y) for each step. `rest` is its u.

    Attributes:
        length: The rows of one target: the window, the plan and as many steps again.
    """

    def __init__(self, objective: Objective, limits: Limits, rest: Array) -> None:
        self._shape, self._limits, self._rest = objective, limits, rest
        self.length = objective.lag + 2 * objective.horizon

    def reachable(self, reference: Array, shift: Array | float = 0.0) -> tuple[Array, Flags]:  # noqa: ARG002
        """Return a reference within the output limits, and no row that had to move for room."""
        allowed = np.clip(reference, self._limits.y_min, self._limits.y_max)
        return allowed, np.zeros(len(allowed), dtype=bool)

    def has_shifted(self, change: Array) -> bool:  # noqa: ARG002
        """Return whether this change of the steady input has used up much of some room."""
        return False

    def following(self, reference: Array) -> Array:
        """Return the trajectory that follows a reference."""
        return np.hstack([np.tile(self._rest, (len(reference), 1)), reference])

    def target(self, base: Target, rows: Array, cost: float = 0.0) -> MovingTarget:
        """Return the target along these rows. `base` gives the rest, such as the disturbances."""
        m, lag = self._shape.inputs, self._shape.lag
        past = np.concatenate((flat_window(rows[:lag], m), base.past[lag * rows.shape[1] :]))
        found = MovingTarget(*base[:4], past, self._offset(base, rows, past))
        found.rows, found.lag, found.cost = rows, lag, cost
        return found

    def _offset(self, base: Target, rows: Array, past: Array) -> Array | None:  # noqa: ARG002
        return None


class MovingTargets(Targets):
    """Makes trajectories of the predictor, for plans that are its deviations from them.

    Args:
        predictor: The fit of the commanded inputs alone.
        objective: With the weights as they were given.
        gain: That of the `limited` problem, or else of the one with no limits.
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
        super().__init__(objective, limits, predictor.input_centre)
        self._predictor, self._steady, self._limited, self._gain = predictor, steady, limited, gain

    @cached_property
    def _law(self) -> TrackingLaw:
        weights = self._shape.output_weight, self._shape.input_weight
        return TrackingLaw(self._predictor.realisation(), weights, self._steady.by_setpoint())

    def reachable(self, reference: Array, shift: Array | float = 0.0) -> tuple[Array, Flags]:
        """Return a reference that leaves feedback its room, and which rows had to move for that.

        `shift` is what disturbances add to the steady input.
        """
        allowed = super().reachable(reference)[0]
        retreat = self._steady.retreat(allowed, shift)
        return allowed + retreat, np.asarray(retreat.any(axis=1))

    def has_shifted(self, change: Array) -> bool:
        """Return whether this change of the steady input has used up much of some room."""
        return bool(self._steady.room and (np.abs(change) > self._steady.room.slack).any())

    def following(self, reference: Array) -> Array:
        """Return the trajectory that follows a reference, as far as the output limits allow."""
        allowed = super().reachable(reference)[0]
        return self._law.follow(allowed - allowed[-1]) + self._steady.unlimited(allowed[-1])

    def _offset(self, base: Target, rows: Array, past: Array) -> Array:
        m, lag = self._shape.inputs, self._shape.lag
        if self._limited:
            own = self._limited.along(rows[:, :m], rows[:, m:], base.u)
        else:
            own = rows[lag : lag + self._shape.horizon, :m].ravel()
        return np.asarray(own - self._gain.dot(past))
