"""A model near one point of rest, as a linear predictor."""

from dataclasses import replace

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.identification.model import Model, Noise
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["at_rest", "drawn_errors", "linearised"]

_DRAWS = 24
"""They give a standard deviation to 15%."""

_SETTLED = 200
"""The steps of the Riccati recursion: ten time constants of a slow filter."""


def at_rest(model: Model, u: Array, y: Array) -> tuple[Array, Array]:
    """Return the arguments of a model that has been at this input and output for long."""
    return np.tile(u, (model.lag + 1, 1)), np.tile(y, (model.lag, 1))


def drawn_errors(model: Model, u: Array, y: Array) -> Array:
    """Return a root, (outputs, draws), of the covariance of a model's bias at rest at (u, y)."""
    rest = at_rest(model, u, y)
    drawn = np.array([each.step(*rest) for each in model.drawn(_DRAWS)])
    return np.asarray((drawn - model.step(*rest)).T / np.sqrt(_DRAWS))


def linearised(model: Model, u: Array, y: Array, like: Predictor) -> Predictor:
    """Return the predictor about (u, y). The scales and the dead time are those of `like`."""
    own = _coefficients(model, u, y)
    errors = np.array([(_coefficients(each, u, y) - own).ravel() for each in model.drawn(_DRAWS)])
    spread = errors.T / np.sqrt(_DRAWS)
    fit = replace(like, lag=model.lag, coefficients=own, spread=spread)
    moving_average, noise_root = _innovations(fit, model.noise)
    whole = np.hstack([own[:, : -1 - moving_average.shape[1]], moving_average, own[:, -1:]])
    return replace(fit, coefficients=whole, noise_root=noise_root, input_centre=u, output_centre=y)


def _coefficients(model: Model, u: Array, y: Array) -> Array:
    """Return those of `Predictor`, with C = 0. It has the newest sample first."""
    rest = at_rest(model, u, y)
    b, a = (slopes[:, ::-1].reshape(len(y), -1) for slopes in model.jacobians(*rest))
    return np.column_stack([a, b, 0 * a, model.step(*rest) - y])


def _innovations(fit: Predictor, noise: Noise) -> tuple[Array, Array]:
    """Return C[1..lag] side by side, and a root of the covariance of e, for the same noise.

    In observer form x⁺ = A x + G w, and a reading is O x + H w, where w ends with the sensors'
    noise. The steady Kalman filter has the gain L and the innovation e, and C[i] = L[i] - A[i].
    """
    (a, _, o, _, by_output), p = fit.realisation(), fit.outputs
    later = np.zeros((len(a), p))
    later[: (len(noise.errors) - 1) * p] = noise.errors[1:].reshape(-1, p)
    g = np.pad(by_output @ noise.errors[0] + later, ((0, 0), (0, p)))
    h, error = np.hstack([noise.errors[0], np.diag(noise.sensor)]), 0 * a
    for _ in range(_SETTLED):
        # S = O P Oᵀ + H Hᵀ,  L = (A P Oᵀ + G Hᵀ) S⁻¹,  and P⁺ in Joseph's form.
        covariance = o @ error @ o.T + h @ h.T
        gain = np.linalg.solve(covariance, o @ error @ a.T + h @ g.T).T
        kept, left = a - gain @ o, g - gain @ h
        error = kept @ error @ kept.T + left @ left.T
    return np.hstack(np.split(gain - by_output, fit.lag)), np.linalg.cholesky(covariance)
