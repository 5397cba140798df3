"""The target for one setpoint, as an affine map of the disturbances. It is worked out once."""

from collections.abc import Callable

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.planning.plan import Target
from ddmpc_ros.planning.target import SteadyStates

__all__ = ["TargetMap"]


class TargetMap:
    """The target while no limit is in the way.

    With the estimated disturbance d and the measured ones w, (u, y, w) = `point` + `slopes` (d, w).

    Args:
        around: Gives a target's `past` and `offset` from (u, y, w), and is linear.
    """

    def __init__(
        self,
        steady: SteadyStates,
        setpoint: Array,
        point: Array,
        slopes: Array,
        around: Callable[[Array], tuple[Array, Array]],
    ) -> None:
        self._setpoint, affine = setpoint, np.column_stack([slopes, point])
        loads = slopes.shape[1] - len(setpoint)
        u_and_y = affine[: len(point) - loads]
        # The map holds while F (u, y) ≤ f, so while no entry of the slack f - F (u, y) is negative.
        # Where there is no such region, the slack is -1.
        slack = -np.eye(affine.shape[1])[-1:]
        if region := steady.free_region(setpoint):
            slack = -region[0] @ u_and_y
            slack[:, -1] += region[1]
        past, offset = (np.array(part).T for part in zip(*map(around, affine.T), strict=True))
        parts = *np.split(u_and_y, [-len(setpoint)]), past, offset, slack
        ends, whole = np.cumsum([len(part) for part in parts]).tolist(), np.vstack(parts)
        self._parts = [*map(slice, [0, *ends], ends)]
        self._slopes, self._constant = whole[:, :-1].copy(), whole[:, -1].copy()

    def __call__(self, disturbances: Array) -> Target | None:
        """Return the target for (d, w); None if it meets a limit, or misses the setpoint."""
        values = self._slopes.dot(disturbances) + self._constant
        u, y, past, offset, slack = self._parts
        if not min(values[slack].tolist()) >= 0:
            return None
        return Target(self._setpoint, values[u], values[y], True, values[past], values[offset])
