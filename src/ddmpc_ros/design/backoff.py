"""The back-off from output limits that the model expects to need, before a run has shown any error.

Nothing answers an error until the next packet. So k steps after the newest window, an output
misses its prediction by noise with the variance

    σ²[k] = |C Aᵏ L|² + Σ |C Aʲ G|²,    summed over j < k,

on the model of `filter_model.py`, where L is a root of the estimate's covariance. A limit is then
drawn in by z σ[k], where z is the normal quantile for the risk.
"""

import numpy as np
import scipy

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.estimation.gains import FilterGains
from ddmpc_ros.estimation.inputs import LONGEST_GAP
from ddmpc_ros.planning.constraints import Limits

__all__ = ["BackOff"]

_HUGE = 1e30
"""Powers of an unstable A are cut off here, long after any back-off has used up its room."""


class BackOff:
    """The back-off on one model.

    Args:
        gains: The filter's.
        limits, risk: The limits, and the share of steps at which an output may be beyond one.
        reach: (outputs,): how far the records have moved each.

    Attributes:
        quantile: z.
        step_error, link_noise: (outputs,): the standard deviations of the fit's one-step error,
            and of the noise on a reading.
        room: (2, outputs): the most that lower and upper limits are drawn in: by `reach`, or to
            the middle of two. It is zero where there is no limit.
        variances: (ages, outputs): σ²[k] once the filter has settled. After a fresh start L is far
            more for a packet or two, and to go by that would fling the plant away.
        first: (2, outputs): the back-off for a plan from a lone window.
        integral: Whether the loop takes off a constant error by itself.
    """

    def __init__(self, gains: FilterGains, limits: Limits, risk: float, reach: Array) -> None:
        self.quantile, self.step_error = (
            -float(scipy.special.ndtri(risk)),
            gains.predictor.noise_size,
        )
        self.link_noise = np.sqrt(np.maximum(gains.noise_size**2 - self.step_error**2, 0))
        self._gains, self.integral = gains, gains.offset_free
        room = np.minimum((limits.y_max - limits.y_min) / 2, reach)
        self.room = room * np.isfinite([limits.y_min, limits.y_max])
        seen, power = gains.c[None], gains.a  # C Aᵏ, by doubling
        while len(seen) < 2 * LONGEST_GAP:
            seen = np.vstack([seen, seen @ power]).clip(-_HUGE, _HUGE)
            power = (power @ power).clip(-_HUGE, _HUGE)
        added = ((seen @ gains.state_noise) ** 2).sum(axis=2)
        self._seen, self._added = seen, np.cumsum(added, axis=0) - added
        self.variances = self._variance(gains.settled(1).node.root, slice(None))
        self.first = np.minimum(self.wanted(gains.first.node.root, 1), self.room)

    def _variance(self, root: Array, ages: int | slice) -> Array:
        return np.asarray(((self._seen[ages] @ root) ** 2).sum(axis=-1) + self._added[ages])

    def wanted(self, root: Array, age: int) -> Array:
        """Return z σ[age], (outputs,), for L = `root`."""
        return np.asarray(
            self.quantile * self._variance(root, min(age, len(self._seen) - 1)) ** 0.5
        )

    def silence(self, deviations: Array, steps: Array, at: tuple[Array, Array]) -> Array:
        """Return the variance that each output gains from its `steps` with no reading.

        The estimate's error has these standard `deviations`. The fit's error adds a drift, at the
        (u, y) `at`, unless an estimated disturbance has taken that up. A drift does not average
        out, so the two deviations are added, not their squares.
        """
        if not steps.any():
            return np.zeros(len(steps))
        # The error is at most what it would be with no sensor at all, whatever a fresh start left.
        unaided = self.variances[steps.clip(max=len(self.variances) - 1), np.arange(len(steps))]
        own = np.sqrt(np.minimum(deviations**2, unaided) + self.step_error**2)
        drift = np.zeros(len(steps))
        if not self.integral:
            bias = self._gains.predictor.bias_root(*at)
            drift = np.linalg.norm(self.drift(steps == 0, int(steps.max())) @ bias, axis=1)
        return np.asarray((steps > 0) * (own + drift) ** 2)

    def drift(self, read: Flags, steps: int) -> Array:
        """Return the map, (outputs, outputs), from β to what the fit's error adds to an estimate.

        At rest, that error biases each prediction by the same β. With only the sensors
        `read`, the filter's gain is K, and in these steps the bias adds up to C Σ (A - K C)ʲ β.
        """
        gains = self._gains
        root = gains.settled(1, np.tile(~read, (gains.lag, 1))).node.root
        seen = np.hstack([gains.c @ root, gains.output_noise])[read]
        gain = np.hstack([gains.a @ root, gains.state_noise]) @ np.linalg.pinv(seen)
        power = gains.a - gain @ gains.c[read]
        total = np.eye(len(power), len(read))  # β enters where the constant term does
        for _ in range((steps - 1).bit_length()):  # up to a power of two, by doubling
            total, power = (
                (total + power @ total).clip(-_HUGE, _HUGE),
                (power @ power).clip(-_HUGE, _HUGE),
            )
        return np.asarray(gains.c @ total)

    def share_of_room(self, backoff: Array) -> Array:
        """Return a back-off, (outputs,), over the room for it; zero for an output with no limit."""
        room = self.room.max(axis=0)
        return np.asarray(backoff / np.where(room > 0, room, np.inf))

    def exhausted(self, backoff: Array) -> bool:
        """Return whether a back-off (outputs,) has taken all the room of some output."""
        return bool((self.share_of_room(backoff) >= 1).any())
