"""A rig's readings at a given time, and whether they are fresh."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddmpc_link.angles import check_full_turn
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError
from ddmpc_link.signals import Signal, numeric_fields
from plant_sim.settings import Rig
from plant_sim.track import Placed, Track, longest_age

__all__ = ["Sensors"]

_MOST_KNOWN = 60  # fields of a topic that are kept for a message to the user


class Sensors:
    """Keeps the recent values of each of a rig's outputs, or of the given `signals`.

    A value is fresh while it is younger than `stale_after`, or else than its own topic's rate
    allows. That of a rig without `read` must also be from this period, and is used only once.
    """

    def __init__(self, rig: Rig, period: float, signals: Sequence[Signal] | None = None) -> None:
        angles, wraps = ({}, {}) if signals else rig.periods
        self.tracks = [
            Track(signal, angle=i in angles, period=wraps.get(i, 0))
            for i, signal in enumerate(signals or rig.sensed)
        ]
        self._angles = () if signals else rig.angle_outputs
        self._once, self._period = not (rig.read or signals), period
        given = None if signals else rig.stale_after
        self._stale_after = per_channel(given, len(self.tracks), "stale_after", period * self._once)
        self._used = [0] * len(self.tracks)  # the number of the last reading that is used up
        self._known: dict[str, dict[str, None]] = {}

    def update(self, state: Any, now: float, topic: str | None = None) -> Array:
        """Take what a message holds; with no `topic`, as one of all. Returns the latest values.

        Raises:
            InputError: Messages of its type have no such field.
        """
        for track in self.tracks:
            if topic in (None, track.signal.topic) and not (track.take(state, now) or track.count):
                known = self._known.setdefault(track.signal.topic, {})
                known |= dict.fromkeys(numeric_fields(state) if len(known) < _MOST_KNOWN else ())
        return np.array([track.value for track in self.tracks])

    def _fresh(self, when: float) -> list[Placed | None]:
        found = []
        for track, limit, used in zip(self.tracks, self._stale_after, self._used, strict=True):
            reading, longest = track.at(when), limit or longest_age(track.interval, self._period)
            found.append(
                reading if reading.number > used and when - reading.time <= longest else None
            )
        return found

    def awaits(self, when: float, now: float) -> bool:
        """Return whether the readings for `when` are still on their way, and worth the wait.

        They are not if that would hold up a signal that comes promptly, and has come.
        """
        late = [track.is_on_its_way(when, now) for track in self.tracks]
        return any(late) and not any(
            not waits
            and track.clock.lateness < self._period / 2
            and when - track.at(when).time < self._period
            for track, waits in zip(self.tracks, late, strict=True)
        )

    def check_angles(self) -> str:
        """Hold the angles that the controller knows from the scenario against the messages.

        Returns advice on any quaternion's angle that it does not know.

        Raises:
            InputError: It takes a plain number for an angle, or an angle is given a wrong period.
        """
        for track in (self.tracks[index] for index in self._angles):
            if track.count and not track.angle:
                raise InputError(
                    f"{track.signal} is written like a quaternion's angle, but is a plain number. "
                    f"Write it as {track.signal.as_plain()} or, if it is in radians and wraps, "
                    "name it in plant.angles."
                )
        unknown = []
        for index, track in enumerate(self.tracks):
            if track.angle and track.period:
                check_full_turn(track.signal, track.period)
            elif track.angle and index not in self._angles:
                unknown.append(track.signal)
        advice = "in plant.angles, for a setpoint to mean the nearest turn"
        return f"name {', '.join(map(str, unknown))} {advice}" if unknown else ""

    def absent(self) -> str:
        """Describe the signals whose topics have spoken without them; empty if there are none."""
        return "; ".join(
            f"{track.signal.topic} has no number '{track.signal.field}' "
            f"(it has: {', '.join(known)})"
            for track in self.tracks
            if np.isnan(track.value)
            and (known := self._known.get(track.signal.topic)) is not None
            and track.signal.field not in known
        )

    def missing(self, now: float) -> str:
        """Describe the signals that have no fresh value at this time; empty if all have."""
        pairs = zip(self.tracks, self._fresh(now), strict=True)
        if not (old := [track.signal for track, reading in pairs if not reading]):
            return ""
        wanted = (f"{s.steps[0]} of '{s.steps[1]}'" if self._once else str(s) for s in old)
        return "; ".join(filter(None, [f"a fresh {', '.join(wanted)}", self.absent()]))

    def sample(self, now: float) -> Array | None:
        """Return the values at this time, if all are fresh."""
        return self.readings(now) if all(self._fresh(now)) else None

    def readings(self, now: float) -> Array | None:
        """Return the values at this time, NaN where not fresh; None if none is fresh."""
        fresh = self._fresh(now)
        if self._once:
            self._used = [r.number if r else n for r, n in zip(fresh, self._used, strict=True)]
        return np.array([r.value if r else np.nan for r in fresh]) if any(fresh) else None

    def held(self, when: float) -> Array:
        """Return the last values up to this time, however old."""
        found = np.array([track.at(when).value for track in self.tracks])
        return np.where(np.isnan(found), [track.value for track in self.tracks], found)

    def discard(self) -> None:
        """Count everything received so far as used."""
        self._used = [track.count for track in self.tracks]
