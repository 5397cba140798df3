"""Import paths and names of earlier releases. Each keeps working, through these two tables."""

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, spec_from_file_location
from types import ModuleType
from typing import Any

__all__ = ["MOVED", "RENAMED", "keep_old_paths", "old_module"]

MOVED = {
    "ddmpc_bench.bags.as_data": "logs.bag_table",
    "ddmpc_bench.baselines": "simulation.baselines",
    "ddmpc_bench.cli": "commands.cli",
    "ddmpc_bench.collecting": "simulation.collecting",
    "ddmpc_bench.data": "logs data_check",
    "ddmpc_bench.data.array_files": "logs.array_files",
    "ddmpc_bench.data.cells": "logs.cells",
    "ddmpc_bench.data.columns": "logs.columns",
    "ddmpc_bench.data.delimited": "logs.delimited",
    "ddmpc_bench.data.diagnosis": "ddmpc_ros.identification.diagnosis",
    "ddmpc_bench.data.fitness": "data_check.fitness",
    "ddmpc_bench.data.grid": "logs.grid",
    "ddmpc_bench.data.logs": "logs.reading",
    "ddmpc_bench.data.settings": "logs.settings",
    "ddmpc_bench.data.splitting": "logs.splitting",
    "ddmpc_bench.data.starter": "data_check.starter",
    "ddmpc_bench.data.tabular": "logs.tabular",
    "ddmpc_bench.data.workbook": "logs.workbook",
    "ddmpc_bench.data.writing": "logs.writing",
    "ddmpc_bench.data_check.dead_time": "ddmpc_ros.identification.dead_time",
    "ddmpc_bench.data_check.diagnosis": "ddmpc_ros.identification.diagnosis",
    "ddmpc_bench.document": "scenarios.document",
    "ddmpc_bench.launching": "ros.launching",
    "ddmpc_bench.loop": "simulation.loop",
    "ddmpc_bench.nodes": "ros.nodes",
    "ddmpc_bench.nodes.__main__": "ros.nodes.__main__",
    "ddmpc_bench.nodes.collector": "ros.nodes.collector",
    "ddmpc_bench.nodes.player": "ros.nodes.player",
    "ddmpc_bench.nodes.recorder": "ros.nodes.recorder",
    "ddmpc_bench.outlook": "scenarios.outlook",
    "ddmpc_bench.paper": "studies.paper",
    "ddmpc_bench.processes": "ros.processes",
    "ddmpc_bench.recording": "runs.recording",
    "ddmpc_bench.replay": "simulation.replay",
    "ddmpc_bench.report.data_figure": "data_check.figure",
    "ddmpc_bench.report.study_figures": "studies.figures",
    "ddmpc_bench.results": "report.results report.output",
    "ddmpc_bench.scenario": "scenarios.scenario scenarios.sections scenarios.loading",
    "ddmpc_bench.series": "runs.series",
    "ddmpc_bench.stand_in": "scenarios.stand_in",
    "ddmpc_bench.summary": "report.summary report.verdict",
    "ddmpc_bench.sweep": "studies.sweep",
    "ddmpc_bench.topology": "ros.topology",
    "ddmpc_ros.aim": "released.loop",
    "ddmpc_ros.cadence": "runtime.cadence",
    "ddmpc_ros.cycle": "design.cycle",
    "ddmpc_ros.disturbance": "estimation.disturbance identification.modes",
    "ddmpc_ros.estimation.advance": "released.filter",
    "ddmpc_ros.estimation.belief": "released.filter",
    "ddmpc_ros.estimation.changes": "learning.changes released.loop",
    "ddmpc_ros.estimation.covariance": "design.covariance",
    "ddmpc_ros.estimation.feedback": "identification.feedback",
    "ddmpc_ros.estimation.felt": "released.loop",
    "ddmpc_ros.estimation.filter": "estimation.inputs released.filter",
    "ddmpc_ros.estimation.filter_gains": "estimation.gains released.filter",
    "ddmpc_ros.estimation.identification": "identification.fitting",
    "ddmpc_ros.estimation.joint": "learning.joint released.loop",
    "ddmpc_ros.estimation.learner": "learning.learner",
    "ddmpc_ros.estimation.ledger": "estimation.inputs released.loop",
    "ddmpc_ros.estimation.modes": "identification.modes",
    "ddmpc_ros.estimation.predictor": "identification.predictor",
    "ddmpc_ros.estimation.regression": "identification.regression",
    "ddmpc_ros.estimation.spikes": "released.spikes",
    "ddmpc_ros.estimation.stillness": "released.stillness",
    "ddmpc_ros.filter": "estimation.filter",
    "ddmpc_ros.filter_gains": "estimation.filter_gains",
    "ddmpc_ros.forecast": "design.forecast",
    "ddmpc_ros.hankel": "data.hankel",
    "ddmpc_ros.input_sets": "planning.input_sets",
    "ddmpc_ros.limits": "planning.constraints planning.limited",
    "ddmpc_ros.planning.ending": "planning.terminal",
    "ddmpc_ros.planning.limits": "planning.constraints planning.limited",
    "ddmpc_ros.planning.sequel": "released.loop",
    "ddmpc_ros.literal": "planning.literal",
    "ddmpc_ros.node": "runtime.node",
    "ddmpc_ros.plan": "planning.plan",
    "ddmpc_ros.predictor": "identification.predictor",
    "ddmpc_ros.problem": "planning.problem",
    "ddmpc_ros.records": "data.records",
    "ddmpc_ros.session": "runtime.session",
    "ddmpc_ros.settings": "planning.settings",
    "ddmpc_ros.setup": "runtime.setup",
    "ddmpc_ros.solvers": "planning.solvers",
    "ddmpc_ros.solvers.exact": "planning.solvers.exact",
    "ddmpc_ros.solvers.interface": "planning.solvers.interface",
    "ddmpc_ros.solvers.with_cvxpy": "planning.solvers.with_cvxpy",
    "ddmpc_ros.solvers.with_daqp": "planning.solvers.with_daqp",
    "ddmpc_ros.solvers.with_osqp": "planning.solvers.with_osqp",
    "ddmpc_ros.target": "planning.target",
    "ddmpc_ros.tracker": "released.filter",
    "ddmpc_ros.tuning": "design.tuning",
}
"""Each old module, and where its names are now: in the same top-level package, unless it says."""

