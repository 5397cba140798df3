"""Writes a rosbag2 bag (MCAP) that stays readable if the process is killed."""

from pathlib import Path
from typing import Any

from rosbags import interfaces as qos
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from ddmpc_link.errors import InputError
from ddmpc_link.status import FORMAT_VERSION

__all__ = ["BagWriter"]

_FOREVER = qos.QosTime(9223372036, 854775807)


class BagWriter:
    """Streams serialised messages to a new bag folder."""

    def __init__(self, path: Path) -> None:
        if path.exists():
            raise InputError(f"{path} exists, and a bag is never overwritten. Choose another.")
        self._types = get_typestore(Stores.ROS2_JAZZY)
        self._writer = Writer(path, version=8, storage_plugin=StoragePlugin.MCAP)
        self._writer.set_compression(CompressionMode.STORAGE, CompressionFormat.ZSTD)
        self._writer.set_custom_data("ddmpc_format", str(FORMAT_VERSION))
        self._writer.open()
        self._storage: Any = self._writer.storage
        self._connections: dict[str, Any] = {}

    def add_topic(
        self, topic: str, kind: str, *, reliable: bool = True, latched: bool = False
    ) -> None:
        """Declare a topic with its message type and the QoS that its publishers offer."""
        offered = qos.Qos(
            history=qos.QosHistory.KEEP_LAST,
            depth=10,
            reliability=qos.QosReliability.RELIABLE if reliable else qos.QosReliability.BEST_EFFORT,
            durability=qos.QosDurability.TRANSIENT_LOCAL if latched else qos.QosDurability.VOLATILE,
            deadline=_FOREVER,
            lifespan=_FOREVER,
            liveliness=qos.QosLiveliness.AUTOMATIC,
            liveliness_lease_duration=_FOREVER,
            avoid_ros_namespace_conventions=False,
        )
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=self._types, offered_qos_profiles=[offered]
            )

    def write(self, topic: str, time: int, data: bytes) -> None:
        """Add one message, received at `time` nanoseconds."""
        self._writer.write(self._connections[topic], time, data)

    def flush(self) -> None:
        """Hand everything so far to the operating system. rosbags has no public call for it."""
        if self._storage.chunk.msgs:
            self._storage.close_chunk()
        self._storage.bio.flush()

    def close(self) -> None:
        """Write the index and metadata.yaml."""
        self._writer.close()
