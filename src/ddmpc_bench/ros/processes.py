"""Starts nodes as child processes, and ends them in a safe order."""

import json
import os
import re
import signal
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from ddmpc_bench.ros.nodes import require_ros
from ddmpc_bench.ros.security import secured
from ddmpc_link import topics
from ddmpc_link.claim import claim
from ddmpc_link.errors import InputError
from ddmpc_link.middleware import THIS_HOST_ONLY, is_humble, middleware, this_host_only
from ddmpc_link.process import end_with_parent

if TYPE_CHECKING:  # a launch file imports this before NumPy may be loaded
    from ddmpc_bench.ros.topology import NodeSpec

__all__ = [
    "THIS_HOST_ONLY",
    "Processes",
    "check_namespace",
    "free_namespace",
    "keep_apart",
    "prepare_ros",
]

_PATIENCE = 8.0  # seconds for a node to end by itself
_HOLDERS = ("run", topics.PLANT_SIM, topics.PLANT_BRIDGE, topics.CHANNEL, topics.CONTROLLER)


def prepare_ros(*, confined: bool = False) -> None:
    """Keep discovery on this host: always if `confined`, else unless the environment objects."""
    require_ros()
    domain = os.environ.get("ROS_DOMAIN_ID", "").strip() or "0"
    if not domain.isdigit() or int(domain) > 232:
        raise InputError(f"ROS_DOMAIN_ID is '{domain}'. Set it to a number from 0 to 232.")
    os.environ.setdefault("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    if is_humble() and os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST":
        os.environ.setdefault("ROS_LOCALHOST_ONLY", "1")
    for name, value in this_host_only().items() if confined else ():
        if value:
            os.environ[name] = value
        else:
            os.environ.pop(name, None)


def keep_apart(namespace: str | None) -> tuple[str | None, list[str]]:
    """Return the namespace for a simulated loop, and a warning if it may find other hosts."""
    if middleware().startswith(("rmw_fastrtps", "rmw_cyclonedds")):
        return namespace, []
    cause = f"{middleware()} cannot be kept to this host, so only its namespace"
    namespace = namespace or f"/simulated_{uuid.uuid4().hex[:12]}"
    return namespace, [f"{cause}, {namespace}, keeps this loop apart from any rig."]


def check_namespace(namespace: str) -> str:
    """Return the namespace with one leading slash."""
    if not re.fullmatch(r"(/[A-Za-z_]\w*)*/?", f"/{namespace.lstrip('/')}", re.ASCII):
        raise InputError(
            f"'{namespace}' is no ROS namespace. Use letters, digits and _, starting with a letter."
        )
    return f"/{namespace.strip('/')}"


@contextmanager
def free_namespace(wanted: str | None) -> Iterator[str]:
    """Hold the wanted namespace, or else the first that no loop on this host is using."""
    numbered = ("/" if number == 1 else f"/run_{number}" for number in count(1))
    for namespace in numbered if wanted is None else [check_namespace(wanted)]:
        marks = [claim(namespace, holder) for holder in _HOLDERS]
        for mark in filter(None, marks[1:] if all(marks) else marks):
            mark.close()
        if marks[0] and all(marks):
            with marks[0]:
                yield namespace
            return
    raise InputError(f"a loop is already running in the namespace {namespace}. End it first.")


class Processes:
    """Child nodes. Leaving the `with` block ends them, in the order in which they were started."""

    def __init__(
        self, namespace: str, *, log_level: str = "warn", keystore: Path | None = None
    ) -> None:
        self._namespace, self._log_level, self._keystore = namespace, log_level, keystore
        self.children: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, spec: "NodeSpec") -> None:
        """Start one node. It gets SIGTERM if this process dies."""
        enclave, keys = secured(spec.name, self._keystore)
        arguments = ["--ros-args", *enclave, "-r", f"__ns:={self._namespace}"]
        arguments += ["--log-level", self._log_level, "--disable-external-lib-logs"]
        for name, value in spec.parameters.items():
            arguments += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
        for name, other in spec.remappings:
            arguments += ["-r", f"{name}:={other}"]
        self.children[spec.name] = subprocess.Popen(  # noqa: S603
            [sys.executable, "-m", "ddmpc_bench.ros.nodes", spec.executable, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if spec.parameters.get("progress") else None,
            env={"RCUTILS_CONSOLE_OUTPUT_FORMAT": "{severity} {name}: {message}", **os.environ}
            | keys,
            start_new_session=True,  # Ctrl-C comes here first, so that the plant is ended first
            preexec_fn=end_with_parent,  # noqa: PLW1509
        )

    def ended(self) -> tuple[str, int] | None:
        """Return the name and exit code of a node that has ended, if any has."""
        codes = ((name, child.poll()) for name, child in self.children.items())
        return next(((name, code) for name, code in codes if code is not None), None)

    def stop(self) -> None:
        """End all nodes."""
        for child in self.children.values():
            child.terminate()
            child.send_signal(signal.SIGCONT)
            try:
                child.communicate(timeout=_PATIENCE)
            except subprocess.TimeoutExpired:
                child.kill()
                child.communicate()
        self.children.clear()

    def __enter__(self) -> "Processes":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
