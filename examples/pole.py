"""A plant of your own: `plant: {kind: python, file: pole.py:Pole}`. docs/compare.md explains it."""

import math
from collections.abc import Sequence


class Pole:
    """A pole that a motor holds upright: θ'' = (g / length) sin θ - damping θ' + torque."""

    def __init__(self, period: float, length: float = 1.0, damping: float = 0.5) -> None:
        self.period, self.length, self.damping = period, length, damping

    def start(self) -> None:
        """Begin anew, at rest."""
        self.angle = self.speed = 0.0

    def output(self) -> list[float]:
        """Return the outputs now."""
        return [self.angle]

    def advance(self, u: Sequence[float]) -> None:
        """Go on by one period, with the inputs held."""
        for _ in range(10):
            pull = 9.81 / self.length * math.sin(self.angle) - self.damping * self.speed
            self.speed += self.period / 10 * (pull + u[0])
            self.angle += self.period / 10 * self.speed
