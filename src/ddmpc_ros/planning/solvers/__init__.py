"""Solvers for the one problem left when a limit is active: the shortest admissible move."""

from importlib.util import find_spec

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.planning.solvers.interface import Solver, SolverError

__all__ = ["Solver", "SolverError", "make_solver", "solver_name"]


def solver_name(wanted: str) -> str:
    """Resolve `auto`, and refuse a solver that is not installed."""
    if wanted == "auto":
        wanted = "daqp" if find_spec("daqp") else "osqp"
    if not find_spec(wanted):
        raise InputError(f"the solver {wanted} is not installed. Run `pip install {wanted}`.")
    return wanted


def make_solver(wanted: str, rows: Array) -> Solver:
    """Set up a solver for these constraint rows, importing only that solver."""
    name = solver_name(wanted)
    if name == "daqp":
        from ddmpc_ros.planning.solvers.with_daqp import DaqpSolver

        return DaqpSolver(rows)
    if name == "osqp":
        from ddmpc_ros.planning.solvers.with_osqp import OsqpSolver

        return OsqpSolver(rows)
    from ddmpc_ros.planning.solvers.with_cvxpy import CvxpySolver

    return CvxpySolver(rows)
