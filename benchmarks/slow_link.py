"""The reactor over a slow link, beside a Kalman filter with LQR that knows plant and delay."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from accuracy import results, rms
from ddmpc_bench.report.verdict import rms_second_half, verdict
from ddmpc_bench.studies.sweep import Case, measure, variant
from live import run_live
from plants import case
from tables import judged, table

_SEEDS = range(7000, 7030)  # none of them was used to tune anything
_STEPS = 1000
_LIMIT = {"baseline": "kalman_lqr"}


def _errors(outage: int, changes: dict[str, Any], seeds: range = _SEEDS) -> np.ndarray:
    cases = [case(seed, outage, 1e-3, changes | {"steps": _STEPS}) for seed in seeds]
    return np.array([rms(result) for result in results(measure, cases)])


def limit(delay: int, outage: int = 0) -> float:
    """Return the median RMS of the limit, for a delay in steps."""
    return float(np.median(_errors(outage, _LIMIT | {"delay": (delay + 0.2) / 10}, _SEEDS[:10])))


def _ratio(outage: int, link: dict[str, Any]) -> str:
    ours, best = _errors(outage, link), _errors(outage, link | _LIMIT)
    lost = f", {np.isinf(ours).sum()} lost" * bool(np.isinf(ours).any())
    return f"{judged(np.median(ours / best), at_most=1.25)} ({np.median(best):.3g}){lost}"


def _bears_its_forecast(trial: Case) -> tuple[int, bool]:
    most = variant(trial).mpc.forecast().delay_steps
    values = trial.values | {"delay": (most + 0.2) / 10, "plant.x0": 0, "steps": 600}
    return most, bool(np.isfinite(rms(measure(trial._replace(values=values)))))


def delays() -> None:
    """Print the error in `simulate`, and how well the delay is forecast."""
    links = {f"windows, {d}": {"delay": (d + 0.2) / 10 * bool(d)} for d in range(6)}
    links["commands, 3"] = {"attack.command": {"delay": 0.32}}
    rows = ([name, *(_ratio(q, link) for q in (0, 4, 12))] for name, link in links.items())
    table("Ours / the limit (its RMS)", ["delay of, in steps", "q = 0", "q = 4", "q = 12"], rows)
    most, held = np.array(results(_bears_its_forecast, [case(s, 0, 1e-3, {}) for s in _SEEDS])).T
    row = [f"{np.median(most):g} ({most.min()} to {most.max()})", f"{held.sum()} of {len(held)}"]
    table("Forecast delay", ["median steps (range)", "borne by the true plant"], [row])


def jitter() -> None:
    """Print the error of the real nodes, in real time at 10 Hz."""
    best = limit(3)

    def rows() -> Iterator[list[object]]:
        for seed in _SEEDS[:3]:
            link = "attack={kind: none, delay: 0.15, jitter: 0.15, network_noise: 1e-3}"
            run = run_live(10, 300, link, f"seed={seed}")
            error, ages = rms_second_half(run), run.window_ages[150:]
            ratio = judged(error / best, at_most=1.5)
            yield [seed, verdict(run)[0], f"{np.nanmean(ages):.1f}", f"{error:.3g}", ratio]

    head = ["seed", "verdict", "mean window age", "RMS", f"/ the limit for 3 steps, {best:.3g}"]
    table("Real time, delay 0.15 s and jitter 0.15 s", head, rows())
