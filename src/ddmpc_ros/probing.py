"""Gives `learn` a step of the inputs to learn from, when a move has stalled.

A plant that has left its records may have another gain. While the inputs only creep, no packet
shows that: the offset explains it as well. A controller that thinks its inputs weak then crawls to
the setpoint, or sets the plant swinging once it is there. So a stalled move is paused for a few
steps, by steering to where the plant is. A pause keeps every limit, and cannot overshoot.
"""

import math

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.plan import Plan, Target

__all__ = ["Probing"]

_FAR = 100.0
"""Standard deviations of the noise from which an error is that of a move."""

_HORIZONS, _PAUSE = 2, 0.25
"""The horizons in which a move must halve its error, and those for which a pause lasts."""


class Probing:
    """Follows one run."""

    def __init__(self, mpc: DataDrivenMPC) -> None:
        settings, fit = mpc.settings, mpc.predictor
        self._noise = np.hypot(fit.noise_size, fit.network_noise(settings.noise_bound))
        self._interval = _HORIZONS * settings.horizon
        self._length = max(settings.lag + 1, round(_PAUSE * settings.horizon))
        self._checked = self._until = -math.inf
        self._earlier = self._probed = np.zeros(fit.outputs)  # errors, in units of the noise

    def pauses(self, step: int, outputs: Array, target: Target, last: Plan | None) -> bool:
        """Return whether this step's plan is to stay at these outputs. `last` is the latest plan."""
        if step >= self._checked + self._interval:
            error = (outputs - target.y) / self._noise
            size = np.linalg.norm(error)
            stalled = size > _FAR and np.linalg.norm(error - self._earlier) < size
            # A move that a limit slows has not stalled. And one pause serves until the error halves.
            free = target.reached and last is not None and not last.is_limited
            if stalled and free and np.linalg.norm(error - self._probed) >= size:
                self._until, self._probed = step + self._length, error
            self._checked, self._earlier = step, error
        return step < self._until
