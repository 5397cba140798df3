"""The offline experiment on a simulated plant."""

from collections.abc import Iterator

import numpy as np

from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.noise import Stream, ball, generator
from plant_sim.dynamics import make_dynamics
from plant_sim.excitation import Experiment, design_inputs
from plant_sim.settings import SimulatedPlant

__all__ = ["run_experiment", "start_state"]

_OVERFLOW = 1e50


def start_state(experiment: Experiment, plant: SimulatedPlant, seed: int, record: int) -> Array:
    """Return the state at which a record begins."""
    spread = per_channel(experiment.start_spread, plant.states, "data.start_spread")
    return spread * generator(seed, Stream.START, record).uniform(-1, 1, plant.states)


def run_experiment(
    experiment: Experiment,
    plant: SimulatedPlant,
    period: float,
    seed: int,
    *,
    limited: bool = False,
    records: int | None = None,
    stop: object = False,
) -> Iterator[tuple[Array, Array]]:
    """Yield the (u, y) of each record. Each ends before the output bound.

    `limited` keeps the inputs within the actuator's limits, `records` replaces the experiment's
    count, and a record ends early once `stop` is true.
    """
    dynamics, (m, p) = make_dynamics(plant, period), plant.sizes
    bound = per_channel(experiment.output_bound, p, "data.output_bound", np.inf).clip(max=_OVERFLOW)
    rest = dynamics.output(np.zeros(plant.states), per_channel(plant.rest_input, m, "input_offset"))
    for record in range(records or experiment.records):
        u = design_inputs(experiment, plant, seed, record, limited=limited)
        rng = generator(seed, Stream.EXPERIMENT, record)
        noise = ball(rng, len(u), plant.states, plant.process_noise)
        x, y = start_state(experiment, plant, seed, record), np.empty((len(u), p))
        end = len(u)
        for step in range(len(u)):
            y[step] = dynamics.output(x, u[step])
            if stop or not (np.abs(y[step] - rest) <= bound).all():
                end = step
                break
            x = dynamics.advance(x, u[step]) + noise[step]
        if end > experiment.settle:
            measured = y[:end] + ball(rng, end, p, experiment.measurement_noise)
            yield u[experiment.settle : end], measured[experiment.settle :]
        if stop:
            return
