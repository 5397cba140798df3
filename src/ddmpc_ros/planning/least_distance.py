"""The shortest move that keeps some limits, and passes the soft ones at a price.

    minimise |x|² + Σ (sᵢ / softnessᵢ)²   subject to   lower ≤ S x + s ≤ upper,

where the slack sᵢ is zero for a hard limit. With sᵢ / softnessᵢ appended to x, it is a
least-distance problem, as in Lawson and Hanson, "Solving Least Squares Problems". S does not
change, so a solver is set up once.
"""

from math import isfinite

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.solvers import SolverError, make_solver

__all__ = ["LeastDistance"]


class LeastDistance:
    """That problem for one S.

    Args:
        rows: S, (limits, len(x)).
        softness: (limits,); zero for a hard one.
        limits: Name the solver, and any ball.
        in_ball: (steps inputs, len(x)): how x moves the inputs that must stay in that ball.
    """

    def __init__(self, rows: Array, softness: Array, limits: Limits, in_ball: Array) -> None:
        rows = np.hstack([rows, np.diag(softness)[:, softness > 0]])
        # With rows of unit length, a bound is the distance from x = 0 to that limit. The sign for
        # upper bounds is turned, so that positive means missed on both sides.
        lengths, self._size = np.linalg.norm(rows, axis=1), rows.shape[1]
        rows /= lengths[:, None]
        self._per_move = np.array([1 / lengths, -1 / lengths])
        if limits.ball:
            from ddmpc_ros.planning.solvers.with_cvxpy import ConvexSetSolver

            moves = np.pad(in_ball, ((0, 0), (0, self._size - in_ball.shape[1])))
            self._set_solver = ConvexSetSolver(rows, moves, limits.ball, len(limits.u_min))
        else:
            self._solver = make_solver(limits.solver, rows)

    def misses(self, bounds: Array) -> tuple[Array, float]:
        """Return how far x must move to keep each bound, (2, limits), and the farthest."""
        misses = bounds * self._per_move
        return misses, misses.item(misses.argmax()) if misses.size else 0.0

    def solve(self, misses: Array, miss: float, in_ball: Array | None) -> Array:
        """Return x with its slacks. `in_ball` are those inputs for x = 0."""
        if in_ball is not None:
            point = self._set_solver.solve(misses[0], -misses[1], in_ball)
        elif miss > 0:
            # x scales with the bounds, so they are scaled to one, where tolerances have a meaning.
            misses /= miss
            point = self._solver.solve(misses[0], -misses[1]) * miss
        else:
            point = np.zeros(self._size)
        if not isfinite(point.dot(point)):
            raise SolverError("the solver returned a plan that is not finite")
        return point
