"""Lets a log's outputs count on where they wrap: those in `angles`, and those in `wraps`."""

import math
from collections.abc import Sequence

import numpy as np

from ddmpc_bench.logs.columns import Table, find_column, listed_rows
from ddmpc_bench.logs.settings import Reading
from ddmpc_link.angles import nearest_turn, periods_of
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError

__all__ = ["OUTSIDE", "beside", "count_on", "find_period", "unwrapped"]

OUTSIDE = "lies outside the period that it wraps at, and is left out"

_SLACK = 1.05
"""The periods that a wrapping signal may span, with its noise and a rounded period."""

_RARE = 0.05
"""The share of a signal's levels, at either end, that may be markers and spikes."""


_USUAL = np.unique(
    np.r_[
        math.tau,
        2.0 ** np.arange(8, 33),
        np.outer([1, 2, 3.6, 4, 5], 10.0 ** np.arange(10)).ravel(),
    ]
)
"""Periods of angles and of counters. Such a signal begins at zero, or lies about it."""

_FEWEST_LEVELS, _FEWEST_JUMPS, _MOST_JUMPS = 10, 3, 0.25
"""A signal with fewer levels only switches. One that jumps at more of its steps is just quick."""

_MOST_LOOKED_AT = 100_000  # values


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
    elif not checked:
        _require_radians(name, values[known])
    else:
        raise InputError(
            f"wraps: {name} goes from {low:.6g} to {high:.6g}, so it does not wrap at {period:g}. "
            "Give the period in the signal's own unit, or leave it out if it counts on already."
        )
    values[known] = np.unwrap(values[known], period=period)
    return values


def _require_radians(name: str, values: Array) -> None:
    """Refuse an angle that goes beyond one turn, and whose jumps are no whole turns."""
    steps = np.diff(values)
    jumps = steps[np.abs(steps) > math.pi]
    is_no_turn = np.mean(np.abs(nearest_turn(jumps, 0)) > math.pi / 2) > _RARE
    if (period := find_period([values])) not in (None, math.tau) or is_no_turn:
        raise InputError(
            f"angles: {name} goes from {values.min():.6g} to {values.max():.6g}, and its jumps are "
            f"no turns of 2π, so it is not in radians. Convert it, or name it with its period: "
            f"--wraps {name}={period or 360:g} (in a scenario, data.wraps)."
        )


def find_period(parts: Sequence[Array]) -> float | None:
    """Return the period at which a signal wraps, given its unbroken parts; None if it does not.

    It wraps if it leaves its range at one end and comes back at the other, and then goes on as it
    was going. A period that is no usual one needs several jumps of the same size.
    """
    values, parts = np.hstack(parts), [np.diff(part) for part in parts if len(part) > 3]
    low, high = float(values.min()), float(values.max())
    gaps = np.diff(np.unique(values[:: len(values) // _MOST_LOOKED_AT + 1]))
    if not parts or len(gaps) < _FEWEST_LEVELS:
        return None
    steps = np.hstack(parts)
    is_jump = np.abs(steps) > (high - low) / 2
    if not 0 < is_jump.mean() < _MOST_JUMPS:
        return None
    # Each jump is the period, less a step like those beside it.
    index = np.arange(len(steps))
    sizes = np.abs(steps - np.interp(index, index[~is_jump], steps[~is_jump]))[is_jump]
    # The same guess, made of the other steps, shows how far off it may be.
    misses, period = np.abs(np.diff(steps[~is_jump], 2)) / 2, float(np.median(sizes))
    unsure = max(2 * misses.max(initial=0), gaps.min())
    if unsure > period / 4 or np.mean(np.abs(sizes - period) > 2 * unsure) > _RARE:
        return None
    for usual in _USUAL[np.abs(_USUAL - period).argsort()[:2]].tolist():
        slack = usual * 1e-5  # a log has only so many digits
        is_inside = any(at - slack <= low and high <= at + usual + slack for at in (0, -usual / 2))
        if is_inside and abs(usual - period) <= unsure:
            return float(usual)
    is_filled = gaps.max() < period / 4  # a signal that only switches has nothing in between
    if len(sizes) >= _FEWEST_JUMPS and is_filled and high - low <= period + unsure:
        return float(f"{max(period, high - low):.5g}")
    return None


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
