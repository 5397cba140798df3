"""Turns `plant.kind: fitted` into a linear plant."""

from dataclasses import fields
from typing import Any

import numpy as np

from ddmpc_bench.stages import stage
from ddmpc_link.arrays import per_input
from ddmpc_link.errors import InputError
from ddmpc_link.packet import Channels
from ddmpc_ros.data.records import Record, as_records, delay_inputs, require_excitation
from ddmpc_ros.identification.fitting import fit_predictor
from ddmpc_ros.identification.modes import without_false_gain
from plant_sim.settings import FittedPlant, LinearPlant

__all__ = ["fit_stand_in"]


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
    loads = records[0].u.shape[1] - m
    if loads < 0 or plant.loads not in (0, loads):
        raise InputError("the data has other inputs or disturbances. Check their lists under data.")
    dead_time = per_input(plant.dead_time, m, loads, "dead_time").astype(int)
    records = delay_inputs(records, dead_time)
    require_excitation(records, 2 * lag + 1, centred=True)
    fit = fit_predictor(records, lag, affine=True, loads=loads, likelihood=likelihood)
    predictor = without_false_gain(fit, records)
    # The disturbances rest where the records lie. Those that the plant does not measure stay there.
    (u, y), width = predictor.without_last_inputs(loads).operating_point(records), m + plant.loads
    model = predictor.without_last_inputs(loads - plant.loads).realisation()
    given = {item.name: getattr(plant, item.name) for item in fields(plant)}
    matrices = dict(zip("ABCD", map(np.ndarray.tolist, model[:4]), strict=True))
    found: dict[str, Any] = {
        "inputs": names.inputs,
        "outputs": names.outputs,
        "dead_time": dead_time[:width] if dead_time.any() else None,
        "input_offset": np.append(u, predictor.input_centre[m:width]),
        "output_offset": y,
    }
    return LinearPlant(**given | matrices | found, time="discrete")
