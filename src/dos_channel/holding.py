"""Delay in real time: what is to be sent later."""

import heapq
import math
from collections.abc import Callable
from itertools import count

__all__ = ["Held"]


class Held:
    """Calls that wait for their time. Those of one time keep their order."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()

    def __len__(self) -> int:
        return len(self._heap)

    def put(self, due: float, send: Callable[[], None]) -> None:
        """Keep a call until this time."""
        heapq.heappush(self._heap, (due, next(self._order), send))

    def release(self, now: Callable[[], float]) -> float:
        """Make the calls that are due, and return the time of the next."""
        while self._heap and self._heap[0][0] <= now():
            heapq.heappop(self._heap)[2]()
        return self._heap[0][0] if self._heap else math.inf
