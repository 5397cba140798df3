"""The recent windows, kept so that the filter can go back when more is known of the past."""

from collections import deque
from collections.abc import Callable
from itertools import islice
from math import isnan
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.status import MOST_BEHIND
from ddmpc_ros.estimation.bank import Hypotheses
from ddmpc_ros.estimation.kalman import Measurement

__all__ = ["Entry", "Readings", "Stuck", "WindowHistory"]

Entry = tuple[Measurement, Hypotheses]
"""A window, and the hypotheses before it."""


class Readings(NamedTuple):
    """One sensor's readings, oldest first."""

    steps: Array
    values: Array

    def still(self, band: float) -> "Readings":
        """Return the last of them that lie within a band."""
        back = self.values[::-1]
        first = (
            len(back) - (np.maximum.accumulate(back) - np.minimum.accumulate(back) <= band).sum()
        )
        return Readings(self.steps[first:], self.values[first:])


class Stuck(NamedTuple):
    """An output, its readings since it stopped, and the step from which they have misled."""

    output: int
    readings: Readings
    wrong_from: int


class WindowHistory:
    """Each method that changes a window returns the step from which to `filter_again`.

    Attributes:
        entries: Oldest first.
    """

    def __init__(self, lag: int, outputs: int) -> None:
        self._lag, self._outputs = lag, outputs
        self.entries: deque[Entry] = deque(maxlen=MOST_BEHIND + 1)
        self._first_usable = -np.inf

    def new_model(self) -> None:
        """Keep the windows so far only to be looked at: their estimates mean nothing now."""
        self._first_usable = self.entries[-1][0].step + 1 if self.entries else -np.inf

    def since(self, step: float) -> list[Entry]:
        """Return the entries from a step on that were filtered on the present model."""
        return [entry for entry in self.entries if entry[0].step >= max(step, self._first_usable)]

    def readings(self, output: int, windows: int | None = None) -> Readings:
        """Return a sensor's readings in the newest windows; none if the very newest has none."""
        found: dict[int, float] = {}
        for seen, _ in islice(reversed(self.entries), windows):
            column = enumerate(seen.window[:, output].tolist(), seen.step - self._lag)
            found |= {step: value for step, value in column if not isnan(value)}
            if not found:
                break
        steps = sorted(found)
        return Readings(np.array(steps, dtype=int), np.array([found[step] for step in steps]))

    def insert(self, late: Measurement) -> int | None:
        """Take a window that newer ones have overtaken; None if it holds no new samples."""
        if not (later := self.since(late.step)):
            return None
        following, before = later[0]
        seen_up_to = max(before[0].step if before else 0, late.step - self._lag)
        # It must hold a sample that neither the window before it nor the one after it has held.
        if seen_up_to >= late.step or following.step - self._lag <= seen_up_to:
            return None
        self._become([*[*self.entries][: -len(later)], (late, before), *later])
        return late.step

    def share(self, step: int, window: Array) -> int | None:
        """Fill the gaps of overlapping windows from one another. None if no kept one gains."""
        first = None
        for seen, _ in self.since(step - self._lag + 1):
            gap = step - seen.step
            ours, theirs = window[:-gap, : self._outputs], seen.window[gap:, : self._outputs]
            if (np.isnan(theirs) & ~np.isnan(ours)).any():
                np.copyto(theirs, ours, where=np.isnan(theirs))
                first = first or seen.step
            np.copyto(ours, theirs, where=np.isnan(ours))
        return first

    def blank(self, output: int, since: int) -> int:
        """Put NaN in the place of a sensor's readings from a step on.

        The windows are copied, for estimates share them, and those of an earlier model stay.
        """
        for index, (seen, before) in enumerate([*self.entries]):
            window = seen.window.copy()
            window[max(since - seen.step + self._lag, 0) :, output] = np.nan
            self.entries[index] = seen._replace(window=window), before
        return since + 1

    def filter_again(
        self, start: int, update: Callable[[Hypotheses, Measurement], Hypotheses]
    ) -> Hypotheses:
        """Give each window from the step `start` on its `update`, and return the last result."""
        later = self.since(start)
        entries, hypotheses = [*self.entries][: -len(later)], later[0][1]
        for seen, _ in later:
            missing = np.isnan(seen.window[:, : self._outputs])
            entries.append((seen._replace(missing=missing if missing.any() else None), hypotheses))
            hypotheses = update(hypotheses, entries[-1][0])
        self._become(entries)
        return hypotheses

    def _become(self, entries: list[Entry]) -> None:
        self.entries.clear()
        self.entries.extend(entries)
