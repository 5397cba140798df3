"""The factors g(wᵀ z + b) of a nonlinear model's terms, for the controller and for a stand-in.

z holds the past inputs and then the past outputs, oldest first. g is a cosine, or a power.
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags

__all__ = ["Factors", "flat"]


def flat(u: Array, y: Array) -> Array:
    """Return z, from inputs and outputs that are each (..., samples, channels)."""
    return np.concatenate([x.reshape(*x.shape[:-2], -1) for x in (u, y)], axis=-1)


class Factors(NamedTuple):
    """Each array has a factor in each place of its last axis.

    Attributes:
        weights, offsets: w and b.
        powers: Of a cosine, 1.
        bounds: Where the argument is held: 1, or infinite.
        cosine: Whether g is one.
    """

    weights: Array
    offsets: Array
    powers: Array
    bounds: Array
    cosine: Flags

    def values(self, z: Array) -> Array:
        """Return g."""
        argument = np.minimum(
            np.maximum(z @ self.weights + self.offsets, -self.bounds), self.bounds
        )
        return np.asarray(np.where(self.cosine, np.cos(argument), argument**self.powers))

    def slopes(self, z: Array) -> Array:
        """Return the derivative of g by its argument."""
        argument = z @ self.weights + self.offsets
        of_power = self.powers * np.clip(argument, -1, 1) ** np.maximum(self.powers - 1, 0)
        of_power *= np.abs(argument) <= self.bounds
        return np.asarray(np.where(self.cosine, -np.sin(argument), of_power))

    def only(self, chosen: Array) -> "Factors":
        """Return those with these indices."""
        return Factors(*(part[..., chosen] for part in self))
