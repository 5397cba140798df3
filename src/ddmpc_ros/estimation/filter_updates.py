"""The steps of a square-root Kalman filter, each as one matrix.

The model is that of `filter_model.py`: ξ⁺ = A ξ + B u + G w and y = C ξ + D u + H w, with n
states, m inputs and p outputs. The covariance of the estimate's error is held as a root L, with
P = L Lᵀ. The method is the array form in Kailath, Sayed and Hassibi, "Linear Estimation".

A window has `lag` rows (y, u). Its last `count` rows are new, and are taken in one step. An
update is the matrix M in

    (the new estimate, the cleaned window, the whitened innovations) = M (the estimate, the window).

M does not depend on the values, so it is built by following the model with each signal held as
the matrix that gives it from (the estimate, the window).
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import lapack
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.estimation.filter_model import FilterModel
from ddmpc_ros.identification.predictor import rollout

__all__ = ["FilterUpdates"]

_TRUST = 1e-3
"""The weight that pulls the cleaned window towards the measured one. It only settles what the
estimate leaves open, as where the window is longer than the plant's order needs."""


class _Prediction(NamedTuple):
    """The model followed over `count` samples without correction.

    Attributes:
        state: (n, n + window): the predicted ξ after them.
        innovations: (count p, n + window): each measured output less the predicted one.
        state_error, innovation_error: What those two are off by, as maps of (the error of the
            estimate before, the noises w of each step).
    """

    state: Array
    innovations: Array
    state_error: Array
    innovation_error: Array


class FilterUpdates:
    """The time update and the measurement update, for windows of `lag` samples.

    Attributes:
        cleaning: The map from (the estimate after a window, that window) to the cleaned window.
    """

    def __init__(self, model: FilterModel, lag: int) -> None:
        self._model, self._lag = model, lag
        self._predictions = {count: self._predict(count) for count in range(1, lag + 1)}
        self.cleaning = self._clean()

    def time_update(self, root: Array) -> Array:
        """Return L one step later, with no measurement: P⁺ = A P Aᵀ + G Gᵀ = [A L, G] [A L, G]ᵀ."""
        return qr_factor(np.hstack([self._model.a @ root, self._model.state_noise]).T).T

    def measurement_update(self, root: Array, count: int) -> tuple[Array, Array]:
        """Return M for `count` new samples, and L after them."""
        return self.square_root_update(root, count)[:2]

    def square_root_update(
        self, root: Array, count: int, added: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return those two, and the diagonal of S^½.

        `added` is (count, p): the standard deviation of any further noise on each reading.
        """
        n, predicted = len(self._model.a), self._predictions[count]
        # The innovations and the predicted state's error are J (ξ̃, w), with ξ̃ = L times a standard
        # normal vector. A QR factorisation turns the root of their joint covariance,
        #     [J_ξ L, J_w],   into   [S^½  0 ]
        #                            [K̄    L⁺],
        # where S is the innovations' covariance.
        joint = np.vstack([predicted.innovation_error, predicted.state_error])
        columns, size = [joint[:, :n] @ root, joint[:, n:]], len(predicted.innovations)
        if added is not None:
            columns.append(np.eye(len(joint), size) * added.ravel())
        factor = qr_factor(np.hstack(columns).T).T

        # ε = S^-½ (y - ŷ) is in standard deviations, and ξ̂⁺ = the predicted state + K̄ ε.
        white, singular = lapack.dtrtrs(factor[:size, :size].T, predicted.innovations, trans=1)
        if singular:
            raise np.linalg.LinAlgError("the innovations have no variance")
        estimate = predicted.state + factor[size:, :size] @ white
        window = self.cleaning[:, :n] @ estimate
        window[:, n:] += self.cleaning[:, n:]
        return (
            np.vstack([estimate, window, white]),
            factor[size:, size:],
            np.abs(factor.diagonal()[:size]),
        )

    def ahead(self, delay: int) -> Array:
        """Return the map from (ξ, the flat window, the next `delay` inputs) to the window then."""
        model, lag = self._model, self._lag
        (n, m), p = model.b.shape, len(model.c)
        sizes = [n, lag * m, lag * p, delay * m]
        state, past_u, past_y, sent = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        inputs = sent.reshape(delay, m, sum(sizes))
        outputs = np.vstack([past_y, *rollout(model, state, inputs)[1]])
        return np.vstack([np.vstack([past_u, sent])[-lag * m :], outputs[-lag * p :]])

    def _predict(self, count: int) -> _Prediction:
        model, lag = self._model, self._lag
        (n, m), p, sources = model.b.shape, len(model.c), model.state_noise.shape[1]
        state, window = np.split(np.eye(n + lag * (p + m)), [n])
        error, noises = np.split(np.eye(n + count * sources), [n])
        rows = window.reshape(lag, p + m, -1)[-count:]
        states, outputs = rollout(model, state, rows[:, p:])
        # The errors follow the same model, driven by the noise: ξ̃⁺ = A ξ̃ + G w, and C ξ̃ + H w.
        by_noise = SimpleNamespace(a=model.a, b=model.state_noise, c=model.c, d=model.output_noise)
        errors, misses = rollout(by_noise, error, np.split(noises, count))
        innovations = np.vstack([*rows[:, :p] - outputs])
        return _Prediction(states[-1], innovations, errors[-1], np.vstack(misses))

    def _clean(self) -> Array:
        """Return the map from (the estimate ξ̂⁺, the window) to the cleaned window.

        The solve takes a window, not a state. So it is given the noise-free window that, with the
        inputs really applied, ends in the estimate: flat, with all inputs before all outputs.
        """
        model, lag = self._model, self._lag
        (n, m), p, order = model.b.shape, len(model.c), model.order
        predicted, size = self._predictions[lag], model.noise_size

        # Two states are alike if the same outputs follow. O = (C, C A, ...) gives those, in units
        # of the noise, for one step more than x needs to show.
        powers = [np.linalg.matrix_power(model.a, step) for step in range(order // p + 1)]
        future = np.vstack([model.c @ power / size[:, None] for power in powers])

        # The state x₀ at the window's start minimises
        #     |O (the state predicted from x₀ - ξ̂⁺)|² + trust |the innovations from x₀|²,
        # with the disturbances and the constant as in ξ̂⁺. That is |F x₀ + r|², where F is the
        # first `order` columns of `misfit`, and r is a map of (ξ̂⁺, the window).
        pull = np.sqrt(_TRUST) * predicted.innovations / np.tile(size, lag)[:, None]
        misfit = np.vstack([future @ predicted.state, pull])
        rest = misfit.copy()
        rest[:, :order] = 0
        rest[: len(future), :n] -= future
        basis, unit = np.eye(misfit.shape[1]), model.state_unit
        start = basis.copy()  # (ξ at the start, the window) from (ξ̂⁺, the window)
        start[:order] = -unit * np.linalg.lstsq(misfit[:, :order] * unit.T, rest, rcond=None)[0]

        # The cleaned outputs are the measured ones less their innovations from that start.
        window = basis[n:].reshape(lag, p + m, -1)
        y, u = (part.reshape(-1, len(basis)) for part in np.split(window, [p], axis=1))
        return np.vstack([u, y - predicted.innovations @ start])
