"""Knows a clock by how it behaves: it rises from row to row, at a steady pace."""

import re

import numpy as np

from ddmpc_link.arrays import Array

__all__ = ["find_clock"]

_TIMELY = re.compile(r"time|stamp|clock|sec|zeit|(?<![a-z])(t|ts|[mun]s)(?![a-z])", re.IGNORECASE)

_FEWEST = 10  # steps

_STEADY = 0.8
"""The share of a clock's steps that lie within a half of their median. The rest are gaps."""

_SINCE_1970 = 3e8
"""No count of rows gets this far."""


def _behaviour(name: str, values: Array) -> str:
    """Return `clock`; `count` for what may be either; `coarse` for a time in steps; or nothing."""
    values = values[np.isfinite(values)].astype(float)
    steps, is_timely = np.diff(values), bool(_TIMELY.search(name))
    if len(steps) < _FEWEST or np.mean(steps >= 0) < 0.95 or not (steps > 0).any():
        return ""
    usual = np.median(steps[steps > 0])
    if np.mean(np.abs(steps - usual) <= usual / 2) < _STEADY:
        # Where each topic has rows of its own, a clock rises at any pace.
        return "" if not is_timely else "clock" if np.mean(steps > 0) >= _STEADY else "coarse"
    is_whole = (steps == steps.round()).all() and values[0] < _SINCE_1970
    return "count" if is_whole and not is_timely else "clock"


def find_clock(
    columns: dict[int, tuple[str, Array]], named: int | None
) -> tuple[int | None, tuple[str, ...]]:
    """Return the time column, and notes on that choice.

    Args:
        columns: The name and some first values of each that is no signal, by its index.
        named: The one whose name says that it is the time, if there is one.
    """
    kinds = {index: _behaviour(*column) for index, column in columns.items()}
    clocks = [index for index, kind in kinds.items() if kind == "clock"]
    clocks.sort(key=lambda index: not _TIMELY.search(columns[index][0]))
    is_usable = named is not None and (
        np.isfinite(columns.get(named, ("", 0))[1]).any() or not clocks
    )
    time, notes = named if is_usable else next(iter(clocks), None), []

    def called(index: int) -> str:
        return columns[index][0] or str(index + 1)

    if time is not None and time != named:
        notes.append(f"the column {called(time)} is taken as its time. If not, give --time none")
    unused = [
        called(index)
        for index, kind in kinds.items()
        if index != time and kind and (kind == "clock" or time is None)
    ]
    if unused:
        notes.append(
            f"left unused, though rising like a clock: {', '.join(unused[:5])}. To go by one, "
            "name it with --time"
        )
    return time, tuple(notes)
