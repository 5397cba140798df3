"""Runs the reactor's nodes in real time, at any rate."""

import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from ddmpc_bench import load_scenario
from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.report.results import save_scenario
from ddmpc_bench.ros.processes import Processes, free_namespace
from ddmpc_bench.ros.topology import loop_nodes, specify
from ddmpc_bench.runs.recording import Recording
from plant_sim.dynamics import LinearDynamics


def run_live(
    rate: float,
    steps: int,
    *overrides: str,
    watch: Callable[[Processes], None] = lambda _: time.sleep(0.5),
) -> Recording:
    """Run what `ddmpc run` starts, calling `watch` all the while. A step is alike at any rate."""
    plant = LinearDynamics(load_scenario().plant, 0.1)
    changes = ["plant.time=discrete", f"plant.A={plant.a.tolist()}", f"plant.B={plant.b.tolist()}"]
    changes += [f"period={1 / rate}", f"steps={steps}", *overrides]
    scenario, wiring = load_scenario("batch_reactor", changes), {"lockstep": False, "channel": True}
    with TemporaryDirectory() as scratch, free_namespace(None) as namespace:
        path, bag = save_scenario(Path(scratch), scenario), Path(scratch, "bag")
        with Processes(namespace, log_level="fatal") as nodes:
            for spec in specify(loop_nodes(scenario, **wiring), path, **wiring, bag=bag):
                nodes.start(spec)
            while not nodes.ended():
                watch(nodes)
        return read_run(bag)
