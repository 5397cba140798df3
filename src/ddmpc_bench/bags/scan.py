"""One pass over a bag: its packets by run and topic, and what the nodes said of themselves."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddmpc_bench.bags.batch import Batch, bytes_at
from ddmpc_bench.bags.contents import Contents
from ddmpc_bench.bags.reader import read_batches
from ddmpc_bench.formats import in_todays_format
from ddmpc_bench.runs.series import Series
from ddmpc_link import checks, topics
from ddmpc_link.arrays import Array, distinct
from ddmpc_link.encoding import Decoder, Frames, decode_diagnostics, decode_string
from ddmpc_link.packet import BadPacketError
from ddmpc_link.schema import build
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_ros.runtime.changes import Change

__all__ = ["RawRun", "Scan", "Setup", "change_in", "last_name", "scan_bag", "setup_in"]

_TRAJECTORY = "trajectory_msgs/JointTrajectory"


class Setup(NamedTuple):
    """A message of a setup topic."""

    topic: str
    time: int
    content: dict[str, Any]


@dataclass
class RawRun:
    """The packets with one stamp, by recorded topic, and when the first and last were recorded."""

    stamp: int
    first: int
    last: int
    series: dict[str, list[Series]] = field(default_factory=lambda: defaultdict(list))


class Scan(NamedTuple):
    """Everything in a bag that concerns a loop."""

    contents: Contents
    runs: list[RawRun]
    setups: list[Setup]
    learned: dict[int, dict[str, Any]] = {}  # noqa: RUF012 (the newest, by the stamp of its run)
    changes: dict[int, list[Any]] = {}  # noqa: RUF012 (likewise)
    logged: tuple[tuple[int, str, str], ...] = ()  # when, by which node, and what


def last_name(topic: str) -> str:
    """Return a topic's name without its namespace."""
    return topic.rpartition("/")[2]


def _check_setup(content: dict[str, Any]) -> None:
    content["part"] = checks.choice(*topics.SETUPS)(content["part"])
    content["period"] = checks.number(1e-9, 1e9)(content["period"])
    content["lag"] = checks.integer(1, 10**4)(content["lag"])
    content["inputs"], content["outputs"] = map(
        checks.names, (content["inputs"], content["outputs"])
    )
    content["disturbances"] = checks.list_of(checks.text)(content.get("disturbances", []))
    mappings = [content["scenario"], content["topics"], content.get("versions", {})]
    mappings += [content["scenario"].get(key, {}) for key in ("plant", "attack", "controller")]
    if not all(isinstance(mapping, dict) for mapping in mappings):
        raise TypeError
    # A reference is recorded as its rows. A path from a bag is never opened.
    if not isinstance(mappings[-1].get("reference", []), list):
        raise TypeError


def setup_in(data: bytes) -> dict[str, Any] | None:
    """Return the description in a string message, or None if it is some other string."""
    if b'"ddmpc_format"' not in data[:40]:
        return None
    try:
        content = json.loads(decode_string(data))
        version = checks.integer(1)(content["ddmpc_format"])
        if version <= FORMAT_VERSION:
            _check_setup(content)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise BadPacketError("size", "a setup message is damaged") from None
    return dict(content, scenario=in_todays_format(content.get("scenario"), version))


def _learned(data: bytes) -> dict[int, dict[str, Any]]:
    """Return what a string message says was learned, by its run; nothing for other strings."""
    if b'"ddmpc_learned"' not in data[:40]:
        return {}
    try:
        content = json.loads(decode_string(data))
        return {int(content.pop("run")): content}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        raise BadPacketError("size", "a message of what was learned is damaged") from None


def change_in(data: bytes) -> tuple[int, dict[str, Any]] | None:
    """Return the run and the change in a string message, or None if it is some other string."""
    if b'"ddmpc_change"' not in data[:40]:
        return None
    try:
        content = json.loads(decode_string(data))
        del content["ddmpc_change"]
        return int(content.pop("run")), build(Change, content).entry()
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        raise BadPacketError("size", "a message of a change is damaged") from None


def _logged(time: int, data: bytes) -> list[tuple[int, str, str]]:
    """Return the warnings in a message of /diagnostics. Waiting for the others is routine."""
    try:
        values = decode_diagnostics(data) if topics.LOGGED.encode() in data else []
    except ValueError:
        raise BadPacketError("size", "a message of diagnostics is damaged") from None
    wanted = (v for v in values if v[1].startswith(topics.LOGGED) and not v[1].endswith("/waiting"))
    return [(time, node, text) for node, _, text in wanted]


