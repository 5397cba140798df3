"""The node `plant_sim`."""

import math
import time
from collections.abc import Callable

from ddmpc_link import topics
from plant_sim.node.base import PlantRole
from plant_sim.simulator import Simulator
from plant_sim.station import PlantSetup

__all__ = ["SimulatorRole"]

_REPEAT = 0.5  # lockstep: seconds without an answer before the window is sent again


class SimulatorRole(PlantRole):
    """Steps the simulator by the clock or, in lockstep, by the commands."""

    station: Simulator

    def __init__(self, load: Callable[[str, str], PlantSetup]) -> None:
        super().__init__(topics.PLANT_SIM, load)
        self.station = Simulator(self.setup, self.run)

    def work(self) -> float:
        """Do the next step if it is due."""
        if not self.ready or self.exit_code is not None:
            return math.inf
        if self.lockstep:
            while not self.station.finished and (self.answered or not self.window):
                self.publish_step(self.station.advance())
            if time.monotonic() - self.sent_at > _REPEAT:
                self.send_window()
            return math.inf
        now, period = self.now(), self.setup.link.period
        if self.start is None:
            self.start = now
        if now >= self.start + (self.station.step + 1) * period:
            self.publish_step(self.station.advance())
        return self.start + (self.station.step + 1) * period
