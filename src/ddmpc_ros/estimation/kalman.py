"""A Kalman filter from window to window. It decides nothing, and holds no estimate.

`interface.py` defines the state ξ = (x, δ, 1), and what the filter asks of the gains on a model.
"""

from dataclasses import replace
from math import ceil, log, log1p, log10, sqrt
from typing import Any, NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.estimation.estimate import StateEstimate
from ddmpc_ros.estimation.inputs import LONGEST_GAP, KnownInputs, applied_since
from ddmpc_ros.estimation.interface import UNKNOWN, Gains, Uncertainty, Update
from ddmpc_ros.estimation.thresholds import GATE

__all__ = ["KalmanFilter", "Measurement", "Prior", "log_likelihood"]

_FREEDOM = 10.0
"""ν of Student's t. The size of the noise is then known to about a quarter."""

_COUNTED, _MEMORY = 4.0, 48
"""The most that one packet's RMS counts in the misfit, and the steps that it remembers. A packet
stands for up to 3. So it takes 24 bad steps or 8 bad outages to reach 2.5: more than a knock."""

_GUESSED = 3.0
"""At a restart, a guess is taken to be at least this many times as far off as the readings are from
their predictions. Rounded up to a power of ten, so that few updates need to be kept."""


class Measurement(NamedTuple):
    """The window for a step, (lag, outputs + inputs), and the inputs of the steps before it.

    Attributes:
        missing: (lag, outputs): the readings to go without; None if there are none.
    """

    step: int
    window: Array
    inputs: KnownInputs
    missing: Flags | None = None

    def without(self, readings: Flags) -> "Measurement":
        """Return this window with more readings to go without."""
        return self._replace(missing=readings if self.missing is None else readings | self.missing)


Prior = tuple[Array, Array, Update]
"""The ξ̂ of `Gains.across`, the window as it is to be taken, and its update."""


def log_likelihood(squares: Any, count: int, misfit: float, log1p: Any = log1p) -> Any:
    """Return that of `count` normalised innovations with this |ε|², but for constants.

    They follow Student's t, with the variance s² that the misfit shows, and at least 1:

        -(ν + k) / 2 log(1 + |ε|² / (ν s²)) - k / 2 log s².
    """
    scale = misfit if misfit > 1 else 1.0
    return -((_FREEDOM + count) * log1p(squares / (_FREEDOM * scale)) + count * log(scale)) / 2


