"""Runs many variants of a scenario on all cores."""

import csv
import json
import math
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ddmpc_bench.logs.writing import as_text
from ddmpc_bench.progress import Progress
from ddmpc_bench.report.verdict import rms_second_half, verdict
from ddmpc_bench.scenarios.document import apply_override, named_files
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.simulation.loop import simulate
from ddmpc_bench.stages import stage
from ddmpc_bench.studies.workers import Workers
from ddmpc_link.errors import InputError

__all__ = [
    "Case",
    "check_count",
    "grid_cases",
    "grid_files",
    "in_parallel",
    "measure",
    "run_sweep",
    "variant",
]

_MOST_CASES = 1_000_000
_SIZING = ("plant", "data", "controller", "baseline", "choose", "period")
"""The keys that can decide whether a plant is too large."""
_RESULTS = ("survived", "verdict", "rms_second_half", "peak", "steps_run", "error")
T = TypeVar("T")


class Case(NamedTuple):
    """One run: a scenario, and the values that replace some of its keys."""

    document: dict[str, Any]
    folder: Path
    name: str
    values: dict[str, Any]


def _overrides(key: str, value: Any) -> list[str]:
    """Expand the shorthands `noise`, `outage` and `delay`."""
    text = json.dumps(value)
    if key == "noise":
        keys = ("plant.process_noise", "attack.network_noise", "controller.noise_bound")
        return [f"{name}={text}" for name in keys]
    if key == "outage":
        pattern = {"kind": "periodic", "attacked": text, "free": 1, "start": 10}
        return [f"attack.{name}={item}" for name, item in pattern.items()]
    return [f"attack.delay={text}" if key == "delay" else f"{key}={text}"]


def variant(case: Case) -> Scenario:
    """Return the scenario of a case."""
    document = deepcopy(case.document)
    for key, value in case.values.items():
        for override in _overrides(key, value):
            apply_override(document, override)
    return Scenario(document, case.folder, case.name)


def check_count(runs: int) -> None:
    """Refuse more runs than can be listed."""
    if runs > _MOST_CASES:
        raise InputError(
            f"that makes {runs:,} runs, and the limit is {_MOST_CASES:,}. "
            "Use fewer seeds or values."
        )


@stage("checking the grid")
def grid_cases(scenario: Scenario, grid: dict[str, list[Any]], seeds: Sequence[int]) -> list[Case]:
    """Return every combination. A grid in which none can run, as after a typo, is refused."""
    axes = grid | ({} if "seed" in grid else {"seed": seeds})
    check_count(math.prod(map(len, axes.values())))
    resized = any(key.partition(".")[0] in _SIZING for key in grid)
    if scenario.general.baseline == "none" and not resized:
        scenario.check_size()  # once, for all cases
    base = Case(scenario.document, scenario.folder, scenario.name, {})
    cases = [base._replace(values=dict(zip(axes, c, strict=True))) for c in product(*axes.values())]
    faults = []
    for case in cases[:: max(len(cases) // 50, 1)]:
        try:
            variant(case).check()
        except InputError as error:
            faults.append(error)
        else:
            return cases
    raise faults[0]


def grid_files(scenario: Scenario, grid: dict[str, list[Any]]) -> list[Path]:
    """Return the files that a grid's values may name, from the scenario's folder or from here."""
    values = {key: [{key.rpartition(".")[2]: value} for value in grid[key]] for key in grid}
    return named_files(values, scenario.folder) + named_files(values, Path())


def measure(case: Case) -> dict[str, Any]:
    """Run one case. One for which no controller can be built is a result too."""
    try:
        recording = simulate(variant(case), describe=False)
    except InputError as error:
        return {"survived": 0, "verdict": "refused", "error": str(error)}
    word = verdict(recording)[0]
    return {
        "survived": int(word == "held"),
        "verdict": word,
        "rms_second_half": rms_second_half(recording),
        "peak": float(recording.errors.max()),
        "steps_run": len(recording.steps),
    }


def in_parallel(
    work: Callable[[Case], T],
    cases: list[Case],
    workers: int | None = None,
    stop: object = False,
    *,
    progress: bool = True,
) -> Iterator[tuple[int, T]]:
    """Yield each case's index and result as it finishes, with a progress bar, until `stop`."""
    with Workers(workers) as pool, Progress(len(cases), "run", shown=progress) as bar:
        yield from pool.each(work, cases, bar, stop)


def run_sweep(
    cases: list[Case], path: Path, workers: int | None, stop: object
) -> list[dict[str, Any]]:
    """Write each result to a CSV as it finishes; at the end, put the rows in the grid's order."""
    columns = [*cases[0].values, *_RESULTS]
    rows: dict[int, dict[str, Any]] = {}

    def line(row: dict[str, Any]) -> list[Any]:
        cells = [row.get(column, "") for column in columns]
        cells = [json.dumps(c) if isinstance(c, dict | list | bool) else c for c in cells]
        return [as_text(cell) if isinstance(cell, str) else cell for cell in cells]

    with path.open("w", newline="", encoding="utf-8", buffering=1) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for index, result in in_parallel(measure, cases, workers, stop):
            rows[index] = cases[index].values | result
            writer.writerow(line(rows[index]))
    ordered = [rows[index] for index in sorted(rows)]
    with path.with_suffix(".tmp").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([columns, *map(line, ordered)])
    path.with_suffix(".tmp").replace(path)
    return ordered
