"""Runs the reactor's nodes in real time, at any rate."""

import time
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import urlopen

from ddmpc_bench import load_scenario
from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.report.results import save_scenario
from ddmpc_bench.ros.processes import Processes, free_namespace
from ddmpc_bench.ros.topology import loop_nodes, specify
from ddmpc_bench.ros.watching import watching
from ddmpc_bench.runs.recording import Recording
from plant_sim.dynamics import LinearDynamics


def run_live(
    rate: float,
    steps: int,
    *overrides: str,
    watch: Callable[[Processes], None] = lambda _: time.sleep(0.5),
    page: bool = False,
) -> Recording:
    """Run what `ddmpc run` starts, calling `watch` all the while. A step is alike at any rate.

    With `page`, the live page is served too, and asked for its data as often as a browser asks.
    """
    plant = LinearDynamics(load_scenario().plant, 0.1)
    changes = ["plant.time=discrete", f"plant.A={plant.a.tolist()}", f"plant.B={plant.b.tolist()}"]
    changes += [f"period={1 / rate}", f"steps={steps}", *overrides]
    scenario, wiring = load_scenario("batch_reactor", changes), {"lockstep": False, "channel": True}
    with TemporaryDirectory() as scratch, free_namespace(None) as namespace:
        path, bag = save_scenario(Path(scratch), scenario), Path(scratch, "bag")
        with ExitStack() as served, Processes(namespace, log_level="fatal") as nodes:
            if page:
                with redirect_stdout(StringIO()) as printed:
                    served.enter_context(watching(namespace, "127.0.0.1", None))
                urlopen(address := printed.getvalue().split()[-1] + "data").read()
            for spec in specify(loop_nodes(scenario, **wiring), path, **wiring, bag=bag):
                nodes.start(spec)
            while not nodes.ended():
                watch(nodes)
                if page:
                    urlopen(address).read()
        return read_run(bag)
