"""A rig's latest readings, and whether they are fresh."""

import math
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.packet import LARGEST_VALUE
from plant_sim.settings import Rig

__all__ = ["Sensors"]


class Sensors:
    """Keeps the newest value of each output, from messages shaped like JointState.

    A value is fresh if it came recently, has not been sampled before, and, where the rig
    stamps its messages, carries a new stamp. The stamp is never compared with our clock.
    """

    def __init__(self, rig: Rig, period: float) -> None:
        self._outputs = rig.channels.outputs
        count = len(self._outputs)
        fields = rig.fields * (count // len(rig.fields))
        self._sources = list(zip(rig.joints or self._outputs, fields, strict=True))
        self._stale_after = rig.stale_after or period
        self._values = np.full(count, math.nan)
        self._arrived = np.full(count, -math.inf)
        self._stamps = [(0, 0)] * count
        self._seen: set[str] = set()

    def update(self, state: Any, now: float) -> Array:
        """Take what a message holds of the outputs. Returns all the latest values."""
        names, stamp = list(state.name), (state.header.stamp.sec, state.header.stamp.nanosec)
        self._seen.update(names[: max(0, 100 - len(self._seen))])
        for index, (joint, field) in enumerate(self._sources):
            values = getattr(state, field)
            if joint in names and len(values) == len(names):
                value = values[names.index(joint)]
                repeated = stamp == self._stamps[index] != (0, 0)
                if abs(value) < LARGEST_VALUE and not repeated:
                    self._values[index], self._arrived[index] = value, now
                    self._stamps[index] = stamp
        return self._values

    def missing(self, now: float) -> str:
        """Describe the outputs that have no fresh value; empty if all have."""
        old = np.flatnonzero(~(np.abs(now - self._arrived) <= self._stale_after))
        if not old.size:
            return ""
        wanted = ", ".join(f"{self._sources[i][1]} of '{self._sources[i][0]}'" for i in old)
        unknown = any(self._sources[i][0] not in self._seen for i in old) and self._seen
        return f"a fresh {wanted}" + (f" (the rig sends {sorted(self._seen)})" if unknown else "")

    def sample(self, now: float) -> Array | None:
        """Return the outputs if all are fresh, and use them up."""
        if self.missing(now):
            return None
        self.discard()
        return self._values.copy()

    def discard(self) -> None:
        """Count everything received so far as used."""
        self._arrived[:] = -math.inf
