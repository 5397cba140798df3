"""Scenarios, logs, the in-process loop, bags and reports, behind the `ddmpc` command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ddmpc_link.moved import keep_old_paths, old_module

if TYPE_CHECKING:
    from ddmpc_bench.export.as_baseline import ExportedController
    from ddmpc_bench.logs.reading import read_records
    from ddmpc_bench.scenarios.loading import load_scenario
    from ddmpc_bench.simulation.loop import simulate

__all__ = ["ExportedController", "load_scenario", "read_records", "simulate"]

_HOMES = {
    "ExportedController": "export.as_baseline",
    "load_scenario": "scenarios.loading",
    "read_records": "logs.reading",
    "simulate": "simulation.loop",
}

keep_old_paths()


def __getattr__(name: str) -> Any:
    """Import on first use, so that `ddmpc --help` does not wait for NumPy."""
    if name not in _HOMES:
        return old_module(__name__, name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
