"""`ddmpc collect`."""

import os
import shlex
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from ddmpc_bench.commands.telling import output_of, warn
from ddmpc_bench.progress import Progress
from ddmpc_bench.report.output import SCENARIO
from ddmpc_bench.report.results import write_scenario
from ddmpc_bench.ros.processes import (
    Processes,
    check_namespace,
    free_namespace,
    keep_apart,
    prepare_ros,
)
from ddmpc_bench.ros.security import require_security, secured
from ddmpc_bench.ros.topology import NodeSpec, plant_node
from ddmpc_bench.scenarios.loading import load_scenario
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.simulation.collecting import MOST_RETRIES, Collector, bounded_experiment
from ddmpc_bench.stages import stage
from ddmpc_link import topics
from ddmpc_link.errors import InputError
from ddmpc_link.process import StopRequest
from ddmpc_link.words import counted
from ddmpc_link.yaml_text import dump_yaml
from ddmpc_ros import Record
from ddmpc_ros.data.records import require_excitation
from plant_sim.excitation import Experiment
from plant_sim.experiment import run_experiment, start_state
from plant_sim.settings import Rig, SimulatedPlant

_GAPS = "Free the host of other work, and have the rig publish several times a period."


@stage("running the experiment")
def _in_process(
    scenario: Scenario, plant: SimulatedPlant, design: Experiment, stop: object
) -> list[Record]:
    records, missing, general = [], design.samples * design.records, scenario.general
    for u, y in run_experiment(
        design,
        plant,
        general.period,
        general.seed,
        limited=True,
        records=MOST_RETRIES * design.records,
        stop=stop,
    ):
        records.append(Record(u[:missing], y[:missing]))
        missing -= len(u)
        if missing <= 0:
            break
    return records


def _plant_spec(scenario: Scenario, scratch: Path, record: int, *, sim_time: bool) -> NodeSpec:
    """Describe a plant that runs until it is stopped."""
    document = scenario.resolved()
    document |= {"steps": "endless", "seed": scenario.general.seed + record}
    del document["attack"]
    plant = scenario.plant
    if isinstance(plant, SimulatedPlant):
        x0 = start_state(scenario.data, plant, scenario.general.seed, record).tolist()
        document["plant"] |= {
            "x0": x0,
            "disturbance": 0,
            "gain": 1,
            "kick": 0,
            "diverged_above": 1e60,
        }
    elif isinstance(plant, Rig) and plant.pilot:
        document["plant"]["pilot_role"] = "base"
    path = scratch / "plant.yaml"
    path.write_text(dump_yaml(document), encoding="utf-8")
    lockstep = isinstance(plant, SimulatedPlant)
    pace = {"lockstep": lockstep, "use_sim_time": sim_time and not lockstep}
    return NodeSpec(
        plant_node(scenario), {"scenario": str(path), "peers": topics.COLLECTOR, **pace}
    )


def _over_topics(
    scenario: Scenario, collector: Collector, options: Namespace, stack: ExitStack, stop: object
) -> bool:
    """Drive the plant until the collector has enough. Returns whether that went well."""
    from ddmpc_bench.ros.nodes.collector import CollectorRole
    from ddmpc_link.node.base import run_role

    nodes, scratch = (
        stack.enter_context(Processes(options.namespace, keystore=options.keystore)),
        stack.enter_context(TemporaryDirectory()),
    )
    collector.await_restart = isinstance(scenario.plant, SimulatedPlant) and not options.attach
    bar = stack.enter_context(Progress(collector.wanted, "sample"))
    plants = 0

    def supervise() -> None:
        nonlocal plants
        bar.show(collector.samples)
        if ended := nodes.ended():
            raise InputError(
                f"the node {ended[0]} ended (exit code {ended[1]}). The data so far is kept."
            )
        again = collector.await_restart and collector.resting and collector.started == plants
        if not options.attach and (not plants or again):
            nodes.stop()
            nodes.start(_plant_spec(scenario, Path(scratch), plants, sim_time=options.use_sim_time))
            plants += 1

    enclave, keys = secured(topics.COLLECTOR, options.keystore)
    os.environ.update(keys)
    arguments = [
        "ddmpc",
        "--ros-args",
        *enclave,
        "-r",
        f"__ns:={options.namespace}",
        "--disable-external-lib-logs",
    ]
    if not options.attach:  # then the plant is on its way, and its absence needs no warning
        arguments += ["-p", f"peers:={plant_node(scenario)}"]
    return run_role(lambda: CollectorRole(collector, supervise), stop, arguments) == 0


