"""What every solver does."""

from math import inf
from typing import Protocol

from ddmpc_link.arrays import Array

__all__ = ["Solver", "SolverError", "check_bounds"]


class SolverError(RuntimeError):
    """No plan could be shown to be optimal. The controller counts the packet as lost."""


class Solver(Protocol):
    """Made from a matrix `rows` whose rows have unit length."""

    def solve(self, lower: Array, upper: Array) -> Array:
        """Return the shortest x with lower <= rows x <= upper, or raise SolverError.

        The bounds are scaled so that x = 0 misses them by about one. The result depends on
        no earlier call.
        """
        ...


def check_bounds(lower: Array, upper: Array) -> None:
    """Raise SolverError for bounds that no point can keep, or that are NaN."""
    if not ((lower <= upper) & (lower < inf) & (upper > -inf)).all():
        raise SolverError("the limits contradict one another, or are not numbers")
