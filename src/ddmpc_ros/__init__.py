"""Data-driven predictive control that rides through denial-of-service attacks."""

from ddmpc_link import __version__
from ddmpc_link.errors import InputError
from ddmpc_link.moved import keep_old_paths
from ddmpc_link.status import FaultKind, Mode
from ddmpc_ros.controller import ResilientController
from ddmpc_ros.data.records import Record
from ddmpc_ros.design.forecast import Forecast
from ddmpc_ros.design.suggestion import suggest_settings
from ddmpc_ros.estimation.estimate import Fault
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.plan import Plan, Target, Violation
from ddmpc_ros.planning.settings import MPCSettings
from ddmpc_ros.planning.solvers import SolverError

__all__ = [
    "DataDrivenMPC",
    "Fault",
    "FaultKind",
    "Forecast",
    "InputError",
    "MPCSettings",
    "Mode",
    "Plan",
    "Record",
    "ResilientController",
    "SolverError",
    "Target",
    "Violation",
    "__version__",
    "suggest_settings",
]

keep_old_paths()
