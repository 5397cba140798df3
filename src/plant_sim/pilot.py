"""Shares a rig with its own controller, the pilot."""

from ddmpc_link.arrays import Array, channel_limits
from ddmpc_link.status import Source
from plant_sim.settings import Rig
from plant_sim.station import PlantSetup, Station

__all__ = ["PilotedStation"]

_FADE = 10
"""The steps over which the jump at a change of hands is faded out. The newcomer's feedback acts in
full from the start, and sees what is left of the jump as a disturbance."""


class PilotedStation(Station):
    """A station whose input comes from the commands, from the pilot, or from both added.

    The pilot's command is sampled once a step and held, so that the windows show what the rig got.

    Attributes:
        pilot: Its newest command, set before each step; None if that is not fresh.
    """

    def __init__(self, setup: PlantSetup, run: int, rig: Rig) -> None:
        super().__init__(setup, run)
        self._role = rig.pilot_role
        self._limits = channel_limits(rig.u_min, rig.u_max, len(self.u), "u")
        self.pilot: Array | None = None
        self._piloted, self._jump, self._fading = True, 0 * self.u, 0

    def fallback(self) -> Array:
        """Return what the rig gets when there is no command: the pilot's, or the safe input."""
        if self.pilot is None:
            return self.actuator.safe_input
        return self.actuator.limits.kept(self.pilot, None)

    def actuate(self, step: int) -> Array:
        """Begin a step and return its input."""
        actuator = self.actuator
        if self.step < 0:
            actuator.u = self.fallback()
        u, source = actuator.select(step)
        commanded = source in (Source.COMMAND, Source.BUFFER)
        u, safe = u.clip(*self._limits), self.pilot is None and not commanded
        if self._role == "base":
            # Without its pilot, an unstable rig must not be shaken as well.
            safe = self.pilot is None
            u = self.fallback() + (u - actuator.safe_input) * (not safe)
        else:
            piloted = self.pilot is not None and (not commanded or actuator.idle)
            if piloted:
                u = self.fallback()
                source = Source.LATCHED if actuator.latched else Source.PILOT
            if safe:  # the safe input is not faded in
                self._fading = 0
            elif piloted != self._piloted:
                self._jump, self._fading = actuator.u - u, _FADE
            self._piloted = piloted
            if self._fading:
                u = u + self._jump * self._fading / _FADE
                self._fading -= 1
        self.begin(step, actuator.drive(u, safe=safe), source)
        return self.u
