"""`ddmpc sweep`."""

from argparse import Namespace
from typing import Any

from ddmpc_bench.commands.telling import output_of, warn
from ddmpc_bench.report.output import SWEEP
from ddmpc_bench.scenarios.loading import load_scenario
from ddmpc_bench.studies.sweep import grid_cases, grid_files, run_sweep
from ddmpc_bench.studies.tables import cells, write_tables
from ddmpc_link.errors import InputError, located
from ddmpc_link.process import StopRequest
from ddmpc_link.words import counted
from ddmpc_link.yaml_text import parse_yaml

_DEFAULT_GRID = ("noise=1e-4,1e-3,1e-2", "outage=0,5,10,15,20,25,30,35,40,50")
_DEFAULT_LENGTH = "steps=600"  # a dozen of the longest outages, so that slow growth shows


def _grid(entries: list[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for entry in entries or _DEFAULT_GRID:
        key, _, text = (part.strip() for part in entry.partition("="))
        with located(f"--grid {entry}"):
            values = parse_yaml(f"[{text}]")
            if len(values) == 1 and isinstance(values[0], list):
                values = values[0]
            if not key or not values or key in grid:
                raise InputError(
                    "give each key once, as KEY=A,B,C; such as controller.horizon=8,10."
                )
        grid[key] = values
    return grid


def main(options: Namespace) -> int:
    """Write each run to sweep.csv, and tables and figures of them all."""
    longer = [] if options.grid else [_DEFAULT_LENGTH]
    scenario = load_scenario(options.scenario, [*longer, *options.overrides])
    grid = _grid(options.grid)
    first = scenario.general.seed
    cases = grid_cases(scenario, grid, range(first, first + options.seeds))
    reads = [*scenario.files(), *grid_files(scenario, grid)]
    output = output_of(options, SWEEP, reads, "sweep")
    stop = StopRequest()
    path = output.begin(["sweep.csv", "sweep.tmp"]) / "sweep.csv"
    rows = run_sweep(cases, path, options.workers, stop)
    refused = [row["error"] for row in rows if row["verdict"] == "refused"]
    warn(
        [f"{counted(len(refused), 'run')} could not start; the first: {refused[0]}"]
        if refused
        else []
    )
    if rows:
        from ddmpc_bench.studies.figures import save_comparison, save_survival_map

        keys = [key for key in grid if key != "seed"]
        save_survival_map(output.folder / "survival.png", rows, keys)
        write_tables(output.folder, table := cells(rows, keys), keys)
        save_comparison(output.folder / "sweep.png", table, keys)
    folder = output.finish(whole=not stop and len(refused) < len(rows))
    held = sum(row["survived"] for row in rows)
    print(f"{len(rows)} of {len(cases)} runs finished; {held} were held.")
    print(f"table: {folder / 'sweep.csv'}")
    if rows:
        print(f"map: {folder / 'survival.png'}")
        print(f"for a paper: {folder / 'sweep.md'}, sweep.tex and sweep.png")
    return 128 + stop.signal if stop else 2 * (len(refused) == len(rows))
