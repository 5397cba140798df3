"""Which nodes make a loop. `ddmpc run` and the launch files both start what this describes."""

from pathlib import Path
from typing import NamedTuple

from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.scenarios.sections import EXTERNAL
from ddmpc_link import topics
from ddmpc_link.errors import InputError
from plant_sim.settings import Rig

__all__ = ["NodeSpec", "awaited", "loop_nodes", "plant_node", "specify"]


class NodeSpec(NamedTuple):
    """A node: its name, its parameters, its remappings, and any executable of another name."""

    name: str
    parameters: dict[str, str | int]
    remappings: tuple[tuple[str, str], ...] = ()
    program: str = ""

    @property
    def executable(self) -> str:
        """What is started."""
        return self.program or self.name


def plant_node(scenario: Scenario) -> str:
    """Return the name of the node at the plant's end."""
    return topics.PLANT_BRIDGE if isinstance(scenario.plant, Rig) else topics.PLANT_SIM


def loop_nodes(scenario: Scenario, *, lockstep: bool, channel: bool) -> list[str]:
    """Return the nodes of a whole loop, the plant's first, refusing what cannot run as nodes."""
    if (baseline := scenario.general.baseline) != "none" and not scenario.general.has_guest:
        raise InputError(
            "the model-based baselines run in process only. Use `ddmpc simulate`, a class of your "
            "own, or baseline: none."
        )
    if lockstep and isinstance(scenario.plant, Rig):
        raise InputError("a rig does not wait for commands. Leave lockstep off.")
    if not channel and scenario.attack.network.command:
        raise InputError("attack.command needs the channel. Remove it, or keep the channel.")
    return [
        plant_node(scenario),
        *[topics.CHANNEL] * channel,
        *[topics.CONTROLLER] * (baseline != EXTERNAL),
    ]


def awaited(scenario: Scenario, namespace: str, *, channel: bool) -> list[str]:
    """Return the line that tells the user to start a controller, if that is up to them."""
    space, windows = namespace.rstrip("/"), topics.RECEIVED if channel else topics.MEASURED
    line = (
        f"waiting for your node: it reads {space}/{windows}, and publishes {space}/{topics.COMMAND}"
    )
    return [line] * (scenario.general.baseline == EXTERNAL)


def specify(
    names: list[str],
    path: Path,
    *,
    lockstep: bool,
    channel: bool,
    bag: Path | None,
    sim_time: bool = False,
    guest: bool = False,
) -> list[NodeSpec]:
    """Describe these nodes on the scenario at `path`, and a recorder if there is to be a bag.

    With `guest`, the controller's node runs the scenario's `baseline`.
    """
    peers = " ".join([*names, *[topics.RECORDER] * bool(bag)])
    shared: dict[str, str | int] = {"scenario": str(path.absolute()), "lockstep": lockstep}
    clock = {"use_sim_time": True} if sim_time else {}
    direct = () if channel else ((topics.RECEIVED, topics.MEASURED),)
    own = {topics.CONTROLLER: (direct, topics.BASELINE * guest)}
    specs = [
        NodeSpec(name, shared | clock | {"peers": peers}, *own.get(name, ())) for name in names
    ]
    if bag:
        where: dict[str, str | int] = {"bag": str(bag.absolute()), "peers": peers}
        specs.append(NodeSpec(topics.RECORDER, where | clock))
    return specs
