"""The node `plant_bridge`: stands where `plant_sim` does, with a real rig behind it."""

import math
import time
from collections.abc import Callable
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from ddmpc_link import topics
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.node.ports import any_publisher
from plant_sim.node.base import PlantRole
from plant_sim.sensors import Sensors
from plant_sim.settings import Rig
from plant_sim.station import PlantSetup, Station

__all__ = ["BridgeRole"]

# A best-effort subscriber can lose any one message, and Wi-Fi loses them in bursts. So the last
# safe input is sent this often, this many seconds apart.
_FAREWELLS, _FAREWELL_GAP = 12, 0.025


class BridgeRole(PlantRole):
    """Samples the rig and drives it once a period."""

    waits_aloud = True

    def __init__(self, load: Callable[[str, str], PlantSetup]) -> None:
        super().__init__(topics.PLANT_BRIDGE, load)
        rig = self.setup.plant
        if not isinstance(rig, Rig):
            raise InputError("plant_bridge needs a scenario with `plant.kind: rig`.")
        if self.lockstep:
            raise InputError("a rig does not wait for commands. Leave lockstep off.")
        self.station = Station(self.setup, self.run)
        self._sensors = Sensors(rig, self.setup.link.period)
        try:
            self._drive = self.node.create_publisher(Float64MultiArray, rig.command_topic, 1)
            self.node.create_subscription(
                JointState, rig.state_topic, self._on_state, any_publisher(10)
            )
        except InvalidTopicNameException as error:
            raise InputError(f"plant: {error}") from None
        self.drives.append(self._drive)
        self._stale = self._skipped = 0
        self._idle_at = -math.inf

    def waiting_for(self) -> list[str]:
        """Also wait for the rig's first readings."""
        return [*super().waiting_for(), *filter(None, [self._sensors.missing(self.now())])]

    def _send(self, u: Array) -> None:
        self._drive.publish(Float64MultiArray(data=u.tolist()))

    def _on_state(self, state: JointState) -> None:
        actuator = self.station.actuator
        was_latched = actuator.latched
        actuator.watch(self._sensors.update(state, self.now()))
        if actuator.latched and not was_latched:
            self.on_latch()

    def on_latch(self) -> None:
        """Send the safe input now, not at the next step."""
        self._send(self.station.actuator.safe_input)

    def work(self) -> float:
        """Do the step that is due. Steps that the clock has left behind are skipped."""
        now, period, station = self.now(), self.setup.link.period, self.station
        if self.exit_code is not None:
            return math.inf
        if self.start is None:
            if not self.ready or not now:
                # An earlier bridge may have died and left the rig on its last command.
                if abs(now - self._idle_at) >= period:
                    self._idle_at = now
                    self._send(station.actuator.safe_input)
                return self._idle_at + period
            self.start = now
        step = min(
            math.floor((now - self.start) / period + 1e-9), (self.setup.steps or math.inf) - 1
        )
        if step < station.step:  # simulated time was set back
            self.start = now - station.step * period
        if step > station.step:
            if step > station.step + 1:
                self._skipped += int(step) - station.step - 1
                self._sensors.discard()  # they waited in a queue for who knows how long
                self.health.warn("skipped", "the bridge fell behind its clock and skipped steps")
            self._send(station.actuate(int(step)))
            if missing := self._sensors.missing(now):
                self._stale += 1
                self.health.error("sensors", f"no window is sent: waiting for {missing}")
            self.publish_step(station.sense(self._sensors.sample(now)))
        return self.start + (station.step + 1) * period

    def diagnose(self) -> dict[str, Any]:
        """Add the counts that only a rig has."""
        return super().diagnose() | {"stale_samples": self._stale, "skipped_steps": self._skipped}

    def close(self) -> None:
        """Leave the rig on the safe input."""
        for _ in range(_FAREWELLS):
            self._send(self.station.actuator.safe_input)
            time.sleep(_FAREWELL_GAP)
        super().close()
