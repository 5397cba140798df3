"""What the records say of the plant: its lag, order and noise, and how well they predict."""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.hankel import column_blocks, compress, windows
from ddmpc_ros.data.records import Record, column_count, typical_change

__all__ = ["Prediction", "conditioning", "held_out_prediction", "suggest_lag", "suggest_order"]

_MOST_LAG = 12


class Prediction(NamedTuple):
    """Predictions on held-out data.

    Attributes:
        fits: (steps, outputs): 100 (1 - |error| / |y - mean|) for 1 to `steps` steps ahead.
        measured, predicted: (samples, outputs), for the farthest step.
    """

    fits: Array
    measured: Array
    predicted: Array


def _one_step(records: list[Record], lag: int, depth: int) -> tuple[Array, Array]:
    """Regress y on a constant, the last `lag` samples and the present input.

    Returns the coefficients and the residuals, over the samples with `depth` before them.
    """
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    rows = np.vstack(list(column_blocks(records, depth + 1)))
    u, y = rows[:, : (depth + 1) * m], rows[:, (depth + 1) * m :]
    known = np.column_stack([u[:, -(lag + 1) * m :], y[:, -(lag + 1) * p : -p], np.ones(len(y))])
    size = np.maximum(np.linalg.norm(known, axis=0), 1e-300)
    coefficients = np.linalg.lstsq(known / size, y[:, -p:], rcond=1e-14)[0] / size[:, None]
    return coefficients, y[:, -p:] - known @ coefficients


def suggest_lag(records: list[Record]) -> int:
    """Return the shortest lag that predicts about as well as any longer one."""
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    fitting = [k for k in range(1, _MOST_LAG + 1) if column_count(records, k + 1) > 4 * k * (m + p)]
    most = max(fitting, default=0)
    if most < 2:
        return 1
    peak = np.max([np.abs(y).max(axis=0) for _, y in records], axis=0)
    floor = np.diag(1e-8 * typical_change(y for _, y in records) + 1e-13 * peak) ** 2
    scores = []
    for lag in range(1, most + 1):
        errors = _one_step(records, lag, most)[1]
        count, unknowns = len(errors), lag * (m + p) + m + 1
        spread = np.linalg.slogdet(errors.T @ errors / (count - unknowns) + floor)[1] / p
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


def _halves(records: list[Record]) -> tuple[list[Record], list[Record]]:
    if len(records) >= 6:
        return records[::2], records[1::2]
    cuts = [len(u) // 2 for u, _ in records]
    pairs = list(zip(records, cuts, strict=True))
    return (
        [Record(u[:cut], y[:cut]) for (u, y), cut in pairs],
        [Record(u[cut:], y[cut:]) for (u, y), cut in pairs],
    )


def held_out_prediction(records: list[Record], lag: int, steps: int) -> Prediction | None:
    """Fit on one half of the data and predict the other. None if there is too little of it."""
    m, p = records[0].u.shape[1], records[0].y.shape[1]
    train, test = _halves(records)
    if column_count(train, lag + 1) <= (lag + 1) * (m + p) or column_count(test, lag + steps) < 5:
        return None
    coefficients = _one_step(train, lag, lag)[0]
    u, y = (np.vstack([windows(s, lag + steps) for s in side]) for side in zip(*test, strict=True))
    guess = y.copy()
    with np.errstate(all="ignore"):
        for k in range(steps):
            known = [
                u[:, k * m : (k + lag + 1) * m],
                guess[:, k * p : (k + lag) * p],
                np.ones(len(y)),
            ]
            guess[:, (k + lag) * p : (k + lag + 1) * p] = np.column_stack(known) @ coefficients
        measured, predicted = (part[:, lag * p :].reshape(len(y), steps, p) for part in (y, guess))
        spread = np.linalg.norm(measured - measured.mean(axis=0), axis=0)
        fits = 100 * (1 - np.linalg.norm(measured - predicted, axis=0) / spread)
    return Prediction(np.fmax(fits, -999), measured[:, -1], predicted[:, -1])
