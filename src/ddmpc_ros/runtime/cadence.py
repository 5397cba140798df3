"""Which step it is: the controller's own clock, kept in phase with the packets that arrive."""

import math
from collections import deque
from statistics import median

from ddmpc_link.packet import BadPacketError

__all__ = ["Cadence"]

_FAR = 8  # steps


class Cadence:
    """Admits each step's packet once, and says when to stop waiting for it.

    A packet that does not fit the clock is rejected and moves nothing. Several in a row that
    agree with one another are the plant's new timing (it paused, or the path changed), and the
    clock is set by them. In lockstep there is no clock, and a repeat counts as agreement.

    Attributes:
        next_step: The first step that has not been decided.
        deadline: The part of a period by which a packet may be late.
    """

    def __init__(self, period: float, deadline: float, *, lockstep: bool) -> None:
        self._period, self.deadline, self._lockstep = period, deadline, lockstep
        self._offsets: deque[float] = deque(maxlen=7)  # arrival - step x period
        self._phase = math.inf
        self._odd: list[tuple[int, float]] = []
        self._newest = -1
        self.admitted = 0
        self.next_step = 0

    def due(self) -> float:
        """Return the time at which the packet for `next_step` counts as lost."""
        if self._lockstep:
            return math.inf
        return self._phase + (self.next_step + self.deadline) * self._period

    def _clock_step(self, now: float) -> int:
        """Return the first step whose deadline has not passed."""
        if self._lockstep:
            return self.next_step
        return math.floor((now - self._phase) / self._period - self.deadline) + 1

    def expire(self, now: float) -> int | None:
        """Return the step to decide without a packet, if one is due; after a stall, the latest."""
        if now < self.due():
            return None
        step = max(self.next_step, self._clock_step(now) - 1)
        self.next_step = step + 1
        return step

    def admit(self, step: int, now: float) -> None:
        """Count this step as decided, or raise BadPacketError."""
        offset = now - step * self._period
        if self.admitted and not (self._lockstep and step == self.next_step):
            clock = self._clock_step(now)
            if not max(self.next_step, clock - 1) <= step <= max(self.next_step, clock):
                self._judge(step, offset, clock)
        if not self._lockstep:
            self._offsets.append(offset)
            self._phase = median(self._offsets)
        self._odd.clear()
        self.admitted += 1
        self._newest, self.next_step = step, step + 1

    def _judge(self, step: int, offset: float, clock: int) -> None:
        """Raise for a packet that is off the clock, unless it shows that the clock is wrong."""
        if step > max(self.next_step, clock):
            reason, needed = "future", 2
        elif step > self._newest:
            reason, needed = "stale", 2
        else:
            reason = "duplicate" if step == self._newest else "reordered"
            # A clock that rests on a single packet may rest on a wrong one.
            needed = 1 if self.admitted == 1 and step < self._newest - _FAR else 3
        problem = f"it is {reason}: for step {step}, when {max(self.next_step, clock)} is due"
        if reason in ("stale", "future") and not self._lockstep:
            problem += (
                f". If this goes on, the plant's steps do not take {self._period:g} s here: "
                "check the period, or set use_sim_time or lockstep"
            )
        error = BadPacketError(reason, problem)
        if reason == "duplicate":
            raise error
        if self._odd and not self._agrees(step, offset):
            self._odd.clear()
        self._odd.append((step, offset))
        if len(self._odd) < needed:
            raise error
        self._offsets.clear()
        if step == self.next_step - 1:  # decided a moment ago: only the phase was off
            self._offsets.append(offset)
            self._phase = offset
            self._odd.clear()
            raise error

    def _agrees(self, step: int, offset: float) -> bool:
        last_step, last_offset = self._odd[-1]
        if self._lockstep:
            return 0 <= step - last_step <= 1
        return step > last_step and abs(offset - last_offset) < self._period / 2
