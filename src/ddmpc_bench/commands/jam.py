"""`ddmpc jam`."""

import json
from argparse import Namespace

from ddmpc_bench.ros.processes import check_namespace, prepare_ros
from ddmpc_bench.scenarios.jamming import load_jamming
from ddmpc_link.process import StopRequest


def main(options: Namespace) -> int:
    """Run the node `dos_jammer` in this process, until it is told to stop."""
    setup, notes = load_jamming(options.source, options.overrides)
    prepare_ros()
    print(f"attack: {setup.attack.pattern.kind}", *(f"  {note}." for note in notes), sep="\n")
    arguments = ["ddmpc", "--ros-args", "-r", f"__ns:={check_namespace(options.namespace)}"]
    parameters = {"topics": " ".join(options.topics), "to": " ".join(options.to)}
    for name, value in (parameters | {"use_sim_time": options.use_sim_time}).items():
        arguments += ["-p", f"{name}:={json.dumps(value)}"]
    stop = StopRequest()

    from ddmpc_link.node.base import run_role
    from dos_channel.jammer_node import JammerRole

    arguments.append("--disable-external-lib-logs")
    return run_role(lambda: JammerRole(lambda *_: setup), stop, arguments)
