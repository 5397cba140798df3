"""Notices a sensor that is stuck: its readings stand still, where the inputs should move them."""

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_ros.estimation.joint import Stretch
from ddmpc_ros.estimation.predictor import Predictor

__all__ = ["Stillness"]

_BAND = 5.0
"""An output is still while it stays within this many standard deviations of its noise."""

_SLACK, _ALARM = 1.5, 10.0
"""It is in doubt once its squared innovations, less `_SLACK` each, add up to `_ALARM` while it is
still. A plant that rests off its fit looks the same."""

_EXPECTED = 4 * _BAND
"""It is stuck if the inputs should also have moved it this far. A quarter of the gain shows."""


class Stillness:
    """Follows each output. Every attribute is (outputs,).

    Attributes:
        moved: Whether it left its band in the last stretch.
        doubted, stuck: As above, until it moves.
    """

    def __init__(self, fit: Predictor, noise: Array) -> None:
        self._plant, self._noise, p = fit.realisation(), noise, fit.outputs
        self._place, self._strain = np.full(p, np.inf), np.zeros(p)
        # For each output: the input when it came to rest, and the state that changes of it give.
        self._input, self._state = np.zeros((p, fit.inputs)), np.zeros((p, p * fit.lag))
        self.moved: Flags = np.ones(p, dtype=bool)
        self.doubted: Flags = ~self.moved
        self.stuck: Flags = ~self.moved

    def take(self, stretch: Stretch, innovations: Array) -> None:
        """Take a stretch, and the misses of its newest readings in standard deviations."""
        still = (np.abs(stretch.outputs - self._place) < _BAND * self._noise).all(axis=0)
        if (still & ~self.stuck).any():
            for u in stretch.inputs:  # δx⁺ = A δx + B (u - the input then)
                self._state = self._state @ self._plant.a.T + (u - self._input) @ self._plant.b.T
            self._state.clip(-LARGEST_VALUE, LARGEST_VALUE, out=self._state)  # if it is unstable
        self.moved, self._strain = (
            ~still,
            np.maximum(self._strain + innovations**2 - _SLACK, 0) * still,
        )
        self._place[self.moved] = stretch.outputs[-1, self.moved]
        self._input[self.moved], self._state[self.moved] = stretch.inputs[-1], 0
        self.doubted = still & (self.doubted | (self._strain > _ALARM))
        expected = np.abs(self._state.diagonal()) > _EXPECTED * self._noise
        self.stuck = self.doubted & (self.stuck | expected)
