"""Our controller as the network sees it: its commands, plans and status, step by step."""

import math
import time
from collections import deque
from collections.abc import Sequence

import numpy as np

from ddmpc_link.angles import nearest_turn
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.link import Link
from ddmpc_link.packet import Packet, Receipt
from ddmpc_link.status import (
    FAULT_FIELDS,
    FaultKind,
    Mode,
    checksum,
    controller_columns,
    window_fields,
)
from ddmpc_ros.controller import ResilientController
from ddmpc_ros.estimation.estimate import Fault
from ddmpc_ros.estimation.validation import ALL_WELL, SensorStatus
from ddmpc_ros.runtime.changes import Change, Script
from ddmpc_ros.runtime.follower import Decision, Follower, window_of
from ddmpc_ros.runtime.inbox import NOTHING, News
from ddmpc_ros.runtime.planners.goals import Sight

__all__ = ["Decision", "Session", "window_of"]


def _bits(flags: Flags | None, outputs: int) -> list[float]:
    """Return, for each output, a number whose bit i is the flag i rows before the last."""
    return [0] * outputs if flags is None else (2.0 ** np.arange(len(flags)) @ flags[::-1]).tolist()


def _sensor_fields(sensors: SensorStatus, outputs: int) -> list[float]:
    """Return the fields `unused`, `missing`, `left_out` and `stuck` of the status."""
    bits = _bits(sensors.missing, outputs) + _bits(sensors.left_out, outputs)
    return [sensors.unused, *bits, *(output in sensors.stuck for output in range(outputs))]


class Session(Follower):
    """Decides each step with our controller.

    Attributes:
        script: Makes and logs the changes of setpoint, reference and limits.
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
        self.controller, self.script = controller, Script(controller, changes)
        self.columns = controller_columns(link.channels)
        self._all_well = _sensor_fields(ALL_WELL, len(link.channels.outputs))
        self.losses = 0
        super().__init__(controller.mpc.settings, link, lockstep=lockstep, scripted=scripted)

    def _begin(self, deadline: float) -> None:
        super()._begin(deadline)
        self._news, self.window_age = NOTHING, math.nan
        self._faults: tuple[Fault, ...] = ()
        self._to_tell: deque[Fault] = deque()  # the first is the one that the status shows

    def _run_ended(self) -> None:
        if not self._scripted:  # there, a new stamp is a restart of the recorded controller
            self.script.go_on_from(0)

    def _infer(self, step: int, window: Array) -> Receipt | None:
        channels = self._link.channels
        applied = window[-1, len(channels.outputs) : len(channels.window)]
        if not applied.size or self.last is None:
            return None
        return self.controller.history.infer(step - 1, applied)

    def decide(self, step: int, news: News) -> Decision:
        """Decide a step with this news. `poll` does so when one is due."""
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

    def sight(self) -> Sight | None:
        """Return what is known of the outputs after the last decision; None before any window."""
        controller, last = self.controller, self.last
        if not last or not (plan := controller.policy.plan):
            return None
        step, p, lag = last.command.step, len(controller.target.y), self._link.lag
        is_new = last.window is not None and not controller.sensors.unused
        if is_new:
            estimator = controller.estimator
            step, estimate = int(estimator.newest) - 1, estimator.estimate
            seen = estimate.window[-lag * p :] if estimate else estimator.readings[:, :p]
            actual = seen.reshape(lag, p)
        else:
            followed, age = controller.policy.in_force(step) or (plan, len(plan.inputs))
            actual = followed.trajectory[1][: lag + age + 1]
        # Where a window is too short for the rates, the error is taken to have stayed as it is.
        desired, count = controller.reference_over(step - 2, 3), min(len(actual), 3)
        errors = actual[-count:] - desired[-count:]
        angles = controller.mpc.settings.angle_indices
        errors[:, angles] -= nearest_turn(0.0, errors[-1, angles])
        actual = desired + np.pad(errors, ((3 - count, 0), (0, 0)), "edge")
        has_plan = last.mode is not Mode.ZERO
        safe, shown = controller.history.idle, last.window
        is_idle = shown is not None and np.array_equal(shown[-1, p:][: len(safe)], safe)
        is_idle = is_idle and is_new and bool(controller.estimator.not_applied().any())
        return Sight(step, actual, desired, is_new, has_plan, controller.prediction_lost, is_idle)

    def expected_ahead(self) -> Array | None:
        """Return the outputs that are expected at the next step, and at the last; None if none."""
        if not self.last or not (found := self.controller.policy.in_force(self.last.command.step)):
            return None
        outputs = found[0].outputs
        return outputs.take([found[1] + 1, found[1]], axis=0, mode="clip")

    def plan(self, decision: Decision) -> Packet | None:
        """Return the new plan's outputs and inputs, if this decision made one."""
        plan = self.controller.policy.plan
        if not plan or decision.mode is not Mode.SOLVE:
            return None
        values = np.hstack([plan.outputs, plan.inputs])
        return decision.command._replace(names=self._link.channels.window, values=values)

    def status_row(self, decision: Decision) -> list[float]:
        """Return the values of `status`."""
        controller, step, window = self.controller, decision.command.step, decision.window
        plan, target, news = controller.policy.plan, controller.target, self._news
        age = step - controller.policy.planned_at if plan else math.nan
        solved = plan if decision.mode is Mode.SOLVE else None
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
