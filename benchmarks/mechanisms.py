"""Far from rest, through spikes, on the balancing robot, and the bounds on the prediction error."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from accuracy import results
from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.report.verdict import rms_second_half, verdict
from ddmpc_bench.runs.recording import Recording
from tables import judged, periodic, spread, table

_SEEDS = list(range(8000, 8100))  # none of them was used to tune anything


def _run(name: str, changes: list[str], seed: int, *, describe: bool = False) -> Recording:
    return simulate(load_scenario(name, [*changes, f"seed={seed}"]), describe=describe)


def _standing(name: str, changes: list[str], seed: int) -> tuple[bool, float]:
    run = _run(name, changes, seed)
    return verdict(run)[0] == "held", float(np.sqrt((run.errors[-200:] ** 2).mean()))


def far() -> None:
    """Print how many runs come to rest, and their error then."""
    move = "controller.setpoint_schedule=[{{step: 30, value: [{}, 0]}}]".format
    cases = {f"pendulum, leaning {a:+} rad": f"plant.x0=[0, {a}, 0, 0]" for a in (0.4, -0.4)}
    cases |= {f"pendulum, moving {distance:+} m": move(distance) for distance in (3, -3)}

    def rows() -> Iterator[list[object]]:
        runs = [(label, "pendulum", [change, "steps=500"]) for label, change in cases.items()]
        for label, name, changes in [*runs, ("balancer", "balancer", [])]:
            held, errors = np.array(results(partial(_standing, name, changes), _SEEDS)).T
            rigid = partial(_standing, name, [*changes, "controller.terminal=equality"])
            before = sum(held for held, _ in results(rigid, _SEEDS[:20]))
            yield [label, f"{held.sum():.0f} of {len(held)}", spread(errors), f"{before} of 20"]

    head = ["run", "held", "RMS of the last 200 steps", "held with `terminal: equality`"]
    table("Far from rest", head, rows())


def _cost_of_spikes(outage: int, seed: int) -> list[float]:
    shared = [periodic(outage), "steps=3000"]
    spiked = ["attack.spikes=0.01"]
    clean, *others = (
        rms_second_half(_run("batch_reactor", shared + more, seed))
        for more in ([], spiked, [*spiked, "controller.spikes=accept"])
    )
    return [other / clean for other in others]


def _after_a_kick(seed: int) -> float:
    run = _run("batch_reactor", [periodic(0), "plant.kick=0.5", "plant.kick_step=100"], seed)
    return float(run.errors[115:].max())


def spikes() -> None:
    """Print what one spike in a hundred readings costs, and what is left of a kick."""

    def rows() -> Iterator[list[object]]:
        for outage in (0, 4, 12):
            ours, believing = np.array(results(partial(_cost_of_spikes, outage), _SEEDS[:50])).T
            middle, over = judged(np.median(ours), at_most=1.2), (ours > 1.2).sum()
            yield [
                outage,
                middle,
                f"{over} of 50",
                f"{ours.max():.3g}",
                f"{np.median(believing):.3g}",
            ]

    table("Spikes", ["q", "median", "runs over 1.2", "worst", "with `spikes: accept`"], rows())
    print(f"\nAfter a kick, from 15 steps on: {spread(results(_after_a_kick, _SEEDS))}")


def _bounds(name: str, seed: int) -> list[float]:
    found = summarise(_run(name, [], seed, describe=True))["prediction_error"]
    return [found[k][v] for k in ("paper_bound", "band_95") for v in ("held", "times_the_error")]


def bounds() -> None:
    """Print at how many steps each bound holds, and its median ratio to the error."""

    def rows() -> Iterator[list[object]]:
        for name in ("batch_reactor", "four_tank", "pendulum", "balancer"):
            found = np.array(results(partial(_bounds, name), _SEEDS[:30]))
            (held, _, within, _), (_, loose, _, wide) = found.mean(0), np.median(found, axis=0)
            yield [f"`{name}`", f"{held:.1%}", f"{loose:.2g}", f"{within:.1%}", f"{wide:.2g}"]

    head = [
        "scenario",
        "the paper's bound holds",
        "over the error",
        "the band holds",
        "over the error",
    ]
    table("Prediction error", head, rows())
