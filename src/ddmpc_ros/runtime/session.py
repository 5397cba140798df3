"""The controller as the network sees it: packets in, commands out."""

import math
import time
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.link import Link
from ddmpc_link.packet import BadPacketError, Packet
from ddmpc_link.status import REASONS, Mode, checksum, controller_columns
from ddmpc_ros.controller import ResilientController
from ddmpc_ros.runtime.cadence import Cadence

__all__ = ["Decision", "Session", "window_of"]


class Decision(NamedTuple):
    """One step's outcome.

    Attributes:
        window: None if no packet was accepted.
        fresh: Whether the controller started afresh.
        seconds: How long it took.
        repeated: Whether this was sent before, to a plant in lockstep that did not get it.
    """

    command: Packet
    mode: Mode
    window: Array | None
    fresh: bool
    seconds: float
    repeated: bool = False


def window_of(packet: Packet, link: Link) -> Array:
    """Return a packet's values as (lag, outputs + inputs) or (lag, outputs), or raise."""
    if len(packet.values) != link.lag:
        problem = f"it has {len(packet.values)} points, but lag is {link.lag}"
        raise BadPacketError("size", problem, packet.marker())
    outputs = link.channels.outputs
    return packet.select(outputs if len(packet.names) == len(outputs) else link.channels.window)


class Session:
    """Follows the plant's runs, and decides every step once.

    Attributes:
        run: The stamp of the run that is being followed.
        last: The latest decision.
        rejected: The packets refused, by reason.
        losses: The steps decided without a packet.
    """

    def __init__(self, controller: ResilientController, link: Link, *, lockstep: bool) -> None:
        self.controller, self._link, self._lockstep = controller, link, lockstep
        self._columns = controller_columns(link.channels)
        self.cadence = Cadence(link.period, controller.mpc.settings.deadline, lockstep=lockstep)
        self.rejected: Counter[str] = Counter()
        self.losses = 0
        self._reason = math.nan
        self.forget()

    def forget(self) -> None:
        """Drop the run. The next packet starts one, whatever its stamp."""
        self.run: int | None = None
        self._ended: deque[int] = deque(maxlen=16)
        self._ended_streak = 0
        # In lockstep every packet gets its answer; in real time only the newest is worth one.
        self._pending: deque[tuple[int, Array | None] | None] = deque(
            maxlen=None if self._lockstep else 1
        )  # None asks for the last answer again
        self._queued = -1
        self.last: Decision | None = None
        self.cadence = Cadence(self._link.period, self.cadence.deadline, lockstep=self._lockstep)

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
        if error.reason == "duplicate":  # the answer did not arrive
            self._pending.append(None)
        elif not (lost := error.marker):
            return
        elif not self.cadence.admitted:  # it is answered, but good packets need not follow on
            self.run = lost.run
            self._queue(lost.end, None)
        elif (lost.run, lost.end) == (self.run, self.cadence.next_step):
            self.cadence.admit(lost.end, 0.0)
            self._queue(lost.end, None)

    def _queue(self, step: int, window: Array | None) -> None:
        self._pending.append((step, window))
        self._queued = step

    def _accept(self, packet: Packet, now: float) -> None:
        step, window = packet.end, None
        if not packet.is_marker:
            window = window_of(packet, self._link)
        elif len(packet.values) != self._link.lag:  # it does not say which step it is for
            if packet.run == self.run:
                step = max(self.cadence.next_step, self._queued + 1)
            elif self._lockstep:
                step = self._link.lag
            else:
                raise BadPacketError("size", "it has no values and starts no run")
        if packet.run != self.run:
            self._switch_to(packet.run)
        self.cadence.admit(step, now)
        self._queue(step, window)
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
        self.forget()
        self.run, self._ended = run, ended

    def poll(self, now: float) -> Decision | None:
        """Decide a step if a packet has come for it, or if its deadline has passed."""
        if self._pending:
            if (entry := self._pending.popleft()) is None:
                return self.last and self.last._replace(repeated=True)
            step, window = entry
        elif (expired := self.cadence.expire(now)) is not None:
            step, window = expired, None
        else:
            return None
        started = time.perf_counter()
        fresh = self.last is None or step <= self.last.command.step
        if fresh:
            self.controller.reset()
        mode, inputs = self.controller.step(step, window)
        command = Packet(self.run or 0, step, self._link.channels.inputs, inputs)
        self.losses += window is None
        self.last = Decision(command, mode, window, fresh, time.perf_counter() - started)
        return self.last

    def plan(self, decision: Decision) -> Packet | None:
        """Return the new plan's outputs and inputs, if this decision made one."""
        plan = self.controller.policy.plan
        if not plan or decision.mode is not Mode.SOLVE:
            return None
        values = np.hstack([plan.outputs, plan.inputs])
        return decision.command._replace(names=self._link.channels.window, values=values)

    def status(self, decision: Decision) -> Packet:
        """Return the row of `controller_status` for the latest decision."""
        controller, step = self.controller, decision.command.step
        plan, target = controller.policy.plan, controller.target
        age = step - controller.policy.planned_at if plan else math.nan
        solved = plan if decision.mode is Mode.SOLVE else None
        predicted = np.full(len(target.y), math.nan)
        if plan:
            predicted = plan.outputs[int(age)] if age < len(plan.inputs) else plan.target.y
        violation = np.zeros(len(target.y))
        for output, limit, amount in controller.mpc.violations(solved) if solved else ():
            violation[output] = amount if limit == "y_max" else -amount
        row = [
            decision.mode,
            decision.window is not None,
            0 if decision.window is None else checksum(decision.window),
            decision.fresh,
            age,
            decision.seconds,
            solved.cost if solved else math.nan,
            self.rejected.total(),
            self._reason,
            controller.failures,
            controller.has_live_setpoint,
            *target.setpoint,
            *target.y,
            *predicted,
            *violation,
        ]
        return decision.command._replace(names=self._columns, values=np.array([row], dtype=float))
