"""What the loop asks of a model: its step, its Jacobians, its noise and its draws.

A model gives the next output from the samples before it:

    y[t] = f(u[t - lag], ..., u[t]; y[t - lag], ..., y[t - 1]) + Σ W[i] w[t - i],

where w is standard normal and white. The records' sensors add noise of their own to y.

With constant Jacobians, as `predictor.py` has them, the filter's gains and the plan's are worked
out once. Any other model is linearised at each step, by `estimation/extended.py` and
`planning/gauss_newton.py`. What needs only the motion near one point takes `linearised.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ddmpc_link.arrays import Array

__all__ = ["FINE", "Model", "Noise", "antithetic"]

FINE = 1e-3
"""A plan obeys a nonlinear model to its noise, or to this share of an output's typical change. So
a fit states at least that much noise, for the filter, the margin and the forecast to allow for."""


def antithetic(root: Array, count: int) -> Array:
    """Return `count` rows from N(0, root rootᵀ), in pairs of opposite sign; always the same."""
    normal = np.random.default_rng(0).standard_normal((count // 2, root.shape[1]))
    return np.asarray(np.vstack([normal, -normal]) @ root.T)


class Noise(NamedTuple):
    """The W[i], (1 to lag + 1, outputs, outputs), and each sensor's standard deviation."""

    errors: Array
    sensor: Array


class Model(Protocol):
    """For m inputs, which end with any measured disturbances, and p outputs.

    u is (..., lag + 1, m) and y is (..., lag, p), oldest first. Leading axes are taken at once.
    """

    @property
    def lag(self) -> int:
        """The number of past samples that it uses."""

    @property
    def noise(self) -> Noise:
        """Its noise."""

    def step(self, u: Array, y: Array) -> Array:
        """Return f, (..., p)."""

    def jacobians(self, u: Array, y: Array) -> tuple[Array, Array]:
        """Return ∂f/∂u, (..., p, lag + 1, m), and ∂f/∂y, (..., p, lag, p)."""

    def drawn(self, count: int) -> Sequence["Model"]:
        """Return `count` models that the records cannot tell from it; the same at each call."""
