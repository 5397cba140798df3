"""Whether the forecast and the verdict tell the truth: both kinds of mistake, for each."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from accuracy import FAMILIES, results
from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.verdict import verdict
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.studies.search import Scorer, Search, under
from ddmpc_bench.studies.sweep import variant
from dos_channel.patterns import Intervals, Periodic, WorstCase
from logs import KINDS, starter, under_attack
from plants import case
from tables import table

_SEEDS = range(9400, 9425)  # none of them was used to tune anything
_JUDGED = range(9300, 9350)
_LONGEST = 200  # that the forecast tries
_SEARCHED = 80  # schedules
_Attacked = Callable[[int, int], Scenario]


def is_stable(scenario: Scenario) -> bool:
    """Return whether the true loop's error stays bounded, by a test that asks no verdict."""
    errors = simulate(scenario, describe=False).errors
    quarter = scenario.steps // 4
    return bool(
        len(errors) == scenario.steps and errors[-quarter:].max() < 5 * errors[: 2 * quarter].max()
    )


def bears_every_mix(scenario: Scenario, outage: int) -> bool:
    """Return whether the true loop bears the worst mix of outages up to this length that is found.

    The search has a part of the run, and what it finds is repeated, so that slow growth shows. A
    peak does not show all of that, so the outage is also repeated with 1 to 6 packets in between.
    """
    trains = (Periodic(attacked=outage, free=free) for free in range(1, 7 if outage else 2))
    if not all(is_stable(under(scenario, train)) for train in trains):
        return False
    if not outage:
        return True
    # With this budget, one packet pays for the longest outage.
    budget = WorstCase(kappa_f=0, nu_f=1, kappa_d=outage / (outage + 1), nu_d=1 + 1 / outage)
    part = under(scenario, budget)
    part.steps = steps = scenario.steps // 4
    score = Scorer(part)
    search = Search(budget, steps - 1, 0, lambda schedules: [*map(score, schedules)])
    search.run(_SEARCHED, randoms=_SEARCHED // 8)
    again = [(a + k * steps, b + k * steps) for k in range(4) for a, b in search.worst.outages]
    return is_stable(under(scenario, Intervals(intervals=again)))


def _try_forecast(attacked: _Attacked) -> tuple[int, bool, bool, int]:
    """Return the forecast, if it raises the alarm, if the plant bears it, and the most it bears."""
    mpc = attacked(0, 1).mpc

    def bears(outage: int) -> bool:
        # Without an attack, the run is long enough for slow growth to show.
        scenario = attacked(outage, max(20 * (outage + 1), 400) if outage else 8000)
        scenario.mpc = mpc
        return is_stable(scenario)

    outage = mpc.forecast().outage_steps
    mixed = attacked(outage, max(12 * (outage + 1), 1200))
    mixed.mpc = mpc
    holds = bears(outage) and bears_every_mix(mixed, outage)
    longer = range(outage + 1, _LONGEST + 1) if holds else range(0)
    truth = outage + bisect_left(longer, True, key=lambda length: not bears(length))
    return outage, not mpc.forecast().stable, holds, truth


def _forecast_of_starter(kind: str, seed: int) -> tuple[int, bool, bool, int] | None:
    made = starter(kind, seed)
    return made and _try_forecast(partial(under_attack, made))


def _forecast_of_family(index: int, noise: float, seed: int) -> tuple[int, bool, bool, int]:
    changes = FAMILIES[index][1](seed)
    return _try_forecast(lambda q, steps: variant(case(seed, q, noise, changes | {"steps": steps})))


def forecasts() -> None:
    """Print how long the forecasts are, how many come true, and how many alarms are false."""

    def row(name: str, work: Callable[[int], Any]) -> list[object]:
        outages, alarm, holds, truth = np.array([r for r in results(work, list(_SEEDS)) if r]).T
        low, middle, high = np.quantile(outages, [0.1, 0.5, 0.9], method="nearest")
        promised = alarm == 0
        short = np.quantile((1 - outages / np.maximum(truth, 1))[holds > 0], [0.1, 0.5, 0.9])
        return [
            name, f"{middle} ({low} to {high})", f"{holds[promised].sum()} of {promised.sum()}",
            f"{(alarm & holds).sum()} of {len(alarm)}", (alarm & ~holds & 1).sum(),
            f"{short[1]:.0%} ({short[0]:.0%} to {short[2]:.0%})",
        ]  # fmt: skip

    def rows() -> Iterator[list[object]]:
        for kind in KINDS:
            yield row(f"starter, {kind}", partial(_forecast_of_starter, kind))
        for index, noise in ((0, 1e-4), (0, 1e-3), (0, 1e-2), (4, 1e-3)):
            name = f"{FAMILIES[index][0]}, noise {noise:g}"
            yield row(name, partial(_forecast_of_family, index, noise))

    head = ["plant", "median steps (10% to 90%)", "forecasts true", "false alarms", "true alarms"]
    table("Forecast", [*head, "short of the truth by"], rows())


def _periodic(outage: int) -> str:
    return f"attack={{kind: periodic, attacked: {outage}, start: 3, network_noise: 1e-3}}"


_GOOD = {
    "`batch_reactor`": ("batch_reactor",),
    "`four_tank`": ("four_tank",),
    "`pendulum`": ("pendulum",),
    "reactor, outages of 16": ("batch_reactor", _periodic(16)),
    "reactor, no filter": ("batch_reactor", "controller.filter=false"),
    "reactor, baseline `mpc`": ("batch_reactor", "baseline=mpc"),
    "four tanks, a late new setpoint": (
        "four_tank",
        "controller.setpoint_schedule=[{step: 280, value: [0.2, 0.4]}]",
    ),
}
# A first-order plant with much noise, which a disturbance holds about five noise bounds out.
_NOISY = (
    "four_tank", "plant={time: discrete, A: [[0.3]], B: [[0.7]], C: [[1]], x0: 0.125}",
    "attack={kind: none, network_noise: 0.05}", "data.measurement_noise=0.05",
    "controller={horizon: 10, lag: 2, noise_bound: 0.05, input_weight: 1, offset_free: false}",
)  # fmt: skip
# Each has the RMS error, over the last 30 steps, above which a run is beyond doubt a bad one.
_BAD = {
    "reactor, ends in an outage of 53": (
        1.0, "batch_reactor", "attack={kind: intervals, intervals: [[147, 200]]}"
    ),
    "reactor, gain 0.7, outages of 4": (
        0.05, "batch_reactor", "plant.gain=0.7", _periodic(4), "steps=600"
    ),
    "noisy plant, five noise bounds out": (0.225, *_NOISY, "plant.disturbance=0.26"),
    "four tanks, disturbed, no `offset_free`": (
        0.04, "four_tank", "controller.offset_free=false", "plant.disturbance=0.2"
    ),
}  # fmt: skip


def _judged(settings: tuple[str, ...], seed: int) -> tuple[bool, float]:
    run = simulate(load_scenario(settings[0], [*settings[1:], f"seed={seed}"]), describe=False)
    return verdict(run)[0] == "held", float(np.sqrt((run.errors[-30:] ** 2).mean()))


def verdicts() -> None:
    """Print how many good runs are not called held, and how many bad ones are."""

    def rows() -> Iterator[list[object]]:
        for name, settings in _GOOD.items():
            held = [held for held, _ in results(partial(_judged, settings), list(_JUDGED))]
            yield [name, "good", f"{held.count(False)} of {len(held)}"]
        # Without `offset_free` the fit's error leaves an offset, which may be either.
        runs = results(partial(_judged, ("four_tank", "controller.offset_free=false")), [*_JUDGED])
        held = [held for held, error in runs if error < 0.02]
        name = "four tanks, no `offset_free`"
        yield [name, "good: ends within 0.02, or 2%", f"{held.count(False)} of {len(held)}"]
        for name, (bad_above, *settings) in _BAD.items():
            runs = results(partial(_judged, tuple(settings)), list(_JUDGED))
            held = [held for held, error in runs if error > bad_above]
            yield [name, f"bad: ends over {bad_above:g} out", f"{sum(held)} of {len(held)}"]

    table("Verdict", ["runs", "truth", "misjudged"], rows())
