"""Plays an experiment on a plant, window by window, and gathers what comes back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.stages import stage
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.packet import Packet
from ddmpc_ros import Record
from ddmpc_ros.runtime.session import window_of
from plant_sim.actuator import Actuator
from plant_sim.excitation import Experiment, design_inputs
from plant_sim.experiment import run_experiment
from plant_sim.settings import SimulatedPlant

__all__ = ["MOST_RETRIES", "Collector", "bounded_experiment"]

MOST_RETRIES = 50
"""Records that end at the bound are followed by more, up to this many times as many."""

_AHEAD = 3  # inputs in a command, so that one late command does not break the signal
_FAR_AHEAD = 20  # the same where no bound has to be watched
_BACK = 0.25  # of the bound: how near its start the plant must be for the next record
_RUNAWAY = 1e3


@stage("trying the experiment")
def bounded_experiment(scenario: Scenario) -> Experiment:
    """Return the scenario's experiment, with an output bound if a simulated plant runs away."""
    data, plant, general = scenario.data, scenario.plant, scenario.general
    if data.output_bound is not None or not isinstance(plant, SimulatedPlant):
        return data
    trial = replace(data, records=1, settle=0, samples=min(data.samples, 2000))
    _, y = next(run_experiment(trial, plant, general.period, general.seed, limited=True))
    distance = np.abs(y - y[0]).max(axis=1)
    needed = scenario.controller.excitation_order
    if distance.max() <= _RUNAWAY * distance[: max(needed // 2, 4)].max():
        return data
    return replace(data, output_bound=float(f"{distance[: 2 * needed].max():.1g}"))


class Collector:
    """Takes windows and returns commands.

    A record ends when its inputs are used up or an output passes the bound. The plant then gets
    its safe input, and the next record starts once the outputs are back near where they began.
    The inputs kept are those that the plant reports as applied.
    """

    def __init__(
        self, scenario: Scenario, experiment: Experiment, say: Callable[[str], None]
    ) -> None:
        self.link, self._say = scenario.link, say
        self._design = partial(
            design_inputs, experiment, scenario.plant, scenario.general.seed, limited=True
        )
        self._inputs = self._design(0)
        self._safe = Actuator(scenario.plant, 0).safe_input
        outputs = len(self.link.channels.outputs)
        self._bound = per_channel(experiment.output_bound, outputs, "data.output_bound", np.inf)
        self.wanted = experiment.samples * experiment.records
        self._most_records = MOST_RETRIES * experiment.records
        self._done: list[Record] = []
        self._rows: list[Array] = []
        self._origin: Array | None = None
        self._start: int | None = None
        self._next = 0
        self._last: Packet | None = None
        self._settle = experiment.settle
        self._ahead = _AHEAD if np.isfinite(self._bound).any() else _FAR_AHEAD
        self.started = self.samples = self.gaps = 0
        self.await_restart = False

    @property
    def resting(self) -> bool:
        """Whether no record is under way."""
        return self._start is None

    @property
    def finished(self) -> bool:
        """Whether there is enough data, or no hope of it."""
        return self.resting and (self.samples >= self.wanted or self.started >= self._most_records)

    def records(self) -> list[Record]:
        """Return all that has been gathered, the unfinished record included."""
        self._cut()
        return self._done

    def _cut(self) -> None:
        if self._rows:
            y, u = np.split(np.array(self._rows), [len(self._bound)], axis=1)
            self._done.append(Record(u, y))
            self._rows = []

    def answer(self, window: Packet) -> Packet | None:
        """Return the command for a window. Raises BadPacketError for a foreign one."""
        values, last = window_of(window, self.link), self._last
        if last and window.run == last.run and window.end < last.end:
            return None
        self._last, p = window, len(self._bound)
        restarted = not last or window.run != last.run
        if self._origin is None:
            self._origin = values[-1, :p]
        if restarted:
            self._cut()
            self._start = None
        if self._start is not None:
            self._gather(window.step, values, self._start)
        near = (np.abs(values[-1, :p] - self._origin) <= _BACK * self._bound).all()
        if self.resting and not self.finished and (restarted if self.await_restart else near):
            self._inputs, self._start, self._next = (
                self._design(self.started),
                window.end,
                window.end,
            )
            self.started += 1
        if self._start is None:
            return self.rest()
        inputs = self._inputs[window.end - self._start :][: self._ahead]
        return Packet(window.run, window.end, self.link.channels.inputs, inputs)

    def _gather(self, first: int, values: Array, start: int) -> None:
        p = len(self._bound)
        for step, row in enumerate(values, first):
            if step < self._next:
                continue
            if step > self._next:  # windows were lost
                self.gaps += 1
                self._cut()
            self._next = step + 1
            beyond = (np.abs(row[:p] - self._origin) > self._bound).any()
            if not beyond and self._settle <= step - start < len(self._inputs):
                self._rows.append(
                    row if len(row) > p else np.append(row, self._inputs[step - start])
                )
                self.samples += 1
            if beyond or self._next - start >= len(self._inputs) or self.samples >= self.wanted:
                self._cut()
                self._start = None
                if beyond and not self.finished and not self.await_restart:
                    self._say(
                        "An output reached the bound. Waiting for the plant to be brought back."
                    )
                return

    def rest(self) -> Packet | None:
        """Return a command of the safe input for the step that the plant is waiting for."""
        if self._last is None:
            return None
        return Packet(self._last.run, self._last.end, self.link.channels.inputs, self._safe[None])
