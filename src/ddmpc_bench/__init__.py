"""Scenarios, logs, the in-process loop, bags and reports, behind the `ddmpc` command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddmpc_bench.data.logs import read_records
    from ddmpc_bench.loop import simulate
    from ddmpc_bench.scenario import load_scenario

__all__ = ["load_scenario", "read_records", "simulate"]

_HOMES = {"load_scenario": "scenario", "read_records": "data.logs", "simulate": "loop"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `ddmpc --help` does not wait for NumPy."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
