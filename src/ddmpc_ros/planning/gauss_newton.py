"""The best path of any `Model`, by Gauss-Newton steps with multiple shooting.

A path has a row (u, y) for each step, from its window on. For the rows (ū, ȳ) that are wanted,

    minimise  Σ |y - ȳ|²_Q + |Δ(u - ū)|²_R    subject to  y[k] = f(the rows up to k),  and limits,

where Δ is the change since the step before. So no steady input need be known.

A guess need not obey the model: it has the defects d[k] = f - y[k]. With the Jacobians of all steps
in the banded matrices A and B, a change δu of the inputs changes the outputs by

    δy = (I - A)⁻¹ (B δu + d),

and that leaves a least-squares problem in δu. No path is simulated, so a poor guess for an unstable
plant does not run away. A solve ends once a whole step obeys the model, and so may stop short of
the optimum: the next one goes on from there. The method is that of Bock and Plitt, "A Multiple
Shooting Algorithm for Direct Solution of Optimal Control Problems".
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import lapack
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.identification.model import FINE, Model
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.path_limits import Correction, PathLimits
from ddmpc_ros.planning.problem import Objective
from ddmpc_ros.planning.solvers import SolverError

__all__ = ["GaussNewton", "Path", "Pushes"]

_ROUNDS, _HALVINGS = 12, 8
"""The most steps of a solve, or cuts of a ball in a step; and how often a step may be halved."""


class Pushes(NamedTuple):
    """What acts on a model beside the inputs.

    Attributes:
        shift, bias: What a disturbance adds to all of the model's inputs, and to f.
        loads: (lag + 1, disturbances): the measured ones, in the window and from then on.
    """

    shift: Array
    bias: Array
    loads: Array


class Path(NamedTuple):
    """The rows, their cost, and what the limits have added to that."""

    rows: Array
    cost: float
    of_limits: float


class _Linearised(NamedTuple):
    """I - A; the map from (δu, 1) to δy; the same, weighted; and the QR factor of the cost."""

    lower: Array
    response: Array
    weighted: Array
    factor: Array


class GaussNewton:
    """Finds paths of `steps` rows after the window. `near` gives the model's scales."""

    def __init__(
        self, model: Model, near: Predictor, objective: Objective, limits: Limits, steps: int
    ) -> None:
        self._model, self._shape, self._steps = model, objective, steps
        self._m, self._lag, self.length = objective.inputs, objective.lag, objective.lag + steps
        self._limits = PathLimits(limits, np.arange(self._lag, self.length))
        self._input_scale = near.input_scale[: self._m]
        self._tolerance = np.maximum(near.noise_size, FINE * near.output_scale)
        self._q, self._r = (
            np.linalg.cholesky(weight).T
            for weight in (objective.output_weight, objective.input_weight)
        )
        self._negligible = steps * float(np.sum((self._q * self._tolerance) ** 2))
        self._by_changes = np.kron(np.eye(steps) - np.eye(steps, k=-1), self._r)
        # For each step, the rows that f is given.
        self._given = self._limits.checks[:, None] + np.arange(-model.lag, 1)

    def solve(self, guess: Array, wanted: Array, pushes: Pushes, margin: Array) -> Path:
        """Return the path. Raises SolverError.

        Args:
            guess: The window's rows, and any that are likely to follow. The last is repeated.
            wanted: (`length`, inputs + outputs).
            pushes: The disturbances.
            margin: (2, outputs): how far the lower and the upper output limits are drawn in.
        """
        m, lag, each = self._m, self._lag, np.arange(self.length)
        rows, loads = guess.take(each, 0, mode="clip"), pushes.loads.take(each, 0, mode="clip")

        def arguments(rows: Array) -> tuple[Array, Array]:
            inputs = np.hstack([rows[:, :m], loads]) + pushes.shift
            return inputs[self._given], rows[self._given[:, :-1], m:]

        def defects(rows: Array) -> Array:
            return np.ravel(self._model.step(*arguments(rows)) + pushes.bias - rows[lag:, m:])

        with np.errstate(all="ignore"):
            defect, of_limits = defects(rows), 0.0
            for _ in range(_ROUNDS):
                linear = self._linearise(arguments(rows), defect, rows - wanted)
                step, of_limits = self._step(linear, rows, wanted, margin)
                # What the linearisation has left out is the new defect, less what remains of the
                # old. A step is halved until the cost of that is small beside the step's own.
                size = np.linalg.norm(self._residuals(step))
                for share in 0.5 ** np.arange(_HALVINGS):
                    new = defects(rows + share * step)
                    missed = _solved(linear.lower, new - (1 - share) * defect, lower=True)
                    missed = missed.reshape(self._steps, -1)
                    left = self._cost_of(missed, linear)
                    if left <= max(self._negligible, (share * size / 2) ** 2):
                        break
                rows, defect = rows + share * step, new
                # An outage replays the first inputs with no feedback, so there each output counts.
                is_met = (np.abs(missed[: self._shape.horizon]) <= self._tolerance).all()
                if is_met and left <= self._negligible and share == 1:
                    break
            cost = float(np.sum(self._residuals(rows - wanted) ** 2))
        if not np.isfinite(cost):
            raise SolverError("the model gave a path that is not finite")
        return Path(rows, cost, of_limits)

    def _residuals(self, apart: Array) -> Array:
        """Return what the cost is the sum of the squares of, for rows less the wanted ones."""
        u, y = apart[self._lag - 1 :, : self._m], apart[self._lag :, self._m :]
        return np.concatenate((y @ self._q.T, (u[1:] - u[:-1]) @ self._r.T), axis=None)

    def _linearise(self, given: tuple[Array, Array], defect: Array, apart: Array) -> _Linearised:
        (by_u, by_y), m, steps = self._model.jacobians(*given), self._m, self._steps
        p, each = by_y.shape[1], np.arange(steps)[:, None]
        a, b = np.zeros((steps, p, self.length, p)), np.zeros((steps, p, self.length, m))
        a[each, :, self._given[:, :-1]] = by_y.swapaxes(1, 2)
        b[each, :, self._given] = by_u[..., :m].swapaxes(1, 2)
        by_outputs, by_inputs = (part[:, :, self._lag :].reshape(steps * p, -1) for part in (a, b))
        lower = np.eye(steps * p) - by_outputs
        response = _solved(lower, np.column_stack([by_inputs, defect]), lower=True)

        # The cost is |M δu + r|². With [M, r] = Q [R, z; 0, ρ], the best δu is -R⁻¹ z.
        weighted = (self._q @ response.reshape(steps, p, -1)).reshape(response.shape)
        costs = np.zeros((steps * (p + m), steps * m + 1))
        costs[: steps * p], costs[steps * p :, :-1] = weighted, self._by_changes
        costs[:, -1] += self._residuals(apart)
        if not np.isfinite(costs).all():
            raise SolverError("the model's Jacobians are not finite")
        return _Linearised(lower, response, weighted[:, :-1], qr_factor(costs))

    def _step(
        self, linear: _Linearised, rows: Array, wanted: Array, margin: Array
    ) -> tuple[Array, float]:
        """Return the change of the rows that is best on a linearisation, and what limits cost."""
        m, lag, root = self._m, self._lag, linear.factor[:-1, :-1]
        best = -_solved(root, linear.factor[:-1, -1])
        step = self._as_rows(best, linear.response @ np.append(best, 1))[..., 0]
        limits = self._limits.cut(rows + step) or self._limits
        if not (limits.beyond(rows + step, margin) > 0).any():
            return step, 0.0
        # To move δu by R⁻¹ x from there costs |x|².
        inverse = lapack.dtrtri(root)[0]
        by_move = self._as_rows(inverse, linear.response[:, :-1] @ inverse)
        free = (rows + step - wanted)[lag - 1 :, :m]

        def effort(move: Array) -> float:
            inputs = free[1:] - free[0] + by_move[lag:, :m] @ move
            return float(np.abs(inputs / self._input_scale).max())

        for _ in range(_ROUNDS):
            beyond = limits.beyond(rows + step, margin)
            move = Correction(limits, by_move).solve(beyond, margin, effort)
            if not (tighter := limits.cut(rows + step + by_move @ move)):
                break
            limits = tighter
        return step + by_move @ move, float(move @ move)

    def _as_rows(self, inputs: Array, outputs: Array) -> Array:
        """Return flat changes of both, with any n columns, as (`length`, inputs + outputs, n)."""
        m, steps = self._m, self._steps
        rows = np.zeros((self.length, m + len(self._q), inputs.size // (steps * m)))
        rows[self._lag :, :m] = inputs.reshape(steps, m, -1)
        rows[self._lag :, m:] = outputs.reshape(steps, len(self._q), -1)
        return rows

    def _cost_of(self, missed: Array, linear: _Linearised) -> float:
        """Return what is left of the cost of these errors of y, once the inputs answer them."""
        # The least |M δu + e|² is |e|² - |R⁻ᵀ Mᵀ e|².
        errors = np.ravel(missed @ self._q.T)
        answered = _solved(linear.factor[:-1, :-1].T, errors @ linear.weighted, lower=True)
        return float(errors @ errors - answered @ answered)


def _solved(triangle: Array, right: Array, *, lower: bool = False) -> Array:
    """Return triangle⁻¹ right. LAPACK is given the transpose, which it need not copy."""
    return np.asarray(lapack.dtrtrs(triangle.T, right, lower=not lower, trans=1)[0])
