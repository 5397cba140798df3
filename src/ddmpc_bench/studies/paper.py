"""The paper's numerical study, on noise levels and schedules of our choosing: it gives none."""

from typing import Any, NamedTuple

from ddmpc_bench.report.verdict import SURVIVED, rms_second_half, verdict
from ddmpc_bench.scenarios.loading import load_scenario
from ddmpc_bench.simulation.loop import simulate
from ddmpc_bench.stages import stage
from ddmpc_bench.studies.sweep import Case, check_count, variant
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.errors import InputError

__all__ = ["LOADS", "METHODS", "NOISES", "STUDIES", "Outcome", "Point", "cases", "run_case"]

LOADS = (0.8841, 0.9142, 0.9317)
NOISES = (1e-4, 1e-3)
_PUBLISHED = {"controller.lambda_g": 0.1, "controller.lambda_h": 100, "controller.filter": False}
METHODS: dict[str, dict[str, Any]] = {
    "published settings": _PUBLISHED,
    "our defaults": {},
    "deadbeat, identified": {"baseline": "deadbeat_identified"},
    "MPC, identified": {"baseline": "mpc_identified"},
    "MPC, true model": {"baseline": "mpc"},
    "Kalman/LQR limit": {"baseline": "kalman_lqr"},
}
STUDIES = {"N": (40, 45, 50, 60, 80, 100), "L": (8, 9, 10, 11, 12)}
_NU_F, _KAPPA_F, _KAPPA_D = 12, 1, 2.5
_SAMPLES_FOR_L = 50  # the paper takes 40, which is too few for its own excitation condition


class Point(NamedTuple):
    """One condition. `study` is `load`, `N` or `L`, and `value` is that quantity."""

    study: str
    value: float
    noise: float
    method: str


class Outcome(NamedTuple):
    """One run; `errors` is None if no controller could be built."""

    survived: bool
    rms: float
    errors: Array | None
    lost: Flags | None


def _attack(load: float) -> dict[str, Any]:
    budget = {
        "kappa_f": _KAPPA_F,
        "nu_f": _NU_F,
        "kappa_d": _KAPPA_D,
        "nu_d": 1 / (load - 1 / _NU_F),
    }
    return {"kind": "random", "start": 5, **budget}


@stage("listing the runs")
def cases(seeds: int) -> list[tuple[Point, Case]]:
    """Return every run of the four figures."""
    base = load_scenario("batch_reactor")
    conditions: list[tuple[str, float, float, dict[str, Any]]] = [
        ("load", load, noise, {"attack": _attack(load)}) for load in LOADS for noise in NOISES
    ]
    # With the order left open, the excitation needed is that of the paper's algorithm.
    mildest = {"attack": _attack(LOADS[0]), "controller.order": None}
    conditions += [("N", n, NOISES[0], mildest | {"data.samples": n}) for n in STUDIES["N"]]
    conditions += [
        (
            "L",
            horizon,
            NOISES[0],
            mildest | {"data.samples": _SAMPLES_FOR_L, "controller.horizon": horizon},
        )
        for horizon in STUDIES["L"]
    ]
    check_count(len(conditions) * len(METHODS) * seeds)
    return [
        (
            Point(study, value, noise, method),
            Case(
                base.document, base.folder, base.name, keys | {"noise": noise, "seed": seed} | own
            ),
        )
        for study, value, noise, keys in conditions
        for method, own in METHODS.items()
        for seed in range(seeds)
    ]


def run_case(case: Case) -> Outcome:
    """Run one case, keeping the course of the output's norm."""
    try:
        recording = simulate(variant(case), describe=False)
    except InputError:
        return Outcome(survived=False, rms=float("nan"), errors=None, lost=None)
    bounded = verdict(recording)[0] in SURVIVED  # the paper's claims are about stability
    rms = rms_second_half(recording) if bounded else float("inf")
    return Outcome(bounded, rms, recording.errors, recording.lost)
