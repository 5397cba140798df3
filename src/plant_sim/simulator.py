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
        # An event of no size never starts, which saves its work at every step.
        self._gain_start = plant.gain_start if (self._gain != 1).any() else math.inf
        self._jump_start = plant.jump_start if self._jump.any() else math.inf
        self._disturbance_start = plant.disturbance_start if self._disturbance.any() else math.inf
        self.load = self._rest_load = rest_inputs(plant)[m:]

        def output_at(x: Array) -> Array:
            model.start(x)
            return model.output(per_channel(plant.rest_input, m, "input_offset"))

        self._rest = output_at(0 * x0).tolist()
        sizes = [1.0, math.hypot(*self._rest)] + [
            math.dist(output_at(x), self._rest)
            for x in (*np.diag(x0), *np.eye(len(x0)) * 100 * plant.process_noise)
            if x.any()
        ]
        self._bound = min(plant.diverged_above or _DIVERGED * max(sizes), _HIGHEST)
        model.start(x0)

    def advance(self) -> Packet | None:
        """Do the next step. Return the window for the one after it, if there is one."""
        plant, model, step = self._plant, self._model, self.step + 1
        u = self.actuate(step)
        if step >= self._gain_start:
            u = self._gain * u
        if plant.loads:
            u = np.append(u, self._rest_load)
        if step >= self._disturbance_start:
            u = u + self._disturbance
        self.load = u[len(self.u) :]
        with np.errstate(all="ignore"):
            if step == plant.kick_step:
                model.push(self._kick)
            y = model.output(u)
            if step >= self._jump_start:
                y = y + self._jump
            model.advance(u)
            model.push(self._noise.rows(step, 1)[0])
        self.diverged = not math.dist(y.tolist(), self._rest) <= self._bound
        return self.sense(y)
