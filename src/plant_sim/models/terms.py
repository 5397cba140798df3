"""A plant of `kind: terms`, as a `Model`."""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.factors import Factors, flat
from plant_sim.settings import TermsPlant

__all__ = ["TermsModel"]


class TermsModel:
    """Holds the last `lag` inputs and outputs."""

    def __init__(self, plant: TermsPlant) -> None:
        factors, terms = np.array(plant.factors), np.array(plant.terms)
        power, held, offset = factors.T[:3]
        bounds = np.where(held, 1, np.inf)
        self._factors = Factors(factors.T[3:], offset, np.abs(power), bounds, power < 0)
        self.states = self.pushes = plant.states
        self._theta = np.eye(plant.states)[terms[:, 1].astype(int)] * terms[:, :1]
        self._terms = terms[:, 2:].astype(int)
        self._rest = [np.tile(x, (plant.lag, 1)) for x in (plant.input_offset, plant.output_offset)]
        self._u, self._y = self._rest

    def start(self, offset: Array) -> None:
        self._u, self._y = self._rest[0], self._rest[1] + offset

    def output(self, u: Array) -> Array:
        values = self._factors.values(flat(np.vstack([self._u, u]), self._y))
        return np.asarray(self._y[-1] + values[self._terms].prod(axis=1) @ self._theta)

    def advance(self, u: Array) -> None:
        self._u, self._y = np.vstack([self._u[1:], u]), np.vstack([self._y[1:], self.output(u)])

    def push(self, change: Array) -> None:
        self._y = self._y + change
