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

    def add(self, time: float, values: Sequence[float]) -> None:
        """Append one packet: the time of its first row, and its values row after row."""
        self.times.append(time)
        self.flat.extend(values)

    def steps(self, period: float) -> Array:
        """Return the step of each packet's first row."""
        return np.asarray(np.rint(np.frombuffer(self.times) / period).astype(np.int64))

    def values(self) -> Array:
        """Return (packets, rows, names), without a copy."""
        return np.frombuffer(self.flat).reshape(len(self.times), self.rows, len(self.names))


def by_step(parts: Iterable[Series], name: str, steps: Array, period: float) -> Array:
    """Return one channel at these consecutive steps; NaN where no packet holds it."""
    column = np.full(len(steps), np.nan)
    for series in parts:
        if name in series.names and len(steps):
            first = series.steps(period) - steps[0]
            for row in range(series.rows):
                inside = (first + row >= 0) & (first + row < len(steps))
                column[first[inside] + row] = series.values()[inside, row, series.names.index(name)]
    return column
