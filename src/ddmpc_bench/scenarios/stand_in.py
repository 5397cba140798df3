"""Turns `plant.kind: fitted` into a linear plant."""

from dataclasses import fields
from typing import Any

import numpy as np

from ddmpc_link.packet import Channels
from ddmpc_ros.data.records import Record, as_records, require_excitation
from ddmpc_ros.estimation.identification import fit_predictor
from ddmpc_ros.estimation.modes import without_false_gain
from plant_sim.settings import FittedPlant, LinearPlant

__all__ = ["fit_stand_in"]


def fit_stand_in(
    plant: FittedPlant, records: list[Record], lag: int, names: Channels
) -> LinearPlant:
    """Return the predictor fitted to the records, at rest where the records lie."""
    records = as_records(records)
    require_excitation(records, 2 * lag + 1, centred=True)
    predictor = without_false_gain(fit_predictor(records, lag, affine=True), records)
    model, (u, y) = predictor.realisation(), predictor.rest_point()
    given = {item.name: getattr(plant, item.name) for item in fields(plant)}
    matrices = dict(zip("ABCD", map(np.ndarray.tolist, model[:4]), strict=True))
    found: dict[str, Any] = {
        "inputs": names.inputs,
        "outputs": names.outputs,
        "input_offset": u,
        "output_offset": y,
    }
    return LinearPlant(**given | matrices | found, time="discrete")
