"""Turns `plant.kind: fitted` into a linear plant, or into one of nonlinear terms."""

from dataclasses import fields
from typing import Any

import numpy as np

from ddmpc_bench.stages import stage
from ddmpc_link.arrays import Array, per_input
from ddmpc_link.errors import InputError
from ddmpc_link.packet import Channels
from ddmpc_ros import DataDrivenMPC
from ddmpc_ros.data.records import Record, as_records, delay_inputs, require_excitation
from ddmpc_ros.identification.fitting import fit_predictor
from ddmpc_ros.identification.modes import false_growth, without_false_gain
from ddmpc_ros.identification.nonlinear.terms import NonlinearModel
from plant_sim.settings import FittedPlant, LinearPlant, TermsPlant

__all__ = ["fit_stand_in", "nonlinear_stand_in"]


@stage("fitting the stand-in")
def fit_stand_in(
    plant: FittedPlant,
    records: list[Record],
    lag: int,
    names: Channels,
    *,
    likelihood: str = "auto",
) -> LinearPlant:
    """Return the predictor fitted to the records, at rest where the records lie."""
    records, m = as_records(records), len(names.inputs)
    dead_time = _dead_time(plant, m, loads := records[0].u.shape[1] - m)
    records = delay_inputs(records, dead_time)
    require_excitation(records, 2 * lag + 1, centred=True)
    fit = fit_predictor(records, lag, affine=True, loads=loads, likelihood=likelihood)
    predictor = without_false_gain(fit, records)
    # The disturbances rest where the records lie. Those that the plant does not measure stay there.
    (u, y), width = predictor.without_last_inputs(loads).operating_point(records), m + plant.loads
    model = predictor.without_last_inputs(loads - plant.loads).realisation()
    model = model._replace(a=model.a + false_growth(predictor, records))
    matrices = dict(zip("ABCD", map(np.ndarray.tolist, model[:4]), strict=True))
    rest = np.append(u, predictor.input_centre[m:width])
    return LinearPlant(**_keys(plant, names, dead_time, rest, y) | matrices, time="discrete")


def nonlinear_stand_in(
    plant: FittedPlant, model: NonlinearModel, mpc: DataDrivenMPC, names: Channels
) -> TermsPlant:
    """Return a controller's nonlinear model, at rest at its setpoint."""
    (_, u, y, *_), m, centre = mpc.default_target, len(names.inputs), mpc.predictor.input_centre
    if (_dead_time(plant, m, len(centre) - m) != mpc.dead_time).any():
        raise InputError("a nonlinear stand-in has the controller's dead_time. Remove the key.")
    # The disturbances that the plant does not measure stay where the records lie.
    weights, offsets, powers, bounds, cosine = model.factors
    width, place = m + plant.loads, np.arange(len(weights))
    fixed = (place < (model.lag + 1) * len(centre)) & (place % len(centre) >= width)
    offsets = offsets + np.resize(centre, len(place))[fixed] @ weights[fixed]
    factors = np.column_stack(
        [np.where(cosine, -1, powers), bounds == 1, offsets, weights[~fixed].T]
    )
    terms = np.column_stack([model.coefficients, model.outputs, model.terms])
    keys = _keys(plant, names, mpc.dead_time, np.append(u, centre[m:width]), y)
    return TermsPlant(**keys, lag=model.lag, factors=factors.tolist(), terms=terms.tolist())


def _dead_time(plant: FittedPlant, inputs: int, loads: int) -> Array:
    if loads < 0 or plant.loads not in (0, loads):
        raise InputError("the data has other inputs or disturbances. Check their lists under data.")
    return per_input(plant.dead_time, inputs, loads, "dead_time").astype(int)


def _keys(
    plant: FittedPlant, names: Channels, dead_time: Array, u: Array, y: Array
) -> dict[str, Any]:
    """Return those of either kind, for the inputs and measured disturbances, and the outputs."""
    return {item.name: getattr(plant, item.name) for item in fields(plant)} | {
        "inputs": names.inputs,
        "outputs": names.outputs,
        "dead_time": dead_time[: len(u)] if dead_time.any() else None,
        "input_offset": u,
        "output_offset": y,
    }
