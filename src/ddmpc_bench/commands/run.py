"""`ddmpc run`."""

import os
import select
import sys
import time
from argparse import Namespace
from contextlib import ExitStack
from importlib import import_module
from threading import Thread

from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.commands.telling import (
    exit_code,
    output_of,
    tell_outlook,
    tell_result,
    warn,
    with_command,
)
from ddmpc_bench.progress import Progress
from ddmpc_bench.report.output import BAG, REPORT, SCENARIO
from ddmpc_bench.report.results import save_scenario, write_results
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.ros.processes import Processes, free_namespace, keep_apart, prepare_ros
from ddmpc_bench.ros.security import require_security
from ddmpc_bench.ros.topology import awaited, loop_nodes, specify
from ddmpc_bench.ros.watching import watching
from ddmpc_bench.scenarios.loading import load_scenario
from ddmpc_bench.scenarios.outlook import outlook
from ddmpc_link import topics
from ddmpc_link.errors import InputError
from ddmpc_link.process import StopRequest

_START_PATIENCE = 60.0  # seconds, besides the time that the controller takes to build


def _follow(nodes: Processes, steps: int | None, stop: StopRequest, patience: float) -> str | None:
    """Show progress until the run is over. Returns what went wrong, if anything did."""
    pipe, plant = nodes.children[topics.RECORDER].stdout, next(iter(nodes.children))
    give_up = time.monotonic() + patience
    with Progress(steps, "step") as bar:
        while not stop and not (ended := nodes.ended()):
            if pipe and select.select([pipe], [], [], 0.05)[0]:
                for line in os.read(pipe.fileno(), 4096).split()[-1:]:
                    bar.show(int(line) if line.isdigit() else bar.done)
            if not bar.done and time.monotonic() > give_up:
                return "the nodes did not connect. Check that DDS works on this host."
        if stop or not ended:
            return None
        name, code = ended
        if name == plant and code in (0, 1):
            return None
    cause = f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
    return f"the node {name} {cause}, so the run was stopped."


def main(options: Namespace) -> int:
    """Start the nodes, wait for the run's end, and report on the bag."""
    scenario = load_scenario(options.scenario, options.overrides)
    wiring = {"lockstep": options.lockstep, "channel": not options.no_channel}
    names = loop_nodes(scenario.check(), **wiring)
    is_rig = names[0] == topics.PLANT_BRIDGE
    if options.lockstep and options.use_sim_time:
        raise InputError(
            "in lockstep no clock is followed. Leave out --lockstep or --use-sim-time."
        )
    if options.watch and options.keystore:
        raise InputError(
            "the page has no keys, so it would show to anyone what --keystore protects. Leave out "
            "--watch or --keystore."
        )
    prepare_ros(confined=(confined := not is_rig and not options.network))
    wanted, warnings = keep_apart(options.namespace) if confined else (options.namespace, [])
    output = output_of(options, REPORT + SCENARIO + BAG, scenario.files(), scenario.name)
    started = time.monotonic()
    expected = outlook(scenario, channel=wiring["channel"])
    patience = _START_PATIENCE + 5 * (time.monotonic() - started)
    # A rig is in one place, and keys are for one namespace, so there a second run is refused.
    place = wanted or ("/" if is_rig or options.keystore else None)
    with free_namespace(place) as namespace, ExitStack() as page:
        require_security(options.keystore, [*names, topics.RECORDER], namespace)
        if options.watch:
            page.enter_context(watching(namespace, options.host, options.port))
        name = save_scenario(output.folder, scenario).name
        folder = output.begin(BAG)
        tell_outlook(expected)
        warn(warnings)
        path = folder / name
        specs = specify(
            names,
            path,
            **wiring,
            bag=folder / "bag",
            sim_time=options.use_sim_time,
            guest=scenario.general.has_guest,
        )
        specs[-1].parameters["progress"] = True
        theirs = awaited(scenario, namespace, channel=wiring["channel"])
        print(f"running {', '.join(names)} in the namespace {namespace}", *theirs, sep="\n")
        stop = StopRequest()
        with Processes(namespace, keystore=options.keystore) as nodes:
            for spec in specs:
                nodes.start(spec)
            waits = is_rig or options.use_sim_time or theirs  # for what the user starts
            problem = _follow(nodes, scenario.steps, stop, float("inf") if waits else patience)
            # Matplotlib loads while the nodes end. Any earlier, it would take their processor.
            loading = Thread(target=import_module, args=["ddmpc_bench.report.page"])
            loading.start()
    loading.join()
    if problem:
        print(f"error: {problem}", file=sys.stderr)
    try:
        recording = read_run(folder / "bag")
    except InputError:
        folder = output.finish(whole=False)
        print(f"The run ended before its first step. The scenario is in {folder}.", file=sys.stderr)
        return 128 + stop.signal if stop else 1
    recording.notes += [problem.capitalize()] if problem else []
    recording.warnings[:0] = expected.warnings + warnings
    summary = summarise(recording)
    if not is_rig:
        summary = with_command(summary, "simulate", options.scenario, overrides=options.overrides)
    report = write_results(output.folder, recording, summary, figures=options.figures)
    whole = not problem and summary["verdict"] != "incomplete"
    tell_result(summary, output.finish(whole=whole) / report.name)
    return 1 if problem else exit_code(summary, stop if scenario.steps else None)
