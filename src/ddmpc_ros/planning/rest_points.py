"""The steady state for a setpoint, on any `Model`: a (u, y) whose imbalance f - y is zero.

First the input is sought that balances the setpoint best. If the fit's own error explains what is
left, the setpoint counts as reached. Otherwise the balance comes first, and y as near as it allows.
"""

from collections.abc import Callable

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.identification.linearised import at_rest, drawn_errors
from ddmpc_ros.identification.model import Model
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.target import SURELY, SteadyState

__all__ = ["RestPoints"]

_FIRST = 1e4
"""Each aim weighs this many times the next: an input set, the balance, the setpoint, and last an
input near the start. So each is met to the inverse of that, in the records' typical changes."""


_CREEP = 0.01
"""An output is at rest if it moves at under this share of a brisk speed. A fit, or an estimated
disturbance, is easily off by that much, and records are seldom at rest."""


class RestPoints:
    """Finds them within the limits. `fit` gives the scales, and the input to start from.

    `speeds` are the outputs' brisk changes in a step, for a model that was fitted to records.
    """

    def __init__(
        self,
        model: Model,
        fit: Predictor,
        output_weight: Array,
        limits: Limits,
        speeds: Array | None = None,
    ) -> None:
        self._negligible = fit.output_scale / _FIRST if speeds is None else _CREEP * speeds
        self._model, self._fit, self._limits = model, fit, limits
        weight = np.linalg.cholesky(output_weight).T
        self._weight = weight / np.linalg.norm(weight * fit.output_scale, 2)

    def nearest(self, setpoint: Array, load: Array, bias: Array | float) -> SteadyState:
        """Return the one under these measured disturbances, with `bias` added to f."""
        limits, fit, m = self._limits, self._fit, len(self._limits.u_min)
        allowed = np.clip(setpoint, limits.y_min, limits.y_max)
        start = np.append(np.clip(fit.input_centre[:m], limits.u_min, limits.u_max), allowed)

        def imbalance(point: Array) -> Array:
            rest = at_rest(self._model, np.append(point[:m], load), point[m:])
            return np.asarray(self._model.step(*rest) + bias - point[m:])

        u, y = np.split(point := self._search(start, imbalance, m), [m])
        errors = drawn_errors(self._model, np.append(u, load), y)
        if ((limits.u_min < u) & (u < limits.u_max)).all():
            # No limit is the cause, so it may be what the model's terms leave out, as its noise is.
            errors = np.hstack([errors, self._model.noise.errors[0]])
        doubt = np.linalg.norm(errors, axis=1)
        if (np.abs(imbalance(point)) <= SURELY * doubt + self._negligible).all():
            return SteadyState(u, y, bool((allowed == setpoint).all()))
        u, y = np.split(self._search(point, imbalance, len(point)), [m])
        return SteadyState(u, y, reached=False)

    def _search(self, start: Array, imbalance: Callable[[Array], Array], free: int) -> Array:
        """Return the best (u, y) whose entries after the first `free` are those of `start`."""
        from scipy.optimize import least_squares

        limits, fit, m = self._limits, self._fit, len(self._limits.u_min)
        scale = np.append(fit.input_scale[:m], fit.output_scale)
        low, high = np.append(limits.u_min, limits.y_min), np.append(limits.u_max, limits.y_max)
        moves = np.eye(len(scale), free) * scale[:free]

        def residuals(z: Array) -> Array:
            point = start + moves @ z
            excess = limits.region.excess(point[:m]) / scale[:m].min() if limits.region else -1
            outside = _FIRST**2 * max(excess + 1 / _FIRST, 0)  # it aims just inside
            unbalanced = _FIRST * imbalance(point) / fit.output_scale
            return np.hstack(
                [outside, unbalanced, self._weight @ (point - start)[m:], z[:m] / _FIRST]
            )

        lower, upper = (((side - start) / scale)[:free] for side in (low, high))
        bounds = lower, np.maximum(upper, np.nextafter(lower, np.inf))
        with np.errstate(all="ignore"):
            if not np.isfinite(residuals(np.zeros(free))).all():
                raise InputError(
                    f"the model has no value at {start[m:].tolist()}. Move the setpoint."
                )
            # The default method hardly leaves a start that lies on a bound.
            found = least_squares(residuals, np.zeros(free), bounds=bounds, method="dogbox")
        return np.asarray(np.clip(start + moves @ found.x, low, high))
