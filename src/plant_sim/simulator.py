"""A simulated plant in the loop."""

import math

import numpy as np

from ddmpc_link.arrays import per_channel
from ddmpc_link.errors import InputError
from ddmpc_link.noise import Stream, ball_noise
from ddmpc_link.packet import Packet
from plant_sim.dynamics import make_dynamics
from plant_sim.settings import SimulatedPlant
from plant_sim.station import PlantSetup, Station

__all__ = ["Simulator"]

_DIVERGED = 1e4  # times the largest of: the first output, 100 x the noise, and 1
_HIGHEST = 1e90


class Simulator(Station):
    """Applies commands to the plant's equations, with seeded process noise."""

    def __init__(self, setup: PlantSetup, run: int) -> None:
        super().__init__(setup, run)
        plant = setup.plant
        if not isinstance(plant, SimulatedPlant):
            raise InputError(
                "this scenario's plant is a rig, which only `ddmpc run` and plant_bridge drive. "
                "To simulate a stand-in for it, set plant.kind=fitted."
            )
        m = plant.sizes[0]
        self._dynamics = make_dynamics(plant, setup.link.period)
        self._x = per_channel(plant.x0, plant.states, "x0")
        self._noise = ball_noise(setup.seed, Stream.PROCESS, plant.states, plant.process_noise)
        self._gain = per_channel(plant.gain, m, "gain")
        self._disturbance = per_channel(plant.disturbance, m, "disturbance")
        self._disturbance_start = plant.disturbance_start

        rest = per_channel(plant.rest_input, m, "input_offset")
        self._rest = self._dynamics.output(0 * self._x, rest)
        sizes = [1.0, math.hypot(*self._rest)] + [
            math.dist(self._dynamics.output(x, rest), self._rest)
            for x in (*np.diag(self._x), *np.eye(plant.states) * 100 * plant.process_noise)
        ]
        self._bound = min(plant.diverged_above or _DIVERGED * max(sizes), _HIGHEST)

    def advance(self) -> Packet | None:
        """Do the next step. Return the window for the one after it, if there is one."""
        u = self._gain * self.actuate(self.step + 1)
        if self.step >= self._disturbance_start:
            u += self._disturbance
        with np.errstate(all="ignore"):
            y = self._dynamics.output(self._x, u)
            self._x = self._dynamics.advance(self._x, u) + self._noise.rows(self.step, 1)[0]
        self.diverged = not math.dist(y, self._rest) <= self._bound
        return self.sense(y)