RENAMED = {
    "ddmpc_ros.data.hankel": {"triangle": "qr_factor"},
    "ddmpc_ros.data.records": {"as_felt": "delay_inputs"},
    "ddmpc_ros.learning.joint": {"Outlook": "Linearisation", "Stretch": "Segment"},
    "ddmpc_ros.planning.terminal": {"Ending": "TerminalCost", "soft_ending": "terminal_cost"},
}
"""For each of today's modules, the old names that it still answers to, and their new ones."""


def _homes(old: str) -> list[str]:
    package = old.partition(".")[0]
    return [f"{package}." * (not home.startswith("ddmpc_")) + home for home in MOVED[old].split()]


class _OldPaths(MetaPathFinder, Loader):
    """An old path gives the new module itself or, if it was split, the names of all its parts."""

    def find_spec(self, fullname: str, *_: Any, **__: Any) -> ModuleSpec | None:
        if fullname not in MOVED:
            return None
        if fullname.endswith(".__main__"):  # `python -m` wants the code, not the module
            home = find_spec(_homes(fullname)[0])
            return spec_from_file_location(fullname, home.origin if home else None)
        is_package = any(old.startswith(f"{fullname}.") for old in MOVED)
        return ModuleSpec(fullname, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        homes = [import_module(name) for name in _homes(module.__name__)]
        if len(homes) == 1:
            sys.modules[module.__name__] = homes[0]
            return
        for home in homes:
            vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})
        vars(module)["__all__"] = [name for home in homes for name in getattr(home, "__all__", ())]


_FINDER = _OldPaths()


def keep_old_paths() -> None:
    """Let `import` find the old paths, and give the modules that are loaded their old names."""
    for package in {old.rpartition(".")[0] for old in MOVED} & sys.modules.keys():
        vars(sys.modules[package]).setdefault("__getattr__", partial(old_module, package))
    for path in RENAMED.keys() & sys.modules.keys():
        names = vars(sys.modules[path])
        names |= {old: names[new] for old, new in RENAMED[path].items()}
        names["__all__"] = sorted({*names["__all__"], *RENAMED[path]})
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)


def old_module(package: str, name: str) -> ModuleType:
    """Return an old module that is asked for as an attribute of its package."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")
