"""The controller as the network sees it: packets in, commands out."""

import math
import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.link import Link
from ddmpc_link.packet import BadPacketError, Packet, Receipt, no_command
from ddmpc_link.status import (
    FAULT_FIELDS,
    REASONS,
    FaultKind,
    Mode,
    checksum,
    controller_columns,
    window_fields,
)
from ddmpc_ros.controller import ResilientController
from ddmpc_ros.estimation.estimate import Fault
from ddmpc_ros.estimation.validation import ALL_WELL, SensorStatus
from ddmpc_ros.runtime.cadence import Cadence
from ddmpc_ros.runtime.changes import Change, Script
from ddmpc_ros.runtime.inbox import NOTHING, News
from ddmpc_ros.runtime.timing import Lockstep, OnTimeOnly, RealTime, Scripted, Timing

__all__ = ["Decision", "Session", "window_of"]

_SOLVE = Mode.SOLVE  # Bound once: looking it up is a measurable part of a step's time.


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


def _bits(flags: Flags | None, outputs: int) -> list[float]:
    """Return, for each output, a number whose bit i is the flag i rows before the last."""
    return [0] * outputs if flags is None else (2.0 ** np.arange(len(flags)) @ flags[::-1]).tolist()


def _sensor_fields(sensors: SensorStatus, outputs: int) -> list[float]:
    """Return the fields `unused`, `missing`, `left_out` and `stuck` of the status."""
    bits = _bits(sensors.missing, outputs) + _bits(sensors.left_out, outputs)
    return [sensors.unused, *bits, *(output in sensors.stuck for output in range(outputs))]


