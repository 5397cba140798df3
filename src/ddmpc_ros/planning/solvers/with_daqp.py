"""DAQP: a dual active-set method, exact and the fastest."""

import daqp
import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.planning.solvers.exact import finish
from ddmpc_ros.planning.solvers.interface import SolverError

__all__ = ["DaqpSolver"]

_OPTIMAL = 1


class DaqpSolver:
    """Keeps one workspace, and clears its active set before each solve."""

    def __init__(self, rows: Array) -> None:
        count, size = rows.shape
        self._rows = np.ascontiguousarray(rows)
        self._inactive = np.zeros(count, dtype=np.intc)
        self._model = daqp.Model()
        ones = np.ones(count)
        problem = (np.eye(size), np.zeros(size), self._rows, ones, -ones, self._inactive)
        if (status := self._model.setup(*problem)[0]) < 0:
            raise SolverError(f"DAQP could not be set up (status {status})")
        self._model.settings = {"primal_tol": 1e-11, "iter_limit": 20 * (count + size)}

    def solve(self, lower: Array, upper: Array) -> Array:
        """Return the shortest x within the bounds."""
        # DAQP passes over a bound that is NaN, and after a failed update holds the last problem.
        ordered = 0 not in (lower <= upper).tobytes()  # three times quicker than `all`
        if not ordered or self._model.update(bupper=upper, blower=lower, sense=self._inactive) < 0:
            return finish(self._rows, lower, upper, np.zeros(len(lower)))
        point, _, status, info = self._model.solve()
        multipliers = info["lam"]
        # DAQP works with rows rows', so large multipliers mean that it has lost digits.
        if status == _OPTIMAL and multipliers.dot(multipliers) < 1e10:
            return np.asarray(point)
        return finish(self._rows, lower, upper, multipliers)
