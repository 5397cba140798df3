"""Lets a log's outputs count on where they wrap: those in `angles`, and those in `wraps`."""

import numpy as np

from ddmpc_bench.logs.columns import Table, find_column, listed_rows
from ddmpc_bench.logs.settings import Reading
from ddmpc_link.angles import nearest_turn, periods_of
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError

__all__ = ["OUTSIDE", "beside", "count_on", "unwrapped"]

OUTSIDE = "lies outside the period that it wraps at, and is left out"

_SLACK = 1.05
"""The periods that a wrapping signal may span, with its noise and a rounded period."""

_RARE = 0.05
"""The share of a signal's levels, at either end, that may be markers and spikes."""


def count_on(name: str, values: Array, period: float, *, checked: bool, clean: bool) -> Array:
    """Return the values with each on the turn nearest to the last, also across any NaN.

    If `clean`, one that lies outside the period, as a marker does, becomes NaN.

    Raises:
        InputError: It is `checked`, and many lie outside.
    """
    values, known = values.copy(), np.isfinite(values)
    if not (np.abs(np.diff(values[known])) > period / 2).any():
        return values
    low, high = np.quantile(np.unique(values[known]), [_RARE, 1 - _RARE], method="nearest")
    if high - low <= _SLACK * period:
        stray = clean & known & (np.maximum(values - low, high - values) > _SLACK * period)
        values[stray], known = np.nan, known & ~stray
    elif checked:
        raise InputError(
            f"wraps: {name} goes from {low:.6g} to {high:.6g}, so it does not wrap at {period:g}. "
            "Give the period in the signal's own unit, or leave it out if it counts on already."
        )
    values[known] = np.unwrap(values[known], period=period)
    return values


def unwrapped(table: Table, reading: Reading) -> Table:
    """Return the table with its outputs unwrapped, unless its reader has done that."""
    if table.wraps is not None or not (reading.angles or reading.wraps):
        return table
    outputs, chosen = table.channels.outputs, reading.outputs or ()

    def find(name: str) -> list[int]:
        """A column goes by its name, or by the number that it was chosen by."""
        by_choice = name in chosen and len(chosen) == len(outputs)
        return [chosen.index(name)] if by_choice else find_column(name, outputs)

    angles, wraps = periods_of(reading.angles, reading.wraps, outputs, find)
    values, notes, clean = table.values.copy(), [*table.notes], reading.outliers != "keep"
    for index, period in (angles | wraps).items():
        name, column = outputs[index], values[:, len(table.channels.inputs) + index]
        counted = count_on(name, column, period, checked=index in wraps, clean=clean)
        if len(rows := table.rows[np.isnan(counted) & ~np.isnan(column)]):
            notes.append(f"{listed_rows(table.row_word, rows)}: {name} {OUTSIDE}")
        column[:] = counted
    named = tuple(outputs[index] for index in angles)
    return table._replace(values=values, notes=notes, wraps=wraps, angles=named)


def beside(table: Table, outputs: Array) -> Table:
    """Return it moved by whole periods, so that those in `wraps` begin nearest to `outputs`."""
    values = table.values.copy() if table.wraps else table.values
    for index, period in (table.wraps or {}).items():
        column = values[:, len(table.channels.inputs) + index]
        for first in column[np.isfinite(column)][:1]:
            column += nearest_turn(first, outputs[index], period) - first
    return table._replace(values=values)
