"""Many packets of one topic, stored compactly and looked up by step."""

from array import array
from collections.abc import Iterable, Sequence

import numpy as np

from ddmpc_link.arrays import Array

__all__ = ["Series", "by_step"]


class Series:
    """The packets of one topic and run that have the same names and number of rows."""

    def __init__(self, names: tuple[str, ...], rows: int) -> None:
        self.names, self.rows = names, rows
        self.times, self.flat = array("d"), array("d")
        self.spacing: float | None = None
        self._steps: tuple[tuple[int, float], Array] | None = None

    def add(self, time: float, values: Sequence[float]) -> None:
        """Append one packet: the time of its first row, and its values row after row."""
        self.times.append(time)
        self.flat.fromlist([*values])  # quicker than `extend`, even with the copy

    def extend(self, times: Array, values: Array) -> None:
        """Append several packets, one a row."""
        for kept, more in ((self.times, times), (self.flat, values)):
            kept.frombytes(more.ravel().view(np.uint8).data)

    def steps(self, period: float) -> Array:
        """Return the step of each packet's first row."""
        key = len(self.times), period
        if not self._steps or self._steps[0] != key:
            self._steps = key, np.rint(np.frombuffer(self.times) / period).astype(np.int64)
            self._steps[1].flags.writeable = False
        return self._steps[1]

    def between(self, first: int, stop: int, period: float) -> "Series":
        """Return a copy of the packets that hold any of these steps."""
        steps, found = self.steps(period), Series(self.names, self.rows)
        if (kept := (steps + self.rows > first) & (steps < stop)).any():
            found.extend(np.frombuffer(self.times)[kept], self.values()[kept])
        return found

    def values(self) -> Array:
        """Return (packets, rows, names), without a copy."""
        return np.frombuffer(self.flat).reshape(len(self.times), self.rows, len(self.names))


def by_step(parts: Iterable[Series], name: str, steps: Array, period: float) -> Array:
    """Return one channel at these consecutive steps; NaN where no packet holds it."""
    column = np.full(len(steps), np.nan)
    for series in parts:
        if name in series.names and len(steps):
            first, values = series.steps(period) - steps[0], series.values()
            index, whole = series.names.index(name), len(first) and first.min() >= 0
            for row in range(series.rows):
                rows = first + row
                all_inside = whole and rows.max() < len(steps)
                inside = slice(None) if all_inside else (rows >= 0) & (rows < len(steps))
                column[rows[inside]] = values[inside, row, index]
    return column