class Session:
    """Follows the plant's runs, and decides every step once. `timing.py` says when.

    Attributes:
        run: The stamp of the run that is being followed.
        script: Makes and logs the changes of setpoint, reference and limits.
        last: The latest decision.
        outgoing: What the calls of `poll` want sent, in this order. The caller takes it out.
        rejected: The packets refused, by reason.
        losses: By how many windows the decisions have gone short.
        window_age: How many steps old the newest window was when it was taken; NaN before any.
    """

    def __init__(
        self,
        controller: ResilientController,
        link: Link,
        *,
        lockstep: bool,
        scripted: bool = False,
        changes: Sequence[Change] = (),
    ) -> None:
        self.controller, self._link, self.script = controller, link, Script(controller, changes)
        self._lockstep, self._scripted = lockstep or scripted, scripted
        self._partial = controller.mpc.settings.missing == "use"
        self._columns = controller_columns(link.channels)
        self._all_well = _sensor_fields(ALL_WELL, len(link.channels.outputs))
        self.outgoing: deque[Packet] = deque(maxlen=1000)
        self.rejected: Counter[str] = Counter()
        self.losses = 0
        self._reason = math.nan
        self._begin(controller.mpc.settings.deadline)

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
        self._news = NOTHING
        self._answer: list[Packet] = []
        self._asked_again = False
        self.window_age = math.nan
        self._faults: tuple[Fault, ...] = ()
        self._to_tell: deque[Fault] = deque()  # the first is the one that the status shows
        arguments = (self._infer, self._link.period, deadline)
        use_late = self.controller.mpc.settings.late == "use"
        if self._scripted:
            self.timing: Timing = Scripted(*arguments)
        elif self._lockstep:
            self.timing = Lockstep(*arguments, use_late=use_late)
        else:
            self.timing = RealTime(*arguments) if use_late else OnTimeOnly(*arguments)

    def _infer(self, step: int, window: Array) -> Receipt | None:
        channels = self._link.channels
        applied = window[-1, len(channels.outputs) : len(channels.window)]
        if not applied.size or self.last is None:
            return None
        return self.controller.history.infer(step - 1, applied)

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
            if not self._scripted:  # there, a new stamp is a restart of the recorded controller
                self.script.go_on_from(0)
        self.forget()
        self.run, self._ended = run, ended

    def poll(self, now: float) -> Decision | None:
        """Decide the next step that is due, if there is one, and add to `outgoing`."""
        while turn := self.timing.next_turn(now):
            decision = None if turn.step is None else self._decide(turn.step, turn.news)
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

    def _decide(self, step: int, news: News) -> Decision:
        started = time.perf_counter()
        fresh = self.last is None or step <= self.last.command.step
        if fresh:
            self.controller.reset()
        self.script.before(step)
        if (learning := self.controller.learning) and not self._lockstep:
            news = news._replace(put_off=learning.left)  # no command waits for it
        mode, inputs = self.controller.decide(step, *news)
        command = Packet(self.run or 0, step, self._link.channels.inputs, inputs)
        command = command.with_limits(self.script.hard_limits)
        used = 0 if self.controller.sensors.unused else len(news.windows)
        self.losses = max(self.losses + 1 - used, 0)
        self._next_fault(fresh=fresh)
        self._news, window = news, None
        if news.windows:
            newest, window = news.windows[-1]
            self.window_age = step - newest
        self.last = Decision(command, mode, window, fresh, time.perf_counter() - started)
        return self.last

    def _next_fault(self, *, fresh: bool) -> None:
        """Several faults may be agreed at one step. Each gets a status of its own."""
        if fresh:
            self._to_tell.clear()
        shown = len(self._to_tell)
        if (faults := self.controller.faults) is not self._faults:
            known, self._faults = {*self._faults}, faults
            self._to_tell += (f for f in faults if f not in known and f.kind is not FaultKind.SPIKE)
        if shown and len(self._to_tell) > 1:
            self._to_tell.popleft()

    def plan(self, decision: Decision) -> Packet | None:
        """Return the new plan's outputs and inputs, if this decision made one."""
        plan = self.controller.policy.plan
        if not plan or decision.mode is not Mode.SOLVE:
            return None
        values = np.hstack([plan.outputs, plan.inputs])
        return decision.command._replace(names=self._link.channels.window, values=values)

    def status(self, decision: Decision) -> Packet:
        """Return the row of `controller_status` for the latest decision."""
        run, step = decision.command[:2]
        return Packet(run, step, self._columns, np.array([self.status_row(decision)], dtype=float))

    def status_row(self, decision: Decision) -> list[float]:
        """Return the values of `status`."""
        controller, step, window = self.controller, decision.command.step, decision.window
        plan, target, news = controller.policy.plan, controller.target, self._news
        age = step - controller.policy.planned_at if plan else math.nan
        solved = plan if decision.mode is _SOLVE else None
        violation = [0.0] * len(target.y)
        for output, limit, amount in controller.mpc.violations(solved) if solved else ():
            violation[output] = amount if limit == "y_max" else -amount
        if (sensors := controller.sensors) is ALL_WELL:
            of_sensors = self._all_well
        else:
            shown = SensorStatus(stuck=sensors.stuck) if window is None else sensors
            of_sensors = _sensor_fields(shown, len(target.y))
        return [
            decision.mode,
            window is not None,
            0 if window is None else checksum(window),
            decision.fresh,
            age,
            decision.seconds,
            solved.cost if solved else math.nan,
            self.rejected.total(),
            self._reason,
            controller.failures,
            controller.has_live_setpoint,
            *target.setpoint.tolist(),
            *target.y.tolist(),
            *controller.predicted().tolist(),
            *violation,
            *window_fields(step, [end for end, _ in news.windows]),
            *(news.lateness or (math.nan, math.nan)),
            self.timing.trip.length,
            controller.spikes,
            not controller.out_of_reach,
            controller.misfit,
            controller.changes,
            controller.updates,
            news.put_off,
            *of_sensors,
            controller.following,
            *controller.backoff.tolist(),
            controller.prediction_lost,
            *(self._to_tell[0] if self._to_tell else [math.nan] * len(FAULT_FIELDS)),
            sum(1 << output for output in controller.beyond_records),
        ]
