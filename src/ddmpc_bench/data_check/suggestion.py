"""What `ddmpc check` adds to the suggested settings: the log's input range, and fewer digits."""

from dataclasses import replace

import numpy as np

from ddmpc_ros import MPCSettings
from ddmpc_ros.data.records import Record
from ddmpc_ros.design.suggestion import affordable_lag, has_room, suggest_horizon, with_weights
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["affordable_lag", "for_starter", "has_room", "suggest_horizon", "suggest_settings"]

_DIGITS = {"noise_bound": 3, "input_weight": 3, "output_weight": 3, "setpoint": 9}


def for_starter(settings: MPCSettings, predictor: Predictor, records: list[Record]) -> MPCSettings:
    """Return the settings as a starter has them. An unstable linear plant may need any input."""
    rounded = {
        key: tuple(float(f"{value:.{digits}g}") for value in np.ravel(getattr(settings, key)))
        for key, digits in _DIGITS.items()
    }
    if settings.model == "nonlinear":
        inputs = np.vstack(
            [u[:, : predictor.inputs - (settings.disturbances or 0)] for u, _ in records]
        )
        rounded |= {"u_min": tuple(inputs.min(axis=0)), "u_max": tuple(inputs.max(axis=0))}
    elif predictor.is_stable:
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
