"""The jammer's core: the fate of a message of any topic, from the time at which it comes."""

from dataclasses import dataclass

from ddmpc_link.errors import InputError
from dos_channel.schedule import Schedule
from dos_channel.settings import Attack, Network
from dos_channel.transport import Transport

__all__ = ["Jammer", "JammerSetup"]

_NEED_READING = ("outputs", "network_noise", "spikes", "resolution", "command")


@dataclass(frozen=True)
class JammerSetup:
    """The part of a scenario that the jammer takes."""

    attack: Attack
    period: float
    seed: int

    def __post_init__(self) -> None:
        network, unset = self.attack.network, Network()
        given = [key for key in _NEED_READING if getattr(network, key) != getattr(unset, key)]
        if given := given + ["faults"] * bool(self.attack.faults):
            remedy = " ".join(f"attack.{key}=null" for key in given)
            raise InputError(
                f"the jammer only loses and delays messages, unread, so attack.{given[0]} cannot "
                f"apply. Leave it out, or set {remedy}."
            )


class Jammer:
    """Counts steps by the clock.

    The first message comes in the middle of step 0. So a topic that is published at the period has
    one message in each step, though its timing wavers.

    Attributes:
        start: The time at which step 0 began; None before the first message.
        manual: While true, every message is lost.
    """

    def __init__(self, setup: JammerSetup) -> None:
        self._period, self._schedule = setup.period, Schedule(setup.attack.pattern, setup.seed)
        self._transport = Transport(setup.attack, setup.period, setup.seed)
        self.start: float | None = None
        self.manual, self._passed = False, 0

    def step_at(self, now: float) -> int:
        """Return the step of a time; -1 before the first message."""
        return -1 if self.start is None else int((now - self.start) / self._period)

    def attacked(self, step: int) -> bool:
        """Return whether the messages of a step are lost."""
        return self.manual or self._schedule.lost(step)

    def delays(self, now: float) -> list[float]:
        """Return the seconds for which to hold each copy of a message; none if it is lost."""
        if self.start is None:
            self.start = now - self._period / 2
        if self.attacked(step := self.step_at(now)):
            return []
        self._passed += 1
        return self._transport.delays(step, self._passed)
