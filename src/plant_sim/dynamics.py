"""How simulated plants move from one step to the next."""

import math
from typing import Protocol

import numpy as np

from ddmpc_link.arrays import Array, per_channel, per_input
from ddmpc_link.errors import InputError
from plant_sim.processes import FourTankDynamics, StirredTankDynamics
from plant_sim.settings import (
    FourTanks,
    LinearPlant,
    Pendulum,
    SimulatedPlant,
    StirredTank,
    WheeledBase,
)

__all__ = ["Dynamics", "LinearDynamics", "PendulumDynamics", "make_dynamics"]

_GRAVITY = 9.81
_LONGEST_SUBSTEP = 0.01


class Dynamics(Protocol):
    """A plant without its noise. It rests at state zero."""

    def output(self, x: Array, u: Array) -> Array:
        """Return the output at this step."""
        ...

    def advance(self, x: Array, u: Array) -> Array:
        """Return the state one period later, with the input held."""
        ...


class LinearDynamics:
    """The discrete-time matrices `a`, `b`, `c`, `d`, about an operating point."""

    def __init__(self, plant: LinearPlant, period: float) -> None:
        n, m, p = plant.states, len(plant.B[0]), len(plant.C)
        self.a, self.b, self.c = np.array(plant.A), np.array(plant.B), np.array(plant.C)
        self.d = np.zeros((p, m)) if plant.D is None else np.array(plant.D)
        if plant.time == "continuous":
            from scipy.linalg import expm

            with np.errstate(all="ignore"):
                held = expm(period * np.block([[self.a, self.b], [np.zeros((m, n + m))]]))
            if not np.isfinite(held).all():
                raise InputError(
                    f"the plant overflows within one period of {period} s. Shorten it."
                )
            self.a, self.b = held[:n, :n].copy(), held[:n, n:].copy()
        self.input_offset = per_channel(plant.input_offset, m, "input_offset")
        self.output_offset = per_channel(plant.output_offset, p, "output_offset")
        self._deadband, self._curvature, self._friction = flaws = [
            per_input(getattr(plant, name), m - plant.loads, plant.loads, name)
            for name in ("deadband", "curvature", "friction")
        ]
        self._is_linear = not np.any(flaws)
        # Row i gives the speed that input i drives, in units of what one step of it adds.
        speeds = np.transpose(plant.B)
        added = np.diag(speeds @ self.b)[:, None]
        self._speeds = np.divide(speeds, added, out=np.zeros_like(speeds), where=added != 0)

    def _effective(self, u: Array) -> Array:
        """Return the input less its offset, after the deadband and the curvature."""
        v = u - self.input_offset
        if not self._is_linear:
            v = v - np.clip(v, -self._deadband, self._deadband)
            v = v * (1 + self._curvature * v / (1 + 2 * np.abs(self._curvature * v)))
        return np.asarray(v)

    def output(self, x: Array, u: Array) -> Array:
        """Return the output at this step."""
        return np.asarray(self.c.dot(x) + self.d.dot(self._effective(u)) + self.output_offset)

    def advance(self, x: Array, u: Array) -> Array:
        """Return the state one period later."""
        x = self.a.dot(x) + self.b.dot(self._effective(u))
        if not self._is_linear:
            # Coulomb's law over one step: the force that stops the motion, as far as it reaches.
            x = x - self.b.dot(np.clip(self._speeds.dot(x), -self._friction, self._friction))
        return np.asarray(x)


class PendulumDynamics:
    """The full nonlinear equations, integrated by fourth-order Runge-Kutta."""

    def __init__(self, plant: Pendulum, period: float) -> None:
        self._plant = plant
        self._substeps = math.ceil(period / _LONGEST_SUBSTEP)
        self._dt = period / self._substeps

    def _rates(self, x: Array, force: float) -> Array:
        plant = self._plant
        _, angle, speed, turn = x
        sin, cos = np.sin(angle), np.cos(angle)
        swing = plant.pole_mass * sin * (plant.length * turn**2 - _GRAVITY * cos)
        push = (force - plant.friction * speed + swing) / (
            plant.cart_mass + plant.pole_mass * sin**2
        )
        return np.array([speed, turn, push, (_GRAVITY * sin - push * cos) / plant.length])

    def output(self, x: Array, u: Array) -> Array:  # noqa: ARG002
        """Return position and angle."""
        return x[:2].copy()

    def advance(self, x: Array, u: Array) -> Array:
        """Return the state one period later."""
        dt, force = self._dt, u[0]
        for _ in range(self._substeps):
            first = self._rates(x, force)
            second = self._rates(x + dt / 2 * first, force)
            third = self._rates(x + dt / 2 * second, force)
            fourth = self._rates(x + dt * third, force)
            x = x + dt / 6 * (first + 2 * second + 2 * third + fourth)
        return x


class WheeledDynamics:
    """x' = v cos θ, y' = v sin θ and θ' = ω, where v and ω follow the inputs with their lags."""

    def __init__(self, plant: WheeledBase, period: float) -> None:
        self._lags, self._period = np.array([plant.speed_lag, plant.turn_lag]), period

    def output(self, x: Array, u: Array) -> Array:  # noqa: ARG002
        """Return the pose."""
        return x[:3].copy()

    def advance(self, x: Array, u: Array) -> Array:
        """Return the state one period later, by Simpson's rule on the exact v and θ."""
        times = np.linspace(0, self._period, 2 * math.ceil(self._period / _LONGEST_SUBSTEP) + 1)
        fading = (x[3:] - u) * np.exp(-times[:, None] / self._lags)
        heading = x[2] + u[1] * times + self._lags[1] * (fading[0, 1] - fading[:, 1])
        velocity = (u[0] + fading[:, 0]) * np.exp(1j * heading)
        way = (velocity[:-2:2] + 4 * velocity[1::2] + velocity[2::2]).sum() * times[1] / 3
        return np.array([x[0] + way.real, x[1] + way.imag, heading[-1], *(u + fading[-1])])


def make_dynamics(plant: SimulatedPlant, period: float) -> Dynamics:
    """Return the dynamics that the settings describe."""
    if isinstance(plant, LinearPlant):
        return LinearDynamics(plant, period)
    if isinstance(plant, Pendulum):
        return PendulumDynamics(plant, period)
    if isinstance(plant, WheeledBase):
        return WheeledDynamics(plant, period)
    if isinstance(plant, StirredTank):
        return StirredTankDynamics(period)
    if isinstance(plant, FourTanks):
        return FourTankDynamics(plant, period)
    raise InputError(f"a plant of kind {plant.kind} has no equations of its own. Give data.files.")