def _in_order(parts: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    """Merge parts whose first arrays, which rise, give each row's place."""
    if len(parts) == 1:
        return parts[0]
    joined = [*map(np.concatenate, zip(*parts, strict=True))]
    order = joined[0].argsort()
    return tuple(column[order] for column in joined)


class _Scanner:
    """Sorts the messages of a bag, batch by batch."""

    def __init__(self) -> None:
        self.contents, self.damaged = Contents(), 0
        self.runs: dict[int, RawRun] = {}
        self.setups: list[Setup] = []
        self.learned: dict[int, dict[str, Any]] = {}
        self.changes: dict[int, list[Any]] = {}
        self.logged: list[tuple[int, str, str]] = []
        self._decoders: dict[str, Decoder] = defaultdict(Decoder)
        self._series: dict[tuple[Any, ...], Series] = {}

    def take(self, batch: Batch) -> None:
        others = np.zeros(len(batch.on), dtype=bool)
        places = (np.flatnonzero(batch.on == on) for on in np.bincount(batch.on).nonzero()[0])
        for chosen in sorted(places, key=lambda chosen: chosen[0]):
            topic = batch.topics[batch.on[chosen[0]]]
            kind = self.contents.types[topic].replace("/msg/", "/")
            if kind == _TRAJECTORY and last_name(topic) not in (topics.PLAN, topics.REFERENCE):
                self._take_packets(topic, batch, chosen)
            others[chosen] = kind == "std_msgs/String" or topic == topics.DIAGNOSTICS
        for message in batch.messages(others):
            try:
                self._take_other(*message)
            except BadPacketError:
                self.damaged += 1

    def _take_other(self, topic: str, time: int, data: bytes) -> None:
        if topic == topics.DIAGNOSTICS:
            self.logged += _logged(time, data)
            return
        if content := setup_in(data):
            self.setups.append(Setup(topic, time, content))
        self.learned |= _learned(data)
        if change := change_in(data):
            self.changes.setdefault(change[0], []).append(change[1])

    def _decoded(self, topic: str, batch: Batch, chosen: Array) -> Iterator[Frames]:
        """Yield the messages that have values, with `rows` as their places in the batch."""
        lengths, sound = batch.ends[chosen] - batch.starts[chosen], 0
        for length in distinct(lengths).tolist():
            alike = chosen[lengths == length]
            for frames in self._decoders[topic].many(
                bytes_at(batch.data, batch.starts[alike], length)
            ):
                sound += 0 if frames.fault else len(frames.rows)
                if frames.values.size:
                    yield frames._replace(rows=alike[frames.rows])
        self.damaged += len(chosen) - sound

    def _take_packets(self, topic: str, batch: Batch, chosen: Array) -> None:
        first_only = last_name(topic) in (topics.COMMAND, topics.DELIVERED)
        parts: dict[tuple[Any, ...], list[tuple[Array, ...]]] = defaultdict(list)
        for places, stamps, names, times, values, _ in self._decoded(topic, batch, chosen):
            rows = 1 if first_only else times.shape[1]
            for stamp in (runs := distinct(stamps).tolist()):
                own = stamps == stamp if len(runs) > 1 else slice(None)
                part = places[own], times[own, : min(rows, 2)], values[own, : rows * len(names)]
                parts[stamp, names, rows].append(part)
        for key in sorted(parts, key=lambda key: min(part[0][0] for part in parts[key])):
            (places, times, values), (stamp, names, rows) = _in_order(parts[key]), key
            first, last = batch.times[places[[0, -1]]].tolist()
            run = self.runs.setdefault(stamp, RawRun(stamp, first, last))
            run.first, run.last = min(run.first, first), max(run.last, last)
            if not (series := self._series.get((topic, *key))):
                series = self._series[topic, stamp, names, rows] = Series(names, rows)
                series.spacing = float(np.diff(times[0])[0]) if rows > 1 else None
                run.series[topic].append(series)
            series.extend(times[:, 0], values)


def scan_bag(bag: Path) -> Scan:
    """Read a bag. Of commands only the first row is kept, and plans are passed over."""
    found = _Scanner()
    for batch in read_batches(bag, found.contents):
        found.take(batch)
    if found.damaged:
        found.contents.damage.append(f"{found.damaged:,} malformed messages were left out.")
    runs = sorted(found.runs.values(), key=lambda run: run.first)
    return Scan(found.contents, runs, found.setups, found.learned, found.changes, (*found.logged,))
