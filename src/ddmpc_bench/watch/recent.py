"""The last minute of a loop, in memory of a fixed size."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ddmpc_bench.bags.scan import change_in, setup_in
from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.runs.series import Series
from ddmpc_link import topics
from ddmpc_link.encoding import Decoder
from ddmpc_link.link import Link
from ddmpc_link.packet import BadPacketError, Channels, Packet
from ddmpc_link.status import FORMAT_VERSION

__all__ = ["SECONDS", "Recent"]

SECONDS = 60.0

_MOST_STEPS = 60_000
"""A minute at 1 kHz. Of a quicker loop, less is shown."""

_MOST_LINES = 100
"""Changes of the limits, and warnings."""


class _Ring:
    """The packets of one topic, each in the place of the one that is `size` steps older."""

    def __init__(self, like: Packet, size: int) -> None:
        self.names, self.shape = like.names, like.values.shape
        self._steps, self._values = np.full(size, -1), np.zeros((size, like.values.size))

    def add(self, packet: Packet) -> None:
        place = packet.step % len(self._steps)
        self._steps[place], self._values[place] = packet.step, packet.values.ravel()

    def since(self, first: int, period: float) -> list[Series]:
        series, kept = Series(self.names, self.shape[0]), np.flatnonzero(self._steps >= first)
        kept = kept[self._steps[kept].argsort()]
        series.extend(self._steps[kept] * period, self._values[kept])
        return [series] * bool(len(kept))


class Recent:
    """Takes a loop's messages as bytes. What is damaged is left out.

    Attributes:
        link: None until a node has described itself.
        plan: The controller's latest.
        heard: When a packet last came, on the clock that `take` is given.
        warnings: For each node and text: its level, and when it was last said.
    """

    def __init__(self) -> None:
        self.link: Link | None = None
        self.plan: Packet | None = None
        self.heard = -math.inf
        self.warnings: dict[tuple[str, str], tuple[int, float]] = {}
        self._setups: dict[str, dict[str, Any]] = {}
        self._limits: list[tuple[int, dict[str, Any]]] = []  # each with its run
        self._rings: dict[str, _Ring] = {}
        self._decoder, self._run, self._newest = Decoder(), -1, 0

    def take(self, topic: str, data: bytes, now: float) -> None:
        """Take one message of a topic, which is named as in `topics`."""
        with suppress(BadPacketError):
            if topic in topics.SETUPS:
                self._describe(setup_in(data))
            elif topic == topics.CHANGES:
                if (found := change_in(data)) and found[1].get("limits"):
                    change = {key: found[1][key] for key in ("step", "limits")}
                    self._limits = [*self._limits[-_MOST_LINES:], (found[0], change)]
            elif self.link:
                self._add(topic, self._decoder.packet(data, self.link.period), now)

    def warn(self, node: str, level: int, text: str, now: float) -> None:
        """Take a node's entry on /diagnostics, if its level is raised."""
        for part in text.split("; ") if level else ():
            self.warnings.pop((node, part), None)
            self.warnings[node, part] = level, now
        recent = [entry for entry in self.warnings.items() if entry[1][1] > now - SECONDS]
        self.warnings = dict(recent[-_MOST_LINES:])

    def _describe(self, setup: dict[str, Any] | None) -> None:
        if setup and setup["ddmpc_format"] <= FORMAT_VERSION:
            channels = Channels(setup["inputs"], setup["outputs"])
            link = Link(setup["period"], setup["lag"], channels, tuple(setup["disturbances"]))
            if link != self.link:
                self.link, self._setups, self._rings, self.plan = link, {}, {}, None
            self._setups[setup["part"]] = setup

    @property
    def _size(self) -> int:
        return min(math.ceil(SECONDS / self.link.period), _MOST_STEPS) if self.link else 1

    def _add(self, topic: str, packet: Packet, now: float) -> None:
        if packet.is_marker or packet.step < 0:
            return
        if packet.run != self._run:
            self._run, self._newest, self._rings, self.plan = packet.run, 0, {}, None
        self.heard, self._newest = now, max(self._newest, packet.step)
        if topic == topics.PLAN:
            self.plan = packet
            return
        ring = self._rings.get(topic)
        if not ring or (ring.names, ring.shape) != (packet.names, packet.values.shape):
            ring = self._rings[topic] = _Ring(packet, self._size)
        ring.add(packet)

    def recording(self) -> Recording | None:
        """Return a copy of the last minute; None before the first sample."""
        if not self.link:
            return None
        first, period = max(self._newest - self._size + 1, 0), self.link.period
        series = {topic: ring.since(first, period) for topic, ring in self._rings.items()}
        if not any(map(series.get, (topics.PLANT_STATUS, topics.MEASURED))):
            return None
        changes = [change for run, change in self._limits if run == self._run]
        return Recording(self.link, series, dict(self._setups), changes=changes)
