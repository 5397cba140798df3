"""From a window to a plan: the problem, its limits and its solvers."""

from types import ModuleType

from ddmpc_link.moved import old_module


def __getattr__(name: str) -> ModuleType:
    return old_module(__name__, name)
