"""An iterated extended Kalman filter over the predictor's coefficients θ and its state x together.

With φ = (y, u, 1) about the records' centres, the predictor in observer form is

    y = (the top of x) + Θ_y φ + e,    x⁺ = (x shifted up) + Θ_x φ + C e,

where Θ_x stacks A[i], B[i] and the constant, and Θ_y holds B[0]. Those entries are θ. The noise's
own coefficients C and its covariance stay as they were fitted.

One update bridges a whole outage. Its unknowns z are standard normal: the errors of θ and of x at
the last window, and the noise e of each step since. Gauss-Newton finds the shortest z that explains
the new readings (Bell and Cathey, "The Iterated Kalman Filter Update as a Gauss-Newton Method"). So
the outputs of the steps that no window holds are estimated too, and serve as regressors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.linalg import block_diag, lapack
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.estimation.filter_model import error_root
from ddmpc_ros.estimation.interface import UNKNOWN
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["Estimate", "JointFilter", "Linearisation", "Segment"]

_FLOOR = 1e-13
"""The least uncertainty of a coefficient, in its unit. It keeps the root invertible."""

_MOST_ROUNDS, _LINEAR = 5, 0.1
"""Gauss-Newton ends when the linearisation misses by less than this share of the noise."""


class Segment(NamedTuple):
    """A data segment: the inputs (steps, inputs) since the last window, and the new readings."""

    inputs: Array
    outputs: Array

    @property
    def there(self) -> Flags:
        """Which readings are not missing."""
        return ~np.isnan(self.outputs)


class Estimate(NamedTuple):
    """The mean of (θ, x), and a root of its covariance."""

    mean: Array
    root: Array


class Linearisation(NamedTuple):
    """The prediction of a segment by an estimate, linearised at some z.

    Attributes:
        miss: (k,): the residual, the readings less the prediction.
        by_estimate: (k + n, θ + n): how the predicted readings and the final x follow (θ, x).
        slopes: (k + n, z): their Jacobian by z. The link's noise makes the last k entries of z.
        basis, whiten: Q and S^-½, from the QR factorisation slopes[:k] = S^½ Qᵀ.
    """

    miss: Array
    by_estimate: Array
    slopes: Array
    basis: Array
    whiten: Array

    @property
    def innovations(self) -> Array:
        """The miss in standard deviations."""
        return np.asarray(self.whiten @ self.miss)


class _Path(NamedTuple):
    """A run of the model: its A and Θ_x[:, :p], φ at each step, the readings' miss, the final x."""

    a: Array
    by_outputs: Array
    signals: Array
    miss: Array
    state: Array


