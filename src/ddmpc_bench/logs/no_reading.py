"""Values that stand for "no reading" and lie within or near a sensor's range, such as its zero.

As in the loop (`ddmpc_ros/estimation/no_reading.py`), such a value comes back exactly, and does not
fit: the signal leaps to it and back, and the inputs do not say why. A plant at rest gets to its
zero in ordinary steps, or because it was told to.
"""

import numpy as np

from ddmpc_bench.logs.columns import Table, find_column, listed_rows
from ddmpc_bench.logs.settings import Reading
from ddmpc_link.arrays import Array, Flags, forward_filled
from ddmpc_link.errors import InputError, suggest
from ddmpc_ros.data.lagged import unexplained
from dos_channel.audit import outages

__all__ = ["find_no_readings", "is_commanded", "no_reading_by_output", "without_named"]

_LEAP = 4.0
"""Times the signal's larger steps between other values."""

_FEWEST = 4
"""Readings of the value between two leaps. Up to three are spikes, and are found as those."""

_GROSS, _FINE = 8.0, 0.01
"""Standard deviations by which a reading misses its prediction; and the share of steps at which a
fine sensor repeats itself."""

_LAGS, _EXPLAINED = 6, 0.4
"""Of the inputs; and the share of the variance of "it has the value" that they explain if they are
its cause. Chance gives up to a quarter, with few runs and slow inputs."""

_LARGEST = 40  # steps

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


def _inputs_before(u: Array, rows: Array) -> Array:
    """Return a constant and the recent inputs, for each of these rows."""
    lags = min(_LAGS, len(u) // (16 * u.shape[1]))
    recent = np.nan_to_num(u[np.maximum(rows[:, None] - np.arange(lags + 1), 0)])
    return np.column_stack([recent.reshape(len(rows), -1), np.ones(len(rows))])


def _some(rows: Array) -> Array:
    return rows[:: len(rows) // _MOST_FITTED + 1]


def is_commanded(is_value: Flags, u: Array) -> bool:
    """Return whether the inputs say when a signal has the value: by their size, or their level."""
    rows = _some(np.arange(len(u)))
    known = np.hstack(
        [
            _inputs_before(u, rows),
            _inputs_before(np.abs(u - np.median(np.nan_to_num(u[is_value]), axis=0)), rows),
        ]
    )
    when = is_value[rows] - is_value[rows].mean()
    return bool(np.sum(unexplained(when, known) ** 2) < (1 - _EXPLAINED) * np.sum(when**2))


def _misses(y: Array, u: Array, is_value: Flags, entries: Array) -> Array:
    """Return by how many standard deviations an ARX model of the other readings misses these."""

    def regressors(rows: Array) -> Array:
        return np.column_stack([y[rows - 1], y[rows - 2], _inputs_before(u, rows)])

    clean = _some(2 + np.flatnonzero(~(is_value[2:] | is_value[1:-1] | is_value[:-2])))
    if len(clean) < 3 * (known := regressors(clean)).shape[1]:
        return np.zeros(len(entries))
    weights = np.linalg.lstsq(known, y[clean], rcond=None)[0]
    deviation = np.std(y[clean] - known @ weights) + 1e-300
    return np.asarray(
        np.abs(y[entries] - regressors(entries) @ weights) / deviation * (entries > 1)
    )


def _in_column(y: Array, u: Array) -> Flags:
    flags, steps = np.zeros(len(y), bool), np.abs(np.diff(y))
    # The suspects are the values at either end of the largest steps, that are there most often.
    largest = np.argpartition(steps, -min(len(steps), _LARGEST))[-_LARGEST:]
    values = np.unique(y[np.append(largest, largest + 1)])
    counts = np.array([np.count_nonzero(y == value) for value in values])
    for value in values[np.argsort(-counts)[: min(3, (counts >= _FEWEST).sum())]]:
        is_value = y == value
        if len(others := steps[~is_value[1:] & ~is_value[:-1] & (steps > 0)]) < 10 * _FEWEST:
            continue
        usual, runs = np.quantile(others, 0.8), outages(is_value)
        # At either end of the log there is only one step to judge by.
        sides = np.pad(steps, 1, constant_values=np.inf)[runs] / usual
        # A signal that never repeats itself otherwise needs no such leap.
        is_fine = np.mean(steps[~is_value[1:]] == 0) < _FINE
        is_off = is_fine & (_misses(y, u, is_value, runs[:, 0]) > _GROSS)
        leaps = (sides > _LEAP).all(axis=1)
        proof = leaps | (is_off & (sides > 1).all(axis=1))
        if np.diff(runs[proof]).sum() >= _FEWEST and not is_commanded(is_value, u):
            # Only a long run that is reached and left gently can then be a true rest.
            is_gentle = (np.diff(runs)[:, 0] >= _FEWEST) & (sides <= 1).all(axis=1)
            for start, stop in runs[leaps | is_off | (is_fine & ~is_gentle)]:
                flags[start:stop] = True
    return flags


def find_no_readings(values: Array, inputs: int) -> Flags:
    """Return where (rows, inputs + outputs) holds such a value."""
    flags = np.zeros(values.shape, bool)
    u = forward_filled(values[:, :inputs])  # an input that has rows of its own keeps its value
    for index in range(inputs, values.shape[1]):
        if (known := np.isfinite(values[:, index])).sum() > 10 * _FEWEST:
            flags[known, index] = _in_column(values[known, index], u[known])
    return flags
