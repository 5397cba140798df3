"""The offline experiment on a simulated plant."""

from collections.abc import Iterator

import numpy as np

from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.noise import Stream, ball, generator
from plant_sim.excitation import Experiment, design_inputs
from plant_sim.models import Model, make_model, state_count
from plant_sim.settings import ModelFile, SimulatedPlant

__all__ = ["run_experiment", "start_state"]

_OVERFLOW = 1e50


def start_state(experiment: Experiment, plant: SimulatedPlant, seed: int, record: int) -> Array:
    """Return the state at which a record begins."""
    spread = per_channel(experiment.start_spread, state_count(plant), "data.start_spread")
    return _start(spread, seed, record)


def _start(spread: Array, seed: int, record: int) -> Array:
    return spread * generator(seed, Stream.START, record).uniform(-1, 1, len(spread))


def run_experiment(
    experiment: Experiment,
    plant: SimulatedPlant,
    period: float,
    seed: int,
    *,
    limited: bool = False,
    records: int | None = None,
    stop: object = False,
    model: Model | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Yield the (u, y) of each record. Each ends before the output bound.

    `limited` keeps the inputs within the actuator's limits, `records` replaces the experiment's
    count, and a record ends early once `stop` is true. A `model` of the plant saves making one.
    """
    model, (m, p) = model or make_model(plant, period), plant.sizes
    spread = per_channel(experiment.start_spread, model.states, "data.start_spread", of="states")
    limited = limited or isinstance(plant, ModelFile)  # which may clip them itself
    bound = per_channel(experiment.output_bound, p, "data.output_bound", np.inf).clip(max=_OVERFLOW)
    radius = per_channel(experiment.measurement_noise, p, "data.measurement_noise")
    model.start(0 * spread)
    rest = model.output(per_channel(plant.rest_input, m, "input_offset"))
    for record in range(records or experiment.records):
        u = design_inputs(experiment, plant, seed, record, limited=limited)
        rng = generator(seed, Stream.EXPERIMENT, record)
        noise = ball(rng, len(u), model.pushes, plant.process_noise)
        model.start(_start(spread, seed, record))
        y, end = np.empty((len(u), p)), len(u)
        for step in range(len(u)):
            y[step] = model.output(u[step])
            if stop or not (np.abs(y[step] - rest) <= bound).all():
                end = step
                break
            model.advance(u[step])
            model.push(noise[step])
        if end > experiment.settle:
            measured = y[:end] + ball(rng, end, p, radius)
            yield u[experiment.settle : end], measured[experiment.settle :]
        if stop:
            return
