"""The node `ddmpc_controller`: a lifecycle node that activates itself."""

import json
import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from std_msgs.msg import String

from ddmpc_link import checks, topics
from ddmpc_link.node.base import Role
from ddmpc_link.node.ports import LATCHED, Outlet
from ddmpc_link.packet import BadPacketError, Packet
from ddmpc_link.status import REASONS, FaultKind, Mode, Unused
from ddmpc_ros.controller import MOVED, ResilientController
from ddmpc_ros.estimation.estimate import Fault, newest_fault
from ddmpc_ros.estimation.validation import ALL_WELL, SensorStatus
from ddmpc_ros.planning.settings import MPCSettings
from ddmpc_ros.runtime.changes import check_changes
from ddmpc_ros.runtime.learned import pack_learned
from ddmpc_ros.runtime.planners.action_node import GoalServer
from ddmpc_ros.runtime.planners.path_node import PathTopics
from ddmpc_ros.runtime.response import Response
from ddmpc_ros.runtime.session import Decision, Session
from ddmpc_ros.runtime.setup import ControllerSetup
from ddmpc_ros.runtime.steering import Steering
from ddmpc_ros.runtime.study import Study

__all__ = ["ControllerRole"]

_SPARE = 0.05
"""Seconds. Planners are served just after a command, or else if no step is due for this long."""


class _Lifecycle(LifecycleNode):  # type: ignore[misc]
    """Tells its role when it becomes active, and when it stops being so."""

    on_change: Callable[[bool], None]

    def __init__(self, name: str) -> None:
        super().__init__(name)
        (service,) = (s for s in self.services if s.srv_type is ChangeState)
        service.callback = partial(self._change_if_possible, service.callback)

    def _change_if_possible(self, change: Any, request: Any, response: Any) -> Any:
        """Refuse a transition that does not start from this state, where rclpy would raise."""
        try:
            return change(request, response)
        except RuntimeError:
            response.success = False
            return response

    def _become(self, *, active: bool) -> Any:
        self.on_change(active)
        return TransitionCallbackReturn.SUCCESS

    def on_activate(self, _state: Any) -> Any:
        return self._become(active=True)

    def on_deactivate(self, _state: Any) -> Any:
        return self._become(active=False)

    on_shutdown = on_error = on_deactivate


