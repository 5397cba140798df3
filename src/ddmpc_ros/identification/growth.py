"""The unstable part of a fit, in modal form.

With the left eigenvectors W of the unstable poles Λ, z = W x obeys z⁺ = Λ z + W B u + W K e. All
else dies out by itself, so z alone decides whether the plant can be brought back.
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.modes import unstable_modes
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["Growth"]

_MOST = np.log(1e100)
"""Growth is counted up to here, so that its square does not overflow."""


class Growth(NamedTuple):
    """All are complex.

    Attributes:
        poles: Λ, (modes,).
        left: W, (modes, states).
        by_input: W B, (modes, inputs).
        by_noise: A root of the covariance of W K e, (modes, outputs).
    """

    poles: Array
    left: Array
    by_input: Array
    by_noise: Array

    @classmethod
    def of(cls, predictor: Predictor, records: list[Record]) -> "Growth | None":
        """Return that of a fit to these records; None if it is stable, or an integrator."""
        if predictor.is_stable:
            return None
        (poles, left), plant = unstable_modes(predictor, records), predictor.realisation()
        if not len(poles):
            return None
        return cls(poles, left, left @ plant.b, left @ plant.k @ predictor.noise_root)

    def covariance(self, root: Array, age: int) -> Array:
        """Return that of the error of z, `age` steps after an estimate of x with the root L."""
        # With gᵢⱼ = λᵢ λⱼ*, each step takes Pᵢⱼ to gᵢⱼ Pᵢⱼ + Nᵢⱼ, which sums to a geometric series.
        g, start = np.outer(self.poles, self.poles.conj()), self.left @ root[: self.left.shape[1]]
        grown = g ** min(age, int(_MOST / np.log(np.abs(self.poles).max())))
        noise = self.by_noise @ self.by_noise.conj().T
        return np.asarray(grown * (start @ start.conj().T) + (grown - 1) / (g - 1) * noise)

    def recoverable(self, spans: Array) -> Array:
        """Return the largest |z| that inputs within ±`spans` can bring to zero, (modes,)."""
        # Beyond |W B| spans / (|λ| - 1), a step adds more to z than any such input takes off.
        return np.asarray(np.abs(self.by_input) @ spans / (np.abs(self.poles) - 1))

    def least_effort(self, scale: Array, steps: int) -> Array:
        """Return the maps from z to the first inputs that bring it back, (steps, inputs, modes).

        They are those with the least Σ |u / `scale`|², so no feedback can do with much less.
        """
        # With B̃ = W B diag(scale), z returns if z = -Σₖ Λ⁻ᵏ⁻¹ B̃ v[k]. The shortest such v is
        # v[k] = -(Λ⁻ᵏ⁻¹ B̃)ᴴ X⁻¹ z, where Xᵢⱼ = (B̃ B̃ᴴ)ᵢⱼ / (λᵢ λⱼ* - 1).
        pushes = self.by_input * scale
        gramian = pushes @ pushes.conj().T / (np.outer(self.poles, self.poles.conj()) - 1)
        later = pushes.T * (1 / self.poles) ** np.arange(1, steps + 1)[:, None, None]
        return np.asarray(-scale[:, None] * later.conj() @ np.linalg.pinv(gramian))
