"""What the launch files share. Only they import this, for it needs launch_ros."""

import atexit
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    EmitEvent,
    LogInfo,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.event_handlers import OnProcessExit
from launch.events import Shutdown
from launch.events.process import ShutdownProcess
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from ddmpc_bench.ros.nodes import require_ros
from ddmpc_bench.ros.processes import check_namespace, keep_apart
from ddmpc_bench.ros.security import require_security, secured
from ddmpc_link import checks, topics
from ddmpc_link.claim import claim
from ddmpc_link.errors import InputError, located
from ddmpc_link.middleware import this_host_only
from ddmpc_link.process import LAUNCHER, use_one_thread

__all__ = ["describe", "jam_actions", "loop_actions", "replay_actions"]

_ARGUMENTS = {
    "scenario": "A YAML file, or the name of a shipped scenario.",
    "overrides": "Changes to the scenario, such as 'steps=50; attack={kind: none}'.",
    "namespace": "The namespace of the nodes and their topics, within any that is pushed.",
    "lockstep": "Wait for packets, not for the clock (true or false).",
    "record": "Record a bag (true or false).",
    "out": "The folder for the bag and the resolved scenario; by default a new one in results/.",
    "channel": "Pass the windows through dos_channel; false if the network is really jammed.",
    "nodes": "The nodes to start on this host: all, or some of plant, channel, controller.",
    "use_sim_time": "Follow /clock (true or false).",
    "shutdown": "End the whole launch when these nodes end; false ends only them.",
    "network": "Let a simulated loop find other hosts, as the environment allows (true or false).",
    "keystore": "An SROS 2 keystore to enforce, with an enclave for each node.",
    "topics": "The topics to jam, of any type, with spaces or commas between them.",
    "to": "Where each is relayed to; by default its name with _jammed.",
    "bag": "The recording to replay.",
    "run": "Which run in the recording, from 1; 0 is the longest.",
}
_FLAGS = ("lockstep", "record", "channel", "use_sim_time", "shutdown", "network")
_PARTS = ("plant", "channel", "controller")


def describe(actions: Callable[[dict[str, Any]], list[Any]], **defaults: str | None) -> Any:
    """Return a launch description with these arguments, which `actions` turns into nodes."""
    use_one_thread()

    def expand(context: Any) -> list[Any]:
        require_ros()
        # Taken as typed: launch would read 1e-4 or y by rules of its own.
        values = {name: context.launch_configurations[name] for name in defaults}
        for name in set(_FLAGS) & set(values):
            with located(name):
                values[name] = checks.flag(values[name])
        values["pushed"] = context.launch_configurations.get("ros_namespace") or ""
        try:
            return actions(values)
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}. Check the path.") from None

    declared = [
        DeclareLaunchArgument(name, default_value=default, description=_ARGUMENTS[name])
        for name, default in defaults.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=expand)])


def _scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="ddmpc-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


class _Group:
    """Nodes that end together: with one that the loop cannot do without, or with the launch."""

    def __init__(
        self, namespace: str, *, shutdown: bool, confined: bool, keystore: Path | None = None
    ) -> None:
        self._namespace, self._shutdown, self._keystore = namespace, shutdown, keystore
        self._environment = {LAUNCHER: str(os.getpid()), **(this_host_only() if confined else {})}
        self._ended = False
        self.nodes: list[Any] = []

    def add(self, spec: Any, *, essential: bool = True, **options: Any) -> None:
        values = {k: ParameterValue(v, value_type=type(v)) for k, v in spec.parameters.items()}
        enclave, keys = secured(spec.name, self._keystore)
        node = Node(
            package="ddmpc_ros",
            executable=spec.executable,
            namespace=self._namespace,
            parameters=[values],
            remappings=list(spec.remappings),
            ros_arguments=enclave or None,
            additional_env=self._environment | keys,
            output="screen",
            on_exit=partial(self._on_exit, spec.name) if essential else None,
            **options,
        )
        self.nodes.append(node)

    def _on_exit(self, name: str, event: Any, context: Any) -> list[Any]:
        if context.is_shutdown or self._ended:
            return []
        self._ended = True
        if not self._shutdown:
            stop = ShutdownProcess(process_matcher=lambda action: action in self.nodes)
            return [EmitEvent(event=stop)]
        if event.returncode:  # the only way to give `ros2 launch` an exit code
            raise InputError(f"{name} ended with exit code {event.returncode}.")
        return [EmitEvent(event=Shutdown(reason=f"{name} has finished"))]


def _namespace(values: dict[str, Any]) -> str:
    """Return the absolute namespace: `namespace` within what `PushRosNamespace` has pushed."""
    own, pushed = check_namespace(values["namespace"]), check_namespace(values.get("pushed", ""))
    if values["namespace"].startswith("/"):
        return own
    # An included file inherits its parent's arguments, and so often the name that was pushed.
    return pushed if pushed.endswith(own) else check_namespace(pushed.rstrip("/") + own)


def _finish_after(recorder: Any, output: Any) -> Any:
    """Return the action that holds the output folder until the recorder has closed its bag."""

    def finish(event: Any, _context: Any) -> None:
        output.finish(whole=not event.returncode)

    return RegisterEventHandler(OnProcessExit(target_action=recorder, on_exit=finish))


