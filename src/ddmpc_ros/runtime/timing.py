"""When each step is decided, and with which windows: in real time, in lockstep, or to a script."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ddmpc_link.arrays import Array
from ddmpc_link.packet import BadPacketError, Packet, Receipt
from ddmpc_link.status import MOST_BEHIND
from ddmpc_ros.runtime.cadence import Cadence
from ddmpc_ros.runtime.inbox import NOTHING, Inbox, News
from ddmpc_ros.runtime.round_trip import FAR, RoundTrip

__all__ = ["Infer", "Lockstep", "OnTimeOnly", "RealTime", "Scripted", "Timing", "Turn"]

Infer = Callable[[int, Array], Receipt | None]
"""From a window and its step, the receipt that its inputs imply."""


class Turn(NamedTuple):
    """One answer.

    Attributes:
        step: The step to decide; None if there is none.
        news: What has come for it.
        closes: In lockstep, the step that the plant is waiting at.
    """

    step: int | None
    news: News
    closes: int | None = None


class Timing:
    """What all kinds have in common. One serves one run.

    Attributes:
        trip: What is known of the link.
        cadence: Says when the next step is `due`, and holds the `deadline`.
    """

    cadence: "Cadence | RealTime"

    def __init__(self, infer: Infer) -> None:
        self.trip, self._inbox, self._infer = RoundTrip(), Inbox(), infer
        self._was_late = False

    def receive(self, step: int, window: Array | None, packet: Packet, now: float) -> None:
        """Take a window, or a marker, for a step. Raises BadPacketError."""
        raise NotImplementedError

    def next_turn(self, now: float) -> Turn | None:
        """Return the next answer that is due."""
        raise NotImplementedError

    def _take(self, step: int, window: Array, receipt: Receipt | None, time: float) -> None:
        inferred = receipt is None
        if inferred:
            # One old input may be a lost command. Two in a row are a slow link.
            clue = self._infer(step, window)
            receipt, self._was_late = clue if self._was_late else None, clue is not None
        self.trip.window_came(step, time, receipt, inferred=inferred)
        self._inbox.put(step, window, receipt)


class OnTimeOnly(Timing):
    """Real time as in the paper: a window that is late is lost."""

    cadence: Cadence

    def __init__(self, infer: Infer, period: float, deadline: float) -> None:
        super().__init__(infer)
        self.cadence = Cadence(period, deadline, lockstep=False)
        self._turn: Turn | None = None

    def receive(self, step: int, window: Array | None, packet: Packet, now: float) -> None:
        """Of several windows in a row, only the newest is worth an answer."""
        self.cadence.admit(step, now)
        self._turn = Turn(step, NOTHING if window is None else News([(step, window)]))

    def next_turn(self, now: float) -> Turn | None:
        """Answer a window at once, and go on without one at its deadline."""
        turn, self._turn = self._turn, None
        if turn is None and (step := self.cadence.expire(now)) is not None:
            return Turn(step, NOTHING)
        return turn


class RealTime(Timing):
    """Decides each step as soon as the freshest window that could serve it has come.

    If that does not come, the step is decided with whatever has, once the part `deadline` of the
    time that the link leaves is used up. A later window serves the next step. It is its own
    `cadence`; `round_trip.py` explains the phases ψ and φ.
    """

    def __init__(self, infer: Infer, period: float, deadline: float) -> None:
        super().__init__(infer)
        self.cadence, self._period, self.deadline = self, period, deadline
        self.admitted = self.next_step = 0
        self._strays: list[int] = []

    def due(self) -> float:
        """Return the time at which `next_step` is decided, whatever has come."""
        trip = self.trip
        if not self.admitted:
            return math.inf
        expected = trip.earliest - trip.delay  # of the freshest window, less its step
        return (self.next_step + expected + self.deadline * (trip.latest - expected)) * self._period

    def receive(self, step: int, window: Array | None, packet: Packet, now: float) -> None:
        """A marker says nothing in real time."""
        if window is None:
            return
        time = now / self._period
        try:
            self._inbox.check(step)
            if self.admitted and step > (first := self.trip.first_step(time)) + FAR:
                raise BadPacketError(
                    "future",
                    f"it is for step {step}, when {first} is due. If this goes on, the plant's "
                    f"steps do not take {self._period:g} s here: check the period, or set "
                    "use_sim_time or lockstep",
                )
        except BadPacketError as error:
            self._follow_strays(step, error)
        self._strays.clear()
        self._take(step, window, packet.receipt, time)
        self.admitted += 1

    def _follow_strays(self, step: int, error: BadPacketError) -> None:
        """Raise, unless rejected windows follow on from one another: then the clock is wrong."""
        if self._strays and not 0 < step - self._strays[-1] <= MOST_BEHIND:
            self._strays.clear()
        self._strays.append(step)
        # A clock that rests on a single packet may rest on a wrong one. Copies may come in runs.
        needed = {"future": 2, "stale": 1 if self.admitted == 1 else 3}.get(error.reason, FAR)
        if len(self._strays) < needed:
            raise error
        self.trip, self._inbox, self.next_step = RoundTrip(), Inbox(), 0

    def next_turn(self, now: float) -> Turn | None:
        """After a stall, only the present step is decided."""
        if (newest := self._inbox.newest) is None:
            return None
        time = now / self._period
        first = max(self.trip.first_step(time), newest)
        if self.next_step > first + FAR + 1:  # the plant has paused: go back to its step
            self.next_step = first
        step = max(self.next_step, first)
        freshest = bool(self._inbox) and newest >= step - self.trip.delay
        self.next_step = step
        if not freshest and now < self.due():
            return None
        self.next_step = step + 1
        self.trip.command_left(step, time)
        return Turn(step, self._inbox.take())


class Lockstep(Timing):
    """The plant waits for an answer in every round, and the rounds are the clock.

    A round ends with its own window, with a marker if that is lost, or with a tick if it may still
    come. Late windows go before that. Ticks only count time, so the round trip has to be found as
    in real time.
    """

    cadence: Cadence

    def __init__(self, infer: Infer, period: float, deadline: float, *, use_late: bool) -> None:
        super().__init__(infer)
        self.cadence, self._use_late = Cadence(period, deadline, lockstep=True), use_late
        self._turns: deque[Turn] = deque()
        self._open: dict[int, bool] = {}  # rounds that a tick ended, and if their window has come
        self._next_step = 0
        self.round: int | None = None

    def receive(self, step: int, window: Array | None, packet: Packet, now: float) -> None:
        """Take a late window, or end a round."""
        if window is not None and step in self._open:
            self._take_late(step, window, packet.receipt)
            return
        if packet.is_tick:  # a controller that joins a run may have taken late windows for rounds
            self.cadence.next_step = max(self.cadence.next_step, step)
        self.cadence.admit(step, now)
        self.end_round(step, window, packet.receipt, tick=packet.is_tick)

    def _take_late(self, step: int, window: Array, receipt: Receipt | None) -> None:
        if self._open[step]:
            return  # the round is being sent again
        self._open[step] = True
        if not self._use_late:
            raise BadPacketError("stale", f"it is stale: for step {step}, which has passed")
        self._inbox.check(step)
        self._take(step, window, receipt, self.round or 0)

    def end_round(
        self,
        step: int,
        window: Array | None = None,
        receipt: Receipt | None = None,
        *,
        tick: bool = False,
    ) -> None:
        """Queue the answer to the round in which the plant waits at `step`, at time step - 1."""
        if self.round is not None and step != self.round + 1:
            self.trip, self._inbox, self._open, self._next_step = RoundTrip(), Inbox(), {}, 0
        self.round = step
        if tick:
            self._open[step] = False
        self._open.pop(step - 20 * MOST_BEHIND, None)
        if not self._use_late:
            news = NOTHING if window is None else News([(step, window)])
            self._turns.append(Turn(step, news, step))
            return
        if window is not None:
            self._take(step, window, receipt, step - 1)
        known = [] if tick else [step]
        if (newest := self._inbox.newest) is not None:
            known += [newest, self.trip.first_step(step - 1)]
        if not known or max(known) < self._next_step:
            self._turns.append(Turn(None, NOTHING, step))
            return
        self._next_step = max(known) + 1
        self.trip.command_left(max(known), step - 1)
        self._turns.append(Turn(max(known), self._inbox.take(), step))

    def next_turn(self, now: float) -> Turn | None:
        """Every round gets its answer."""
        return self._turns.popleft() if self._turns else None


class Scripted(Timing):
    """For replay: windows are only kept, and a marker has its step decided with them.

    In the place of a receipt, the marker carries how much learning the recorded step put off.
    """

    cadence: Cadence

    def __init__(self, infer: Infer, period: float, deadline: float) -> None:
        super().__init__(infer)
        self.cadence = Cadence(period, deadline, lockstep=True)
        self._turns: deque[Turn] = deque()
        self._windows: dict[int, Array] = {}
        self._receipt: Receipt | None = None

    def receive(self, step: int, window: Array | None, packet: Packet, now: float) -> None:
        """A turn that is sent again is answered again."""
        if window is not None:
            self._windows[step], self._receipt = window, packet.receipt
            return
        windows, self._windows = sorted(self._windows.items()), {}
        if self.cadence.admitted and step == self.cadence.next_step - 1:
            raise BadPacketError("duplicate", f"it is a duplicate: for step {step}")
        self.cadence.admitted, self.cadence.next_step = self.cadence.admitted + 1, step + 1
        told = self._receipt if windows else None
        put_off = round(packet.receipt.lead) if packet.receipt else 0
        news = News(windows, (told.step, told.late) if told else None, put_off)
        self._turns.append(Turn(step, news, step))

    def next_turn(self, now: float) -> Turn | None:
        """Every marker gets its answer."""
        return self._turns.popleft() if self._turns else None
