"""A plain Kalman filter's covariance on the predictor, for judging a run rather than steering it.

The plant is x⁺ = A x + B u + K e and y = C x + D u + e, and the link adds v to y. E and V are the
covariances of e and v, and P is that of the error of the estimate of x.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.predictor import Predictor

__all__ = ["CovarianceSteps"]


class CovarianceSteps:
    """The step from one P to the next. `network` is (outputs,): the standard deviation of v."""

    def __init__(self, predictor: Predictor, network: Array) -> None:
        self.plant = predictor.realisation()
        self.noise, self.sensor = predictor.noise_root @ predictor.noise_root.T, np.diag(network**2)
        self._process = self.plant.k @ self.noise @ self.plant.k.T

    def predict(self, error: Array) -> Array:
        """Return P after a step with no reading: A P Aᵀ + K E Kᵀ."""
        return np.asarray(self.plant.a @ error @ self.plant.a.T + self._process)

    def update(self, error: Array) -> tuple[Array, Array]:
        """Return P after a step with a reading, and the gain L."""
        (a, _, c, _, k), noise, sensor = self.plant, self.noise, self.sensor
        # L = (A P Cᵀ + K E) (C P Cᵀ + E + V)⁻¹, and P⁺ in Joseph's form, which stays positive:
        # P⁺ = (A - L C) P (A - L C)ᵀ + (K - L) E (K - L)ᵀ + L V Lᵀ
        gain = np.linalg.solve(c @ error @ c.T + noise + sensor, c @ error @ a.T + noise @ k.T).T
        kept, left = a - gain @ c, k - gain
        return kept @ error @ kept.T + left @ noise @ left.T + gain @ sensor @ gain.T, gain
