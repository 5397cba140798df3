"""What a hypothesis becomes if one more fault is to explain a window.

ε holds the normalised innovations of the window's new readings; see `thresholds.py`.
"""

from dataclasses import replace
from math import log
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.status import FaultKind
from ddmpc_ros.estimation.estimate import Fault, StateEstimate
from ddmpc_ros.estimation.kalman import KalmanFilter, Measurement, Prior, log_likelihood
from ddmpc_ros.estimation.priors import log_prior
from ddmpc_ros.estimation.signatures import Signatures
from ddmpc_ros.estimation.thresholds import GATE, MOVED

__all__ = ["Branches", "Surprise"]

_SIZES = 3.0 ** np.arange(-1, 7)
"""The standard deviations that are tried for a fault, over the least that explains a packet."""

_STILL_OFF = 4
"""The calm packets for which a model that was off may still be off by as much."""


class Surprise(NamedTuple):
    """A window beyond the gate: the hypothesis before it, and the filter's usual steps on it."""

    last: StateEstimate
    seen: Measurement
    prior: Prior
    new: StateEstimate


class Branches:
    """The branches on the model of one filter."""

    def __init__(self, kalman: KalmanFilter) -> None:
        self._filter, self._gains = kalman, kalman.gains
        self._signatures: Signatures | None = None

    def signatures(self, estimate: StateEstimate) -> Signatures:
        """Return those near an estimate. They are worked out only once a fault has come."""
        near = self._gains.near(estimate.state)
        if not self._signatures or self._signatures.near is not near:
            self._signatures = Signatures(self._gains, near)
        return self._signatures

    def spike(self, surprise: Surprise) -> tuple[StateEstimate, Measurement] | None:
        """Return the hypothesis before a window, and that window, with its worst reading wrong.

        It is None if that reading does not stand out from what the model has just missed by.
        """
        (last, seen, _, new), gains = surprise, self._gains
        # An error s in reading i adds s Wᵢ to ε. The likeliest is s = Wᵢᵀ ε / |Wᵢ|², and it takes
        # (s |Wᵢ|)² off |ε|².
        whiten = self._by_readings(surprise)[1]
        lengths = np.linalg.norm(whiten, axis=0)
        along = new.innovations @ whiten / lengths
        worst = int(np.abs(along).argmax())
        row, channel = divmod(worst - len(along), gains.outputs)  # the row counts from the end
        size = float(along[worst] / lengths[worst])
        if abs(size) / gains.noise_size[channel] < MOVED * self._recent_miss(last):
            return None
        missing = np.zeros((gains.lag, gains.outputs), dtype=bool)
        missing[row, channel] = True

        # Every order of magnitude of a spike is as likely, so the density of its size s is 1 / s.
        score = last.score + log_prior(FaultKind.SPIKE, channel, new.step + row, last.faults)
        score -= log(max(abs(size) / gains.noise_size[channel], GATE))
        last = last.after(Fault(FaultKind.SPIKE, channel, new.step + row, size))
        return replace(last, score=score), seen.without(missing)

    def fault(self, kind: FaultKind, surprise: Surprise, floor: float) -> StateEstimate | None:
        """Return the estimate with a fault of this kind; None if its score is not above `floor`."""
        if kind is FaultKind.LOAD and self._follows_motion(surprise):
            return None
        (last, _, (_, _, update), new), (gain, whiten) = surprise, self._by_readings(surprise)
        signature = self.signatures(new).after(new.step - last.step)[kind]

        # A fault θ ~ N(0, α² I) adds J θ to ε. With J = U diag(s) Vᵀ, the entries of z = Uᵀ ε are
        # independent, with the variances 1 + α² s². Arrays run over (α, onset, entry).
        left, s, right = np.linalg.svd(whiten @ signature.readings)
        z, rank = new.innovations @ left, s.shape[1]
        strongest = np.maximum(s[:, 0], np.finfo(float).eps)
        alpha = np.outer(_SIZES, new.rms / strongest)
        variances = np.ones((*alpha.shape, z.shape[1]))
        variances[..., :rank] += (alpha[..., None] * s) ** 2
        squares = (z**2 / variances).sum(axis=2)
        scores = log_likelihood(squares, update.readings, last.misfit, np.log1p)
        scores -= update.log_det + np.log(variances).sum(axis=2) / 2
        # An event that is ten times its usual size is a hundred times rarer, and a model's error
        # is as much rarer again: the motion bounds it.
        if kind is FaultKind.MODEL:
            scores -= 2 * np.log1p((alpha * strongest / self._usual_miss(surprise)) ** 2)
        else:
            scores -= np.log1p(alpha**2)
        scores += last.score + log_prior(kind, 0, new.step, last.faults)
        if not (score := float(scores.max())) > floor:
            return None

        # Given ε, Vᵀ θ has the deviations α / √(1 + α² s²), and the means s z times their squares.
        deviations = np.repeat(alpha[..., None], right.shape[1], axis=2)
        deviations[..., :rank] /= np.sqrt(variances[..., :rank])
        means = deviations[..., :rank] ** 2 * s * z[:, :rank]
        # The filter has missed the fault's effect on the state, less K times that on the readings.
        missed = (signature.state - gain @ signature.readings) @ right.swapaxes(1, 2)
        moves, roots = missed[..., :rank] @ means[..., None], missed * deviations[:, :, None]
        # The likeliest size and onset give the score. The estimate stays open to all of them.
        move, root = _merged(moves, roots, np.exp(scores - score))

        node = new.uncertainty.widened(root)
        new = replace(new, state=new.state + move, uncertainty=node, score=score)
        age = int(signature.ages[scores.argmax() % len(s)])
        return self._recorded(kind, age, surprise._replace(new=new))

    def _recorded(self, kind: FaultKind, age: int, surprise: Surprise) -> StateEstimate:
        """Return the new estimate with the record of its fault, and its window cleaned anew."""
        (last, seen, prior, new), gains = surprise, self._gains
        samples, p = new.samples.copy(), gains.outputs
        shown = samples[-1, :p] - self._filter.expected(last, prior[0], seen)[-1]
        channel = int(np.abs(shown / gains.noise_size).argmax())
        if kind is FaultKind.JUMP:  # no motion leads across a jump, so the readings before move too
            samples[: -age - 1, :p] += shown
        new = new.after(Fault(kind, channel, new.step - 1 - age, float(shown[channel])))
        return replace(new, samples=samples, window=gains.cleaned(new.state, samples))

    def _by_readings(self, surprise: Surprise) -> tuple[Array, Array]:
        """Return K and W: what each new reading adds to the estimate, and to the innovations."""
        matrix, new = surprise.prior[2].matrix, surprise.new
        k, n, p = len(new.innovations), len(new.state), self._gains.outputs
        columns = np.arange(n, matrix.shape[1]).reshape(new.samples.shape)[:, :p]
        by_readings = matrix[:, columns.ravel()[-k:]]
        return by_readings[:n], by_readings[-k:]

    def _usual_miss(self, surprise: Surprise) -> float:
        """Return the RMS of ε that a wrong model may give: its last, or the predicted motion."""
        (last, seen, prior, _), noise = surprise, self._gains.noise_size
        predicted = self._filter.expected(last, prior[0], seen)[last.step - seen.step :]
        motion = np.abs((predicted - last.samples[-1, : len(noise)]) / noise).max()
        return float(max(1, last.misfit**0.5, motion, self._recent_miss(last)))

    def _follows_motion(self, surprise: Surprise) -> bool:
        """Return whether a model that has just been off has missed by less than the plant moved.

        A load fits such a miss for a few packets too. A real one outlasts the motion.
        """
        (last, seen, prior, new), noise = surprise, self._gains.noise_size
        if not self._recent_miss(last):
            return False
        readings = np.vstack([last.samples, new.samples])[:, : len(noise)]
        miss = readings[-1] - self._filter.expected(last, prior[0], seen)[-1]
        return bool((np.abs(miss) / noise).max() < (np.ptp(readings, axis=0) / noise).max())

    def _recent_miss(self, last: StateEstimate) -> float:
        """Return by how many times the noise the model has just been off, if it has."""
        lately = [
            abs(fault.size) / self._gains.noise_size[fault.channel]
            for fault in last.faults[-2:]
            if fault.kind is FaultKind.MODEL and last.calm < _STILL_OFF
        ]
        return float(max(lately, default=0))


def _merged(means: Array, roots: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean μ of a mixture, and a root of its covariance Σ wᵢ (Pᵢ + (μᵢ - μ)(μᵢ - μ)ᵀ).

    The parts' means are (α, onset, n, 1), their roots (α, onset, n, r), their weights (α, onset).
    """
    shares = (weights / weights.sum())[..., None, None]
    mean = (shares * means).sum(axis=(0, 1))
    columns = np.concatenate([roots, means - mean], axis=3) * np.sqrt(shares)
    return mean[:, 0], columns.transpose(2, 0, 1, 3).reshape(len(mean), -1)
