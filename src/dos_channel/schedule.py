"""Looks up any step of a pattern."""

from itertools import islice

import numpy as np

from ddmpc_link.arrays import Flags
from ddmpc_link.noise import Stream, generator
from dos_channel.patterns import NoAttack, Pattern

__all__ = ["Schedule"]

_AHEAD = 64
_MOST_AT_ONCE = 200_000


class Schedule:
    """A pattern under one seed, worked out as far as it has been asked for."""

    def __init__(self, pattern: Pattern, seed: int, stream: Stream = Stream.ATTACK) -> None:
        self._losses = pattern.losses(generator(seed, stream))
        self._never = isinstance(pattern, NoAttack)
        self._known = bytearray()

    def first(self, steps: int) -> Flags:
        """Return, for steps 0 to `steps` - 1, whether each is lost."""
        self._known.extend(islice(self._losses, max(0, steps - len(self._known))))
        return np.array(self._known[:steps], dtype=bool)

    def lost(self, step: int) -> bool:
        """Return whether this step is lost.

        A step too far ahead to work out at once counts as lost, so that a packet with a wild
        time cannot stall the channel. One that joins a long run catches up in a few packets.
        """
        if self._never or step < 0:
            return False
        if step >= len(self._known):
            wanted = min(step - len(self._known) + _AHEAD, _MOST_AT_ONCE)
            self._known.extend(islice(self._losses, wanted))
        return step >= len(self._known) or bool(self._known[step])
