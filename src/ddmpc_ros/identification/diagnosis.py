"""What the records say of the plant: its lag, order and noise, and how well they predict."""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.hankel import column_blocks, compress, windows
from ddmpc_ros.data.lagged import Lagged
from ddmpc_ros.data.records import Record, column_count, typical_change
from ddmpc_ros.identification.arx import Arx, halves, stacked
from ddmpc_ros.identification.feedback import answers_at_once, room_for_lags
from ddmpc_ros.identification.predictor import Predictor, rollout

__all__ = [
    "Prediction",
    "conditioning",
    "has_steady_gain",
    "held_out_prediction",
    "response_time",
    "suggest_lag",
    "suggest_order",
]

_MOST_LAG = 12

_LONGEST_RESPONSE, _LASTING = 200, 0.05
"""The steps of a step response that are looked at, and the share of its peak that must last. Even
an undamped resonance keeps half."""


class Prediction(NamedTuple):
    """Predictions on held-out data.

    Attributes:
        fits: (steps, outputs): 100 (1 - |error| / |y - mean|) for 1 to `steps` steps ahead.
        measured, predicted: (samples, outputs), for the farthest step.
        gains: (outputs,): the share by which the commanded inputs cut the error, at best.
        error_ratios: (outputs,): the RMS error of the farthest step, over that on the fitted half.
    """

    fits: Array
    measured: Array
    predicted: Array
    gains: Array = np.zeros(0)
    error_ratios: Array = np.zeros(0)

    @classmethod
    def of(cls, measured: Array, predicted: Array) -> "Prediction":
        """Return the first three, from arrays of (samples, steps, outputs)."""
        with np.errstate(all="ignore"):
            error, motion = (
                np.linalg.norm(measured - x, axis=0) for x in (predicted, measured.mean(axis=0))
            )
            return cls(np.fmax(100 * (1 - error / motion), -999), measured[:, -1], predicted[:, -1])


def suggest_lag(records: list[Record]) -> int:
    """Return the shortest lag that predicts about as well as any longer one."""
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    if (most := room_for_lags(records, _MOST_LAG)) < 2:
        return 1
    lagged, scores = Lagged(records, most, most), []
    count, first = lagged.count, int(answers_at_once(records))
    for lag in range(1, most + 1):
        known = lagged.u(range(first, lag + 1)), lagged.y(range(1, lag + 1))
        spread = lagged.deviance(lagged.y([0]), lagged.output_floor, *known) / (count * p)
        spread -= np.log(1 - (lag * (m + p) + m + 1) / count)
        # The information criterion, but a step of lag must also cut the error by 1.5%.
        scores.append(spread + lag * max((m + p) * np.log(count) / count, 0.03))
    return int(np.argmin(scores)) + 1


def suggest_order(records: list[Record], lag: int) -> int:
    """Count the directions in which the past tells more of the future than chance would."""
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    spare = column_count(records, 2 * lag) - lag * (2 * m + p) - 1
    if spare < 2 * lag * p:
        return int(lag * p)
    order = np.r_[lag * m : 2 * lag * m, : lag * m, 2 * lag * m : 2 * lag * (m + p)]
    factor = compress((b[:, order] for b in column_blocks(records, 2 * lag)), centred=True)
    future, scale = slice(-lag * p, None), np.tile(typical_change(y for _, y in records), lag)
    explained = factor[lag * m : -lag * p, future] / scale
    rest = np.vstack([factor[future, future] / scale, 1e-6 * np.sqrt(spare) * np.eye(lag * p)])
    ratios = np.linalg.svd(explained @ np.linalg.pinv(rest), compute_uv=False)
    chance = 2 * np.sqrt(np.array(explained.shape) / spare).sum()
    return max(int((ratios > max(chance, 0.3)).sum()), 1)


def conditioning(records: list[Record], depth: int) -> float:
    """Return the condition number of the Hankel matrix, its rows scaled to equal length."""
    factor = compress(column_blocks(records, depth), centred=True)
    values = np.linalg.svd(
        factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-300), compute_uv=False
    )
    return float(values[0] / max(values[-1], 1e-17 * values[0], 1e-300))


def _predict(train: list[Record], test: list[Record], lag: int, steps: int, first: int) -> Array:
    """Return (samples, steps, outputs) for `test`. The inputs count from lag `first` on."""
    return Arx(train, lag, first).predict(*stacked(test, lag + steps))


def held_out_prediction(
    records: list[Record], lag: int, steps: int, disturbances: int = 0
) -> Prediction | None:
    """Fit on one half of the data and predict the other. None if there is too little of it."""
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    train, test = halves(records)
    if column_count(train, lag + 1) <= (lag + 1) * (m + p) or column_count(test, lag + steps) < 5:
        return None
    measured = np.vstack([windows(y[lag:], steps) for _, y in test]).reshape(-1, steps, p)
    # The same with the commanded inputs blanked shows what they add.
    blank = [
        [Record(u * (np.arange(m) >= m - disturbances), y) for u, y in half]
        for half in (train, test)
    ]
    first = int(answers_at_once(records))
    with np.errstate(all="ignore"):
        predicted = _predict(train, test, lag, steps, first)
        error = np.linalg.norm(measured - predicted, axis=0)
        without = np.linalg.norm(measured - _predict(blank[0], blank[1], lag, steps, first), axis=0)
        gains = np.nan_to_num(1 - error / without).max(axis=0)
        fitted = np.vstack([y[lag + steps - 1 :] for _, y in train])
        own = np.linalg.norm(fitted - _predict(train, train, lag, steps, first)[:, -1], axis=0)
        ratios = error[-1] / own * np.sqrt(np.divide(len(fitted), len(measured)))
    return Prediction.of(measured, predicted)._replace(gains=gains, error_ratios=ratios)


def response_time(predictor: Predictor, most: int) -> int:
    """Return the steps that hold 86% of the impulse response's energy: one time constant.

    Only the first `most` steps count, so an integrator gives 86% of those.
    """
    response = predictor.impulse_response(predictor.input_scale, most + 1)[1:]
    total = np.cumsum((response**2).sum(axis=2), axis=0)
    return int((total < 0.86 * total[-1]).sum(axis=0).max()) + 1


def has_steady_gain(predictor: Predictor) -> bool:
    """Return whether constant inputs hold the outputs away from rest: there is no zero at z = 1.

    The steady gain G(1) = C (I - A)⁻¹ B + D is set against the step response's peak, each by its
    least singular value. An unstable plant's response counts until it has grown twofold.
    """
    plant, growth = predictor.realisation(), np.log(max(np.abs(predictor.poles).max(), 1 + 1e-9))
    steps = int(np.clip(np.log(2) / growth, 2, _LONGEST_RESPONSE))
    unit = np.eye(predictor.inputs)
    response = rollout(plant, np.zeros_like(plant.b), [unit] * steps)[1]
    # z is just off 1, so that an integrator's gain is finite.
    steady = plant.c @ np.linalg.solve((1 + 1e-7) * np.eye(len(plant.a)) - plant.a, plant.b)
    gains = np.array([steady + plant.d, *response]) * predictor.input_scale
    least = np.linalg.svd(gains / predictor.output_scale[:, None], compute_uv=False)[:, -1]
    return bool(least[0] >= _LASTING * least[1:].max())
