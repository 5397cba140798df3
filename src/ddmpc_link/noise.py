"""Seeded randomness that depends on the step alone, not on what was drawn before."""

from collections.abc import Callable
from enum import IntEnum
from functools import lru_cache

import numpy as np

from ddmpc_link.arrays import Array

__all__ = ["StepDraws", "Stream", "ball", "ball_noise", "generator"]

_BLOCK = 256


class Stream(IntEnum):
    """Independent uses of one seed. Stored scenarios depend on these numbers."""

    PROCESS = 1
    NETWORK = 2
    ATTACK = 3
    COMMAND_ATTACK = 4
    EXCITATION = 5
    EXPERIMENT = 6
    TRANSPORT = 7
    START = 8
    COMMAND_TRANSPORT = 9
    SPIKES = 10
    FAULTS = 11
    SEARCH = 12


def generator(seed: int, stream: Stream, part: int = 0) -> np.random.Generator:
    """Return the generator of one part (a record, a block of steps) of a stream."""
    return np.random.default_rng([int(stream), part % 2**32, seed])


def ball(rng: np.random.Generator, count: int, size: int, radius: float | Array) -> Array:
    """Draw (count, size) points, uniform in a ball, or in an ellipsoid with these half-axes."""
    points = rng.standard_normal((count, size))
    lengths = radius * rng.random((count, 1)) ** (1 / size)
    return np.asarray(points * lengths / np.linalg.norm(points, axis=1, keepdims=True))


class StepDraws:
    """One random row for every step. `draw(rng, count)` makes `count` rows."""

    def __init__(
        self, seed: int, stream: Stream, draw: Callable[[np.random.Generator, int], Array]
    ) -> None:
        self._block = lru_cache(maxsize=4)(lambda part: draw(generator(seed, stream, part), _BLOCK))

    def rows(self, step: int, count: int) -> Array:
        """Return the rows of `count` steps from `step` on."""
        part, first = divmod(step, _BLOCK)
        rows = self._block(part)[first : first + count]
        while len(rows) < count:
            part += 1
            rows = np.concatenate([rows, self._block(part)[: count - len(rows)]])
        return rows


def ball_noise(seed: int, stream: Stream, size: int, radius: float | Array) -> StepDraws:
    """Return noise that is uniform in a ball of `size` dimensions."""
    return StepDraws(seed, stream, lambda rng, count: ball(rng, count, size, radius))
