"""Runs a stretch again, with the real controller and actuator on a stand-in for the plant."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ddmpc_bench.incident.commands import Commands, changes_in
from ddmpc_bench.incident.link import RecordedLink
from ddmpc_bench.incident.stand_in import Motion, StandIn
from ddmpc_bench.incident.stretch import Cause, Stretch
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link import topics
from ddmpc_link.arrays import Array
from ddmpc_link.packet import HARD_LIMITS, Packet
from ddmpc_link.schema import plain
from ddmpc_ros import ResilientController
from ddmpc_ros.runtime.inbox import NOTHING
from ddmpc_ros.runtime.session import Session

__all__ = ["Rerun", "Reruns"]


class Rerun(NamedTuple):
    """Row by row, to where it ended or `diverged`. `status` has `controller_status` by step."""

    outputs: Array
    inputs: Array
    sources: Array
    status: dict[int, list[float]]
    session: Session
    diverged: bool


def _begin_output_limits_anew(controller: ResilientController) -> None:
    """Forget the back-off. It has grown while a plant that others steered went its own way."""
    limits = {key: getattr(controller.mpc.settings, key) for key in ("y_min", "y_max")}
    controller.set_limits(**dict.fromkeys(limits))
    controller.set_limits(**limits)


class Reruns:
    """Closes the loop over these `rows`. Before them the controller only watches the recording."""

    def __init__(self, stretch: Stretch, recorded: Scenario, rows: range) -> None:
        self._stretch, self._rows, self.commands = stretch, rows, Commands(stretch, recorded)
        self._recorded = recorded

    @np.errstate(all="ignore")
    def __call__(
        self, plant: StandIn, scenario: Scenario, without: Collection[Cause | None] = ()
    ) -> Rerun:
        """Return the run of a scenario's controller on a stand-in, without these causes."""
        stretch, rows, stale = self._stretch, self._rows, self.commands.stale
        limited, m = Cause.LIMITS not in without, len(scenario.link.channels.inputs)
        mpc = scenario.mpc if limited else scenario.mpc.with_limits(**dict.fromkeys(HARD_LIMITS))
        changes = changes_in(stretch, scenario.changes, limited=limited)
        controller, motion = ResilientController(mpc), Motion(plant, stretch.inputs)
        session = Session(controller, scenario.link, lockstep=True, scripted=True, changes=changes)
        actuator = self.commands.actuator(plain(mpc.settings) if limited else None)
        link, commanded = RecordedLink(stretch, motion, without), stretch.run.commands
        if Cause.LOAD in without:  # a measured disturbance stays as it was
            motion.inputs[rows.start :, m:] = motion.inputs[rows.start, m:]
        sources = stretch.run.column(topics.PLANT_STATUS, "source")
        sent, status = dict[int, Packet](), dict[int, list[float]]()
        mends_commands = bool({*stale.values()} & {*without})
        is_as_recorded, diverged, row = True, False, 0
        for row, step in enumerate(range(stretch.first, stretch.first + rows.stop)):
            is_closed = row in rows
            if row == rows.start and scenario is not self._recorded:
                _begin_output_limits_anew(controller)
            is_mended = is_closed and row in stale and stale[row] in without
            news, fresh = stretch.decided.get(step, (NOTHING, False))
            news = news._replace(windows=link.windows(step, mpc.settings.lag))
            # A receipt says how late a command came, which must be so in this run too.
            if mends_commands or not (is_closed or is_as_recorded):
                news = news._replace(lateness=None)
            if step in stretch.decided or news.windows or is_mended:
                if fresh and any(earlier in stretch.decided for earlier in sent):  # a restart
                    session.forget()
                decision = session.decide(step, news)
                sent[step], status[step] = decision.command, session.status_row(decision)
                is_as_recorded &= np.array_equal(decision.command.values[0], commanded[row])

            command = sent.get(step if is_mended else self.commands.used[row])
            if command:
                actuator.step = step
                actuator.offer(command)
            u, source = actuator.apply(step)
            if is_closed and command:
                motion.inputs[row, :m], sources[row] = u, source
            actuator.u = motion.inputs[row, :m].copy()
            if not (is_closed or is_as_recorded):  # the plant did not get what was sent
                controller.history.send(step, actuator.u[None])
            if diverged := is_closed and not motion.advance(row):
                break
        outputs, done = plant.outputs + motion.moved, slice(row + 1)
        return Rerun(outputs[done], motion.inputs[done], sources[done], status, session, diverged)
