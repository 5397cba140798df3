"""One signal's readings over time. The bridge and the reader of bags both judge them by this."""

import math
from collections import deque
from statistics import median
from typing import Any

from ddmpc_link.angles import nearest_turn
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_link.signals import Signal, stamp_of

__all__ = ["Track", "longest_age"]

_MISSED = 2.5
"""A reading is too old after this many of its topic's usual intervals: one message may be lost."""


def longest_age(interval: float, period: float) -> float:
    """Return the seconds for which a reading counts, on a topic with this usual interval."""
    return max(period, _MISSED * interval)


class Track:
    """Keeps the newest reading of a signal. An angle goes on counting past a full turn.

    A message that repeats the stamp of the last is no new reading, unless that is zero. The stamp
    is never compared with our clock.

    Attributes:
        value: NaN before the first reading.
        arrived: When it came.
    """

    def __init__(self, signal: Signal, *, angle: bool = False) -> None:
        self.signal, self._angle = signal, angle or signal.is_angle
        self.value, self.arrived, self._stamp = math.nan, -math.inf, 0
        self._intervals: deque[float] = deque(maxlen=15)

    @property
    def interval(self) -> float:
        """The usual seconds from one reading to the next; 0 while that is not known."""
        return median(self._intervals) if len(self._intervals) > 1 else 0.0

    def take(self, message: Any, now: float) -> bool:
        """Take a message of the signal's topic. Returns whether it held a new reading."""
        value, stamp = self.signal.read(message), stamp_of(message)
        if value is None or not abs(value) < LARGEST_VALUE or stamp == self._stamp != 0:
            return False
        if not math.isnan(self.value):
            self._intervals.append(abs(now - self.arrived))
            value = float(nearest_turn(value, self.value)) if self._angle else value
        self.value, self.arrived, self._stamp = value, now, stamp
        return True
