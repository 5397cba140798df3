"""Plant and controller in two network namespaces, over a wire that is really slow, and is cut.

It needs root, iproute2, nftables, vde-switch and vde-wirefilter. The namespaces are joined to each
other alone.
"""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.report.summary import summarise
from ddmpc_link import topics
from slow_link import limit
from tables import table

_DELAY, _JITTER = 120, 20  # milliseconds, each way
_STEPS, _CUT_AT = 600, 400
_TOOLS = ("ip", "nft", "vde_switch", "wirefilter")
_OVERRIDES = f"steps={_STEPS}; attack={{kind: none}}"


def _shell(command: str) -> None:
    subprocess.run(command.split(), check=True, capture_output=True)


@contextmanager
def _started(host: str, *command: str) -> Iterator[subprocess.Popen[bytes]]:
    # Without the second setting, the two would talk through shared memory.
    reach = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(
        ["ip", "netns", "exec", host, *command], env=os.environ | reach, **pipes
    )
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def _run(folder: Path, seed: int) -> None:
    near, far = hosts = [f"ddmpc{os.getpid()}{side}" for side in "ab"]
    with ExitStack() as stack:
        for number, host in enumerate(hosts, 1):
            _shell(f"ip netns add {host}")
            stack.callback(_shell, f"ip netns delete {host}")
            for setting in (
                "tuntap add wire mode tap", f"addr add 10.200.0.{number}/24 dev wire",
                "link set wire up", "link set lo up", "route add default dev wire",
            ):  # fmt: skip
                _shell(f"ip -n {host} {setting}")
        hub = folder / "hub"
        stack.enter_context(_started(near, "vde_switch", "--hub", "--tap", "wire", "-s", str(hub)))
        while not (hub / "ctl").exists():
            time.sleep(0.1)
        wire = ("-v", f"{hub}:tap://wire", "-d", f"{_DELAY}+{_JITTER}")
        stack.enter_context(_started(far, "wirefilter", *wire))

        def node(host: str, name: str, *arguments: str) -> subprocess.Popen[bytes]:
            peers = f"peers:={topics.PLANT_SIM} {topics.CONTROLLER} {topics.RECORDER}"
            command = (sys.executable, "-m", "ddmpc_bench.ros.nodes", name, "--ros-args")
            return stack.enter_context(_started(host, *command, "-p", peers, *arguments))

        scenario = ("-p", f"overrides:='{_OVERRIDES}; seed={seed}'")
        recorder = node(far, topics.RECORDER, "-p", f"bag:={folder}/bag", "-p", "progress:=true")
        node(far, topics.CONTROLLER, *scenario, "-r", f"{topics.RECEIVED}:={topics.MEASURED}")
        plant = node(near, topics.PLANT_SIM, *scenario)
        while int(recorder.stdout.readline()) < _CUT_AT and plant.poll() is None:
            pass
        nft = f"ip netns exec {far} nft"
        _shell(f"{nft} add table inet cut")
        for hook in ("input", "output"):
            _shell(f"{nft} add chain inet cut {hook} {{ type filter hook {hook} priority 0 ; }}")
        for hook, side in (("input", "iif"), ("output", "oif")):
            _shell(f"{nft} add rule inet cut {hook} {side} wire drop")
        time.sleep(1)
        _shell(f"{nft} delete table inet cut")
        plant.wait()
        time.sleep(1)


def network() -> None:
    """Print how the loop fares before the cut, through it, and after it."""
    if os.geteuid() or not all(map(shutil.which, _TOOLS)):
        print(f"\nThe part `network` is left out: it needs root, and {', '.join(_TOOLS)}.")
        return

    def row(seed: int) -> list[object]:
        with TemporaryDirectory() as scratch:
            _run(Path(scratch), seed)
            run = read_run(Path(scratch, "bag"))
        summary, errors = summarise(run), run.errors
        before, after = (np.sqrt(np.mean(e**2)) for e in (errors[100:_CUT_AT], errors[-100:]))
        return [
            seed, summary["verdict"], f"{100 * np.nanmedian(run.controller('round_trip')):.0f} ms",
            f"{summary['window_age']['median']:g}", summary["attack"]["longest_outage"],
            f"{before:.3g}", f"{errors[_CUT_AT:].max():.2g}", f"{after:.3g}",
        ]  # fmt: skip

    head = ["seed", "verdict", "round trip found", "window age", "longest outage"]
    head += ["RMS before", "peak in the cut", "RMS after"]
    title = f"A real slow network (the limit's RMS at 2 steps: {limit(2):.3g})"
    table(title, head, map(row, (7000, 7001)))
