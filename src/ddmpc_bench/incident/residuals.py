"""What a model leaves unexplained in a stretch, and the covariance that noise alone gives that.

With the notation of `identification/model.py`, and readings y = x + n of the true outputs x,

    r[t] = y[t] - f(u[t - lag], ..., u[t]; y[t - lag], ..., y[t - 1]) = (W w + D n)[t],

where D is the Jacobian of r by y. So the covariance is Σ = W Wᵀ + D N Dᵀ, which is banded. A
reading that is missing is a guess with a very large variance in N.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.linalg import cho_solve_banded, cholesky_banded
from ddmpc_ros.identification.model import Model

__all__ = ["Residuals", "arguments", "slopes_of"]

_WIDEST = 1e5
"""The most by which a guess is less sure than a reading. Beyond it Σ has too few digits left."""

_LEAST_NOISE = 1e-5
"""Of an output's typical change. Records with no noise would leave Σ singular."""

_GUESSES = 3
"""Each guess of the missing readings starts from the last, and a nonlinear model needs a few."""


def arguments(u: Array, y: Array, lag: int) -> tuple[Array, Array]:
    """Return those of f for each step. The first sample stands for those before it."""
    u, y = (
        sliding_window_view(np.pad(x, ((lag, 0), (0, 0)), "edge"), lag + 1, axis=0).swapaxes(1, 2)
        for x in (u, y)
    )
    return u, y[:, :-1]


def slopes_of(model: Model, u: Array, y: Array) -> Array:
    """Return the Jacobians side by side, (steps, outputs, all arguments in their order)."""
    return np.concatenate([j.reshape(*j.shape[:2], -1) for j in model.jacobians(u, y)], axis=2)


def _banded(blocks: Array, first: int) -> Any:
    """Return the sparse map of a signal to the equations from `first` on, for (steps, p, taps, c).

    The last tap is that of the equation's own step.
    """
    steps, p, taps, c = blocks.shape
    t, a, i, b = np.indices(blocks.shape)[:, first:]
    places = (t * p + a).ravel(), ((t - taps + 1 + i) * c + b).ravel()
    return sparse.csr_matrix((blocks[first:].ravel(), places), shape=(steps * p, steps * c))


class Residuals:
    """Vectors hold one step after another. Equations before the row `first` are left empty.

    Args:
        u, y: (steps, channels). u is as it acts, after any dead time. y may hold NaN.
        noise: The standard deviation of each reading, beyond the model's own noise.
        scale: A typical change of each output.

    Attributes:
        values: r.
        outputs: y, with the likeliest values where it has none.
        own, by_inputs, by_outputs: The sparse maps to r of a push on the equations themselves,
            of one on the inputs, and D.
        count: How many of the equations say anything.
        log_det: Of Σ, but for the variances of the guesses.
    """

    def __init__(
        self, model: Model, u: Array, y: Array, first: int, noise: Array, scale: Array
    ) -> None:
        self.model, self.inputs, self.first, (steps, p) = model, u, first, y.shape
        self.missing: Flags = np.isnan(y)
        self.count = max((steps - first) * p - int(self.missing.sum()), 1)
        rows, errors = np.arange(steps), model.noise.errors
        self.outputs = np.column_stack(
            [
                np.interp(rows, rows[~gaps], x[~gaps]) if not gaps.all() else 0.0 * rows
                for x, gaps in zip(y.T, self.missing.T, strict=True)
            ]
        )
        sensor = np.hypot(np.hypot(noise, model.noise.sensor), _LEAST_NOISE * scale)
        self.size = np.hypot(np.linalg.norm(errors[0], axis=1), sensor)  # of one equation's noise
        guess = np.clip(
            10 * np.maximum(scale, self.outputs.std(axis=0)), 100 * self.size, _WIDEST * self.size
        )
        self._variances = np.where(self.missing, guess, sensor).ravel() ** 2
        self.own = _banded(np.broadcast_to(np.eye(p)[:, None], (steps, p, 1, p)), first)
        w = _banded(np.broadcast_to(errors[::-1].swapaxes(0, 1), (steps, p, len(errors), p)), first)
        self._process = w @ w.T + sparse.diags((np.arange(steps * p) < first * p) * 1.0)
        self._linearise()
        for _ in range(_GUESSES * bool(self.missing.any())):
            self.improve(0.0)
        self.log_det = 2 * np.log(self._root[0]).sum() - (np.log(guess**2) * self.missing).sum()

    def _linearise(self) -> None:
        (steps, p), lag = self.outputs.shape, self.model.lag
        self.arguments = arguments(self.inputs, self.outputs, lag)
        by_u, by_y = self.model.jacobians(*self.arguments)
        d = np.concatenate([-by_y, np.broadcast_to(np.eye(p)[:, None], (steps, p, 1, p))], axis=2)
        self.by_inputs, self.by_outputs = _banded(by_u, self.first), _banded(d, self.first)
        self.values = self.own @ (self.outputs - self.model.step(*self.arguments)).ravel()
        sigma = self._process + self.by_outputs @ sparse.diags(self._variances) @ self.by_outputs.T
        bands = [np.pad(sigma.diagonal(-k), (0, k)) for k in range((lag + 1) * p)]
        self._root = cholesky_banded(np.array(bands), lower=True, check_finite=False)

    def weighed(self, columns: Array) -> Array:
        """Return Σ⁻¹ times these."""
        return np.asarray(cho_solve_banded((self._root, True), columns, check_finite=False))

    def improve(self, explained: Array | float) -> None:
        """Make the guesses better, given what events explain: y - N Dᵀ Σ⁻¹ (r - explained)."""
        pull = self._variances * (self.by_outputs.T @ self.weighed(self.values - explained))
        self.outputs = self.outputs - pull.reshape(self.outputs.shape) * self.missing
        self._linearise()
