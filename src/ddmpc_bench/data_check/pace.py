"""Whether a log was sampled far faster than its plant moves, and which period would suit it."""

import numpy as np

from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.diagnosis import response_time
from ddmpc_ros.identification.feedback import room_for_lags
from ddmpc_ros.identification.fitting import fit_predictor, sample_of
from ddmpc_ros.identification.modes import without_false_gain
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["suggest_thinning"]

_TOO_MANY, _ENOUGH = 80, 15
"""Steps in the plant's time constant. The longest plan spans 50, and textbooks ask for 10 to 20."""

_FITTED = 2000
_FEWEST = 150
"""Samples that a longer period must leave."""

_SETTLES = 0.5
"""A response whose time constant is over this share of the steps looked at has not ended."""


def _thinned(records: list[Record], factor: int) -> list[Record]:
    """Return the mean input and the first output of each `factor` samples."""
    return [
        Record(u[: count * factor].reshape(count, factor, -1).mean(axis=1), y[::factor][:count])
        for u, y in records
        if (count := len(u) // factor)
    ]


def _cycle(predictor: Predictor, steps: int) -> float:
    """Return 2π / ω for the RMS frequency of the impulse response h, ω = ‖Δh‖ / ‖h‖.

    A lightly damped plant rings for long, and yet moves quickly.
    """
    h = predictor.impulse_response(predictor.input_scale, steps)[predictor.lag + 1 :]
    h /= predictor.output_scale[:, None]
    return float(2 * np.pi * np.linalg.norm(h) / max(np.linalg.norm(np.diff(h, axis=0)), 1e-300))


def suggest_thinning(records: list[Record]) -> float | None:
    """Return by what factor to lengthen the period; None if it suits.

    A fit to samples that hardly differ misjudges a slow plant, so the records are thinned until
    its response ends within the steps that are looked at.
    """
    samples, factor, found = sum(len(u) for u, _ in records), 1, 0.0
    cycle = np.inf
    while samples / factor >= _FEWEST:
        thinned = sample_of(_thinned(records, factor), _FITTED)
        if not thinned or not (lags := room_for_lags(thinned, 3)):
            break
        predictor, looked = (
            without_false_gain(fit_predictor(thinned, lags, affine=True), thinned),
            4 * _TOO_MANY,
        )
        if np.abs(predictor.poles).max() > 1e3 ** (1 / looked):
            break
        cycle = _cycle(predictor, looked) if factor == 1 else cycle
        if (steps := response_time(predictor, looked)) < _SETTLES * looked:
            found = steps * factor
            break
        factor *= 5
    if not found:  # an integrator has no time constant, so its inputs must tell
        changes = sum((np.diff(u, axis=0) != 0).any(axis=1).sum() for u, _ in records)
        found = samples / max(changes, 1)
    if (found := min(found, cycle)) < _TOO_MANY:
        return None
    thinning = min(found / _ENOUGH, samples / _FEWEST)
    return float(thinning) if thinning >= 2 else None
