"""How the chosen switches compare with the best ones for each case, in the stated cost."""

import os
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from accuracy import results
from campaign.cases import PERIOD, Case, draw_case
from campaign.runs import Run, run_case
from campaign.units import draw_units
from ddmpc_ros import InputError
from tables import judged, table

_SEEDS = "300000:300400"  # none of them was used to tune anything

COMBINATIONS = [
    {"terminal": terminal, "offset_free": offset_free, "learn": learn}
    for terminal, learn in (("equality", False), ("soft", False), ("soft", True))
    for offset_free in (False, True)
]

_DEFAULTS = {
    "filter": True,
    "cautious": True,
    "spikes": "reject",
    "stuck": "reject",
    "missing": "use",
}
_NEAR, _FAR = 1.25, 2.5


def stated_cost(case: Case, run: Run) -> float:
    """Return Σ eᵀ Q e + (u - uₛ)ᵀ R (u - uₛ). uₛ holds the true plant, as it is at that step."""
    if len(run.errors) < case.steps:
        return np.inf
    section, settings, steps = (
        case.document["plant"],
        case.document["controller"],
        np.arange(case.steps),
    )

    def since(key: str, start: str, before: float) -> np.ndarray:
        return np.where(
            steps[:, None] >= section.get(start, case.steps), section.get(key, 0), before
        )

    wanted = run.outputs - run.errors - since("jump", "jump_start", 0)
    steady = np.zeros_like(run.inputs)
    softer = case.plant._replace(a=case.plant.softer)
    for plant, first in ((case.plant, 0), (softer, section.get("later_start", case.steps))):
        by_output = np.array([plant.at_rest(row)[1] for row in np.eye(len(plant.c))])
        steady[first:] = wanted[first:] @ by_output
    steady = (steady - since("disturbance", "disturbance_start", 0)) / since(
        "gain", "gain_start", 1
    )
    if "swinging load" in case.events:
        # Its first state is x0 sin ωt, and acts as B times the load.
        a, n = np.array(section["A"]), len(case.plant.a)
        load = np.linalg.lstsq(case.plant.b, a[:n, n] * section["x0"][-1], rcond=None)[0]
        steady -= np.outer(np.sin(a[n, n + 1] * PERIOD * steps), load) / since(
            "gain", "gain_start", 1
        )
    effort = settings["input_weight"] * ((run.inputs - steady) ** 2).sum()
    return float(settings["output_weight"] * (run.errors**2).sum() + effort)


def costs(seed: int) -> list[float]:
    """Return the cost of each combination on a seed's case."""
    case, found = draw_case(seed), [np.inf] * len(COMBINATIONS)
    units = draw_units(case, np.random.default_rng([seed, 22]))
    for k, switches in enumerate(COMBINATIONS):
        with suppress(InputError):
            found[k] = stated_cost(case, run_case(case.changed(**_DEFAULTS, **switches), units))
    return found


def switches() -> None:
    """Print how often each combination is near the best of all, and how often far from it."""
    start, stop = map(int, os.environ.get("CAMPAIGN_SEEDS", _SEEDS).split(":"))
    found = np.array(results(costs, list(range(start, stop))))
    found = found[np.isfinite(found).any(axis=1)]
    ratios = found / found.min(axis=1, keepdims=True)

    def rows() -> Iterator[list[object]]:
        for combination, ratio in zip(COMBINATIONS, ratios.T, strict=True):
            near = judged(100 * (ratio <= _NEAR).mean(), at_least=90)
            far = f"{count} (missed)" if (count := (ratio > _FAR).sum()) else 0
            yield [*combination.values(), near, far, np.isinf(ratio).sum()]

    head = [*COMBINATIONS[0], f"% within {_NEAR}", f"over {_FAR}", "lost"]
    table(f"Switches, {len(found)} cases", head, rows())
