"""The plants whose equations are ours, as a `Model`."""

import numpy as np

from ddmpc_link.arrays import Array
from plant_sim.dynamics import Dynamics

__all__ = ["Equations"]


class Equations:
    """Holds the state of a `Dynamics`."""

    def __init__(self, dynamics: Dynamics, states: int) -> None:
        self._dynamics, self._x, self.pushes = dynamics, np.zeros(states), states

    def start(self, offset: Array) -> None:
        self._x = offset

    def output(self, u: Array) -> Array:
        return self._dynamics.output(self._x, u)

    def advance(self, u: Array) -> None:
        self._x = self._dynamics.advance(self._x, u)

    def push(self, change: Array) -> None:
        self._x = self._x + change
