"""Turns a guess at the active limits into a point that is proven optimal."""

from contextlib import suppress

import numpy as np
import scipy

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import qr, solve_triangular
from ddmpc_ros.planning.solvers.interface import SolverError, check_bounds

__all__ = ["finish"]

_TOLERANCE = 1e-11


def finish(rows: Array, lower: Array, upper: Array, multipliers: Array) -> Array:
    """Solve exactly, starting from the limits that `multipliers` (positive: upper) mark active.

    Each round solves the problem with only the working limits, as non-negative least squares.
    A solution of that relaxation which keeps all limits is the optimum.
    """
    check_bounds(lower, upper)
    faces, levels = np.vstack([rows, -rows]), np.concatenate([lower, -upper])
    working = np.concatenate([multipliers < 0, multipliers > 0]) & np.isfinite(levels)
    working |= levels > 0
    while True:
        point = _shortest(faces[working], levels[working])
        missed = ~(levels - faces @ point <= _TOLERANCE * max(1.0, float(np.linalg.norm(point))))
        if not missed.any():
            return point
        if not (missed & ~working).any():
            raise SolverError("the limits contradict one another, or are too ill-conditioned")
        working |= missed


def _non_negative(matrix: Array, goal: Array) -> Array:
    """Solve non-negative least squares. SciPy 1.15's quick routine errs, so it is checked."""
    most = 30 * matrix.shape[1]
    with suppress(RuntimeError, np.linalg.LinAlgError):
        weights = scipy.optimize.nnls(matrix, goal, maxiter=most)[0]
        slopes = matrix.T @ (goal - matrix @ weights)
        if np.where(weights > 0, np.abs(slopes), slopes).max() <= 1e-12 * (1 + weights.sum()):
            return np.asarray(weights)
    result = scipy.optimize.lsq_linear(
        matrix, goal, (0, np.inf), method="bvls", tol=1e-15, max_iter=most
    )
    if not result.success:
        raise SolverError("the active limits were not found")
    return np.asarray(np.where(result.active_mask, 0, result.x))


def _shortest(faces: Array, levels: Array) -> Array:
    """Return the shortest x with faces x >= levels."""
    size = faces.shape[1]
    point, scale = np.zeros(size), 1.0
    goal = np.eye(size + 1)[size]
    # The transformation loses digits on a long x, so it is repeated with x scaled to about one.
    for _ in range(4 if len(levels) else 0):
        weights = _non_negative(np.vstack([faces.T, levels / scale]), goal)
        active = np.flatnonzero(weights > 0)[:size]
        if not active.size:
            break
        basis, upper = qr(faces[active].T, mode="economic")
        if not np.diag(upper).all():
            raise SolverError("the limits contradict one another")
        point = basis @ solve_triangular(upper, levels[active], trans="T")
        length = float(np.linalg.norm(point))
        if length < 10 * scale:
            break
        scale = length
    return point
