"""The windows that have come since the last decision."""

from typing import NamedTuple

from ddmpc_link.arrays import Array
from ddmpc_link.packet import BadPacketError, Receipt
from ddmpc_link.status import MOST_BEHIND

__all__ = ["NOTHING", "Inbox", "News"]


class News(NamedTuple):
    """What one decision is told.

    Attributes:
        windows: Each with its own step, oldest first.
        lateness: A command's step, and by how many steps it came late; None if nothing is known.
        put_off: The pieces of learning for which there has been no time.
    """

    windows: list[tuple[int, Array]]
    lateness: tuple[int, int] | None = None
    put_off: int = 0


NOTHING = News([])


class Inbox:
    """Takes each step's window once, in any order.

    Attributes:
        newest: The latest step for which a window has come; None before the first.
    """

    def __init__(self) -> None:
        self._seen: set[int] = set()
        self._waiting: dict[int, Array] = {}
        self._receipt: Receipt | None = None
        self.newest: int | None = None

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def check(self, step: int) -> None:
        """Raise BadPacketError for a window that has come before, or that is far too old."""
        if step in self._seen:
            raise BadPacketError("duplicate", f"it is a duplicate: for step {step}")
        if self.newest is not None and step < self.newest - MOST_BEHIND:
            raise BadPacketError("stale", f"it is stale: for step {step}, after {self.newest}")

    def put(self, step: int, window: Array, receipt: Receipt | None) -> None:
        """Keep a window for the next decision."""
        self._waiting[step] = window
        self._seen.add(step)
        if self.newest is None or step > self.newest:
            self.newest, self._receipt = step, receipt or self._receipt
        if len(self._seen) > 4 * MOST_BEHIND:
            oldest = self.newest - MOST_BEHIND
            self._seen = {step for step in self._seen if step >= oldest}
            self._waiting = {step: w for step, w in self._waiting.items() if step >= oldest}

    def take(self) -> News:
        """Return what has come, and empty the box."""
        if not (self._waiting or self._receipt):
            return NOTHING
        oldest = (self.newest or 0) - MOST_BEHIND
        windows = [(step, self._waiting[step]) for step in sorted(self._waiting) if step >= oldest]
        receipt, self._receipt, self._waiting = self._receipt, None, {}
        return News(windows, (receipt.step, receipt.late) if receipt else None)