def _take_namespace(scenario: Scenario, options: Namespace, stack: ExitStack) -> str:
    """Prepare ROS, and return the namespace of the plant node: a free one, unless attaching."""
    simulated = isinstance(scenario.plant, SimulatedPlant) and not options.attach
    prepare_ros(confined=(confined := simulated and not options.network))
    wanted, warnings = keep_apart(options.namespace) if confined else (options.namespace, [])
    warn(warnings)
    if options.attach:
        namespace, nodes = check_namespace(wanted or "/"), []
    else:
        wanted = wanted or (None if simulated and not options.keystore else "/")
        namespace, nodes = stack.enter_context(free_namespace(wanted)), [plant_node(scenario)]
    require_security(options.keystore, [*nodes, topics.COLLECTOR], namespace)
    return namespace


def main(options: Namespace) -> int:
    """Run the scenario's experiment, and write its records with a scenario that uses them."""
    shortcuts = [
        f"data.{k}={v}" for k in ("signal", "samples", "records") if (v := getattr(options, k))
    ]
    scenario = load_scenario(options.scenario, [*options.overrides, *shortcuts])
    document, plant, design = scenario.resolved(), scenario.plant, bounded_experiment(scenario)
    if options.attach and isinstance(plant, Rig) and plant.pilot and plant.pilot_role != "base":
        raise InputError(
            "the running bridge must add the excitation to the pilot's commands. Start it with "
            "plant.pilot_role=base, and give that here too."
        )
    if options.attach and options.use_sim_time:
        raise InputError(
            "the running plant node sets the pace. Start that with use_sim_time:=true, and leave "
            "out --use-sim-time."
        )
    if isinstance(plant, Rig) and plant.pilot_role == "base":
        document["plant"]["pilot_role"] = "fallback"  # the scenario that is written is for a run
    output = output_of(options, SCENARIO, scenario.files(), "experiment")
    collector = Collector(scenario, design, Progress.say)
    if design.output_bound != scenario.data.output_bound:
        print(
            "The plant is unstable, so each record ends at "
            f"data.output_bound = {design.output_bound:g}."
        )
    stop, well = StopRequest(), True
    with ExitStack() as stack:
        if options.ros or options.attach or not isinstance(plant, SimulatedPlant):
            options.namespace = _take_namespace(scenario, options, stack)
            folder = output.folder
            well = _over_topics(scenario, collector, options, stack, stop)
            records = collector.records()
        else:
            folder = output.folder
            records = _in_process(scenario, plant, design, stop)
    if not records:
        output.finish(whole=False)
        print("Nothing was recorded.", file=sys.stderr)
        return 128 + stop.signal if stop else 1

    path = write_scenario(folder, document, records, scenario.link)
    samples = sum(len(u) for u, _ in records)
    print(f"Recorded {samples:,} samples in {counted(len(records), 'record')}.")
    if collector.gaps:
        warn([f"missing samples split the data {counted(collector.gaps, 'time')}. {_GAPS}"])
    try:
        with stage("checking the excitation"):
            require_excitation(records, scenario.controller.excitation_order, centred=False)
    except InputError as error:
        warn([str(error)])
        well = False
    folder = output.finish(whole=well and not stop)
    inputs, outputs = (shlex.quote(",".join(names)) for names in scenario.channels)
    numbers = "???" if len(records) < 1000 else "*"  # the user's own tables may lie beside them
    files = f"{shlex.quote(str(folder))}/data/record_{numbers}.csv"
    if loads := scenario.link.disturbances:
        outputs += f" --disturbances {shlex.quote(','.join(loads))}"
    print(f"check them: ddmpc check {files} --inputs {inputs} --outputs {outputs}")
    if well:
        again = [str(folder / path.name), *["--use-sim-time"] * options.use_sim_time]
        again += ["--keystore", str(options.keystore)] * bool(options.keystore)
        print(f"use them:   ddmpc run {shlex.join(again)}")
    return 128 + stop.signal if stop else int(not well)