class JointFilter:
    """The steps of that filter. It holds no estimate itself.

    Attributes:
        places: (n + p, p + m + 1): the index in θ of each entry of (Θ_x; Θ_y); len(θ) for a zero.
        units: (θ,): the typical change of each entry's output, over that of its regressor.
        freedom: (θ,): the same, but next to nothing for an entry that the fit has left out.
        first: The estimate that the records give, with x unknown.
    """

    def __init__(self, predictor: Predictor, network: Array) -> None:
        p, m, lag = predictor.outputs, predictor.inputs, predictor.lag
        self._predictor, self._network, self._n = predictor, network, p * lag
        self._noise = error_root(predictor, network)
        numbers = np.arange(predictor.coefficients.size).reshape(p, -1)
        a, b, _ = predictor.blocks(numbers)
        places = np.full((self._n + p, p + m + 1), -1)
        places[: self._n, :p] = np.vstack([*a])
        places[:, p:-1] = np.vstack([*b[1:], b[0]])
        places[:p, -1] = numbers[:, -1]
        self._entries, self._learned = np.flatnonzero(places >= 0), places[places >= 0]
        self.size = len(self._learned)
        self.places = np.full(places.shape, self.size)
        self.places[places >= 0] = np.arange(self.size)
        self._moving_average = np.vstack([*predictor.blocks(predictor.coefficients)[2]])  # C
        self._shift = np.eye(self._n, k=p)
        self.noise_size = np.hypot(np.linalg.norm(self._noise, axis=1), network)
        self._unknown = np.diag(UNKNOWN * np.tile(self.noise_size, lag))
        mean = np.append(predictor.coefficients.ravel()[self._learned], np.zeros(self._n))
        scales = np.concatenate([predictor.output_scale, predictor.input_scale, [1.0]])
        by_row = np.tile(predictor.output_scale, lag + 1)[:, None]
        self.units = units = (by_row / scales)[places >= 0]
        fitted = predictor.spread[self._learned]
        spread = qr_factor(np.vstack([fitted.T, np.diag(_FLOOR * units)])).T
        self.freedom = units * np.where(fitted.any(axis=1), 1, _FLOOR)
        self.first = Estimate(mean, block_diag(spread, self._unknown))

    def predictor(self, estimate: Estimate) -> Predictor:
        """Return the predictor with these coefficients, and their uncertainty."""
        fit, size = self._predictor, self.size
        coefficients, spread = fit.coefficients.copy(), np.zeros((fit.coefficients.size, size))
        coefficients.ravel()[self._learned] = estimate.mean[:size]
        spread[self._learned] = qr_factor(estimate.root[:size].T).T
        return replace(fit, coefficients=coefficients, spread=spread)

    def coefficients(self, estimate: Estimate) -> Array:
        """Return (Θ_x; Θ_y)."""
        return np.asarray(np.append(estimate.mean[: self.size], 0)[self.places])

    def distance(self, estimate: Estimate, other: Estimate) -> float:
        """Return the squared Mahalanobis distance of another's θ, by the estimate's covariance."""
        size = self.size  # the root is lower triangular, so θ follows its first columns alone
        change = (other.mean - estimate.mean)[:size]
        away, _ = lapack.dtrtrs(estimate.root[:size, :size], change, lower=1)
        return float(away @ away)

    def without_state(self, estimate: Estimate, *, sure: bool = False) -> Estimate:
        """Return the estimate with x unknown; if `sure`, with θ exactly known."""
        root = np.zeros((self.size + self._n, estimate.root.shape[1] + self._n))
        root[: self.size, : -self._n] = estimate.root[: self.size] * (not sure)
        root[self.size :, -self._n :] = self._unknown
        return Estimate(np.append(estimate.mean[: self.size], np.zeros(self._n)), root)

    def predict(self, estimate: Estimate, segment: Segment) -> Linearisation:
        """Predict a segment."""
        return self._linearise(estimate, segment, self._follow(estimate.mean, segment, None))

    def update(
        self, estimate: Estimate, segment: Segment, linear: Linearisation
    ) -> tuple[Estimate, float]:
        """Return the estimate after a segment, and |z|², a χ² with a degree for each reading.

        The first innovations are no such measure. After a long outage, the path that was predicted
        may be nothing like the one that the readings show.
        """
        k, width = len(linear.miss), estimate.root.shape[1]
        z = np.zeros(linear.slopes.shape[1])
        tolerance = _LINEAR * self.noise_size[segment.there.nonzero()[1]]
        for rounds in range(_MOST_ROUNDS):
            # z ← Jᵀ (J Jᵀ)⁻¹ (the miss at z + J z) = Q S^-½ (the miss at z + J z)
            z = linear.basis @ (linear.whiten @ (linear.miss + linear.slopes[:k] @ z))
            mean = estimate.mean + estimate.root @ z[:width]
            path = self._follow(mean, segment, z[width:])
            if rounds + 1 == _MOST_ROUNDS or (np.abs(path.miss) < tolerance).all():
                break
            linear = self._linearise(estimate, segment, path)
        # The readings show Qᵀ z, so what is left of the root M of (θ, the final x) is M (I - Q Qᵀ).
        root = np.zeros((self.size + self._n, len(z)))
        root[: self.size, :width] = estimate.root[: self.size]
        root[self.size :] = linear.slopes[k:]
        root -= root @ linear.basis @ linear.basis.T
        mean[self.size :] = path.state
        return Estimate(mean, qr_factor(root.T).T), float(z @ z)

    def sweep(self, theta: Array, segments: Sequence[Segment]) -> Iterator[tuple[Array, float]]:
        """Filter x alone through segments that follow one another, with θ fixed.

        Yields for each [J, ε] and log det S, where ε = S^-½ (the miss) falls by J Δθ.
        """
        size, n = self.size, self._n
        state, root, follows = np.zeros(n), self._unknown, np.zeros((n, size))  # x̂, L and ∂x̂/∂θ
        for segment in segments:
            estimate = Estimate(np.append(theta, state), np.pad(root, ((size, 0), (0, 0))))
            linear = self.predict(estimate, segment)
            k, z = len(linear.miss), linear.basis @ linear.innovations
            # θ multiplies the outputs of the outage, so the slopes are taken on the likeliest path.
            path = self._follow(estimate.mean + estimate.root @ z[:n], segment, z[n:])
            slopes = self._linearise(estimate, segment, path).by_estimate
            by_theta = slopes[:, :size] + slopes[:, size:] @ follows
            white, gain = linear.whiten @ by_theta[:k], linear.slopes[k:] @ linear.basis
            state, follows = path.state, by_theta[k:] - gain @ white
            root = qr_factor((linear.slopes[k:] - gain @ linear.basis.T).T).T
            log_det = -2 * np.log(np.abs(linear.whiten.diagonal())).sum()
            yield np.column_stack([white, linear.innovations]), float(log_det)

    def _follow(self, mean: Array, segment: Segment, noises: Array | None) -> _Path:
        """Run the model with these (θ, x), and with these standard normal e and link noises."""
        n, p, (steps, _) = self._n, len(self._network), segment.inputs.shape
        theta, count = np.append(mean[: self.size], 0)[self.places], len(segment.outputs)
        signals = np.ones((steps, theta.shape[1]))  # φ
        signals[:, p:-1] = segment.inputs - self._predictor.input_centre
        given = signals[:, p:] @ theta[:, p:].T  # what u and the constant add to (x⁺, y)
        miss, there = segment.outputs - self._predictor.output_centre, segment.there
        if noises is not None:
            errors = noises[: steps * p].reshape(steps, p) @ self._noise.T
            given += np.hstack([errors @ self._moving_average.T, errors])
            miss[there] -= noises[steps * p :] * self._network[there.nonzero()[1]]
        # With y put into the equation for x⁺:  x⁺ = A x + given_x + Θ_x[:, :p] given_y.
        a = self._shift.copy()
        a[:, :p] += theta[:n, :p]
        states = np.empty((steps + 1, n))
        states[0], states[1:] = mean[self.size :], given[:, :n] + given[:, n:] @ theta[:n, :p].T
        for before, after in pairwise(states):
            np.add(after, a.dot(before), out=after)
        signals[:, :p] = states[:-1, :p] + given[:, n:]
        return _Path(a, theta[:n, :p], signals, (miss - signals[-count:, :p])[there], states[-1])

    def _linearise(self, estimate: Estimate, segment: Segment, path: _Path) -> Linearisation:
        n, p, steps, k = self._n, len(self._network), len(path.signals), len(path.miss)
        # Λ[t] is how (the readings, the final x) follow x[t]. Backwards, Λ[t] = Λ[t+1] A, plus
        # the top of x[t] in the rows of the readings of step t.
        read, (rows, outputs) = np.zeros((steps, k + n, p)), segment.there.nonzero()
        read[rows - len(segment.outputs), np.arange(k), outputs] = 1
        later = np.zeros((steps + 1, k + n, n))
        later[:-1, :, :p], later[-1, k:] = read, np.eye(n)
        for after, before in pairwise(later[::-1]):
            np.add(before, after.dot(path.a), out=before)
        # What is added to x[t+1] acts through Λ[t+1], and what is added to y[t] through `by_y`.
        by_y = later[1:] @ path.by_outputs + read
        by_theta = np.tensordot(np.concatenate([later[1:], by_y], axis=2), path.signals, (0, 0))
        by_estimate = np.hstack([by_theta.reshape(k + n, -1)[:, self._entries], later[0]])
        by_noise = (later[1:] @ self._moving_average + by_y) @ self._noise
        by_link = np.eye(k + n, k) * self._network[outputs]
        slopes = np.hstack([by_estimate @ estimate.root, *by_noise, by_link])
        packed, tau = lapack.dgeqrf(slopes[:k].T)[:2]
        whiten = lapack.dtrtri(np.triu(packed[:k]))[0].T
        return Linearisation(path.miss, by_estimate, slopes, lapack.dorgqr(packed, tau)[0], whiten)
