"""How much of the estimated disturbance δ the controller acts on.

While the model is right, all of it at once. The δ of a model that is off follows the motion, and to
cancel that at once acts as a high gain, which can set the loop swinging. Integral action that is
slow enough leaves a stable loop stable. So after k packets that the model has missed, the
controller acts on the running mean d ← d + (δ - d) / k.
"""

from math import exp

from ddmpc_link.arrays import Array
from ddmpc_link.status import FaultKind
from ddmpc_ros.estimation.estimate import StateEstimate

__all__ = ["DisturbanceMean"]

_MEMORY = 256
"""The steps over which k is forgotten. The mean must span a few periods of a slow swing."""


class DisturbanceMean:
    """Follows the estimates of one model, whose x has `order` entries.

    Attributes:
        mean: d; None while it is δ itself.
    """

    def __init__(self, order: int) -> None:
        self._own, self._missed, self._step = slice(order, -1), 0.0, 0
        self.mean: Array | None = None

    def update(self, last: StateEstimate, new: StateEstimate) -> None:
        """Take the estimate that follows `last`. It may be left out while nothing is amiss."""
        self._missed *= exp(min(self._step - new.step, 0) / _MEMORY)
        self._missed += not new.calm and any(f.kind is FaultKind.MODEL for f in new.faults[-1:])
        before = self.state(last)[self._own]
        self._step, self.mean = new.step, None
        if self._missed > 1:
            self.mean = before + (new.state[self._own] - before) / self._missed

    def state(self, estimate: StateEstimate) -> Array:
        """Return the ξ to act on."""
        if self.mean is None:
            return estimate.state
        state = estimate.state.copy()
        state[self._own] = self.mean
        return state
