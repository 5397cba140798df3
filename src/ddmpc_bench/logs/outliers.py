"""Finds values in a log that no plant gave: a logger's markers, and a sensor's lone spikes."""

import re
from typing import Any

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ddmpc_bench.logs.no_reading import is_commanded
from ddmpc_link.arrays import Array, Flags

__all__ = ["find_markers", "find_spikes"]

_FEWEST = 40
"""Rows below which nothing can be said to stand out."""

_USUAL = re.compile(
    r"-?(9{3,}(\.9+|\.25)?|3276[78]|65535|2147483648?7?|4294967295|.*e\+[1-9]\d+)|-99(\.9+)?"
)
"""What loggers write for no value: nines, the ends of integer types, and huge floats."""

_APART = 5.0
"""A marker of another kind lies this many times the range of all other values away from them."""

_REACH = 3
"""The neighbours on each side from which a reading is estimated."""

_AROUND = 25
"""The rows on each side that say what is usual at that place, as where a plant runs away."""

_GROSS, _FINE = 6.0, 8.0
"""A spike is off its neighbours' median by six of the signal's larger steps, or off its estimate
by eight standard deviations. Gaussian noise does the latter less than once in 1e14 readings."""

_ALONE = 0.3
"""With a spike put right, the estimates around it are off by less than this share of it. A jump
or a kink leaves a half or more."""

_MOST_FITTED = 5000


def _markers_in(column: Array, *, is_output: bool) -> list[float]:
    column = column[np.isfinite(column)]
    found: list[float] = []
    ends = (column.min(), column.max()) if len(column) else ()
    suspect = (_USUAL.fullmatch(f"{v:.10g}") or (column == v).sum() > 1 for v in ends)
    if len(column) > 20 * _MOST_FITTED and not any(suspect):  # spares a long log the sorting
        return []
    levels = np.unique(column)
    usual = [v for v in (*levels[:3], *levels[-3:]) if _USUAL.fullmatch(f"{v:.10g}")]
    rest = levels[~np.isin(levels, usual)]
    if len(rest) > 1:
        found = [v for v in usual if max(rest[0] - v, v - rest[-1]) > rest[-1] - rest[0]]
    # An input may well have a few levels that lie far apart.
    for _ in range(3 * (is_output and len(rest) > _FEWEST / 4)):
        for end, others in ((rest[0], rest[1:]), (rest[-1], rest[:-1])):
            gap = max(others[0] - end, end - others[-1])
            if (
                gap > _APART * (others[-1] - others[0])
                and 1 < (column == end).sum() < len(column) / 2
            ):
                found, rest = [*found, end], others
                break
    return found


def find_markers(values: Array, inputs: int) -> Flags:
    """Return where (rows, inputs + outputs) holds a value that stands for none, such as -9999."""
    flags = np.zeros(values.shape, dtype=bool)
    for index, column in enumerate(values.T if len(values) >= _FEWEST else ()):
        found = _markers_in(column, is_output=index >= inputs)
        if index >= inputs:  # a quick motor that is switched off is far from all its speeds too
            u = values[:, :inputs]
            found = [
                v
                for v in found
                if _USUAL.fullmatch(f"{v:.10g}") or not is_commanded(column == v, u)
            ]
        flags[:, index] = np.isin(column, found)
    return flags


def _usual_around(sizes: Array, row: int | np.integer[Any]) -> float:
    return float(np.quantile(sizes[max(row - _AROUND, 0) : row + _AROUND], 0.6))


