"""What `ddmpc check` adds to the suggested settings: the log's input range, and fewer digits."""

from dataclasses import replace

import numpy as np

from ddmpc_ros import MPCSettings
from ddmpc_ros.data.records import Record
from ddmpc_ros.design.suggestion import affordable_lag, has_room, suggest_horizon, with_weights
from ddmpc_ros.identification.predictor import Predictor

__all__ = [
    "affordable_lag",
    "for_starter",
    "has_room",
    "input_range",
    "suggest_horizon",
    "suggest_settings",
]

_DIGITS = {"noise_bound": 3, "input_weight": 3, "output_weight": 3, "setpoint": 9}

_JUST_OUTSIDE = 0.05
"""Of the range. A hundred random commands leave a wider gap at its end in one log of 170."""


def input_range(records: list[Record], inputs: int) -> dict[str, tuple[float, ...]]:
    """Return `u_min` and `u_max`: those of the log, and zero if that is only just outside.

    A robot that was only driven forwards must still be able to stop.
    """
    values = np.vstack([u[:, :inputs] for u, _ in records])
    low, high = values.min(axis=0), values.max(axis=0)
    near = np.abs(np.clip(0, low, high)) <= _JUST_OUTSIDE * (high - low)
    low, high = np.where(near, np.minimum(low, 0), low), np.where(near, np.maximum(high, 0), high)
    return {"u_min": tuple(low.tolist()), "u_max": tuple(high.tolist())}


def for_starter(settings: MPCSettings, predictor: Predictor, records: list[Record]) -> MPCSettings:
    """Return the settings as a starter has them. Its inputs keep to the range of the log."""
    rounded = {
        key: tuple(float(f"{value:.{digits}g}") for value in np.ravel(getattr(settings, key)))
        for key, digits in _DIGITS.items()
    }
    if settings.model == "nonlinear":
        rounded |= input_range(records, predictor.inputs - (settings.disturbances or 0))
    else:
        commanded = predictor.without_last_inputs(settings.disturbances or 0)
        parts = [u[:, : commanded.inputs] for u, _ in records]
        used = np.vstack([*parts, commanded.operating_point(records)[0]])
        rounded |= {"u_min": tuple(used.min(axis=0)), "u_max": tuple(used.max(axis=0))}
    return replace(settings, **rounded)  # type: ignore[arg-type]


def suggest_settings(
    predictor: Predictor, records: list[Record], shape: MPCSettings
) -> MPCSettings:
    """Return a starter's settings for a predictor that is fitted already."""
    rest = predictor.without_last_inputs(shape.disturbances or 0).operating_point(records)[1]
    shape = replace(shape, setpoint=tuple(rest), terminal="soft", offset_free=shape.filter)
    return for_starter(with_weights(shape, predictor, records), predictor, records)
