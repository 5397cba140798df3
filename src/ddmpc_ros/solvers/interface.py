"""What every solver does."""

from typing import Protocol

from ddmpc_link.arrays import Array

__all__ = ["Solver", "SolverError"]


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
