"""OSQP, for installations without DAQP."""

import numpy as np
import osqp
from scipy import sparse

from ddmpc_link.arrays import Array
from ddmpc_ros.planning.solvers.exact import finish
from ddmpc_ros.planning.solvers.interface import check_bounds

__all__ = ["OsqpSolver"]


class OsqpSolver:
    """OSQP can stop well short of the optimum, so only its guess of the active limits is used."""

    def __init__(self, rows: Array) -> None:
        count, size = rows.shape
        self._rows = rows
        self._model = osqp.OSQP()
        self._model.setup(
            P=sparse.identity(size, format="csc"),
            q=np.zeros(size),
            A=sparse.csc_matrix(rows),
            l=-np.ones(count),
            u=np.ones(count),
            verbose=False,
            max_iter=200,
            adaptive_rho=False,
            rho=1.0,
        )
        self._cold = {"x": np.zeros(size), "y": np.zeros(count)}

    def solve(self, lower: Array, upper: Array) -> Array:
        """Return the shortest x within the bounds."""
        check_bounds(lower, upper)  # OSQP would keep its last bounds
        self._model.update(l=lower, u=upper)
        self._model.warm_start(**self._cold)
        multipliers = np.nan_to_num(np.array(self._model.solve(raise_error=False).y, dtype=float))
        multipliers[np.abs(multipliers) < 1e-9] = 0
        return finish(self._rows, lower, upper, multipliers)
