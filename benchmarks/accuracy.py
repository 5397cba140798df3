"""How close the defaults come to controllers that know the plant, and whether forecasts hold."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ddmpc_bench.sweep import Case, in_parallel, measure, variant
from plants import case, mixed_units, random_plant, scaled
from tables import judged, table

SEEDS = range(5000, 5040)  # none of them was used to tune anything
_UNFILTERED = {"controller.filter": False}
_PUBLISHED = _UNFILTERED | {"controller.lambda_g": 0.1, "controller.lambda_h": 100}
_Plant = Callable[[int], dict[str, Any]]
_FAMILIES: list[tuple[str, _Plant, float, tuple[int, ...]]] = [
    ("reactor", lambda _: {}, 1e-3, (0, 4, 12, 20)),
    ("reactor", lambda _: {}, 1e-2, (0, 4, 8)),
    ("reactor × 1e-3", lambda _: scaled(1e-3), 1e-6, (0, 12)),
    ("reactor × 1e3", lambda _: scaled(1e3), 1.0, (0, 12)),
    ("reactor, mixed units", lambda _: mixed_units(), 1e-3, (0, 12)),
    ("random plants", random_plant, 1e-3, (0, 4, 12)),
]


def _results(work: Callable[[Case], Any], cases: list[Case]) -> list[Any]:
    return [result for _, result in sorted(in_parallel(work, cases, progress=False))]


def _rows() -> Iterator[list[object]]:
    methods = [_UNFILTERED, {"baseline": "mpc"}, {}, {"baseline": "kalman_lqr"}, _PUBLISHED]
    for name, plant, noise, outages in _FAMILIES:
        cases = [
            case(seed, outage, noise, plant(seed) | method)
            for outage in outages
            for method in methods
            for seed in SEEDS
        ]
        runs = [r["rms_second_half"] if r["survived"] else np.inf for r in _results(measure, cases)]
        for outage, rms in zip(outages, np.reshape(runs, (len(outages), 5, -1)), strict=True):
            solve, true_mpc, whole, limit, _ = np.median(rms, axis=1)
            lost = np.isinf(rms).sum(axis=1)
            yield [
                name, f"{noise:g}", outage, judged(solve / true_mpc, at_most=1.15),
                f"{limit:.3g}", judged(whole / limit, at_most=1.25 if noise <= 1e-3 else 2.3),
                f"{lost[0]} / {lost[2]} / {lost[4]}",
            ]  # fmt: skip


def accuracy() -> None:
    """Print the ratios of median RMS."""
    head = ["plant", "noise", "q", "solve alone / true MPC", "limit's RMS", "defaults / limit"]
    title = f"Accuracy, {len(SEEDS)} seeds"
    table(title, [*head, "lost: solve alone / defaults / published"], _rows())


def _try_forecast(trial: Case) -> tuple[int, bool]:
    """Return the forecast, and whether the true plant survives 40 such outages in a row."""
    forecast = variant(trial).mpc.forecast()
    outage = forecast.outage_steps
    values = trial.values | {"outage": outage, "steps": max(40 * (outage + 1), 400)}
    return outage, not forecast.stable or bool(measure(trial._replace(values=values))["survived"])


def forecasts() -> None:
    """Print how long the forecasts are, and how often they hold."""
    seeds = range(6000, 6100)

    def row(name: str, plant: _Plant, noise: float) -> list[object]:
        trials = [case(seed, 0, noise, plant(seed)) for seed in seeds]
        outages, held = np.array(_results(_try_forecast, trials)).T
        low, middle, high = np.quantile(outages, [0.1, 0.5, 0.9], method="nearest")
        return [name, f"{noise:g}", middle, f"{low} to {high}", f"{held.sum()} of {len(seeds)}"]

    families = [("reactor", lambda _: {}, 1e-4), *(family[:3] for family in _FAMILIES)]
    head = ["plant", "noise", "median (steps)", "10% to 90%", "held on the true plant"]
    table("Forecast", head, (row(*family) for family in families))
