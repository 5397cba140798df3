"""The whole loop in one process, on the same cores that the nodes run."""

import json
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.runs.series import Series
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.scenarios.sections import EXTERNAL
from ddmpc_bench.simulation.baseline_models import fitted
from ddmpc_bench.simulation.baselines import BaselineSession
from ddmpc_bench.stages import stage
from ddmpc_link import topics
from ddmpc_link.errors import InputError, located
from ddmpc_link.link import describe_part
from ddmpc_link.packet import BadPacketError, Packet
from ddmpc_link.schema import plain
from ddmpc_link.status import ATTACK_FIELDS, plant_columns
from ddmpc_ros import ResilientController
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.runtime.follower import Follower
from ddmpc_ros.runtime.guest import GuestSession
from ddmpc_ros.runtime.learned import pack_learned
from ddmpc_ros.runtime.session import Session
from dos_channel.channel import Channel
from plant_sim.simulator import Simulator

__all__ = ["check_simulation", "simulate"]

_RUN = 1
_Watcher = Callable[[Packet], None]
_Row = tuple[tuple[str, ...], int, list[float]]
"""A status row's names, its step, and its values."""
_Respond = Callable[[list[Packet]], tuple[list[Packet], _Row | None]]
"""From the packets of one round, those that answer it, and the status row if a step was decided."""


def _controller(scenario: Scenario) -> tuple[_Respond, Session | None]:
    if scenario.general.baseline == EXTERNAL:
        raise InputError(
            f"{scenario.name}: baseline: {EXTERNAL} is a node of yours, so it needs `ddmpc run`. "
            "To simulate, give its class as FILE.py:CLASS."
        )
    if scenario.general.has_guest:
        with stage("building the baseline"):
            return _answering(GuestSession(scenario.guest_setup(), lockstep=True)), None
    if scenario.general.baseline != "none":
        with stage("building the baseline"):
            baseline = BaselineSession(scenario)

        def by_baseline(packets: list[Packet]) -> tuple[list[Packet], _Row]:
            answer, status = baseline.answer(packets)
            return answer, (status.names, status.step, status.values[0].tolist())

        return by_baseline, None
    session = Session(
        ResilientController(scenario.mpc), scenario.link, lockstep=True, changes=scenario.changes
    )
    return _answering(session), session


def _answering(session: Follower) -> _Respond:
    names = session.columns

    def respond(packets: list[Packet]) -> tuple[list[Packet], _Row | None]:
        for packet in packets:
            try:
                session.receive(packet, 0.0)
            except BadPacketError as error:
                session.count(error)
        decision = session.poll(0.0)
        answer = list(session.outgoing)
        session.outgoing.clear()
        return answer, decision and (names, decision.command.step, session.status_row(decision))

    return respond


def _rows(
    scenario: Scenario,
    respond: _Respond,
    stop: object,
    on_command: _Watcher | None,
    on_window: _Watcher | None,
) -> Iterator[tuple[str, _Row]]:
    plant = Simulator(scenario.plant_setup(), _RUN)
    channel = Channel(scenario.channel_setup(), lockstep=True)
    names = plant_columns(scenario.link.channels, scenario.link.disturbances)
    while not plant.finished:
        window = plant.advance()
        yield topics.PLANT_STATUS, (names, plant.step, plant.status_row())
        if stop:
            return
        if window:
            answer, status = respond(arrived := [p for _, p in channel.carry_window(window)])
            for packet in arrived:
                if on_window and not packet.is_marker:
                    on_window(packet)
            for sent in answer:
                if on_command and not sent.is_marker:
                    on_command(sent)
            if plant.setup.commands_attacked:
                answer = [packet for sent in answer for _, packet in channel.deliver_command(sent)]
            for command in answer:
                try:  # noqa: SIM105 (`suppress` is a measurable part of a step's time)
                    plant.actuator.offer(command)
                except BadPacketError:  # too early: its receipt will say so
                    pass
            yield topics.ATTACK, (ATTACK_FIELDS, end := window.end, channel.truth_row(end))
            if status:
                yield topics.CONTROLLER_STATUS, status


def _predictor(scenario: Scenario) -> Predictor:
    if scenario.general.baseline == "none":
        return scenario.mpc.predictor
    return fitted(scenario)


def check_simulation(scenario: Scenario) -> None:
    """Refuse a scenario that cannot be simulated."""
    _checked_controller(scenario)


def _checked_controller(scenario: Scenario) -> tuple[_Respond, Session | None]:
    if scenario.general.baseline == "none":
        scenario.check_size()
    with located(scenario.name):
        if scenario.steps is None:
            raise InputError("a simulation cannot be endless. Set steps.")
    setup = scenario.plant_setup()
    with located(scenario.name):
        Simulator(setup, _RUN)
    return _controller(scenario.check())


def simulate(
    scenario: Scenario,
    *,
    stop: object = False,
    describe: bool = True,
    on_command: _Watcher | None = None,
    on_window: _Watcher | None = None,
) -> Recording:
    """Run a scenario without ROS. The result equals that of the nodes in lockstep.

    Args:
        scenario: From `load_scenario`.
        stop: The run ends early once this is true.
        describe: False leaves out the forecast and the data, which only a report needs.
        on_command: Is given each command as the controller sends it.
        on_window: Is given each window as it reaches the controller.
    """
    (respond, session), link = _checked_controller(scenario), scenario.link
    series: dict[str, list[Series]] = {}
    step, steps = 0, scenario.steps
    with np.errstate(all="ignore"), stage(lambda: f"simulating step {step:,} of {steps:,}"):
        for topic, (names, step, values) in _rows(scenario, respond, stop, on_command, on_window):
            if topic not in series:
                series[topic] = [Series(names, 1)]
            series[topic][0].add(step * link.period, values)

    parts = {
        topics.PLANT_SETUP: scenario.plant_setup().description(),
        topics.CHANNEL_SETUP: scenario.channel_setup().description(),
    }
    general = scenario.general
    parts[topics.PLANT_SETUP]["scenario"] |= {"baseline": general.baseline} | general.tolerances
    if describe and general.has_guest:
        parts[topics.CONTROLLER_SETUP] = scenario.guest_setup().description()
    elif describe and general.baseline == "none":
        parts[topics.CONTROLLER_SETUP] = scenario.controller_setup().description(scenario.mpc)
    else:
        parts[topics.PLANT_SETUP]["scenario"]["controller"] = plain(scenario.controller)
    setups = {topic: json.loads(describe_part(topic, link, part)) for topic, part in parts.items()}
    learned = None
    if session and session.controller.updates:
        learned = pack_learned(session.controller.mpc.predictor, link)
    changes = [change.entry() for change in session.script.done] if session else []
    fit = partial(_predictor, scenario)
    return Recording(link, series, setups, fit=fit, learned=learned, changes=changes)
