"""One signal's readings over time. The bridge and the reader of bags both judge them by this."""

import math
from collections import deque
from statistics import median
from typing import Any, NamedTuple

from ddmpc_link.angles import nearest_turn
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_link.signals import Signal, stamp_of
from plant_sim.stamps import SenderClock

__all__ = ["Placed", "Track", "longest_age"]

_MISSED = 2.5
"""A reading is too old after this many of its topic's usual intervals: one message may be lost."""

_KEPT = 2000  # readings: two seconds of a topic at 1 kHz


def longest_age(interval: float, period: float) -> float:
    """Return the seconds for which a reading counts, on a topic with this usual interval."""
    return max(period, _MISSED * interval)


class Placed(NamedTuple):
    """A reading, when it was taken by our clock, and how many had come with it."""

    value: float
    time: float
    number: int


class Track:
    """Keeps the recent readings of a signal. One that wraps counts on from its first reading.

    A message that repeats the stamp of the last is no new reading, unless that is zero. A reading
    is placed by its stamp while the stamps are sound, and otherwise by when it came.

    Attributes:
        angle: Whether it was named as one, or its first message shows it to be a quaternion's.
        period: That at which it wraps, if it is no angle; 0 if it does not.
        value: The newest; NaN before the first.
        arrived: When it came.
        count: How many have come.
        clock: The sender's.
    """

    def __init__(self, signal: Signal, *, angle: bool = False, period: float = 0.0) -> None:
        self.signal, self.angle, self.period = signal, angle, period
        self.value, self.arrived, self._stamp, self.count = math.nan, -math.inf, 0, 0
        self.clock = SenderClock()
        self._readings: deque[tuple[float, float, float]] = deque(maxlen=_KEPT)
        self._gaps: deque[float] = deque(maxlen=15)  # between arrivals
        self._steps: deque[float] = deque(maxlen=15)  # between stamps

    @property
    def interval(self) -> float:
        """The usual seconds from one reading to the next; 0 while that is not known."""
        intervals = self._steps if self.clock.sound else self._gaps
        return median(intervals) if len(intervals) > 1 else 0.0

    def take(self, message: Any, now: float) -> bool:
        """Take a message of the signal's topic. Returns whether it held a new reading."""
        value, stamp = self.signal.read(message), stamp_of(message)
        if value is None or not abs(value) < LARGEST_VALUE or stamp == self._stamp != 0:
            return False
        if self.count:
            self._gaps.append(abs(now - self.arrived))
            self._steps.append(abs(stamp - self._stamp) * 1e-9)
            if period := math.tau if self.angle else self.period:
                value = float(nearest_turn(value, self.value, period))
        else:
            self.angle = self.angle or self.signal.is_angle_in(message)
        self.clock.take(stamp * 1e-9, now, median(self._steps or [0.0]))
        self._readings.append((value, stamp * 1e-9, now))
        self.value, self.arrived, self._stamp, self.count = value, now, stamp, self.count + 1
        return True

    def at(self, when: float) -> Placed:
        """Return the newest reading that was taken no later than `when`; NaN if there is none."""
        offset = self.clock.offset if self.clock.sound else math.inf
        for back, (value, stamp, arrived) in enumerate(reversed(self._readings)):
            if (time := min(stamp + offset, arrived)) <= when:
                return Placed(value, time, self.count - back)
        return Placed(math.nan, -math.inf, 0)

    def is_on_its_way(self, when: float, now: float) -> bool:
        """Return whether a reading for `when` is overdue, on a link that has been as late lately.

        Bursts vary, so it is awaited for twice as long as the slowest recent one took.
        """
        overdue = when - self.at(math.inf).time > _MISSED * self.interval
        return overdue and now - when < 2 * self.clock.lateness