def loop_actions(values: dict[str, Any], *, rig: bool) -> list[Any]:
    """Check the scenario and start the loop. With a rig, a dead controller or channel restarts."""
    from ddmpc_bench.report.output import BAG, SCENARIO, Output
    from ddmpc_bench.report.results import save_scenario
    from ddmpc_bench.ros.topology import awaited, loop_nodes, specify
    from ddmpc_bench.scenarios.document import split_overrides
    from ddmpc_bench.scenarios.loading import load_scenario
    from ddmpc_bench.scenarios.outlook import outlook

    scenario = load_scenario(values["scenario"], split_overrides(values["overrides"]))
    wiring = {"lockstep": values.get("lockstep", False), "channel": values.get("channel", True)}
    names = loop_nodes(scenario.check(), **wiring)
    plant, namespace = names[0], _namespace(values)
    if rig != (plant == topics.PLANT_BRIDGE):
        right = "closed_loop" if rig else "hil"
        raise InputError(f"this plant is of kind {scenario.plant.kind}. Use {right}.launch.py.")
    if not rig and not claim(namespace, topics.PLANT_BRIDGE):
        raise InputError(f"a rig is being driven in {namespace}. Choose another namespace.")
    whole = values.get("nodes", "all") == "all"
    if not whole:
        with located("nodes"):
            parts = checks.list_of(checks.choice(*_PARTS))(
                values["nodes"].replace(",", " ").split()
            )
        wanted = dict(zip(_PARTS, (plant, topics.CHANNEL, topics.CONTROLLER), strict=True))
        names = [name for name in names if name in [wanted[part] for part in parts]]

    confined, warnings = whole and not rig and not values.get("network"), list[str]()
    if confined:
        apart, warnings = keep_apart(None if namespace == "/" else namespace)
        namespace = apart or namespace
    keystore = Path(values["keystore"]) if values.get("keystore") else None
    records = bool(values["record"] or values["out"])
    reach = this_host_only() if confined else {}
    require_security(keystore, names + [topics.RECORDER] * records, namespace, reach)

    expected = outlook(scenario, channel=wiring["channel"])
    lines = [*expected.facts, *(f"warning: {text}" for text in [*expected.warnings, *warnings])]
    lines += awaited(scenario, namespace, channel=wiring["channel"])
    if records:
        out, reads = Path(values["out"]) if values["out"] else None, scenario.files()
        output = Output(out, SCENARIO + BAG, reads=reads, overwrite=False, label=scenario.name)
        name = save_scenario(output.folder, scenario).name
        folder = output.begin(BAG)
        path, bag = folder / name, folder / "bag"
        lines.append(f"recording; afterwards run: ddmpc analyze {(out or folder) / 'bag'}")
    else:
        path, bag = save_scenario(_scratch(), scenario), None
    shutdown = values.get("shutdown", True)
    group = _Group(namespace, shutdown=shutdown, confined=confined, keystore=keystore)
    for spec in specify(names, path, **wiring, bag=bag, guest=scenario.general.has_guest):
        spec.parameters["use_sim_time"] = values["use_sim_time"]
        restarts = rig and spec.name in (topics.CHANNEL, topics.CONTROLLER)
        survivable = restarts or (rig and spec.name == topics.RECORDER)
        group.add(spec, essential=not survivable, respawn=restarts, respawn_delay=1.0)
    finishing = [_finish_after(group.nodes[-1], output)] if records else []
    return [*(LogInfo(msg=line) for line in lines), *finishing, *group.nodes]


def replay_actions(values: dict[str, Any]) -> list[Any]:
    """Start a controller and the player in a namespace of their own, which nobody can choose."""
    from ddmpc_bench.bags.runs import read_run
    from ddmpc_bench.report.results import write_scenario
    from ddmpc_bench.ros.topology import NodeSpec, specify
    from ddmpc_bench.scenarios.document import split_overrides
    from ddmpc_bench.simulation.replay import rebuild

    bag, overrides = Path(values["bag"]).absolute(), split_overrides(values["overrides"])
    with located("run"):
        run = checks.integer(0)(values["run"])
    recording = read_run(bag, run)
    scenario, exact = rebuild(recording, overrides, str(bag))
    learned = recording.setups[topics.CONTROLLER_SETUP].get("learned")
    path = write_scenario(_scratch(), scenario.document, scenario.records, scenario.link, learned)
    (controller,) = specify([topics.CONTROLLER], path, lockstep=True, channel=True, bag=None)
    controller.parameters["scripted"] = True
    parameters = {
        "scripted": True,
        "bag": str(bag),
        "run": run,
        "lag": scenario.controller.lag,
        "exact": exact,
        "what_if": bool(overrides),
        "peers": topics.CONTROLLER,
    }
    namespace = f"/{topics.REPLAY_NAMESPACE}_{uuid.uuid4().hex[:12]}"
    group = _Group(namespace, shutdown=values.get("shutdown", True), confined=True)
    group.add(NodeSpec(topics.PLAYER, parameters))
    group.add(controller)
    return group.nodes


def jam_actions(values: dict[str, Any]) -> list[Any]:
    """Check the attack, and start the jammer. It finds the hosts that the environment allows."""
    from ddmpc_bench.ros.topology import NodeSpec
    from ddmpc_bench.scenarios.document import split_overrides
    from ddmpc_bench.scenarios.jamming import load_jamming

    notes = load_jamming(values["scenario"], split_overrides(values["overrides"]))[1]
    keys = ("topics", "to", "scenario", "overrides", "use_sim_time")
    group = _Group(_namespace(values), shutdown=values["shutdown"], confined=False)
    group.add(NodeSpec(topics.JAMMER, {key: values[key] for key in keys}))
    return [*(LogInfo(msg=f"{note}.") for note in notes), *group.nodes]
