"""A stored and a fresh recording, and copies as other recorders and accidents would leave them."""

import os
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.runs.recording import Recording
from ddmpc_link.encoding import Decoder, encode
from ddmpc_link.process import end_with_parent
from support import FIXTURES
from support.ros import DDMPC

STORED = FIXTURES / "version_1"
STORE = get_typestore(Stores.ROS2_JAZZY)


def messages(bag=STORED / "bag"):
    """Return (topic, type, time, bytes) of each message, as rosbags reads them."""
    with AnyReader([Path(bag)]) as reader:
        return [(c.topic, c.msgtype, time, bytes(data)) for c, time, data in reader.messages()]


class Source(NamedTuple):
    """The output folder of a run, with its bag as rosbags and as we read it."""

    folder: Path
    bag: Path
    entries: list
    run: Recording


@cache
def _load(folder):
    if not folder.exists():
        command = [*DDMPC, "run", STORED, "--lockstep", "--out", folder]
        logs = {"ROS_LOG_DIR": str(folder.with_name("fresh_ros_log"))}
        subprocess.run(
            command, env=os.environ | logs, preexec_fn=end_with_parent, timeout=120, check=True
        )
    return Source(folder, folder / "bag", messages(folder / "bag"), read_run(folder / "bag"))


@pytest.fixture(name="source", params=["version_1", "fresh"])
def each_source(request, tmp_path_factory, own_folder_and_domain):
    """The stored run, and the same scenario as today's nodes record it.

    The first test of a process to need the latter records it, in the domain that it has claimed.
    """
    fresh = request.param == "fresh"
    return _load(tmp_path_factory.getbasetemp() / "fresh" if fresh else STORED)


def write_bag(path, entries, storage="MCAP", compression="NONE"):
    writer, connections = Writer(path, version=8, storage_plugin=StoragePlugin[storage]), {}
    if compression != "NONE":
        writer.set_compression(CompressionMode[compression], CompressionFormat.ZSTD)
    with writer:
        for topic, kind, time, data in entries:
            if topic not in connections:
                known = {"typestore": STORE}
                unknown = {"msgdef": "int8 x", "rihs01": "RIHS01_" + "0" * 64}
                options = known if kind in STORE.types else unknown
                connections[topic] = writer.add_connection(topic, kind, **options)
            writer.write(connections[topic], time, data)
    return Path(path)


def changed(entries, change):
    """Pass each packet through `change(topic, packet)`; None drops it."""
    for topic, kind, time, data in entries:
        if not kind.endswith("JointTrajectory"):
            yield topic, kind, time, data
        elif packet := change(topic, Decoder()(data).packet(0.1)):
            yield topic, kind, time, encode(packet, 0.1)
