"""The margin by which the nominal path keeps clear of the output limits, from a run's own errors.

The true output is the path's plus an error e = ê + ẽ. The estimate shows ê, and the filter gives
the variance P of the rest. If e is normal, an upper limit is passed at the share `risk` of steps by

    margin = b + z √(s² + P),

where b is the offset of e, s the standard deviation of ê about it, and z the normal quantile. A
lower limit has -b. Both come from quantiles, so that a move or a knock hardly shows in them.

A filter that trusts a wrong model misjudges ẽ, and the residuals (readings less estimates) show
it. So their mean is part of b. They hold ẽ and the sensor's noise, so P lies between their
variance and what that noise leaves of it. While a sensor gives no readings, P grows, the error of
the fit adds up, and the margin stays at least what it was. In an outage that is longer than the
usual one, the variance grows as `backoff.py` says.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ddmpc_link.arrays import Array
from ddmpc_ros.design.backoff import BackOff
from ddmpc_ros.estimation.estimate import Outputs

__all__ = ["Margin"]

_MEMORY = 1000
"""The steps that are remembered: ten for each that a risk of 1% allows beyond the limit."""

_PASSING = 200
"""Of those, this many may belong to moves and knocks. Up to half of a shorter record may."""

_LASTING = 24
"""An error that stays on one side of its offset for this many steps has a new one."""

_WEIGHT = 4
"""A window stands for the steps since the last, up to these. So a new offset takes six windows."""

_MISTAKEN = 0.2
"""The share of the one-step error's variance that a fit may take for the sensor's noise, though the
plant really moves by it. A few hundred samples give a variance to 10%, and this is twice that."""

_MOST = 1.5
"""The margin is at most this many times what the model expects, plus as many times the most by
which the newest third of the record has passed the drawn-in limit. A short record may hold nothing
but a move, whose errors would otherwise fling the plant back."""

_NOISIER = 1.5
"""Residuals beyond this many times the link's noise are the estimate's error. Quantiles make
uniform noise look 1.3 times as large as it is."""

_SAFETY = 1.1
"""Errors come in runs, so s and √P are known only to about 10%. Too small is the worse mistake."""


class _Sample(NamedTuple):
    """What is kept of a step, (outputs,) each; or of many steps, a row for each."""

    error: Array  # ê
    bias: Array  # the residual; with no reading, their mean so far
    stray: Array  # |ê - its offset at the time|
    residual: Array  # |the residual - their mean|; NaN with no reading
    deviation: Array  # √P
    gap: Array  # the steps since the window before
    under: Array  # how far the output was beyond its drawn-in lower limit
    over: Array  # and the upper one


class Margin:
    """Keeps the errors of one run about its path."""

    def __init__(self, outputs: int) -> None:
        self._record, self._count = np.zeros((len(_Sample._fields), _MEMORY, outputs)), 0
        self._offset = self._bias = np.zeros(outputs)
        self._unread, self._step, self._all_read_at = np.zeros(outputs, dtype=bool), 0, 0
        self._when_read = np.zeros((2, outputs))  # the margin at each output's last reading

    def take(self, seen: Outputs, nominal: Array, inside: tuple[Array, Array]) -> None:
        """Take the outputs of a new window, the path's at that step, and the limits that it kept.

        `inside` are the lower and the upper limits, drawn in.
        """
        gap = seen.step - self._step if self._count else 1
        if gap <= 0:
            return
        error = seen.estimated - nominal
        self._step, self._unread = seen.step, np.isnan(seen.residual)
        if any(self._unread.tolist()):
            bias = np.where(self._unread, self._bias, seen.residual)
        else:
            bias, self._all_read_at = seen.residual, seen.step
        stray, residual = np.abs(error - self._offset), np.abs(seen.residual - self._bias)
        output = seen.estimated + self._bias
        beyond = np.minimum(inside[0], nominal) - output, output - np.maximum(inside[1], nominal)
        sample = np.array(
            (error, bias, stray, residual, seen.deviation, [gap] * len(error), *beyond)
        )
        for _ in range(min(gap, _WEIGHT)):
            self._record[:, self._count % _MEMORY] = sample
            self._count += 1

    def needed(self, backoff: BackOff, root: Array, blind: int, at: tuple[Array, Array]) -> Array:
        """Return how far the lower and the upper limits are drawn in, (2, outputs).

        Args:
            backoff: That of the model in use.
            root: A root of the filter's covariance.
            blind: The steps since the newest window.
            at: The u and y that the plant is steered to.
        """
        offsets = self._update_offsets() if self._count else 0.0
        if self._count < _LASTING:  # too few errors, so the model must do
            wanted = backoff.wanted(backoff.settled, max(blind, 1))
            return np.asarray(np.minimum(wanted, backoff.room))
        variance, usual_gap = self._variance(backoff)
        expected = backoff.variance(backoff.settled, usual_gap)
        # A short record may have met only small errors. So what the model expects counts as
        # `_PASSING` steps of it, up to twice the standard deviation: noisy records overstate it.
        variance += np.clip(expected - variance, 0, 3 * variance) / (1 + self._count / _PASSING)
        # What no record can show: an outage longer than usual, and a sensor that is silent.
        unseen = np.maximum(backoff.variance(backoff.settled, blind) - expected, 0)
        if self._unread.any():
            drift = backoff.drift(root, ~self._unread, self._step - self._all_read_at, at)
            own = np.hypot(self._last(_LASTING).deviation.min(axis=0), backoff.step_error)
            unseen += self._unread * (own + drift) ** 2
        margin = offsets + backoff.quantile * np.sqrt(variance + unseen)

        lately = self._last(max(min(self._count, _MEMORY) // 3, _LASTING))
        passed = np.max([lately.under, lately.over], axis=1, initial=0)
        by_model = backoff.quantile * np.sqrt(expected + backoff.step_error**2 + unseen)
        margin = np.minimum(margin, _MOST * (by_model + passed))
        margin = np.clip(margin, self._when_read * self._unread, backoff.room)
        if not blind:
            self._when_read = np.where(self._unread, self._when_read, margin)
        return np.asarray(margin)

    def _last(self, steps: int) -> _Sample:
        rows = np.arange(max(self._count - steps, 0), self._count)
        return _Sample(*self._record.take(rows, axis=1, mode="wrap"))

    def _update_offsets(self) -> Array:
        """Bring the offsets up to date, and return -b and b, (2, outputs)."""
        whole, recent = self._last(_MEMORY), self._last(_LASTING)
        median, shifted = _quantile(whole.error, 1 / 2), _quantile(recent.error, 1 / 2)
        low, high = recent.error.min(axis=0), recent.error.max(axis=0)
        # With no reading, the estimate loses an offset that the plant keeps.
        self._offset = np.where(self._unread, self._offset, np.clip(median, low, high))
        self._bias = whole.bias.mean(axis=0)
        # Each side takes the worse of the lasting offset and the recent one.
        below = np.where(high < median, shifted, np.minimum(median, self._offset))
        above = np.where(low > median, shifted, np.maximum(median, self._offset))
        below += np.minimum(self._bias, recent.bias.max(axis=0))
        above += np.maximum(self._bias, recent.bias.min(axis=0))
        return np.array([-below, above])

    def _variance(self, backoff: BackOff) -> tuple[Array, int]:
        """Return s² + P while readings come, and the usual gap between two windows."""
        count, whole = min(self._count, _MEMORY), self._last(_MEMORY)
        share = max(1 - _PASSING / count, 1 / 2)
        gap, scatter = int(_quantile(whole.gap, share)[0]), _deviation(whole.residual, share) ** 2
        hidden = _quantile(whole.deviation, 1 / 2) ** 2 + _MISTAKEN * backoff.step_error**2
        hidden = np.fmax(hidden, scatter - (_NOISIER * backoff.link_noise) ** 2)
        of_bias = scatter * min(gap, _WEIGHT) / count  # the variance of the residuals' mean
        hidden = np.where(self._unread, 0, np.fmin(hidden, scatter) + np.nan_to_num(of_bias))
        return _SAFETY**2 * (_deviation(whole.stray, share) ** 2 + hidden), gap


def _quantile(values: Array, share: float) -> Array:
    """Return that of each column. NaN counts as the largest."""
    return np.asarray(np.sort(values, axis=0)[int(share * len(values))])


def _deviation(sizes: Array, share: float) -> Array:
    """Return σ of a normal error: at the share q of steps, it is within σ Φ⁻¹((1 + q) / 2)."""
    return np.asarray(_quantile(sizes, share) / ndtri((1 + share) / 2))
