"""Writes a rosbag2 bag (MCAP) that stays readable if the process is killed."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from rosbags import interfaces as qos
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer, WriterError
from rosbags.rosbag2.metadata import dump_qos_v8
from rosbags.typesys import Stores, get_typestore

from ddmpc_link.errors import InputError
from ddmpc_link.status import FORMAT_VERSION

__all__ = ["BagWriter"]

_FOREVER = qos.QosTime(9223372036, 854775807)


class BagWriter:
    """Streams serialised messages to a new bag folder.

    The folder always holds a metadata.yaml, without which rosbag2 does not open it. That file
    lists every topic, and counts the messages up to the last flush.
    """

    def __init__(self, path: Path) -> None:
        self._types = get_typestore(Stores.ROS2_JAZZY)
        try:
            self._writer = Writer(path, version=8, storage_plugin=StoragePlugin.MCAP)
            self._writer.set_compression(CompressionMode.STORAGE, CompressionFormat.ZSTD)
            self._writer.set_custom_data("ddmpc_format", str(FORMAT_VERSION))
            self._writer.open()  # of two that make the folder at once, one fails here
        except WriterError:
            raise InputError(
                f"{path} exists, and a bag is never overwritten. Choose another."
            ) from None
        storage: Any = self._writer.storage
        # `ros2 bag reindex` looks only at files whose name ends in a number.
        storage.path = storage.path.rename(path / f"{path.name}_0.mcap")
        self._storage = storage
        self._connections: dict[str, Any] = {}
        self._descriptions: dict[int, dict[str, Any]] = {}  # by connection id
        self._stale = True  # whether metadata.yaml lags behind
        self.flush()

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
        if topic in self._connections:
            return
        connection = self._connections[topic] = self._writer.add_connection(
            topic, kind, typestore=self._types, offered_qos_profiles=[offered]
        )
        self._descriptions[connection.id] = {
            "name": topic,
            "type": kind,
            "serialization_format": "cdr",
            "offered_qos_profiles": dump_qos_v8([offered]),
            "type_description_hash": connection.digest,
        }
        self._stale = True
        self.flush()  # rosbag2 plays only listed topics, so list it before its first message

    def write(self, topic: str, time: int, data: bytes) -> None:
        """Add one message, received at `time` nanoseconds."""
        self._writer.write(self._connections[topic], time, data)
        self._stale = True

    def flush(self) -> None:
        """Hand everything so far to the operating system. rosbags has no public call for it."""
        if self._storage.chunk.msgs:
            self._storage.close_chunk()
        self._storage.bio.flush()
        # Messages first, counts second: a kill in between leaves the counts too low, never too
        # high. So does a failure to write them, which is no reason to stop recording.
        if self._stale:
            with suppress(OSError):
                self._replace_metadata()
                self._stale = False

    def _replace_metadata(self) -> None:
        writer, name = self._writer, self._storage.path.name
        count = sum(writer.counts.values())
        start = writer.min_timestamp if count else 0
        extent = {
            "starting_time": {"nanoseconds_since_epoch": start},
            "duration": {"nanoseconds": writer.max_timestamp - start},
            "message_count": count,
        }
        information = {
            "version": writer.version,
            "storage_identifier": "mcap",
            **extent,
            "topics_with_message_count": [
                {"topic_metadata": description, "message_count": writer.counts[number]}
                for number, description in self._descriptions.items()
            ],
            "compression_format": "",  # MCAP compresses its own chunks, unseen by rosbag2
            "compression_mode": "",
            "relative_file_paths": [name],
            "files": [{"path": name, **extent}],
            "custom_data": writer.custom_data,
            "ros_distro": "rosbags",
        }
        # JSON is valid YAML, and far quicker to write.
        text = json.dumps({"rosbag2_bagfile_information": information}, ensure_ascii=False)
        draft = writer.metapath.with_suffix(".yaml.tmp")
        draft.write_text(f"{text}\n", encoding="utf-8")
        draft.replace(writer.metapath)

    def close(self) -> None:
        """Write the index and the final metadata.yaml."""
        self._writer.close()
