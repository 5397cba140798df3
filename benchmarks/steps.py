"""A whole step of the controller beside one solve of TinyMPC, which knows the plant and its state.

Both take turns at every step of one closed loop, so that they meet the same machine.
"""

import ctypes
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench import load_scenario
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.simulation.baseline_models import Model
from ddmpc_link.packet import Packet
from ddmpc_ros import ResilientController
from dos_channel.channel import Channel
from plant_sim.dynamics import LinearDynamics
from plant_sim.simulator import Simulator
from solves import median_times
from tables import duration, judged, table

_STEPS, _SEEDS = 10_000, range(9100, 9103)
_LOST = 0.1  # from where limits this tight do not bring the plant back
_HALF_LOST = "attack={kind: bernoulli, probability: 0.5, network_noise: 1e-3}"
_BOX = ("controller.u_min=-0.02", "controller.u_max=0.02", "plant.x0=0")
_CHOSEN = ("choose=true", "controller={}", "plant.x0=0")
_POLYTOPE = (
    "controller.input_set={kind: polytope, normals: [[1, 1], [1, -1], [-1, 1], [-1, -1]], "
    "offsets: 0.03}"
)


@contextmanager
def _silenced() -> Iterator[None]:
    """TinyMPC prints a line on every solve, from C++."""
    sys.stdout.flush()
    kept, nowhere = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
        os.close(nowhere)


def _tiny(scenario: Scenario, plant: LinearDynamics) -> Any:
    """Return TinyMPC with our horizon, weights and box. It takes only a diagonal state weight."""
    settings, solver = scenario.controller, import_module("tinympc").TinyMPC()
    weights = np.diag(np.diag(plant.c.T * settings.output_weight @ plant.c))
    box = {k: np.full(2, v) for k in ("u_min", "u_max") if (v := getattr(settings, k)) is not None}
    solver.setup(
        plant.a, plant.b, weights, np.eye(2) * settings.input_weight, settings.horizon + 1, **box
    )
    return solver


def _loop(changes: list[str], delay: int, *, prepared: bool) -> np.ndarray:
    """Return for each step our time, TinyMPC's, whether a window came, and if a limit was met."""
    scenario = load_scenario("batch_reactor", [_HALF_LOST, f"steps={_STEPS}", *changes])
    plant, controller = Simulator(scenario.plant_setup(), 1), ResilientController(scenario.mpc)
    channel, limits = Channel(scenario.channel_setup(), lockstep=False), scenario.mpc.limits
    tiny = _tiny(scenario, LinearDynamics(scenario.plant, scenario.general.period))
    # TinyMPC follows states, so it is given the steady state of each value of the reference.
    true = LinearDynamics(scenario.plant, scenario.general.period)
    model, reference = Model(true.a, true.b, true.c, true.d), scenario.controller.reference or ()
    states = model.steady_state(np.reshape(reference, (-1, 2)).T, np.eye(2))[0].T
    rows, clock = [], time.perf_counter
    while not plant.finished:
        if sent := plant.advance():
            window = next((packet.values for _, packet in channel.carry_window(sent)), None)
            news, step = [] if window is None else [(sent.end, window)], sent.end + delay
            state = plant._model._x  # the true one
            wanted = states[step : step + scenario.controller.horizon + 1].T
            took = {}
            for ours in (True, False)[
                :: 1 - 2 * (step % 2)
            ]:  # whoever goes first finds cold caches
                started = clock()
                if not ours:
                    if len(states):
                        tiny.set_x_ref(wanted)
                    tiny.set_x0(state)
                    tiny.solve()
                elif delay:
                    inputs = controller.decide(step, news)[1]
                else:
                    inputs = controller.step(step, window)[1]
                took[ours] = clock() - started
            plan = controller.policy.plan
            active = limits.any and not all(limits.admits(1.000001 * u) for u in inputs)
            if limits.has_outputs and plan:
                active = (plan.outputs + controller.backoff > limits.y_max - 1e-3).any()
            rows.append([took[True], took[False], window is not None, active])
            plant.actuator.offer(Packet(1, step, scenario.channels.inputs, inputs))
            if prepared:
                controller.prepare(delay)
        if limits.any and np.abs(plant.y).max() > _LOST:
            break
    return np.array(rows)


def _box_and_polytope() -> list[str]:
    """Return the time of a solve with the same limits, written both ways."""
    faces = "normals: [[1, 0], [0, 1], [-1, 0], [0, -1]], offsets: 0.02"
    ways = _BOX, [f"controller.input_set={{kind: polytope, {faces}}}"]
    u, y = np.zeros((2, 2)), np.full((2, 2), 0.02)
    solves = [partial(load_scenario("batch_reactor", way).mpc.solve, u, y) for way in ways]
    plans = [solve().inputs for solve in solves]
    if np.abs(plans[0]).max() < 0.02 or not np.allclose(*plans, atol=1e-9):
        raise SystemExit("the two plans differ, or no limit is active")
    box, polytope = median_times(*solves)
    return [duration(box), duration(polytope), judged(polytope / box, at_most=2)]


def steps(python: Path) -> None:
    """Print the median and the 99th percentile of both."""
    sys.path.append(str(next(python.parents[1].glob("lib/*/site-packages"))))

    def row(
        name: str, *changes: str, delay: int = 0, prepared: bool = False, most: float = np.inf
    ) -> list[object]:
        with _silenced():
            runs = [_loop([*changes, f"seed={seed}"], delay, prepared=prepared) for seed in _SEEDS]
        ours, theirs, came, active = np.vstack(runs).T
        came = came > 0
        if active.any():
            name += f", active in {active[came].mean():.0%} of plans"
        cells = []
        for share, target in ((0.5, most), (0.99, np.inf)):
            mine, tiny = np.quantile(ours[came], share), np.quantile(theirs[came], share)
            ratio = judged(mine / tiny, at_most=target)
            cells += [duration(mine), duration(tiny), ratio]
        every = (np.quantile(ours, share) / np.quantile(theirs, share) for share in (0.5, 0.99))
        return [name, *cells, *map(judged, every)]

    def rows() -> Iterator[list[object]]:
        yield row("the paper's settings", most=3)
        yield row("the same, with `prepare` between steps", prepared=True)
        yield row("the settings that the product chooses", *_CHOSEN, most=3)
        yield row("the same, with an output limit", *_CHOSEN, "controller.y_max=0.015", most=6)
        yield row("a box", *_BOX)
        yield row("a polytope", _POLYTOPE, "plant.x0=0")
        sine = 0.02 * np.sin(np.arange(_STEPS + 20)[:, None] / [15, 20])
        path = f"controller.reference={sine.round(6).tolist()}", "plant.x0=0"
        yield row("a reference", *path)
        yield row("a reference and a box", *path, "controller.u_min=-0.04", "controller.u_max=0.04")
        yield row("a reference and an output limit", *path, "controller.y_max=0.015")
        yield row("a delay of 2 steps", delay=2)
        yield row("learning, with `prepare`", "controller.learn=true", prepared=True)
        yield row("learning within `step`", "controller.learn=true")

    head = ["steps with a window", "median", "TinyMPC", "ratio", "p99", "TinyMPC", "ratio"]
    head += ["all steps: median", "p99"]
    table("A whole step, half the packets lost", head, rows())
    table("One solve with limits active", ["box", "as a polytope", "ratio"], [_box_and_polytope()])
