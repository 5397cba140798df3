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

__all__ = ["MovingTargets"]


class MovingTargets:
    """Makes them for one controller. A trajectory is a row (u, y) for each step.

    Args:
        predictor: The fit of the commanded inputs alone.
        objective: With the weights as they were given.
        gain: That of the `limited` problem, or else of the one with no limits.

    Attributes:
        length: The rows of one target: the window, the plan and as many steps again.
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

    def steady_change(self, outputs: Array) -> Array:
        """Return the change of the steady (u, y) for each row of changes of the setpoint."""
        return np.asarray(outputs @ self._steady.by_setpoint().T)

    def target(self, base: Target, rows: Array, cost: float = 0.0) -> MovingTarget:
        """Return the target along these rows. `base` gives the rest, such as the disturbances."""
        m, lag = self._shape.inputs, self._shape.lag
        u, y = rows[:, :m], rows[:, m:]
        past = np.concatenate((flat_window(rows[:lag], m), base.past[lag * rows.shape[1] :]))
        if self._limited:
            own = self._limited.along(u, y, base.u)
        else:
            own = u[lag : lag + self._shape.horizon].ravel()
        found = MovingTarget(
            base.setpoint, base.u, base.y, base.reached, past, own - self._gain.dot(past)
        )
        found.rows, found.lag, found.cost = rows, lag, cost
        return found
