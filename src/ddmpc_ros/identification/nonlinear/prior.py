"""What is believed of a model where the records say nothing: that it is not far from linear.

Terms that cancel on the records may add up to anything between them. So the fit also pays

    K · mean((f - the nearest linear function)²) / σ²,

over points that fill the ranges of the records. That is Zellner's g-prior with the weight of K
samples, on those points in the place of the records' own. σ is estimated too: it is the RMS of that
same difference for the last model, and at least the linear fit's error. So the price of a model is
K log σ², and a plant may be as far from linear as its records demand.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.factors import flat
from ddmpc_link.linalg import orth
from ddmpc_ros.identification.nonlinear.terms import NonlinearModel

__all__ = ["Prior"]

_WEIGHT = 300
"""K: five samples for each term that an output may have, and a tenth of a usual log."""

_POINTS = 600
"""Ten for each term."""


class Prior:
    """For the arguments u and y of a `Model`, over all of the records.

    Attributes:
        arguments: Those of the points. Each channel moves as at some sample of its own, and each
            output is anywhere in its range.
    """

    def __init__(self, u: Array, y: Array) -> None:
        rng = np.random.default_rng(0)

        def shuffled(x: Array) -> Array:
            samples = rng.integers(len(x), size=(_POINTS, 1, x.shape[2]))
            return np.take_along_axis(x, samples, axis=0)

        places = rng.uniform(y.min(axis=(0, 1)), y.max(axis=(0, 1)), (_POINTS, 1, y.shape[2]))
        self.arguments = shuffled(u), places + shuffled(y - y[:, -1:])
        z = flat(*self.arguments)
        z = (z - z.mean(axis=0)) / np.where(np.ptp(z, axis=0) > 0, z.std(axis=0), np.inf)
        self._linear = orth(np.column_stack([np.ones(_POINTS), z]))

    def size(self, model: NonlinearModel) -> Array:
        """Return a model's σ, for each output."""
        return np.asarray(
            np.linalg.norm(self.weighed(model.step(*self.arguments)), axis=0) / np.sqrt(_WEIGHT)
        )

    def weighed(self, values: Array) -> Array:
        """Return M times f / σ at the points, whose squares sum to the cost. M is symmetric."""
        return np.asarray(
            np.sqrt(_WEIGHT / _POINTS) * (values - self._linear @ (self._linear.T @ values))
        )
