"""The node `plant_bridge`: stands where `plant_sim` does, with a real rig behind it."""

import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from std_msgs.msg import String

from ddmpc_link import topics
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.node.handshake import PATIENCE
from ddmpc_link.node.ports import LATCHED
from ddmpc_link.status import Source
from ddmpc_link.vehicle import place_of
from plant_sim.node.base import PlantRole
from plant_sim.node.wiring import Wiring
from plant_sim.pilot import PilotedStation
from plant_sim.sensors import Sensors
from plant_sim.settings import Rig
from plant_sim.station import PlantSetup, Station

__all__ = ["BridgeRole"]

# A best-effort subscriber can lose any one message, and Wi-Fi loses them in bursts. So the last
# safe input is sent this often, this many seconds apart.
_FAREWELLS, _FAREWELL_GAP = 12, 0.025

# A rig with a pilot falls while it gets the safe input, so it gets just a few, at once.
_PILOTED_FAREWELLS = 3

_SURELY_ABSENT = 10.0  # seconds after which a part of a rig that is there otherwise will not come

_MOST_AWAITED = 40  # steps; the controller takes no window that is much older


class _Step(NamedTuple):
    """A step whose input has been sent, and when."""

    number: int
    time: float
    u: Array
    source: Source


class BridgeRole(PlantRole):
    """Drives the rig once a period, and ends each step when its readings have come."""

    waits_aloud = True

    def __init__(self, load: Callable[[str, str], PlantSetup]) -> None:
        super().__init__(topics.PLANT_BRIDGE, load)
        rig = self.setup.plant
        if not isinstance(rig, Rig):
            raise InputError("plant_bridge needs a scenario with `plant.kind: rig`.")
        if self.lockstep:
            raise InputError("a rig does not wait for commands. Leave lockstep off.")
        period = self.setup.link.period
        self._sensors = Sensors(rig, period)
        self._pilot = Sensors(rig, period, rig.piloted) if rig.piloted else None
        self._load = Sensors(rig, period, rig.loading) if rig.loading else None
        self._piloted = PilotedStation(self.setup, self.run, rig) if rig.piloted else None
        self._driver = self._piloted or Station(self.setup, self.run)
        self.station = Station(self.setup, self.run, self._driver.actuator)
        self._begun: deque[_Step] = deque()
        self._wiring = Wiring(self, rig, period, self._on_message)
        place = place_of(self.setup.link.channels.outputs)
        self._odometry = rig.sensed[place[0]].topic if place else None  # until its frame is told
        self._by_signals = bool(rig.read or rig.write)
        self._stale = self._skipped = 0
        self._idle_at = -math.inf
        self._born = self._incomplete_since = time.monotonic()

    def waiting_for(self) -> list[str]:
        """Also wait for the rig's topics and its first readings. A wrong name is refused."""
        steady, readers = (
            time.monotonic(),
            [*filter(None, (self._sensors, self._load, self._pilot))],
        )
        age = steady - self._born
        topics = self._wiring.connect(settled=age > PATIENCE, overdue=age > _SURELY_ABSENT)
        wrong = [*filter(None, (reader.absent() for reader in readers))]
        if self._wiring.partly_found:
            wrong.append(f"the rig is there, but not {', '.join(topics)}")
        if not wrong or not self._by_signals:
            self._incomplete_since = steady
        elif steady - self._incomplete_since > _SURELY_ABSENT:
            raise InputError(f"{'; '.join(wrong)}. Check plant.read, plant.write and plant.pilot.")
        readings = [reader.missing(self.now()) for reader in readers]
        # Until the stamps are judged, readings that come in bursts would be misplaced.
        bursts = any(t.clock.may_be_late(self.setup.link.period / 2) for t in self._sensors.tracks)
        readings += ["a second of readings"] * bursts
        return [*super().waiting_for(), *(topics or filter(None, readings))]

    def _on_message(self, topic: str, message: Any) -> None:
        actuator, now = self.station.actuator, self.now()
        if topic == self._odometry:
            self._tell_frame(message)
        was_latched = actuator.latched
        actuator.watch(self._sensors.update(message, now, topic))
        if self._load:
            self._load.update(message, now, topic)
        if self._pilot:
            self._pilot.update(message, now, topic)
            if self.start is None and any(t.arrived == now for t in self._pilot.tracks):
                self._fall_back()  # until the run begins, the pilot keeps its own rate
        if actuator.latched and not was_latched:
            self.on_latch()

    def _tell_frame(self, message: Any) -> None:
        """Tell the controller in which frame a vehicle's place is read."""
        self._odometry = None
        if frame := getattr(getattr(message, "header", None), "frame_id", ""):
            with suppress(RuntimeError):  # keys that forbid the topic
                self.node.create_publisher(String, topics.FRAME, LATCHED).publish(
                    String(data=frame)
                )

    def _hear_pilot(self) -> None:
        if self._piloted and self._pilot:
            self._piloted.pilot = self._pilot.sample(self.now())
            if self._piloted.pilot is None and self.start is not None:
                self.health.error(
                    "pilot", f"no pilot: waiting for {self._pilot.missing(self.now())}"
                )

    def _fall_back(self) -> None:
        self._hear_pilot()
        self._idle_at = self.now()
        self._wiring.send(
            self._piloted.fallback() if self._piloted else self.station.actuator.safe_input
        )

    def on_latch(self) -> None:
        """Send the safe input now, not at the next step. A pilot is faded in from the next."""
        self._hear_pilot()
        if not self._piloted or self._piloted.pilot is None:
            self._fall_back()

    def work(self) -> float:
        """Do the step that is due. Steps that the clock has left behind are skipped."""
        now, period, driver = self.now(), self.setup.link.period, self._driver
        if self.exit_code is not None:
            return math.inf
        if self.start is None:
            if not self.ready:
                # An earlier bridge may have died and left the rig on its last command.
                if abs(now - self._idle_at) >= period:
                    self._fall_back()
                return self._idle_at + period
            if advice := self._sensors.check_angles():
                self.health.warn("angles", advice, once=True)
            self._wiring.find_clocks()
            self.start = now
        step = math.floor((now - self.start) / period + 1e-9)
        step = min(step, self.setup.steps - 1) if self.setup.steps else step
        if step < driver.step:  # simulated time was set back
            self.start = now - driver.step * period
            self._sense(now, most_left=0)
        if step > driver.step:
            if step > driver.step + 1:
                self._skipped += step - driver.step - 1
                self._sense(now, most_left=0)
                self._sensors.discard()  # they waited in a queue for who knows how long
                self.health.warn("skipped", "the bridge fell behind its clock and skipped steps")
            self._hear_pilot()
            u = driver.actuate(step)
            commanded = driver.source in (Source.COMMAND, Source.BUFFER)
            self._wiring.send(u, constants=commanded and not driver.actuator.idle)
            self._begun.append(_Step(step, now, u, driver.source))
        self._sense(now, most_left=0 if driver.finished else _MOST_AWAITED)
        return self.start + (driver.step + 1) * period

    def _sense(self, now: float, *, most_left: int) -> None:
        """End the steps whose readings have come or will not, and leave at most `most_left`."""
        begun, sensors, station = self._begun, self._sensors, self.station
        while len(begun) > most_left or (begun and not sensors.awaits(begun[0].time, now)):
            step, when, u, source = begun.popleft()
            station.begin(step, u, source)
            missing = "" if sensors.awaits(when, now) and not most_left else sensors.missing(when)
            y = sensors.readings(when) if self.setup.partial else sensors.sample(when)
            self._stale += bool(missing)
            if missing and y is None:
                self.health.error("sensors", f"no window is sent: waiting for {missing}")
            elif missing and y is not None:
                guard = ", and its bound is not watched" * station.actuator.is_unwatched(y)
                self.health.warn("sensor", f"a reading is missing{guard}: waiting for {missing}")
            if self._load:
                station.load = self._load.held(when)
                if missing := self._load.missing(when):
                    self.health.warn("load", f"the last disturbance is held: waiting for {missing}")
            self.publish_step(station.sense(y))

    def diagnose(self) -> dict[str, Any]:
        """Add what only a rig has."""
        self.clock.check_followed(self.health)
        self._wiring.find_clocks()
        lateness = max(track.clock.lateness for track in self._sensors.tracks)
        return super().diagnose() | {
            "stale_samples": self._stale,
            "skipped_steps": self._skipped,
            "sensor_lateness_ms": f"{lateness * 1e3:.0f}",
        }

    def close(self) -> None:
        """Leave the rig on the safe input."""
        for _ in range(_PILOTED_FAREWELLS if self._pilot else _FAREWELLS):
            self._wiring.send(self.station.actuator.safe_input)
            time.sleep(0.001 if self._pilot else _FAREWELL_GAP)
        self._sense(self.now(), most_left=0)
        super().close()
