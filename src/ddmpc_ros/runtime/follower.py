"""What any controller needs on the network: packets in, and one decision for each step out."""

import math
from abc import ABC, abstractmethod
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.link import Link
from ddmpc_link.packet import BadPacketError, Packet, Receipt, no_command
from ddmpc_link.status import REASONS, Mode
from ddmpc_ros.planning.settings import MPCSettings
from ddmpc_ros.runtime.cadence import Cadence
from ddmpc_ros.runtime.inbox import News
from ddmpc_ros.runtime.timing import Lockstep, OnTimeOnly, RealTime, Scripted, Timing

__all__ = ["Decision", "Follower", "window_of"]


class Decision(NamedTuple):
    """One step's outcome. `window` is the newest that it took, if any; `fresh` if it is a first."""

    command: Packet
    mode: Mode
    window: Array | None
    fresh: bool
    seconds: float


def window_of(packet: Packet, link: Link, *, partial: bool = False) -> Array:
    """Return a packet's values as (lag, outputs + inputs) or (lag, outputs), or raise.

    If `partial`, they may be NaN, as long as there is one reading.
    """
    if len(packet.values) != link.lag:
        problem = f"it has {len(packet.values)} points, but lag is {link.lag}"
        raise BadPacketError("size", problem, packet.marker())
    outputs = link.channels.outputs
    names = outputs if len(packet.names) == len(outputs) else link.window
    values = packet.select(names, partial=partial)
    if math.isnan(values[0, 0]) and np.isnan(values[:, : len(outputs)]).all():
        raise BadPacketError("non_finite", "it holds no reading", packet.marker())
    return values


class Follower(ABC):
    """Follows the plant's runs, and has every step decided once. `timing.py` says when.

    Attributes:
        run: The stamp of the run that is being followed.
        last: The latest decision.
        outgoing: What the calls of `poll` want sent, in this order. The caller takes it out.
        rejected: The packets refused, by reason.
    """

    columns: tuple[str, ...]  # those of `status_row`

    def __init__(
        self, settings: MPCSettings, link: Link, *, lockstep: bool, scripted: bool = False
    ) -> None:
        self._link, self._lockstep, self._scripted = link, lockstep or scripted, scripted
        self._partial, self._use_late = settings.missing == "use", settings.late == "use"
        self.outgoing: deque[Packet] = deque(maxlen=1000)
        self.rejected: Counter[str] = Counter()
        self._reason = math.nan
        self._begin(settings.deadline)

    @abstractmethod
    def decide(self, step: int, news: News) -> Decision:
        """Decide a step, and keep the decision as `last`."""

    @abstractmethod
    def status_row(self, decision: Decision) -> list[float]:
        """Return the values of `status`."""

    def _infer(self, step: int, window: Array) -> Receipt | None:  # noqa: ARG002
        """Return the receipt that a window's inputs imply, for a plant that gives none."""
        return None

    def _run_ended(self) -> None:  # noqa: B027
        """Note that the plant has begun another run."""

    @property
    def cadence(self) -> Cadence | RealTime:
        """Says when the next step is `due`, and holds the `deadline`."""
        return self.timing.cadence

    def forget(self) -> None:
        """Drop the run. The next packet starts one, whatever its stamp."""
        self._begin(self.cadence.deadline)

    def _begin(self, deadline: float) -> None:
        self.run: int | None = None
        self._ended: deque[int] = deque(maxlen=16)
        self._ended_streak = 0
        self.last: Decision | None = None
        self._answer: list[Packet] = []
        self._asked_again = False
        arguments = (self._infer, self._link.period, deadline)
        if self._scripted:
            self.timing: Timing = Scripted(*arguments)
        elif self._lockstep:
            self.timing = Lockstep(*arguments, use_late=self._use_late)
        else:
            self.timing = RealTime(*arguments) if self._use_late else OnTimeOnly(*arguments)

    def count(self, error: BadPacketError) -> None:
        """Count a rejected packet."""
        self.rejected[error.reason] += 1
        self._reason = REASONS.index(error.reason)

    def receive(self, packet: Packet | BadPacketError, now: float) -> None:
        """Take a packet, or the error of one that could not be decoded. `poll` gives the answer.

        Raises BadPacketError if it is rejected. In lockstep the plant is waiting, so even then
        its step is answered.
        """
        try:
            if isinstance(packet, BadPacketError):
                raise packet
            self._accept(packet, now)
        except BadPacketError as error:
            if self._lockstep:
                self._answer_anyway(error)
            raise

    def _answer_anyway(self, error: BadPacketError) -> None:
        timing, lost = self.timing, error.marker
        self._asked_again |= error.reason == "duplicate"  # the answer did not arrive
        if not lost or not isinstance(timing, Lockstep):
            return
        if not timing.cadence.admitted:  # it is answered, but good packets need not follow on
            self.run = lost.run
            timing.end_round(lost.end)
        elif (lost.run, lost.end) == (self.run, timing.cadence.next_step):
            timing.receive(lost.end, None, lost, 0.0)

    def _accept(self, packet: Packet, now: float) -> None:
        step, window = packet.end, None
        if not packet.is_marker:
            window = window_of(packet, self._link, partial=self._partial)
        elif len(packet.values) != self._link.lag:  # it does not say which step it is for
            if packet.run == self.run:
                answered = self.timing.round if isinstance(self.timing, Lockstep) else None
                step = max(self.cadence.next_step, 0 if answered is None else answered + 1)
            elif self._lockstep:
                step = self._link.lag
            else:
                raise BadPacketError("size", "it has no values and starts no run")
        if packet.run != self.run:
            self._switch_to(packet.run)
        self.timing.receive(step, window, packet, now)
        self._ended_streak = 0

    def _switch_to(self, run: int) -> None:
        # A straggler from an ended run must not end this one. But if this one is a single
        # packet, or the ended run keeps coming, then it is this one that was the stray.
        if run in self._ended and self.cadence.admitted > 1:
            self._ended_streak += 1
            if self._ended_streak < 3:
                raise BadPacketError("stale", "it belongs to a run that has ended")
        ended = self._ended
        if self.run is not None:
            ended.append(self.run)
            self._run_ended()
        self.forget()
        self.run, self._ended = run, ended

    def poll(self, now: float) -> Decision | None:
        """Decide the next step that is due, if there is one, and add to `outgoing`."""
        while turn := self.timing.next_turn(now):
            decision = None if turn.step is None else self.decide(turn.step, turn.news)
            self._answer = [decision.command] if decision else []
            if turn.closes not in (None, turn.step):  # a plant in lockstep waits for its own step
                self._answer.append(no_command(self.run or 0, turn.closes or 0))
            self.outgoing += self._answer
            if decision:
                return decision
        if self._asked_again:
            # A command for a later step would end that step's round, if the plant has moved on.
            self.outgoing += self._answer[-1:]
            self._asked_again = False
        return None

    def status(self, decision: Decision) -> Packet:
        """Return the row of `controller_status` for the latest decision."""
        run, step = decision.command[:2]
        return Packet(run, step, self.columns, np.array([self.status_row(decision)], dtype=float))
