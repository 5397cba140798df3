"""How long the link holds a packet that it does not lose."""

from ddmpc_link.noise import StepDraws, Stream
from dos_channel.settings import Attack

__all__ = ["Transport"]

_OVERTAKEN = 1.25  # periods for which a reordered packet is held


class Transport:
    """The delays of both directions, as a function of the seed and the step alone."""

    def __init__(self, attack: Attack, period: float, seed: int) -> None:
        self._attack, self._period, network = attack, period, attack.network
        self._chance = StepDraws(seed, Stream.TRANSPORT, lambda rng, count: rng.random((count, 4)))
        self._back_chance = StepDraws(seed, Stream.COMMAND_TRANSPORT, lambda rng, n: rng.random(n))
        self._draws = any((network.jitter, network.duplicate, network.reorder))

    def delays(self, step: int, draw: int) -> list[float]:
        """Return the seconds for which each copy is held. `draw` picks the random numbers."""
        network = self._attack.network
        least = network.delay + self._attack.pattern.delay_at(step)
        if not self._draws:
            return [least]
        jitter, duplicate, reorder, echo = self._chance.rows(draw, 1)[0].tolist()
        delay = least + network.jitter * jitter
        if reorder < network.reorder:
            delay = least + network.jitter + _OVERTAKEN * self._period
        return (
            [delay, delay + echo * self._period / 2] if duplicate < network.duplicate else [delay]
        )

    def command_delay(self, step: int) -> float:
        """Return the seconds for which the command for a step is held."""
        back, pattern = self._attack.command_delay, self._attack.network.command
        chance = float(self._back_chance.rows(step, 1)[0]) if back.jitter else 0.0
        return back.delay + back.jitter * chance + (pattern.delay_at(step) if pattern else 0.0)
