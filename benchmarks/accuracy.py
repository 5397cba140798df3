"""How close the defaults come to controllers that know the plant."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ddmpc_bench.studies.sweep import in_parallel, measure
from plants import case, mixed_units, random_plant, scaled
from tables import judged, table

SEEDS = range(5000, 5040)  # none of them was used to tune anything
_UNFILTERED = {"controller.filter": False}
_PUBLISHED = _UNFILTERED | {"controller.lambda_g": 0.1, "controller.lambda_h": 100}
_Plant = Callable[[int], dict[str, Any]]
FAMILIES: list[tuple[str, _Plant, float, tuple[int, ...]]] = [
    ("reactor", lambda _: {}, 1e-3, (0, 4, 12, 20)),
    ("reactor", lambda _: {}, 1e-2, (0, 4, 8)),
    ("reactor × 1e-3", lambda _: scaled(1e-3), 1e-6, (0, 12)),
    ("reactor × 1e3", lambda _: scaled(1e3), 1.0, (0, 12)),
    ("reactor, mixed units", lambda _: mixed_units(), 1e-3, (0, 12)),
    ("random plants", random_plant, 1e-3, (0, 4, 12)),
]


def results(work: Callable[[Any], Any], cases: list[Any]) -> list[Any]:
    """Return what `work` makes of each case, in their order, using all cores."""
    return [result for _, result in sorted(in_parallel(work, cases, progress=False))]


def rms(result: dict[str, Any]) -> float:
    """Return a run's RMS error; infinite if the plant was lost."""
    return np.inf if result["verdict"] in ("diverged", "refused") else result["rms_second_half"]


def _rows() -> Iterator[list[object]]:
    methods = [_UNFILTERED, {"baseline": "mpc"}, {}, {"baseline": "kalman_lqr"}, _PUBLISHED]
    for name, plant, noise, outages in FAMILIES:
        cases = [
            case(seed, outage, noise, plant(seed) | method)
            for outage in outages
            for method in methods
            for seed in SEEDS
        ]
        runs = [rms(result) for result in results(measure, cases)]
        for outage, errors in zip(outages, np.reshape(runs, (len(outages), 5, -1)), strict=True):
            solve, true_mpc, whole, limit, _ = np.median(errors, axis=1)
            lost = np.isinf(errors).sum(axis=1)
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
