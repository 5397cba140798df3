"""`learn: true`: long outages, changed gains, nonlinear plants, and what it costs."""

import json
import os
import subprocess
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from accuracy import results
from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.verdict import rms_second_half, verdict
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.packet import Packet
from ddmpc_ros import ResilientController
from ddmpc_ros.runtime.learned import unpack_learned
from dos_channel.channel import Channel
from plant_sim.simulator import Simulator
from tables import judged, periodic, spread, table
from trust import is_stable

_SEEDS = list(range(8200, 8240))  # none of them was used to tune anything
_LEARN = "controller.learn=true"
_OFFSET_FREE = ("controller.learn=false", "controller.offset_free=true")
_FOUR_TANKS = (
    "plant={kind: four_tanks}", "period=1.5", "steps=1200", "attack={network_noise: 1e-3}",
    "data={samples: 150, amplitude: 5, measurement_noise: 1e-3}",
    "controller={horizon: 35, lag: 2, noise_bound: 1e-3, input_weight: 0.01, terminal: soft}",
    _LEARN, "controller.u_min=0", "controller.u_max=60", "controller.setpoint=15",
)  # fmt: skip


def _rms(name: str, changes: list[str], seed: int) -> float:
    run = simulate(load_scenario(name, [*changes, f"seed={seed}"]), describe=False)
    return np.inf if verdict(run)[0] == "diverged" else rms_second_half(run)


def _over_seeds(name: str, *changes: str, seeds: int | None = None) -> np.ndarray:
    return np.array(results(partial(_rms, name, list(changes)), _SEEDS[:seeds]))


def learning() -> None:
    """Print the reactor's error with and without learning, against the limit."""
    cases = {f"outages of {outage}": [periodic(outage)] for outage in (0, 30, 35, 40)}
    for gain in (0.7, 1.3):
        cases[f"gain {gain}, outages of 12"] = changed = [periodic(12), f"plant.gain={gain}"]
        cases[f"gain {gain} from step 1,000"] = [*changed, "plant.gain_start=1000"]

    def rows() -> Iterator[list[object]]:
        for label, changes in cases.items():
            limit, off, on = (
                _over_seeds("batch_reactor", *changes, "steps=3000", method)
                for method in ("baseline=kalman_lqr", "controller.learn=false", _LEARN)
            )
            middle, ratios = np.median(limit), np.sort(on / limit)
            yield [
                label, f"{middle:.3g}", judged(np.median(on) / middle, at_most=1.25),
                f"{ratios[4]:.2f} to {ratios[-5]:.2f}", np.isinf(on).sum(), np.isinf(off).sum(),
            ]  # fmt: skip

    head = ["reactor", "limit's RMS", "learning / limit", "10% to 90%", "lost", "lost without"]
    table(f"Learning, {len(_SEEDS)} seeds", head, rows())

    def forecast(label: str) -> list[object]:
        found = np.array(results(partial(_learned_forecast, cases[label]), _SEEDS))
        return [label, *(f"{n:g}" for n in np.median(found[:, :2], axis=0)), found[:, 2].sum()]

    head = ["learned under", "forecast before", "after", f"true, of {len(_SEEDS)}"]
    table("The forecast", head, map(forecast, ("outages of 35", "gain 1.3, outages of 12")))


def _learned_forecast(changes: list[str], seed: int) -> tuple[int, int, bool]:
    """Return the forecast before and after a run, and whether the plant bears the latter."""
    first = load_scenario("batch_reactor", [*changes, _LEARN, "steps=3000", f"seed={seed}"])
    learned = unpack_learned(simulate(first, describe=False).learned, first.link)

    def frozen(*more: str) -> Scenario:
        soft = ["controller.terminal=soft", f"seed={seed}", "plant.x0=0"]
        document = load_scenario("batch_reactor", [*changes, *soft, *more]).document
        return Scenario(document, Path(), "learned", learned=learned)

    outage = frozen().mpc.forecast().outage_steps
    borne = is_stable(frozen(periodic(outage), f"steps={20 * (outage + 1) + 400}"))
    return first.mpc.forecast().outage_steps, outage, borne


def _peer(python: Path, noise: float, seed: int) -> float:
    script = Path(__file__).with_name("peer_tank.py")
    command, ours = [python, script, str(noise), str(seed)], str(script.parents[1] / "src")
    done = subprocess.run(
        command, capture_output=True, check=True, env=os.environ | {"PYTHONPATH": ours}
    )
    return float(json.loads(done.stdout.splitlines()[-1]))


def nonlinear(python: Path) -> None:
    """Print the miss on the two nonlinear plants, and the peer's on the stirred tank."""

    def rows() -> Iterator[list[object]]:
        quiet = periodic(0, noise=1e-4)
        for label, changes in (
            ("stirred tank", [quiet]),
            ("stirred tank, 10 of 20 lost", []),
            ("the same with `input_weight: 1`", ["controller.input_weight=1"]),
            ("the same with `offset_free` in the place of `learn`", _OFFSET_FREE),
            ("four tanks", _FOUR_TANKS),
            ("four tanks, `lag: 3`", [*_FOUR_TANKS, "controller.lag=3"]),
        ):  # fmt: skip
            yield [label, 20, spread(_over_seeds("stirred_tank", *changes, seeds=20))]
        for noise in (0, 1e-4):
            misses = results(partial(_peer, python, noise), _SEEDS[:4])
            yield [f"direct-data-driven-mpc, stirred tank, noise {noise:g}", 4, spread(misses)]

    table("Nonlinear plants", ["run", "seeds", "RMS miss"], rows())


def _steps(changes: list[str]) -> Iterator[tuple[float, ResilientController]]:
    """Yield each step's error, and the controller."""
    scenario = load_scenario("batch_reactor", changes)
    plant, controller = Simulator(scenario.plant_setup(), 1), ResilientController(scenario.mpc)
    channel = Channel(scenario.channel_setup(), lockstep=False)
    while not plant.finished:
        if sent := plant.advance():
            window = next((packet.values for _, packet in channel.carry_window(sent)), None)
            inputs = controller.step(sent.end, window)[1]
            yield float(np.linalg.norm(plant.y)), controller
            plant.actuator.offer(Packet(1, sent.end, scenario.channels.inputs, inputs))


def quiet() -> None:
    """Print 100,000 steps of learning with nothing to learn."""

    def rows() -> Iterator[list[object]]:
        errors, changes = np.empty(20_000), [periodic(0), _LEARN, "steps=100003", "seed=8200"]
        for step, (error, controller) in enumerate(_steps(changes)):
            errors[step % len(errors)] = error
            if not (step + 1) % len(errors):
                tracemalloc.start()  # from the first row on
                kept = tracemalloc.get_traced_memory()[0] / 1e3
                rms = np.sqrt(np.mean(errors[100:] ** 2))
                yield [f"{step + 1:,}", f"{rms:.3g}", f"{errors[100:].max():.2g}",
                       controller.changes, controller.updates, f"{kept:.0f}"]  # fmt: skip
        tracemalloc.stop()

    table(
        "Quiet steps",
        ["steps", "RMS", "peak", "changes", "updates", "kB kept since 20,000"],
        rows(),
    )
