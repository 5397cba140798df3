"""The channel's core: what comes out, and when, for each packet that goes in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddmpc_link.link import Link
from ddmpc_link.noise import StepDraws, Stream, ball_noise
from ddmpc_link.packet import Packet
from ddmpc_link.status import ATTACK_FIELDS
from dos_channel.patterns import NoAttack
from dos_channel.schedule import Schedule
from dos_channel.settings import Attack

__all__ = ["Channel", "ChannelSetup"]

_OVERTAKEN = 1.25  # periods for which a reordered window is held


@dataclass(frozen=True)
class ChannelSetup:
    """The channel's part of a scenario."""

    attack: Attack
    link: Link
    seed: int

    def description(self) -> dict[str, Any]:
        """Return what the setup topic carries."""
        return {"scenario": {"seed": self.seed, "attack": self.attack.section()}}


class Channel:
    """Loses, disturbs and delays packets, as a function of the seed and the step alone.

    Attributes:
        manual: While true, every window is lost.
    """

    def __init__(self, setup: ChannelSetup, *, lockstep: bool) -> None:
        seed, network = setup.seed, setup.attack.network
        self._link, self._network, self._lockstep = setup.link, network, lockstep
        self._outputs = len(setup.link.channels.outputs)
        self._windows = Schedule(setup.attack.pattern, seed)
        self._commands = Schedule(network.command or NoAttack(), seed, Stream.COMMAND_ATTACK)
        self._noise = ball_noise(seed, Stream.NETWORK, self._outputs, network.network_noise)
        self._chance = StepDraws(seed, Stream.TRANSPORT, lambda rng, count: rng.random((count, 4)))
        self._disturbs = any((network.delay, network.jitter, network.duplicate, network.reorder))
        self.manual = False

    def attacked(self, step: int) -> bool:
        """Return whether the window for this step is jammed."""
        return self.manual or self._windows.lost(step)

    def carry_window(self, window: Packet) -> list[tuple[float, Packet]]:
        """Return the packets to deliver, each with its delay in seconds.

        Lockstep has no time: there, a window delayed by a period or more is lost, and a lost
        window becomes a marker. Raises BadPacketError for a window that is not this loop's.
        """
        if window.is_marker:
            return [(0.0, window)]
        delays = [] if self.attacked(window.end) else self._delays(window.end)
        if self._lockstep:
            delays = [0.0 for delay in delays[:1] if delay < self._link.period]
        if not delays:
            return [(0.0, window.marker())] if self._lockstep else []
        channels = self._link.channels
        names = channels.outputs if len(window.names) == self._outputs else channels.window
        values = window.select(names).copy()
        values[:, : self._outputs] += self._noise.rows(window.step, len(values))
        noisy = Packet(window.run, window.step, names, values)
        return [(delay, noisy) for delay in delays]

    def carry_command(self, command: Packet) -> Packet | None:
        """Return the command, unless its step is jammed: then a marker in lockstep, else None."""
        if not self._commands.lost(command.step):
            return command
        return command.marker() if self._lockstep else None

    def truth(self, window: Packet) -> Packet:
        """Return the row of the topic `attack` for this window's step."""
        row = [self.attacked(window.end), self.manual, self._commands.lost(window.end)]
        return Packet(window.run, window.end, ATTACK_FIELDS, np.array([row], dtype=float))

    def _delays(self, step: int) -> list[float]:
        if not self._disturbs:
            return [0.0]
        network, period = self._network, self._link.period
        jitter, duplicate, reorder, echo = self._chance.rows(step, 1)[0].tolist()
        delay = network.delay + network.jitter * jitter
        if reorder < network.reorder:
            delay = network.delay + network.jitter + _OVERTAKEN * period
        return [delay, delay + echo * period / 2] if duplicate < network.duplicate else [delay]
