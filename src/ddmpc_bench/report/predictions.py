"""How far a run's plans missed, beside the paper's bound and the fit's 95% band."""

from typing import Any, NamedTuple

import numpy as np

from ddmpc_bench.runs.recording import Recording
from ddmpc_link import topics
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError
from ddmpc_ros import MPCSettings
from ddmpc_ros.design.error_band import error_band
from ddmpc_ros.design.error_bound import ErrorBound, Hankel
from ddmpc_ros.planning.problem import Penalties
from ddmpc_ros.runtime.learned import unpack_learned

__all__ = ["OLDEST", "bounds_by_age", "prediction_errors"]

OLDEST = 200
"""The highest plan age that is reported."""

_MOST_STEPS = 2000
"""The last steps of a run that are set against the bounds. They give the share within 0.5%."""


class _Bounded(NamedTuple):
    """For some steps: the plan's age, its error, and the two bounds on that."""

    ages: Array
    errors: Array
    bound: Array
    band: Array


def _by_step(recording: Recording) -> tuple[Array, Array]:
    errors = np.hypot.reduce(np.abs(recording.outputs - recording.per_output("predicted")), axis=1)
    return recording.controller("plan_age"), errors


def prediction_errors(recording: Recording) -> tuple[Array, Array]:
    """Return each step's plan age, and how far the outputs were from that plan's."""
    ages, errors = _by_step(recording)
    known = np.isfinite(errors) & np.isfinite(ages)
    return ages[known].astype(int), errors[known]


def _hankel(setup: dict[str, Any], settings: MPCSettings, noise: Array) -> Hankel | None:
    if not setup.get("lambda_g"):
        return None
    penalties = Penalties.of(float(setup["lambda_g"]), np.array(setup["lambda_h"], float), noise)
    lengths = np.array(setup["record_lengths"], int)
    columns = np.maximum(lengths - settings.horizon - settings.lag + 1, 0).sum()
    return Hankel(penalties, int(columns), int(lengths.max()))


def _bounded(recording: Recording) -> _Bounded:
    setup, predictor = recording.setups[topics.CONTROLLER_SETUP], recording.predictor
    if recording.learned:
        predictor = unpack_learned(recording.learned, recording.link)
    settings, last = recording.settings, slice(-_MOST_STEPS, None)
    if settings.disturbances or np.any(settings.dead_time) or setup.get("nonlinear"):
        raise InputError("neither bound allows for a dead time, a load, or a nonlinear model.")
    noise = per_channel(settings.noise_bound, predictor.outputs, "noise_bound")
    ages, errors = (values[last] for values in _by_step(recording))
    rows, known = np.arange(len(recording.steps))[last], np.isfinite(ages + errors)
    known &= (ages >= 0) & (ages <= np.minimum(rows, OLDEST))
    planned = (rows - ages)[known].astype(int)

    bound = ErrorBound(
        predictor, noise, settings.lag, settings.horizon, _hankel(setup, settings, noise)
    )
    # A prediction is as old as its plan, and the window behind that plan.
    behind = np.full(len(rows), len(rows))
    behind[known] = ages[known] + np.nan_to_num(recording.window_ages[planned])
    signals = np.nan_to_num(recording.inputs[last]), np.nan_to_num(recording.outputs[last])
    network = predictor.network_noise(settings.noise_bound)
    use = recording.sensor_use
    missing = (use.missing | use.left_out)[last]
    band = error_band(predictor, network, settings.lag, signals, behind, missing)[known]
    found = (
        ages[known],
        errors[known],
        bound(ages[known], recording.controller("cost")[planned]),
        band,
    )
    return _Bounded(*(values[~np.isnan(found[2] + band)] for values in found))


def bounds_by_age(recording: Recording) -> dict[str, Any] | None:
    """Return the entry `prediction_error` of summary.json; None if the recording lacks too much."""
    try:
        with np.errstate(all="ignore"):
            ages, errors, *bounds = _bounded(recording)
            if not len(ages):
                return None
            seen = np.unique(ages)
            return {"steps": len(ages), "ages": seen.astype(int)} | {
                name: {
                    "by_age": [
                        np.quantile(values[ages == age], 0.5, method="lower") for age in seen
                    ],
                    "held": (errors <= values).mean(),
                    "times_the_error": np.quantile(values / errors, 0.5, method="lower"),
                }
                for name, values in zip(("paper_bound", "band_95"), bounds, strict=True)
            }
    except (InputError, KeyError, TypeError, ValueError, np.linalg.LinAlgError):
        return None
