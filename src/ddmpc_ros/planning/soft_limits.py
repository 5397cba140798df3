"""The shortest move that keeps limits which are all soft.

    minimise |x|² + Σ (sᵢ / σᵢ)²   subject to   G x + s ≥ b.

Its dual is a least-squares problem in λ ≥ 0 (Lawson and Hanson, "Solving Least Squares Problems"):

    minimise |Gᵀ λ|² + |σ λ - b / σ|²,   and then x = Gᵀ λ.

It always has a solution, and needs no set-up. Few limits are active, so it is solved for a working
set: limits enter once a solution has passed them, and leave when their λ is zero. Each round raises
the cost, so no set comes twice.
"""

from collections.abc import Callable
from functools import cache
from math import ceil
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.planning.solvers import SolverError

__all__ = ["load_solver", "shortest_move"]

_ROUNDING = 1e-9
"""A limit is kept if it lies within this share of |x|."""

_ROUNDS = 200
"""Ten are usual. Only rounding can make the working set go round in a circle, at the optimum."""


@cache
def load_solver() -> Callable[..., Any]:
    """Import it, which takes too long to be left to a step of the loop."""
    from scipy.optimize import nnls

    return nnls  # type: ignore[no-any-return]


def shortest_move(rows: Array, least: Array, softness: Array) -> Array:
    """Return x, for G = `rows`, b = `least` and σ = `softness` > 0. Raises SolverError."""
    # Each limit is measured in its own σ.
    rows, least = rows / softness[:, None], least / softness
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows) + 1)
    move, working = np.zeros(rows.shape[1]), np.zeros(0, dtype=int)
    for _ in range(_ROUNDS):
        misses = (least - rows @ move) / lengths
        misses[working] = 0
        if not len(passed := np.flatnonzero(misses > _ROUNDING * np.linalg.norm(move))):
            break
        # Neighbours are nearly alike. So the worst enters, and a sample of the rest: one for each
        # entry of x.
        passed = passed[np.argsort(-misses[passed])][:: ceil(len(passed) / len(move))]
        working = np.append(working, passed)
        matrix, size = np.vstack([rows[working].T, np.eye(len(working))]), least[working].max()
        try:
            wanted = np.append(0 * move, least[working] / size)
            multipliers = size * load_solver()(matrix, wanted, maxiter=10 * len(matrix))[0]
        except (RuntimeError, ValueError) as error:
            raise SolverError(f"no path within the limits was found: {error}") from None
        move, working = multipliers @ rows[working], working[multipliers > 0]
    return move
