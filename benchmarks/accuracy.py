"""How close the defaults come to a controller that knows the plant, and to a practitioner's."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ddmpc_bench.studies.sweep import in_parallel, measure
from plants import case, mixed_units, random_plant, scaled
from tables import table

SEEDS = range(9200, 9230)  # none of them was used to tune anything
_STEPS = 3000
_METHODS = ("kalman_lqr", "none", "kalman_lqr_identified", "mpc_identified")
_Plant = Callable[[int], dict[str, Any]]
FAMILIES: list[tuple[str, _Plant, float, tuple[int, ...]]] = [
    ("reactor", lambda _: {}, 1e-3, (0, 4, 12, 20, 25, 30)),
    ("reactor", lambda _: {}, 1e-2, (0, 8)),
    ("reactor × 1e-3", lambda _: scaled(1e-3), 1e-6, (12,)),
    ("reactor, mixed units", lambda _: mixed_units(), 1e-3, (12,)),
    ("random plants", random_plant, 1e-3, (0, 12)),
]


def results(work: Callable[[Any], Any], cases: list[Any]) -> list[Any]:
    """Return what `work` makes of each case, in their order, using all cores."""
    return [result for _, result in sorted(in_parallel(work, cases, progress=False))]


def rms(result: dict[str, Any]) -> float:
    """Return a run's RMS error; infinite if the plant was lost."""
    return np.inf if result["verdict"] in ("diverged", "refused") else result["rms_second_half"]


def _cell(errors: np.ndarray, limit: np.ndarray) -> str:
    """Format the ratio seed by seed: its median, its 10% and 90% points, and the runs lost."""
    low, middle, high = np.quantile(errors / limit, [0.1, 0.5, 0.9], method="nearest")
    text = f"{middle:.2f} ({low:.2f} to {high:.3g})".replace("inf", "lost")
    return text + f", {np.isinf(errors).sum()} lost" * bool(np.isinf(errors).any())


def _rows() -> Iterator[list[object]]:
    for name, plant, noise, outages in FAMILIES:
        for outage in outages:
            cases = [
                case(seed, outage, noise, plant(seed) | {"baseline": method, "steps": _STEPS})
                for method in _METHODS
                for seed in SEEDS
            ]
            limit, *others = np.reshape([*map(rms, results(measure, cases))], (len(_METHODS), -1))
            cells = (_cell(errors, limit) for errors in others)
            yield [name, f"{noise:g}", outage, f"{np.median(limit):.3g}", *cells]


def accuracy() -> None:
    """Print each method's RMS over that of the limit."""
    head = ["plant", "noise", "q", "limit's RMS", "ours", "fit, Kalman, LQR", "fit, MPC"]
    table(f"Accuracy, {len(SEEDS)} seeds", head, _rows())
