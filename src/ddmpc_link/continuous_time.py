"""Simulated time with its jumps taken out, so that deadlines and ages keep their meaning."""

from collections import deque

__all__ = ["ContinuousTime"]

_MEMORY = 1.0  # real seconds over which the simulator's pace is measured
_HURRY = 2.0  # it may speed up by this factor from one reading to the next
_HELD_UP = 0.25  # real seconds for which its messages may be held up, and then come at once


class ContinuousTime:
    """Follows a clock that may run at any pace, pause, or be set. A jump takes no time.

    A change is a jump if it goes back, or further than the simulator can have run since the last.
    So the time that passes while this process stalls, or while messages are lost, still counts.
    The time before the first reading does not: a node may hear packets before it hears the clock.

    Attributes:
        jumps: How many there have been.
        last_jump: The size of the latest, in seconds.
    """

    def __init__(self) -> None:
        self.jumps, self.last_jump = 0, 0.0
        self._time = self._reading = self._change = 0  # nanoseconds
        self._changed_at = 0.0
        self._recent: deque[tuple[float, int]] = deque()  # real times, and `_time` before each

    @property
    def has_begun(self) -> bool:
        """Whether there has been a reading other than zero."""
        return bool(self._recent)

    def at(self, reading: int, real: float) -> float:
        """Return the seconds from the first reading to this one, which is in nanoseconds.

        `real` is the host's steady time.
        """
        if change := reading - self._reading:
            if not self.has_begun:
                self._recent.append((real, self._time))
            elif not 0 < change <= self._reach(real):
                self.jumps, self.last_jump = self.jumps + 1, change * 1e-9
            else:
                self._recent.append((real, self._time))
                self._time += change
                while self._recent[0][0] < real - _MEMORY:
                    self._recent.popleft()
            self._change = change * bool(self._reading)
            self._reading, self._changed_at = reading, real
        return self._time * 1e-9

    def _reach(self, real: float) -> float:
        """Return the nanoseconds by which the simulator can have run since its last change."""
        # Never below real time, to which a simulator returns when its load is gone.
        pace = max((self._time - self._recent[0][1]) / _MEMORY, 1e9)
        # Two like jumps in a row are the ticks of a coarse clock.
        return _HURRY * max(pace * (real - self._changed_at + _HELD_UP), self._change)
