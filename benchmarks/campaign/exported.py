"""The exported C beside Python, on the campaign's cases less what is not exported."""

import os
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from accuracy import results
from campaign.cases import SWITCHES, draw_case, output_limit
from campaign.units import draw_units
from ddmpc_bench.export.compiled import Compiled, Program
from ddmpc_bench.export.refusals import refuse
from ddmpc_bench.export.sources import Options, sources, write
from ddmpc_bench.export.trial import closed_loop, error_ratio
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.errors import InputError
from tables import table

SANITIZED = ("gcc", "-std=c99", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
_SEEDS = "720000:720200"


def drawn(seed: int) -> Scenario:
    """Return a case in units of its own. One in four more has an output limit."""
    case, rng = draw_case(seed), np.random.default_rng([seed, 38])
    document = deepcopy(case.document)
    settings = document["controller"]
    settings |= {"learn": False, "late": "drop", "model": "linear", "dead_time": None}
    if case.safeguard in SWITCHES.keys() - {"learn"} and rng.random() < 0.7:
        settings[case.safeguard] = SWITCHES[case.safeguard][1]
    if rng.random() < 0.25:
        settings |= output_limit(
            rng, case.setpoints, rng.choice(np.flatnonzero(case.plant.steered)), 0
        )
    if settings.get("input_set", {}).get("kind") == "ball":
        del settings["input_set"]
    document["plant"].pop("dead_time", None)
    for key in ("delay", "jitter"):
        document["attack"].pop(key, None)
    case = case._replace(document=document)
    return Scenario(draw_units(case, rng).of(case), Path(), f"case {seed}")


def built(scenario: Scenario, options: Options, command: Sequence[str] = SANITIZED) -> Program:
    """Return a scenario's export, compiled."""
    refuse(scenario)
    shape = scenario.mpc.objective
    with TemporaryDirectory() as folder:
        write(Path(folder), sources(scenario.mpc, scenario.link, options))
        sizes = shape.horizon, shape.inputs, shape.lag
        return Program(Path(folder), options.name, sizes, command)


def compared(scenario: Scenario, command: Sequence[str] = SANITIZED) -> tuple[float, float]:
    """Return how far double precision is from Python, and the error of single over Python's."""
    runs = (
        closed_loop(
            scenario, Compiled(built(scenario, Options("c", single, single, 1024), command))
        )
        for single in (False, True)
    )
    double = next(runs)
    return double.difference, error_ratio(double, next(runs))


def _of_seed(seed: int) -> tuple[float, float] | None:
    try:
        refuse(scenario := drawn(seed))
    except InputError:  # its records give no controller
        return None
    return compared(scenario)


def c_cases() -> None:
    """Print how closely both precisions follow Python, under the sanitizers."""
    seeds = range(*map(int, os.environ.get("CAMPAIGN_SEEDS", _SEEDS).split(":")))
    found = {s: each for s, each in zip(seeds, results(_of_seed, [*seeds]), strict=True) if each}
    apart, ratios = np.transpose([*found.values()])

    def row(name: str, values: np.ndarray, most: float, form: str) -> list[object]:
        values = values[~np.isnan(values)]
        figures = (format(x, form) for x in np.quantile(values, [0.5, 0.95, 1], method="nearest"))
        return [name, *figures, f"{(values > most).sum()} of {len(values)} over {most:g}"]

    rows = [
        row("double: commands less Python's, over the largest", apart, 1e-6, ".0e"),
        row("`--float`: RMS error over that in double", ratios, 1.1, ".3f"),
    ]
    title = f"Exported cases, seeds {seeds[0]} to {seeds[-1]}"
    table(title, ["", "median", "95%", "worst", "target"], rows)
    for seed, (difference, ratio) in found.items():
        if difference > 1e-6 or ratio > 1.1:
            print(f"seed {seed}: {difference:.1e}, {ratio:.3f}")
