"""What simulator and bridge share: the actuator, the windows and the status rows."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.link import Link
from ddmpc_link.packet import Packet
from ddmpc_link.schema import plain
from ddmpc_link.status import Source, plant_columns
from plant_sim.actuator import Actuator, LimitChanges
from plant_sim.settings import PlantSettings

__all__ = ["PlantSetup", "Station"]


@dataclass(frozen=True)
class PlantSetup:
    """The plant's part of a scenario. `steps` is None for a run without end.

    With `partial`, a window goes out with NaN for the readings that it lacks. `name` is the
    scenario's, for the report. `limits` are the controller's hard limits, from step 0 on.
    `baseline` holds the keys by which another controller's run is judged, which that need not say.
    """

    plant: PlantSettings
    link: Link
    seed: int
    steps: int | None
    commands_attacked: bool = False
    partial: bool = False
    name: str = ""
    limits: LimitChanges = ()
    baseline: dict[str, Any] = field(default_factory=dict)

    def description(self) -> dict[str, Any]:
        """Return what the setup topic carries."""
        part = {"seed": self.seed, "steps": self.steps or "endless", "plant": plain(self.plant)}
        return {"scenario": part | ({"name": self.name} if self.name else {}) | self.baseline}


class Station:
    """One run at the plant's end.

    Attributes:
        u, y, source: The latest sample; `y` is NaN where the sensors gave nothing fresh.
        load: Its measured disturbances, which are set before `sense`.
        step: The step of that sample; -1 before the first.
    """

    def __init__(self, setup: PlantSetup, run: int, actuator: Actuator | None = None) -> None:
        self.setup, self.run = setup, run
        self.actuator = actuator or Actuator(setup.plant, run, setup.limits)
        self._samples: deque[list[float]] = deque(maxlen=setup.link.lag)
        self._names = setup.link.window
        self._columns = plant_columns(setup.link.channels, setup.link.disturbances)
        self.load = np.full(len(setup.link.disturbances), math.nan)
        self.u, self.source = self.actuator.safe_input, Source.SAFE
        self.y = self._no_reading = np.full(len(setup.link.channels.outputs), math.nan)
        self.step = -1
        self.diverged = False

    @property
    def finished(self) -> bool:
        """Whether the run has had its last step."""
        return self.diverged or self.step + 1 >= (self.setup.steps or math.inf)

    def actuate(self, step: int) -> Array:
        """Begin a step and return its input."""
        self.begin(step, *self.actuator.apply(step))
        return self.u

    def begin(self, step: int, u: Array, source: Source) -> None:
        """Begin a step whose input has been applied already."""
        if step != self.step + 1:
            self._samples.clear()
        self.step, self.u, self.source = step, u, source

    def sense(self, y: Array | None) -> Packet | None:
        """End the step. Return the window for the next, if there is one and `y` is not None."""
        self.y = self._no_reading if y is None else y
        if y is None and not self.setup.partial:
            self._samples.clear()
            return None
        self.actuator.watch(self.y)
        self._samples.append(self.y.tolist() + self.u.tolist() + self.load.tolist())
        if y is None or len(self._samples) < self.setup.link.lag or self.finished:
            return None
        first = self.step + 1 - len(self._samples)
        window = Packet(self.run, first, self._names, np.array(self._samples))
        return window.with_receipt(self.actuator.receipt())

    def status(self, latency: float = math.nan) -> Packet:
        """Return this step's row of `plant_status`."""
        row = self.status_row(latency)
        return Packet(self.run, self.step, self._columns, np.array([row], dtype=float))

    def status_row(self, latency: float = math.nan) -> list[float]:
        """Return the values of `status`."""
        signals = self.u.tolist() + self.y.tolist() + self.load.tolist()
        return [self.source, latency, self.actuator.late, self.diverged, *signals]