class ControllerRole(Role):
    """Answers windows with commands while it is active, and is silent otherwise.

    The controller is built at start-up, so that bad input ends the process with its reason.
    """

    def __init__(self, load: Callable[[str, str], ControllerSetup]) -> None:
        node = _Lifecycle(topics.CONTROLLER)
        super().__init__(node)
        node.on_change = self._set_active
        autostart = self.parameters.fixed(
            "autostart", True, checks.flag, "Configure and activate without being asked."
        )
        setup: ControllerSetup = self.read_scenario(load)
        self._mpc = mpc = setup.build()
        check_changes(mpc, setup.changes)
        self._channels, period = setup.link.channels, setup.link.period
        self._period = period
        self._scripted = scripted = self.parameters.fixed(
            "scripted", False, checks.flag, "For replay: the player says when a step is decided."
        )
        self._session = Session(
            ResilientController(mpc),
            setup.link,
            lockstep=self.lockstep,
            scripted=scripted,
            changes=setup.changes,
        )
        self._study, self._link = Study(self._session.controller, period), setup.link
        self._told, self._response = mpc, Response(mpc.predictor, mpc.settings)
        self._learned = node.create_publisher(String, topics.LEARNED, LATCHED)
        self._active = False
        self._failures = self._spikes = 0
        self._slowest, self._faults = 0.0, self._session.controller.faults
        self._steering = Steering(self, self._session, setup.link)
        self._paths = PathTopics(self, self._session, self._steering, setup.link)
        self._goals: GoalServer | None = None
        with suppress(ImportError, RuntimeError):  # no control_msgs, or keys that forbid it
            self._goals = GoalServer(self, self._session, self._steering, setup)
        self._declare_deadline(setup.settings)

        self.describe(topics.CONTROLLER_SETUP, setup.link, setup.description(mpc))
        self._commands = Outlet(node, topics.COMMAND, period)
        self._status = Outlet(node, topics.CONTROLLER_STATUS, period)
        self._plans = Outlet(node, topics.PLAN, period)
        self.feeds.append(self._commands.publisher)
        self.shows += [self._status.publisher, self._plans.publisher]
        self.subscribe(topics.RECEIVED, period, self._on_packet, self._on_packet)

        for warning in mpc.warnings:
            node.get_logger().warning(warning)
        lines = [
            mpc.describe_weights(),
            str(mpc.forecast()),
            mpc.forecast().by_sensor(self._channels.outputs),
        ]
        node.get_logger().info("; ".join(filter(None, lines)))
        if autostart:
            node.trigger_configure()
            node.trigger_activate()

    def _declare_deadline(self, settings: MPCSettings) -> None:
        def set_deadline(value: float) -> None:
            self._session.cadence.deadline = value

        self.parameters.live(
            "deadline",
            settings.deadline,
            checks.number(*settings.DEADLINE_RANGE),
            "The part of a period's spare time for which a window is awaited: 0.05 to 0.95.",
            set_deadline,
        )

    def _set_active(self, active: bool) -> None:
        self._active = active
        self._session.forget()

    def _on_packet(self, packet: Packet | BadPacketError) -> None:
        if not self._active:
            return
        try:
            self._session.receive(packet, self.now())
        except BadPacketError as error:
            self._session.count(error)
            self.health.warn(error.reason, f"rejected a packet: {error}")
        if (run := self._session.run) is not None and not self._scripted:
            self._steering.join(run)

    def waiting_for(self) -> list[str]:
        """Also wait to be active."""
        return super().waiting_for() + ["activation"] * (not self._active)

    def work(self) -> float:
        """Send the command that is due, and only then what is there to be looked at."""
        session, decided = self._session, False
        while True:
            decision = session.poll(self.now())
            while session.outgoing:
                self._commands.send(session.outgoing.popleft())
            if decision is None:
                if decided or session.cadence.due() - self.now() > _SPARE:
                    self._serve_planners()
                if decided and not self.lockstep:
                    self._study.learn()
                return session.cadence.due()
            if self._status.listeners():
                self._status.send(session.status(decision))
            shown = self.displays(decision.command.step, self._period)
            if shown and self._plans.listeners() and (plan := session.plan(decision)):
                self._plans.send(plan)
            self._note(decision)
            self._steering.decided()
            if self._goals:
                self._goals.decided()
            decided = True
            if not self.lockstep:
                session.controller.prepare(session.timing.trip.delay, learn=False)

    def _serve_planners(self) -> None:
        self._paths.serve(steady := time.monotonic())
        if self._goals:
            self._goals.serve(steady)

    def _note(self, decision: Decision) -> None:
        controller, health = self._session.controller, self.health
        self._slowest = max(self._slowest, decision.seconds)
        self._note_response(decision)
        if controller.prediction_lost:
            health.error(
                "prediction",
                "with no window, the prediction of this unstable plant has become worthless: "
                "the inputs fade to rest until one comes",
            )
        elif decision.mode is Mode.ZERO:
            health.error("zero", "no plan left: going to the steady input", log=False)
        elif decision.window is None:
            health.warn("replay", "no new window: replaying the plan", log=False)
        if controller.failures > self._failures:
            self._failures = controller.failures
            health.error("solver", "the solver failed; the packet counts as lost")
        if (spikes := controller.spikes) > self._spikes:
            self._spikes = spikes
            health.warn("spikes", "left out a reading that was far off: check the sensors")
        if controller.faults is not self._faults:
            self._note_no_readings(controller.faults)
        if controller.mpc.backoff and controller.mpc.backoff.exhausted(controller.backoff):
            health.warn(
                "tight", "the output limits leave too little room for what is uncertain now"
            )
        if controller.sensors is not ALL_WELL and not self._response.absent:
            self._note_sensors(controller.sensors)
        if decision.mode is Mode.SOLVE and controller.policy.plan:
            for output, limit, amount in controller.mpc.violations(controller.policy.plan):
                name = self._channels.outputs[output]
                health.warn(f"limit {name}", f"the plan passes {limit} of {name} by {amount:.3g}")

    def _note_response(self, decision: Decision) -> None:
        if decision.fresh:
            self._response = Response(self._mpc.predictor, self._mpc.settings)
        window, p = decision.window, len(self._channels.outputs)
        if window is not None and window.shape[1] > p:
            rows = window if decision.fresh else window[-1:]
            self._response.take(rows[:, p:], rows[:, :p], self._session.controller.target.y)
        if self._session.controller.sensors.stuck:
            self._response.found_stuck()
        if self._response.absent:
            self.health.error("response", Response.sentence(self._channels.outputs))

    def _note_no_readings(self, faults: tuple[Fault, ...]) -> None:
        self._faults = faults
        for _, output, _, value in (f for f in faults if f.kind is FaultKind.NO_READING):
            name = self._channels.outputs[output]
            text = f"{name} gives {value:g} when it has no reading: that counts as missing"
            self.health.warn(f"no reading {name}", text, once=True)

    def _last_fault(self) -> str:
        if not (fault := newest_fault(self._session.controller.faults)):
            return ""
        return f"{fault.kind.name.lower()} at step {fault.onset}, in {self._names([fault.channel])}"

    def _names(self, outputs: Iterable[int]) -> str:
        return ", ".join(self._channels.outputs[output] for output in sorted({*outputs}))

    def _note_sensors(self, sensors: SensorStatus) -> None:
        health, gone = self.health, self._names(sensors.silent + sensors.stuck)
        for name in map(self._names, zip(sensors.stuck, strict=True)):
            health.warn(f"stuck {name}", f"{name} is stuck, and is left out: check its sensor")
        for name in map(self._names, zip(sensors.silent, strict=True)):
            health.warn(f"silent {name}", f"{name} gives no reading")
        if sensors.unused is Unused.FROZEN:
            health.error("frozen", "the windows are frozen, and count as lost: check their source")
        elif sensors.unused is Unused.BLIND:
            health.error(
                "blind",
                f"without {gone}, no sensor shows an unstable or integrating mode of the plant: "
                "the windows count as lost",
            )
        elif sensors.unused:
            health.error("blind", f"without {gone}, no sensor is left: the windows count as lost")

    def _tell_learned(self) -> None:
        mpc, run = self._session.controller.mpc, self._session.run
        if mpc.predictor is not self._told.predictor and mpc.predictor is not self._mpc.predictor:
            content = pack_learned(mpc.predictor, self._link) | {"run": run}
            self._learned.publish(String(data=json.dumps(content)))
            self._told = mpc

    def _diagnose_model(self) -> dict[str, Any]:
        controller, warn = self._session.controller, self.health.warn
        misfit, learning = controller.misfit, controller.learning
        responds = not self._response.absent  # else that explains any misfit
        if responds and misfit > MOVED:
            known = "what was learned of it" if learning else "its records"
            doubt = "While that lasts, the forecast does not hold"
            warn("moved", f"the plant has moved away from {known}, or was knocked. {doubt}")
        elif responds and controller.changes:
            warn(
                "learned",
                "the plant has moved away from its records, and was learned anew",
                log=False,
            )
        if beyond := self._names(controller.beyond_records):
            warn("beyond", f"the records do not cover where {beyond} is: record there too")
        if learning and learning.behind:
            warn("learning", "there is too little time between steps to learn from every window")
        return {
            "misfit": f"{misfit:.2f}",
            "plant_moved": responds and (misfit > MOVED or controller.changes > 0),
            "plant_changes": controller.changes,
            "model_updates": controller.updates,
            "beyond_records": beyond,
        }

    def close(self) -> None:
        """Let what was learned last reach the recorder."""
        self._tell_learned()
        self.wait_until_heard([self._learned, self._steering.publisher], 0.5)
        self._study.close()
        if self._goals:
            self._goals.close()

    def diagnose(self) -> dict[str, Any]:
        """Return the mode, the counts, and the slowest step since the last call."""
        session, policy = self._session, self._session.controller.policy
        last, slowest, self._slowest = session.last, self._slowest, 0.0
        if (controller := session.controller).out_of_reach:
            self.health.warn("target", controller.mpc.shortfall(controller.target), log=False)
        trip = session.timing.trip
        forecast = self._study.forecast(trip.delay)
        if not forecast.stable:
            self.health.warn("forecast", f"the loop {forecast}", log=trip.delay > 0)
        without = zip(self._channels.outputs, forecast.without, strict=False)
        self._tell_learned()
        return {
            "mode": last.mode.name.lower() if last else "waiting" if self._active else "inactive",
            "step": last.command.step if last else -1,
            "plan_age": last.command.step - policy.planned_at if last and policy.plan else math.nan,
            "window_age": session.window_age,
            "round_trip_ms": f"{trip.length * self._period * 1e3:.1f}",
            "losses": session.losses,
            "prediction_lost": controller.prediction_lost,
            "solver_failures": self._failures,
            "solve_time_ms": f"{slowest * 1e3:.3f}",
            "forecast_outage_steps": forecast.outage_steps,
            "forecast_limit_steps": forecast.limit_steps,
            "forecast_delay_steps": forecast.delay_steps,
            **{f"forecast_without/{name}": steps for name, steps in without},
            **self._diagnose_model(),
            "rejected_readings": session.controller.spikes,
            "last_fault": self._last_fault(),
            "silent_sensors": self._names(session.controller.sensors.silent),
            "stuck_sensors": self._names(session.controller.sensors.stuck),
            "rejected": session.rejected.total(),
            **{f"rejected_{reason}": session.rejected[reason] for reason in REASONS},
        }
