"""The nonlinear model: each output's change is a sum of terms, and each term a product of factors.

    y[t] = y[t - 1] + Θ φ,    φⱼ = Π of up to four factors,    a factor = g(wᵀ z + b),

where z holds the past inputs and outputs. g is a cosine, or a power. `library.py` lists them.

A power's argument runs from -1 to 1 over the records, and is held there beyond them. Each term has
at most one factor that is not held, and that one is linear. So far from its records the model
grows no faster than a linear one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.factors import Factors, flat
from ddmpc_ros.identification.model import Noise, antithetic

__all__ = ["NonlinearModel"]


@dataclass(frozen=True)
class NonlinearModel:
    """A `Model`.

    Attributes:
        terms: (terms, 4): the indices of each one's factors.
        outputs: (terms,): the output that each adds to.
        coefficients: (terms,): its entry of Θ.
        spread: (terms, n): a root of the covariance of their error.
    """

    lag: int
    factors: Factors
    terms: Array
    outputs: Array
    coefficients: Array
    spread: Array
    noise: Noise

    def regressors(self, u: Array, y: Array) -> Array:
        """Return φ."""
        return np.asarray(self.factors.values(flat(u, y))[..., self.terms].prod(axis=-1))

    def step(self, u: Array, y: Array) -> Array:
        """Return the next output with no noise."""
        return np.asarray(y[..., -1, :] + self.regressors(u, y) @ self._theta)

    def jacobians(self, u: Array, y: Array) -> tuple[Array, Array]:
        """Return its derivatives by u and by y, by the product rule."""
        z, p = flat(u, y), y.shape[-1]
        values, slopes = (
            part[..., self.terms] for part in (self.factors.values(z), self.factors.slopes(z))
        )
        for shift in range(1, self.terms.shape[1]):
            slopes = slopes * np.roll(values, shift, axis=-1)
        found = (slopes.reshape(*z.shape[:-1], -1) @ self._by_slopes).reshape(*z.shape[:-1], p, -1)
        found[..., -p:] += np.eye(p)
        by_u, by_y = np.split(found, [u.shape[-2] * u.shape[-1]], axis=-1)
        return by_u.reshape(*by_u.shape[:-1], *u.shape[-2:]), by_y.reshape(*by_y.shape[:-1], -1, p)

    def drawn(self, count: int) -> list["NonlinearModel"]:
        """Return `count` models that the records cannot tell from this; always the same."""
        errors = antithetic(self.spread, count)
        return [replace(self, coefficients=self.coefficients + error) for error in errors]

    @cached_property
    def places(self) -> Flags:
        """For each output, whether f depends on where it is, and not only on how it moves."""
        p = len(self.noise.sensor)
        return np.asarray(
            self.factors.weights[-self.lag * p :].reshape(self.lag, p, -1).sum(axis=0).any(axis=1)
        )

    @property
    def curved_inputs(self) -> Flags:
        """For each input, whether it is in a factor that is held at the edge of the records."""
        held = self.factors.weights[
            : -self.lag * len(self.noise.sensor), self.factors.bounds < np.inf
        ]
        return np.asarray(held.any(axis=1).reshape(self.lag + 1, -1).any(axis=0))

    @cached_property
    def _theta(self) -> Array:
        """Θᵀ, (terms, outputs)."""
        return np.asarray(np.eye(len(self.noise.sensor))[self.outputs] * self.coefficients[:, None])

    @cached_property
    def _by_slopes(self) -> Array:
        """From each term's derivative by each of its arguments to ∂f/∂z, flat."""
        weights = self.factors.weights.T[self.terms]
        return (self._theta[:, None, :, None] * weights[:, :, None]).reshape(self.terms.size, -1)
