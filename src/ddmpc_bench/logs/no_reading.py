"""Values that stand for "no reading" and lie within or near a sensor's range, such as its zero.

As in the loop (`ddmpc_ros/estimation/no_reading.py`), such a value comes back exactly, and does not
fit: the signal leaps to it and back, and the inputs do not say why. A plant at rest gets to its
zero in ordinary steps, or because it was told to.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddmpc_bench.logs.columns import Table, find_column, listed_rows
from ddmpc_bench.logs.settings import Reading
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.errors import InputError, suggest
from ddmpc_ros.data.lagged import unexplained
from dos_channel.audit import outages

__all__ = ["find_no_readings", "no_reading_by_output", "without_named"]

_LEAP = 4.0
"""Times the signal's larger steps between other values."""

_FEWEST = 4
"""Readings of the value between two leaps. Up to three are spikes, and are found as those."""

_LAGS = 12
"""Of the inputs, that may explain a leap."""

_MOST_FITTED = 20_000  # rows


def no_reading_by_output(reading: Reading, outputs: tuple[str, ...]) -> dict[int, float]:
    """Return the values that the user has named, by the index of their output."""
    found, chosen = {}, reading.outputs or ()
    for name, value in (reading.no_reading or {}).items():
        by_choice = name in chosen and len(chosen) == len(outputs)
        if not (indices := [chosen.index(name)] if by_choice else find_column(name, outputs)):
            raise InputError(f"no_reading: '{name}' is no output. {suggest(name, outputs)}")
        found[indices[0]] = value
    return found


def without_named(table: Table, reading: Reading) -> Table:
    """Return the table with NaN for those values."""
    for output, value in no_reading_by_output(reading, table.channels.outputs).items():
        values, column = table.values.copy(), len(table.channels.inputs) + output
        values[(rows := values[:, column] == value), column] = np.nan
        where = listed_rows(table.row_word, table.rows[rows]) if rows.any() else "nowhere"
        note = f"{where}: {table.names[column]} has no reading ({value:g})"
        table = table._replace(values=values, notes=[*table.notes, note])
    return table


def _is_commanded(y: Array, u: Array, entries: Array) -> bool:
    """Return whether the recent inputs explain most of the leaps at these rows."""
    lags, count = min(_LAGS, len(y) // (8 * (u.shape[1] + 1))), _MOST_FITTED
    first = max(int(entries[0]) - count // 2, 0)
    y, u, entries = y[first:][:count], u[first:][:count], entries - first
    if not len(entries := entries[(entries >= lags) & (entries < len(y))]) or lags < 1:
        return False
    past = sliding_window_view(np.nan_to_num(u), lags + 1, axis=0).reshape(len(y) - lags, -1)
    own = np.column_stack([y[lags - 1 : -1], np.ones(len(past))])
    without, with_inputs = (
        np.median(np.abs(unexplained(y[lags:], known)[entries - lags]))
        for known in (own, np.hstack([own, past]))
    )
    return bool(with_inputs < without / 2)


def _in_column(y: Array, u: Array) -> Flags:
    flags, steps = np.zeros(len(y), bool), np.abs(np.diff(y))
    # The suspects are the values at either end of the largest steps, that are there most often.
    largest = np.argpartition(steps, -min(len(steps), 20))[-20:]
    values = np.unique(y[np.append(largest, largest + 1)])
    counts = np.array([np.count_nonzero(y == value) for value in values])
    for value in values[np.argsort(-counts)[: min(3, (counts >= _FEWEST).sum())]]:
        others = steps[(y[1:] != value) & (y[:-1] != value) & (steps > 0)]
        if len(others) < 10 * _FEWEST:
            continue
        leap, runs = _LEAP * np.quantile(others, 0.8), outages(y == value)
        before, after = (np.pad(steps, 1, constant_values=np.nan)[runs[:, k]] for k in (0, 1))
        between = runs[(before > leap) & (after > leap)]
        if np.diff(between).sum() >= _FEWEST and not _is_commanded(y, u, between[:, 0]):
            for start, stop in runs[~(before <= leap) & ~(after <= leap)]:
                flags[start:stop] = True
    return flags


def find_no_readings(values: Array, inputs: int) -> Flags:
    """Return where (rows, inputs + outputs) holds such a value."""
    flags, rows = np.zeros(values.shape, bool), np.arange(len(values))[:, None]
    u = values[:, :inputs]
    if np.isnan(u).any():  # an input that has rows of its own keeps its value
        u = np.take_along_axis(u, np.maximum.accumulate(np.where(np.isnan(u), 0, rows)), axis=0)
    for index in range(inputs, values.shape[1]):
        if (known := np.isfinite(values[:, index])).sum() > 10 * _FEWEST:
            flags[known, index] = _in_column(values[known, index], u[known])
    return flags
