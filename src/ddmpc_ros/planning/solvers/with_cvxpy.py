"""cvxpy, for an input set that is a ball, and as a solver by request."""

import warnings

import cvxpy as cp
import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.planning.input_sets import InputSet
from ddmpc_ros.planning.solvers.exact import finish
from ddmpc_ros.planning.solvers.interface import SolverError, check_bounds

__all__ = ["ConvexSetSolver", "CvxpySolver"]

_FAR = 1e8
_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10}


def _run(problem: cp.Problem) -> None:
    """Solve as tightly as Clarabel can, falling back on its ordinary tolerances."""
    for options in (_TIGHT, {}):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(solver=cp.CLARABEL, warm_start=False, **options)
        except cp.SolverError:
            status = cp.SOLVER_ERROR  # the problem still has that of the last solve
            continue
        if (status := problem.status) == cp.OPTIMAL:
            return
    raise SolverError(f"cvxpy ended with status {status}")


class _Bounds:
    """Two-sided bounds as parameters. An infinite one is switched off by a zero factor."""

    def __init__(self, values: cp.Expression) -> None:
        self._factor, self._level = (cp.Parameter(2 * values.size) for _ in range(2))
        self.constraint = cp.multiply(self._factor, cp.hstack([values, -values])) <= self._level

    def set(self, lower: Array, upper: Array) -> None:
        check_bounds(lower, upper)
        levels = np.concatenate([upper, -lower])
        near = levels < _FAR
        self._factor.value, self._level.value = near * 1.0, np.where(near, levels, 1.0)


class CvxpySolver:
    """Linear limits through cvxpy."""

    def __init__(self, rows: Array) -> None:
        self._rows = rows
        point = cp.Variable(rows.shape[1])
        self._bounds = _Bounds(rows @ point)
        self._problem = cp.Problem(cp.Minimize(cp.norm(point)), [self._bounds.constraint])
        self.solve(-np.ones(len(rows)), np.ones(len(rows)))  # compiles it, off the control path

    def solve(self, lower: Array, upper: Array) -> Array:
        """Return the shortest x within the bounds."""
        self._bounds.set(lower, upper)
        try:
            _run(self._problem)
            at_upper, at_lower = np.split(np.array(self._bounds.constraint.dual_value), 2)
        except SolverError:
            at_upper = at_lower = np.zeros(len(lower))
        return finish(self._rows, lower, upper, np.round(at_upper - at_lower, 6))


class ConvexSetSolver:
    """Like a Solver, but the inputs `start + moves x`, (steps, inputs), must also lie in a set."""

    def __init__(self, rows: Array, moves: Array, region: InputSet, width: int) -> None:
        self._point = cp.Variable(moves.shape[1])
        self._start = cp.Parameter((len(moves) // width, width))
        self._scale = cp.Parameter(nonneg=True)
        self._region, self._reach = region, np.linalg.norm(moves, axis=1).max()
        shift = cp.reshape(moves @ self._point, self._start.shape, order="C")
        constraints = region.constraints(self._start + self._scale * shift)
        self._bounds = _Bounds(rows @ self._point) if len(rows) else None
        if self._bounds:
            constraints.append(self._bounds.constraint)
        self._problem = cp.Problem(cp.Minimize(cp.sum_squares(self._point)), constraints)
        self._problem.get_problem_data(cp.CLARABEL)  # compiles it, off the control path

    def solve(self, lower: Array, upper: Array, start: Array) -> Array:
        """Return the shortest x within the bounds, which need not be scaled, and the set."""
        misses = [self._region.excess(start).max() / self._reach, *lower, *-upper]
        scale = max(*misses, 1e-9 * np.abs(start).max() / self._reach, 1e-300)
        self._start.value = start
        for attempt in range(3):
            self._scale.value = scale
            if self._bounds:
                self._bounds.set(lower / scale, upper / scale)
            try:
                _run(self._problem)
            except SolverError:
                if attempt == 2:
                    raise
                scale *= 1e3  # the move is much longer than the miss suggested
            else:
                break
        return np.asarray(self._point.value * scale)
