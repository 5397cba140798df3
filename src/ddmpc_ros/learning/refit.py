"""Fits the coefficients θ anew to all packets since the plant changed.

The recursive filter of `joint.py` linearises each packet once, at the θ of that moment. After a
change of the dynamics, such as a resonance that has moved, that θ is far off, and across outages
the filter settles on a wrong one. This is the prediction-error method over many packets at once,
each linearised again in every round. For N readings with the whitened innovations ε, it minimises

    V(θ) = N log(|ε|² / N) + Σ log det S,

which is twice the negative log-likelihood for noise of unknown size.
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import solve_triangular
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.learning.joint import Estimate, JointFilter, Segment

__all__ = ["refit"]

_ROUNDS, _SHARES, _NO_GAIN = 20, (1, 0.3, 0.1, 0.03), 0.5
"""Gauss-Newton steps, the shares of each that are tried, and the fall of V that ends the search.
One standard error of one coefficient changes V by 1."""

_EXPLAINED, _BETTER = 4.0, 30.0
"""A fit counts if its mean ε² is below 4, and 30 times smaller than that of the old θ. Over a kick
or a bad reading, no θ gets below 4. Where the signals are hardly above the noise, no θ is 30 times
better, and the likeliest one is then far from the true one."""


class _Trial(NamedTuple):
    """V, the mean ε², θ, and the QR factor R of [J, ε]."""

    score: float
    misfit: float
    theta: Array
    factor: Array


def _try(
    joint: JointFilter, theta: Array, segments: Sequence[Segment]
) -> Generator[None, None, _Trial]:
    rows: list[Array] = []
    log_det = 0.0
    for linearised, part in joint.sweep(theta, segments):
        # The first segment only gives the state.
        rows, log_det = [*rows, linearised], log_det + part * bool(rows)
        yield
    whole = np.vstack(rows[1:])
    misfit = float(np.mean(whole[:, -1] ** 2))
    score = np.nan_to_num(len(whole) * np.log(misfit) + log_det, nan=np.inf)
    return _Trial(float(score), misfit, theta, qr_factor(whole))


def refit(
    joint: JointFilter, starts: Sequence[Estimate], segments: Sequence[Segment]
) -> Generator[None, None, Estimate | None]:
    """Search from the best of the `starts`, pausing after each segment. None if it finds nothing.

    The segments follow one another, and the first is a whole window. The result has no state.
    """
    size, trials = joint.size, []
    for start in starts:
        trials.append((yield from _try(joint, start.mean[:size], segments)))
    old = best = min(trials, key=lambda trial: trial.score)
    if not _BETTER < old.misfit < np.inf:
        return None
    # What the packets leave open stays near the old θ: within one unit, if it is fitted at all.
    prior = np.diag(1 / joint.freedom)
    for _ in range(_ROUNDS):
        pull = np.column_stack([prior, prior @ (old.theta - best.theta)])
        factor = qr_factor(np.vstack([best.factor / np.sqrt(best.misfit), pull]))
        step = solve_triangular(factor[:-1, :-1], factor[:-1, -1], check_finite=False)
        for share in _SHARES:
            trial = yield from _try(joint, best.theta + share * step, segments)
            if trial.score < best.score:
                break
        gain, best = best.score - trial.score, min(best, trial, key=lambda found: found.score)
        if gain < _NO_GAIN:
            break
    if best.misfit > min(_EXPLAINED, old.misfit / _BETTER):
        return None
    upper = qr_factor(np.vstack([best.factor[:, :-1] / max(1, np.sqrt(best.misfit)), prior]))
    return Estimate(best.theta, qr_factor(solve_triangular(upper, np.eye(size)).T).T)
