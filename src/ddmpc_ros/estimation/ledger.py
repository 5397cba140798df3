"""Which inputs the plant has applied, and will apply, as far as the controller can know."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.packet import Receipt

__all__ = ["LONGEST_GAP", "Ledger", "alike", "applied_since"]

LONGEST_GAP = 256
"""The steps for which inputs are remembered, and so the longest outage that is bridged."""

_SAME = 1e-6
"""Inputs this close, relatively, are the same: a plant may hold them in single precision."""


class Ledger:
    """The commands sent, each with the inputs from its step on.

    At each step the plant applies the newest command that has reached it. A command is taken to
    be in time until a receipt says otherwise.

    Attributes:
        applied: The input of each recent step, where a command gave one.
    """

    def __init__(self, memory: int = LONGEST_GAP) -> None:
        self._memory = memory
        self.applied: dict[int, Array] = {}
        self._sent: deque[tuple[int, Array]] = deque(maxlen=LONGEST_GAP)
        self._arrivals: dict[int, int] = {}  # for late commands, the first step that they served
        self._confirmed = -1  # the command of the latest receipt

    def send(self, step: int, inputs: Array) -> None:
        """Note a command."""
        self._sent.append((step, inputs))
        self.applied[step] = inputs[0]
        self.applied.pop(step - self._memory - 1, None)

    def skip(self, start: int, stop: int) -> None:
        """Note that these steps get no command of their own, and so run on earlier ones."""
        self._rebuild(range(max(start, stop - LONGEST_GAP), stop))
        for step in [step for step in self.applied if step < stop - self._memory]:
            del self.applied[step]

    def confirm(self, command: int, late: int) -> None:
        """Take the plant's word that the command for a step came `late` steps after it."""
        since, self._confirmed = self._confirmed, max(command, self._confirmed)
        steps = [step for step, _ in self._sent if step > since or step == command] if late else []
        if command not in steps:
            return
        # Nothing tells when the link became slower, so all since the last receipt count as late.
        # Those sent after this one left a period apart, and so arrive a step apart.
        self._arrivals = {k: v for k, v in self._arrivals.items() if k >= self._sent[0][0]}
        place = steps.index(command)
        for index, step in enumerate(steps):
            self._arrivals[step] = max(step, min(step, command) + late + max(index - place, 0))
        self._rebuild(range(max(steps[0], steps[-1] - LONGEST_GAP), steps[-1] + 1))

    def infer(self, step: int, u: Array) -> Receipt | None:
        """For a plant that sends no receipts: which command was `u` from, if from an older one?"""
        newest = True
        for start, inputs in reversed(self._sent):
            if start > step:
                continue
            if step - start < len(inputs) and alike(inputs[step - start], u):
                # The input at rest ends every plan, and may be the safe input too: it is no clue.
                told = not newest and not alike(inputs[-1], u)
                return Receipt(start, start - step + 0.5) if told else None
            if not newest and step - start >= max(len(inputs), 2):
                break
            newest = False
        return None

    def _rebuild(self, steps: range) -> None:
        for step in steps:
            self.applied.pop(step, None)
            for start, inputs in reversed(self._sent):
                if self._arrivals.get(start, start) <= step:
                    if step - start < len(inputs):
                        self.applied[step] = inputs[step - start]
                    break


def applied_since(
    start: int, stop: int, shown: Array, commanded: Mapping[int, Array]
) -> Array | None:
    """Return the inputs of these steps, of which a window has `shown` the last; None if unknown.

    The commands of an outage are trusted only if the window shows its last ones applied.
    """
    if stop - start <= len(shown):
        return shown[start - stop :]
    try:
        sent = np.array([commanded[step] for step in range(start, stop)])
    except KeyError:
        return None
    return sent if alike(sent[-len(shown) :], shown) else None


def alike(first: Array, second: Array) -> bool:
    """Return whether two inputs are the same, but for single precision."""
    return bool((np.abs(first - second) <= _SAME * np.abs(first)).all())
