"""A simulated plant in the loop."""

import math

import numpy as np

from ddmpc_link.arrays import Array, per_channel, per_input
from ddmpc_link.errors import InputError
from ddmpc_link.noise import Stream, ball_noise
from ddmpc_link.packet import Packet
from plant_sim.models import make_model, rest_inputs, state_count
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
        m, self._plant = plant.sizes[0], plant
        self._model = model = make_model(plant, setup.link.period, in_loop=True)
        x0 = per_channel(plant.x0, state_count(plant), "x0")
        self._noise = ball_noise(setup.seed, Stream.PROCESS, model.pushes, plant.process_noise)
        self._kick = per_channel(plant.kick, model.pushes, "kick")
        self._gain = per_channel(plant.gain, m, "gain")
        self._jump = per_channel(plant.jump, plant.sizes[1], "jump")
        self._disturbance = per_input(plant.disturbance, m, plant.loads, "disturbance")
        self.load = self._rest_load = rest_inputs(plant)[m:]

        def output_at(x: Array) -> Array:
            model.start(x)
            return model.output(per_channel(plant.rest_input, m, "input_offset"))

        self._rest = output_at(0 * x0)
        sizes = [1.0, math.hypot(*self._rest)] + [
            math.dist(output_at(x), self._rest)
            for x in (*np.diag(x0), *np.eye(len(x0)) * 100 * plant.process_noise)
            if x.any()
        ]
        self._bound = min(plant.diverged_above or _DIVERGED * max(sizes), _HIGHEST)
        model.start(x0)

    def advance(self) -> Packet | None:
        """Do the next step. Return the window for the one after it, if there is one."""
        plant, model = self._plant, self._model
        u = self.actuate(self.step + 1)
        if self.step >= plant.gain_start:
            u = self._gain * u
        if plant.loads:
            u = np.append(u, self._rest_load)
        if self.step >= plant.disturbance_start:
            u = u + self._disturbance
        self.load = u[len(self.u) :]
        with np.errstate(all="ignore"):
            if self.step == plant.kick_step:
                model.push(self._kick)
            y = model.output(u)
            if self.step >= plant.jump_start:
                y = y + self._jump
            model.advance(u)
            model.push(self._noise.rows(self.step, 1)[0])
        self.diverged = not math.dist(y, self._rest) <= self._bound
        return self.sense(y)