class KalmanFilter:
    """The filter's steps on one model.

    With `keep_old`, a reading that an earlier window held stays as it was taken then. So it does
    for a hypothesis with any spike, lest the next window bring that spike back.
    """

    def __init__(self, gains: Gains, *, keep_old: bool = False) -> None:
        self.gains, self._keep_old = gains, keep_old
        self._lag, self._p, self._n = gains.lag, gains.outputs, len(gains.initial)
        self._cleaned = slice(self._n, self._n + gains.lag * (gains.inputs + gains.outputs))

    def predict(self, last: StateEstimate, seen: Measurement, keep: bool = True) -> Prior | None:
        """Do the time updates up to a window; None if the estimate tells nothing of it any more.

        Unless `keep` is false, any gain that has to be worked out is kept for later.
        """
        step, window, _, missing = seen
        gap, p = step - last.step, self._p
        inputs = window[-gap:, p:] if gap <= self._lag else self._of_outage(last, seen)
        if inputs is None:
            return None
        if not (found := self.gains.across(last.state, last.uncertainty, inputs, missing, keep)):
            return None
        state, update = found
        if missing is not None:
            window = window.copy()
            np.copyto(window[:, :p], self.expected(last, state, seen), where=missing)
        if (self._keep_old or last.spikes) and gap < self._lag:
            window = window.copy()
            window[:-gap, :p] = last.samples[gap:, :p]
        return state, window, update

    def update(self, last: StateEstimate, prior: Prior, seen: Measurement) -> StateEstimate:
        """Do the measurement update: (ξ, the cleaned window, ε) = M (the prior's ξ, the window)."""
        state, window, (matrix, node, count, log_det) = prior
        result = matrix.dot(np.concatenate((state, window), axis=None))
        state, cleaned = result[: self._n], result[self._cleaned]
        innovations = result[self._cleaned.stop :]
        if seen.missing is not None:
            # The cleaned window leans a little on the guesses, so it is made anew from better ones.
            window = window.copy()
            np.copyto(window[:, : self._p], self.outputs_of(cleaned), where=seen.missing)
            cleaned = self.gains.cleaned(state, window)
        squares, gap = float(innovations.dot(innovations)), seen.step - last.step
        rms, misfit = sqrt(squares / (count or 1)), last.misfit
        score = last.score + log_likelihood(squares, count, misfit) - log_det
        misfit += (min(rms, _COUNTED) ** 2 - misfit) * min(gap, 3) / _MEMORY
        calm = last.calm + 1 if rms < GATE else 0
        account = rms, misfit, score, last.faults, last.spikes, calm, last.upset_at
        return StateEstimate(seen.step, state, node, window, cleaned, innovations, *account)

    def restart(self, last: StateEstimate | None, seen: Measurement) -> StateEstimate:
        """Take x from this window alone, and keep δ."""
        gains, p, window = self.gains, self._p, seen.window
        update = gains.known_disturbance if last else gains.first
        if seen.missing is not None:
            guesses = np.tile(last.samples[-1, :p] if last else gains.centre, (self._lag, 1))
            window = window.copy()
            np.copyto(window[:, :p], guesses, where=seen.missing)
            miss = np.abs((window[:, :p] - guesses) / gains.noise_size).max()
            size = 10.0 ** ceil(log10(min(_GUESSED * max(miss, _GUESSED), UNKNOWN)))
            update = gains.start_without(update, seen.missing, size)
            # An output that has any reading in the window is nearer to those than to its guess.
            for column, lacks in zip(window.T, seen.missing.T, strict=False):
                if len(rows := np.flatnonzero(~lacks)):
                    column[:] = np.interp(np.arange(self._lag), rows, column[rows])
        state = (last.state if last else gains.initial).copy()
        state[: gains.order] = 0
        last = last or StateEstimate(seen.step, state, update.node, window, window, np.empty(0))
        new = self.update(last, (state, window, update), seen)
        if not new.calm:  # a window that contradicts itself tells nothing of δ
            new.state[gains.order :] = state[gains.order :]
        new.innovations, new.rms, new.upset_at = np.empty(0), 0.0, seen.step
        return replace(new, misfit=last.misfit, score=last.score)

    def carried_over(self, old: StateEstimate, imbalance: Array) -> StateEstimate:
        """Return an estimate from another model, as this one would hold it.

        The state means something else under other coefficients, so it is read off the cleaned
        window anew. The disturbance is the one that adds `imbalance` to the constant term.
        """
        gains, state = self.gains, self.gains.initial.copy()
        inputs = old.window[: self._lag * gains.inputs].reshape(self._lag, -1)
        state[gains.order : -1] = np.linalg.lstsq(gains.on_constant, imbalance, rcond=None)[0]
        known = np.append(state, np.hstack([self.outputs_of(old.window), inputs]))
        state = gains.first.matrix[: self._n] @ known
        return replace(old, state=state, uncertainty=Uncertainty(old.uncertainty.root))

    def expected(self, last: StateEstimate, state: Array, seen: Measurement) -> Array:
        """Return the outputs of a window as predicted, from the ξ̂ of its `Prior`."""
        rows = min(seen.step - last.step, self._lag)
        new = self.gains.expected(state, seen.window[-rows:, self._p :])
        return np.vstack([last.samples[rows:, : self._p], new])

    def outputs_of(self, cleaned: Array) -> Array:
        """Return the outputs of a flat window, (lag, outputs)."""
        return cleaned[-self._lag * self._p :].reshape(self._lag, self._p)

    def _of_outage(self, last: StateEstimate, seen: Measurement) -> Array | None:
        """Return the inputs since the last window; None if they are unknown."""
        if seen.step - last.step > LONGEST_GAP:
            return None
        return applied_since(last.step, seen.step, seen.window[:, self._p :], seen.inputs)
