"""Two nonlinear processes from the literature on data-driven MPC, stepped by Euler's method."""

import math

import numpy as np

from ddmpc_link.arrays import Array, per_channel
from plant_sim.settings import FourTanks

__all__ = ["FourTankDynamics", "StirredTankDynamics"]


class StirredTankDynamics:
    """The tank of Berberich et al., "Linear Tracking MPC for Nonlinear Systems, Part II".

    With the scaled concentration c and temperature T, and the reaction r = k c exp(-M / T):

        c' = (1 - c) / θ - r,    T' = (T_feed - T) / θ + r - α u (T - T_coolant).
    """

    _START = np.array([0.9492, 0.43])
    _STEP = 0.2  # that paper's model is Euler's method at this step

    def __init__(self, period: float) -> None:
        self._substeps = math.ceil(period / self._STEP - 1e-9)
        self._dt = period / self._substeps

    def output(self, x: Array, u: Array) -> Array:  # noqa: ARG002
        """Return the temperature."""
        return np.asarray((x + self._START)[1:])

    def advance(self, x: Array, u: Array) -> Array:
        """Return the state one period later."""
        theta, k, activation, feed, coolant, alpha = 20, 300, 5, 0.3947, 0.3816, 0.117
        for _ in range(self._substeps):
            c, t = x + self._START
            reaction = k * c * np.exp(-activation / t)
            heating = (feed - t) / theta + reaction - alpha * u[0] * (t - coolant)
            x = x + self._dt * np.array([(1 - c) / theta - reaction, heating])
        return x


class FourTankDynamics:
    """The rig of Raff et al., "Nonlinear Model Predictive Control of a Four Tank System".

    Tank i, of area Aᵢ, loses aᵢ √(2 g hᵢ) through its outlet. Tanks 3 and 4 drain into 1 and 2.
    Each pump sends 40% of its flow to its own lower tank, and the rest to the other upper one.
    """

    _AREAS = np.array([50.27, 50.27, 28.27, 28.27])  # cm²
    _OUTLETS = np.array([0.233, 0.242, 0.127, 0.127]) * math.sqrt(2 * 981)  # aᵢ √(2 g)
    _PUMPED = np.array([[0.4, 0], [0, 0.4], [0, 0.6], [0.6, 0]])
    _DRAINED = np.eye(4) - np.eye(4, k=2)
    _STEP = 1.5  # seconds; the quickest tank has a time constant of about 25

    def __init__(self, plant: FourTanks, period: float) -> None:
        self._substeps = math.ceil(period / self._STEP - 1e-9)
        self._dt = period / self._substeps
        inflow = self._PUMPED @ per_channel(plant.input_offset, 2, "input_offset")
        self._rest = (np.linalg.solve(self._DRAINED, inflow) / self._OUTLETS) ** 2

    def output(self, x: Array, u: Array) -> Array:  # noqa: ARG002
        """Return the levels of the lower tanks."""
        return np.asarray((x + self._rest)[:2])

    def advance(self, x: Array, u: Array) -> Array:
        """Return the state one period later. No tank gets emptier than empty."""
        for _ in range(self._substeps):
            outflow = self._OUTLETS * np.sqrt(np.maximum(x + self._rest, 0))
            rates = (self._PUMPED @ u - self._DRAINED @ outflow) / self._AREAS
            x = np.maximum(x + self._dt * rates, -self._rest)
        return x