def _steps(signal: Array, spans: list[tuple[int, int]]) -> tuple[Array, float]:
    """Return the change into each row, 0 at a span's first, and the size of the larger ones."""
    steps = np.zeros(len(signal))
    for start, end in spans:
        steps[start + 1 : end] = np.diff(signal[start:end])
    some = steps[steps != 0]
    some = some[:: len(some) // (20 * _MOST_FITTED) + 1]
    return steps, float(np.quantile(np.abs(some), 0.8)) if len(some) else np.inf


def _gross(y: Array, spans: list[tuple[int, int]], jolted: Flags) -> Flags:
    """Return the readings, up to three in a row, that leap from the median around them and back."""
    off, (steps, large) = np.zeros(len(y)), _steps(y, spans)
    for start, end in spans:
        off[start:end] = y[start:end] - scipy.ndimage.median_filter(
            y[start:end], 2 * _REACH + 1, mode="mirror"
        )
    flags, sizes, ends = np.zeros(len(y), dtype=bool), np.abs(steps), np.array(spans) - [0, 1]
    for row in np.flatnonzero((np.abs(off) > _GROSS * large) & ~jolted):
        before, after = (
            (side / off[row]).max(initial=0) > 0.5
            for side in (
                steps[max(row - _REACH + 1, 0) : row + 1],
                -steps[row + 1 : row + _REACH + 1],
            )
        )
        # At a record's end there is one leap to see, so all beside it must be calm.
        near = np.sort(sizes[max(row - 2, 0) : row + 3])
        alone = row in ends and near[-2] < near[-1] / (3 * _GROSS)
        flags[row] = ((before and after) or alone) and abs(off[row]) > 3 * _GROSS * _usual_around(
            sizes, row
        )
    return flags


def _estimate(
    signals: Array, rows: Array, *, from_the_past: bool
) -> tuple[Array, Array, float] | None:
    """Return each reading's error y - ŷ, the weights of y in it, and its standard deviation.

    `signals` are y and the inputs. The estimate is ŷ[t] = Σ aₖ y[t + k] + Σ bₖ u[t + k] + c, over
    |k| ≤ reach, fitted on `rows`. a₀ is zero, and `from_the_past` so is every later aₖ.
    """
    width, y = 2 * _REACH + 1, signals[rows, 0]
    near = sliding_window_view(signals, width, axis=0)[rows - _REACH].reshape(len(rows), -1)
    known, kept = np.column_stack([near, np.ones(len(rows))]), np.ones(len(rows), dtype=bool)
    size = np.abs(known).max(axis=0) + 1e-300
    known[:, _REACH : width if from_the_past else _REACH + 1] = 0
    least = np.diff(np.unique(y)).min(initial=np.ptp(y)) + 1e-4 * y.std()
    for _ in range(3):  # each fit leaves out the rows that the last one could not explain
        weights = np.linalg.lstsq(known[kept] / size, y[kept], rcond=1e-10)[0] / size
        sizes = np.abs(y - known @ weights)
        deviation = max(np.quantile(sizes, 0.8) / 1.28, least / 2)
        kept = ~scipy.ndimage.binary_dilation(sizes > _FINE / 2 * deviation, iterations=_REACH)
        if kept.sum() < 2 * len(weights):
            return None
    pattern = -weights[:-1].reshape(-1, width)
    pattern[0, _REACH] = 1
    errors = sum(np.correlate(s, k, "same") for s, k in zip(signals.T, pattern, strict=True))
    return errors - weights[-1], pattern[0], deviation


def _fine(u: Array, y: Array, usable: Flags) -> Flags:
    """Return the readings that their neighbours and the inputs, before and after, belie.

    A spike s adds s to its own error, and -aₖ s to that of the reading k steps earlier. It is off
    by the same s from an estimate that has only the past, which a corner of the signal is not.
    """
    flags, width = np.zeros(len(y), dtype=bool), 2 * _REACH + 1
    rows = np.flatnonzero(usable)
    if len(rows) < max(_FEWEST, 4 * width * (u.shape[1] + 1)):
        return flags
    signals = np.nan_to_num(np.column_stack([y, u]) - np.append(y[rows[0]], u[rows[0]]))
    rows = rows[:: -(-len(rows) // _MOST_FITTED)]
    if not (found := _estimate(signals, rows, from_the_past=False)):
        return flags
    errors, pattern, deviation = found[0] * usable, *found[1:]
    sizes = np.abs(errors)
    for row in np.flatnonzero(
        (sizes > _FINE * deviation) & (sizes == scipy.ndimage.maximum_filter1d(sizes, width))
    ):
        around = slice(row - _REACH, row + _REACH + 1)
        left = (errors[around] - errors[row] * pattern[::-1]) * usable[around]
        alone = np.abs(left).max() < _ALONE * sizes[row] and usable[row - 1] and usable[row + 1]
        flags[row] = alone and sizes[row] > _FINE * _usual_around(sizes, row)
    if flags.any() and (past := _estimate(signals, rows, from_the_past=True)):
        flags &= np.abs(past[0] - errors) < _ALONE * sizes
    return flags


def find_spikes(values: Array, inputs: int, spans: list[tuple[int, int]]) -> Flags:
    """Return where an output is a lone spike. `spans` are the unbroken stretches of rows."""
    flags, inside = np.zeros(values.shape, dtype=bool), np.zeros(len(values), dtype=bool)
    spans = [(start, end) for start, end in spans if end - start > 2 * _REACH]
    for start, end in spans:
        inside[start + _REACH : end - _REACH] = True
    if inside.sum() < _FEWEST:
        return flags
    # Where an input leaps, as a controller's does at the start of a run, so may the outputs.
    leaps = [
        np.abs(steps) > _GROSS * large
        for steps, large in (_steps(u, spans) for u in values.T[:inputs])
    ]
    jolted = scipy.ndimage.maximum_filter1d(np.any(leaps, axis=0), 2 * _REACH + 1)
    for index in range(inputs, values.shape[1]):
        gross = _gross(values[:, index], spans, jolted)
        usable = inside & ~jolted & ~scipy.ndimage.maximum_filter1d(gross, 2 * _REACH + 1)
        flags[:, index] = gross | _fine(values[:, :inputs], values[:, index], usable)
    return flags
