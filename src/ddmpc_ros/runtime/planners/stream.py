"""Carries on a stream of short references, as MoveIt Servo sends them.

A plan looks ahead. If the last point of each message were held, it would always be braking. So it
is shown that point's velocity carried on. If the stream ends, the reference returns to that point.
"""

from collections import deque

import numpy as np

from ddmpc_link.arrays import Array

__all__ = ["CARRIED", "Stream"]

CARRIED = 0.25
"""Seconds. Messages this close are a stream, and the reference runs on for this long after its last
point. Servo sends at 30 to 100 Hz, so this bridges a few lost messages."""


class Stream:
    """Follows the references that come, for plans of `horizon` steps."""

    def __init__(self, period: float, horizon: int) -> None:
        self._period, self._horizon = period, horizon
        self._recent: deque[tuple[float, float, Array]] = deque(maxlen=1000)
        self._end: tuple[float, Array] | None = None  # when to go back, and where to

    def forget(self) -> None:
        """Note that something else steers."""
        self._recent.clear()
        self._end = None

    def carried(self, rows: Array, now: float, last: tuple[float, Array, Array]) -> Array:
        """Return a message's rows, with more behind them if it is part of a stream.

        Args:
            rows: As `sample_trajectory` gives them.
            now: The time of the first row, in seconds.
            last: Its last point: the seconds from the first row, the outputs, and their
                velocities. Those that are NaN are taken from the last points of the stream.
        """
        recent, (seconds, outputs, given), period = self._recent, last, self._period
        while recent and recent[0][0] < now - CARRIED:
            recent.popleft()
        is_stream = bool(recent) and len(rows) <= self._horizon
        recent.append((now, now + seconds, outputs))
        self._end = None
        _, then, before = recent[0]
        elapsed = now + seconds - then
        seen = (outputs - before) / elapsed if elapsed > period / 2 else 0 * outputs
        if not (
            is_stream and (velocity := np.nan_to_num(np.where(np.isnan(given), seen, given))).any()
        ):
            return rows
        self._end = now + max(seconds, 0) + CARRIED, outputs
        beyond = np.arange(len(rows) + 2 * self._horizon) * period - seconds
        rows = np.vstack([rows, np.tile(rows[-1], (2 * self._horizon, 1))])
        return np.asarray(rows + beyond.clip(0)[:, None] * velocity)

    def is_over(self, now: float) -> bool:
        """Return whether a velocity has been carried on for as long as it may be."""
        return self._end is not None and now >= self._end[0]

    def way_back(self, reference: Array) -> Array:
        """Return rows from this value of the reference back to the stream's last point."""
        goal = self._end[1] if self._end else reference
        self.forget()
        return np.linspace(reference, goal, round(CARRIED / self._period) + 2)
