"""Delay in lockstep, where there is no clock: packets are held for whole rounds.

In round r the plant sends the window for step r and waits. A packet that takes t seconds comes out
⌊t / period⌋ rounds later. Each way, the last packet of a round is the one for step r, or a marker
in its place, so the receiver knows when it has all.
"""

import math
from collections import defaultdict

from ddmpc_link.packet import Packet, no_command

__all__ = ["Rounds", "whole_steps"]


def whole_steps(seconds: float, period: float) -> int:
    """Return the steps that a delay costs. 0.3 s is three periods of 0.1 s, despite rounding."""
    return math.floor(seconds / period + 1e-9)


class Rounds:
    """Holds the packets of one run. A round that is sent again gets the same packets again."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._round: tuple[int, int] | None = None  # the run, and the step
        self._windows: dict[int, list[tuple[float, Packet]]] = defaultdict(list)
        self._commands: dict[int, list[Packet]] = defaultdict(list)
        self._down: list[Packet] = []
        self._up: list[Packet] | None = None
        self._spent = 0.0  # the part of this round, in seconds, that the last window took

    def carry_window(self, window: Packet, delay: float | None, stand_in: Packet) -> list[Packet]:
        """Begin a round. `delay` is None if the window is lost; then `stand_in` ends the round."""
        run, now = window.run, window.end
        if self._round == (run, now):
            return self._down
        if self._round != (run, now - 1):
            self._windows.clear()
            self._commands.clear()
        self._round, self._up = (run, now), None
        if delay is not None:
            steps = whole_steps(delay, self._period)
            self._windows[now + steps].append((delay - steps * self._period, window))
        due = self._windows.pop(now, [])
        self._spent = due[-1][0] if due else self._spent
        self._down = [packet for _, packet in due]
        if not due or self._down[-1] is not window:
            self._down.append(stand_in)
        return self._down

    def carry_command(self, command: Packet, delay: float | None) -> list[Packet]:
        """Take a command or a marker. Returns nothing until the one that ends the round."""
        run, now = self._round or (command.run, command.step)
        if self._up is None and delay is not None and not command.is_marker:
            self._commands[now + whole_steps(self._spent + delay, self._period)].append(command)
        if command.step != now:
            return []
        up = self._up
        if up is None:
            up = sorted(self._commands.pop(now, []), key=lambda packet: packet.step == now)
            if not up or up[-1].step != now:
                up.append(no_command(run, now))
        self._up = up[-1:] if self._round else None  # any other could end a later round
        return up
