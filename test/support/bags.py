"""Writes the stored recording again, as other recorders and accidents would leave it."""

from pathlib import Path

from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from ddmpc_link.encoding import Decoder, encode
from support import FIXTURES

STORED = FIXTURES / "version_1"
STORE = get_typestore(Stores.ROS2_JAZZY)


def messages(bag=STORED / "bag"):
    """Return (topic, type, time, bytes) of each message, as rosbags reads them."""
    with AnyReader([Path(bag)]) as reader:
        return [(c.topic, c.msgtype, time, bytes(data)) for c, time, data in reader.messages()]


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
