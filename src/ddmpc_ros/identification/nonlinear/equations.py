"""A model's equations on noisy readings: their misses, and the covariance of those.

The true outputs z obey z[t] = f(z[t - lag], ...) + w[t], and are read as y = z + v. Linearised at a
guess of z, with D the banded Jacobian of z - f(z),

    r = z - f(z) + D (y - z) = w + D v,    whose covariance is Σ = W + D V Dᵀ.

Least squares in the metric of Σ is the Gauss-Helmert model of surveying. With a small W it fits the
model's simulation over many steps, and with a large one its next step. W and V are diagonal, and
are found by maximum likelihood. The next guess is the smoothed z = y - V Dᵀ Σ⁻¹ r.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import cho_solve_banded, cholesky_banded, lapack
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.model import Model, Noise

__all__ = ["Smoother", "whitened"]

_RATIO = np.log(1e5)
"""The most by which W and V may differ, for one output. Beyond it Σ has too few digits left."""


def whitened(root: Array, columns: Array, *, transposed: bool = False) -> Array:
    """Return L⁻¹ `columns`, or L⁻ᵀ times them, for a banded lower triangle L."""
    return np.asarray(lapack.dtbtrs(root, columns, "L", "T" if transposed else "N")[0])


class Equations:
    """Those of the samples `at`, for ∂f/∂y there, (equations, p, lag, p)."""

    def __init__(self, by_outputs: Array, at: Array) -> None:
        count, p, lag, _ = by_outputs.shape
        self._rows = at[:, None] + np.arange(-lag, 1)
        self._d = d = np.concatenate(
            [-by_outputs, np.tile(np.eye(p)[:, None], (count, 1, 1, 1))], 2
        )
        # For each sensor c, the band of D_c D_cᵀ: entry (a, b) of the block j below the diagonal.
        self._bands = np.zeros((p, (lag + 1) * p, count, p))
        for j in range(lag + 1):
            follows = at[j:] == at[: count - j] + j
            block = np.einsum(
                "kaic,kbic,k->cabk", d[j:, :, : lag + 1 - j], d[: count - j, :, j:], follows
            )
            for a, b in np.ndindex(p, p):
                if (below := j * p + a - b) >= 0:
                    self._bands[:, below, : count - j, b] = block[:, a, b]

    def of(self, changes: Array) -> Array:
        """Return D times changes of the outputs, (equations, p)."""
        return np.asarray(np.einsum("kaic,kic->ka", self._d, changes[self._rows]))

    def root(self, noise: Noise, output: int | None = None) -> Array:
        """Return the banded Cholesky factor of Σ, or of its part for one output's equations."""
        band = np.tensordot(noise.sensor**2, self._bands, 1)
        band[0] += noise.errors[0].diagonal() ** 2
        band = band.reshape(len(band), -1) if output is None else band[:: band.shape[2], :, output]
        return np.asarray(cholesky_banded(band, lower=True, check_finite=False))

    def deviance(self, misses: Array, noise: Noise) -> float:
        """Return twice the negative log-likelihood, but for a constant: rᵀ Σ⁻¹ r + log det Σ."""
        root = self.root(noise)
        return float(np.sum(whitened(root, misses.ravel()) ** 2) + 2 * np.log(root[0]).sum())

    def likeliest_noise(self, misses: Array, start: Noise, least: Array) -> Noise:
        """Return W and V for the misses r. No sensor has less noise than the `least`."""
        from scipy.optimize import minimize

        def noise(x: Array) -> Noise:
            """Return it from log V and log W / V."""
            sensor, ratio = np.exp(x.reshape(2, -1) / 2)
            return Noise(np.diag(sensor * ratio)[None], sensor)

        first = 2 * np.log(np.append(start.sensor, start.errors[0].diagonal() / start.sensor))
        bounds = [(2 * np.log(size), None) for size in least] + [(-_RATIO, _RATIO)] * len(least)
        found = minimize(
            lambda x: self.deviance(misses, noise(x)) / len(misses),
            first,
            method="L-BFGS-B",
            bounds=bounds,
            options={"eps": 1e-4, "ftol": 1e-5, "gtol": 1e-3, "maxiter": 15},
        )
        return noise(found.x)

    def smoothed(self, readings: Array, misses: Array, noise: Noise) -> Array:
        """Return the likeliest true outputs."""
        weighed = cho_solve_banded((self.root(noise), True), misses.ravel(), check_finite=False)
        pulls = np.einsum("kaic,ka->ikc", self._d, weighed.reshape(misses.shape))
        found = readings.copy()
        for rows, pull in zip(self._rows.T, pulls, strict=True):
            found[rows] -= pull * noise.sensor**2
        return found


class Smoother:
    """A guess of the true outputs of some records, for models of this lag.

    Attributes:
        true: z, of all records one after another. At first it is the readings.
        equations: Those of the last model, at the guess before.
    """

    def __init__(self, records: list[Record], lag: int) -> None:
        self._u, self._y = (np.vstack(side) for side in zip(*records, strict=True))
        since_start = np.concatenate([np.arange(len(u)) for u, _ in records])
        self._at, self.true, p = np.flatnonzero(since_start >= lag), self._y, self._y.shape[1]
        self._rows = self._at[:, None] + np.arange(-lag, 1)
        self.equations = Equations(np.zeros((len(self._at), p, lag, p)), self._at)

    def arguments(self) -> tuple[Array, Array]:
        """Return those of f, for each equation."""
        return self._u[self._rows], self.true[self._rows[:, :-1]]

    def changes(self) -> Array:
        """Return what Θ φ is to equal, (equations, outputs): r, with f taken as no change."""
        own = self.true[self._at] - self.true[self._at - 1]
        return np.asarray(own + self.equations.of(self._y - self.true))

    def misses(self, model: Model) -> Array:
        """Return r."""
        change = model.step(*self.arguments()) - self.true[self._at - 1]
        return np.asarray(self.changes() - change)

    def smooth(self, model: Model) -> None:
        """Linearise a model at the guess, and take its likeliest outputs as the next."""
        self.equations = Equations(model.jacobians(*self.arguments())[1], self._at)
        self.true = self.equations.smoothed(self._y, self.misses(model), model.noise)
