"""The channel's core: what comes out, and when, for each packet that goes in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError, suggest
from ddmpc_link.link import Link
from ddmpc_link.noise import StepDraws, Stream, ball_noise
from ddmpc_link.packet import Packet
from ddmpc_link.status import ATTACK_FIELDS
from dos_channel.faults import FailingSensors
from dos_channel.patterns import NoAttack
from dos_channel.rounds import Rounds, whole_steps
from dos_channel.schedule import Schedule
from dos_channel.settings import Attack
from dos_channel.transport import Transport

__all__ = ["Channel", "ChannelSetup"]


@dataclass(frozen=True)
class ChannelSetup:
    """The channel's part of a scenario."""

    attack: Attack
    link: Link
    seed: int

    def __post_init__(self) -> None:
        _ = self.spike_size, self.noise, self.resolution, self.jammed
        for fault, _pattern in self.attack.faults:
            self.columns(fault.outputs, "attack.faults")

    def columns(self, names: tuple[str, ...], key: str) -> tuple[int, ...]:
        """Return the indices of the outputs that this key names."""
        outputs = self.link.channels.outputs
        for name in names:
            if name not in outputs:
                raise InputError(f"{key}: '{name}' is no output. {suggest(name, outputs)}")
        return tuple(sorted(map(outputs.index, names)))

    @property
    def jammed(self) -> tuple[int, ...]:
        """The outputs that the attack jams."""
        names = self.attack.network.outputs or self.link.channels.outputs
        return self.columns(names, "attack.outputs")

    @property
    def resolution(self) -> Array:
        """The step to which each output is rounded; zero for none."""
        outputs = len(self.link.channels.outputs)
        return per_channel(self.attack.network.resolution, outputs, "attack.resolution")

    @property
    def noise(self) -> Array:
        """The radius of the noise on each output."""
        outputs = len(self.link.channels.outputs)
        return per_channel(self.attack.network.network_noise, outputs, "attack.network_noise")

    @property
    def spike_size(self) -> Array:
        """The size of a spike on each output."""
        outputs = len(self.link.channels.outputs)
        return per_channel(self.attack.network.spike_size, outputs, "attack.spike_size")

    def description(self) -> dict[str, Any]:
        """Return what the setup topic carries."""
        return {"scenario": {"seed": self.seed, "attack": self.attack.section()}}


def _spikes(setup: ChannelSetup) -> StepDraws:
    """Return what is added to each step's readings. Every window that holds one has it alike."""
    rate, size = setup.attack.network.spikes, setup.spike_size

    def draw(rng: np.random.Generator, count: int) -> Array:
        chance = rng.random((count, len(size)))
        return np.asarray(size * np.where(chance < rate / 2, 1, -1) * (chance < rate))

    return StepDraws(setup.seed, Stream.SPIKES, draw)


class Channel:
    """Loses, disturbs and delays packets, as a function of the seed and the step alone.

    Attributes:
        manual: While true, every window is lost.
    """

    def __init__(self, setup: ChannelSetup, *, lockstep: bool) -> None:
        seed, network = setup.seed, setup.attack.network
        self._link, self._lockstep = setup.link, lockstep
        self._outputs = len(setup.link.channels.outputs)
        self._windows = Schedule(setup.attack.pattern, seed)
        self._commands = Schedule(network.command or NoAttack(), seed, Stream.COMMAND_ATTACK)
        self._noise = ball_noise(seed, Stream.NETWORK, self._outputs, setup.noise)
        self._spikes = _spikes(setup) if network.spikes else None
        self._jammed = list(setup.jammed) if len(setup.jammed) < self._outputs else []
        self._resolution = setup.resolution if setup.resolution.any() else None
        self._faults = [
            FailingSensors(
                fault, setup.columns(fault.outputs, ""), Schedule(when, seed + index, Stream.FAULTS)
            )
            for index, (fault, when) in enumerate(setup.attack.faults)
        ]
        self._transport = Transport(setup.attack, setup.link.period, seed)
        self._rounds = Rounds(setup.link.period)
        longest = setup.attack.longest_way_there()
        self._ticks = bool(network.reorder or whole_steps(longest, setup.link.period))
        self.manual = False

    def attacked(self, step: int) -> bool:
        """Return whether the window for this step is jammed, whole or in part."""
        return self.manual or self._windows.lost(step)

    def carry_window(self, window: Packet) -> list[tuple[float, Packet]]:
        """Return the packets to deliver, each with its delay in seconds.

        In lockstep they are those of this round, as `Rounds` describes, and none has a delay.
        Raises BadPacketError for a window that is not this loop's.
        """
        step = window.end
        jammed = self.attacked(step)
        lost = window.is_marker or (jammed and (self.manual or not self._jammed))
        noisy = window
        if not lost or (self._faults and not window.is_marker):
            noisy = self._as_received(window, self._jammed * jammed)
            lost = lost or bool(
                (self._faults or jammed) and np.isnan(noisy.values[:, : self._outputs]).all()
            )
        delays = [] if lost else self._transport.delays(step, step)
        if not self._lockstep:
            return [(0.0, window)] if window.is_marker else [(delay, noisy) for delay in delays]
        stand_in = window.tick() if self._ticks else window.marker()
        due = self._rounds.carry_window(noisy, delays[0] if delays else None, stand_in)
        return [(0.0, packet) for packet in due]

    def _as_received(self, window: Packet, jammed: list[int]) -> Packet:
        link = self._link
        names = link.channels.outputs if len(window.names) == self._outputs else link.window
        values = window.select(names, partial=True).copy()
        for fault in self._faults:
            if fault.noisy:
                fault.apply(window.step, values)
        values[:, : self._outputs] += self._noise.rows(window.step, len(values))
        if self._spikes:
            values[:, : self._outputs] += self._spikes.rows(window.step, len(values))
        if self._resolution is not None:
            y, q = values[:, : self._outputs], self._resolution
            y[:, q > 0] = np.round(y[:, q > 0] / q[q > 0]) * q[q > 0]
        for fault in self._faults:
            if not fault.noisy:
                fault.apply(window.step, values)
        if jammed:
            values[:, jammed] = np.nan
        return Packet(window.run, window.step, names, values).with_receipt(window.receipt)

    def deliver_command(self, command: Packet) -> list[tuple[float, Packet]]:
        """Return what to deliver for a command, as `carry_window` does for a window."""
        carried = self.carry_command(command) is command
        delay = self._transport.command_delay(command.step) if carried else None
        if self._lockstep:
            return [(0.0, packet) for packet in self._rounds.carry_command(command, delay)]
        return [] if delay is None else [(delay, command)]

    def carry_command(self, command: Packet) -> Packet | None:
        """Return the command, unless its step is jammed: then a marker in lockstep, else None."""
        if not self._commands.lost(command.step):
            return command
        return command.marker() if self._lockstep else None

    def truth(self, window: Packet) -> Packet:
        """Return the row of the topic `attack` for this window's step."""
        row = self.truth_row(window.end)
        return Packet(window.run, window.end, ATTACK_FIELDS, np.array([row], dtype=float))

    def truth_row(self, step: int) -> list[float]:
        """Return the values of `truth`."""
        return [self.attacked(step), self.manual, self._commands.lost(step)]
