"""Cuts a table into unbroken records: at missing values, at outliers, and at gaps in time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddmpc_bench.logs.clock import in_seconds
from ddmpc_bench.logs.columns import Table, listed_rows
from ddmpc_bench.logs.no_reading import find_no_readings
from ddmpc_bench.logs.outliers import find_markers, find_spikes
from ddmpc_bench.logs.resampling import resample_table
from ddmpc_bench.logs.sampling import usual_interval
from ddmpc_bench.logs.settings import Reading
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.errors import InputError
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_ros.data.records import Record
from dos_channel.audit import outages

__all__ = ["LeftOut", "Split", "cut", "records_of", "split"]

_JITTER = 0.5  # of a period
_MISMATCH = 0.02
_YEAR = 365.25 * 86400
_MOST_NOTES = 10

_UNEVEN = 0.05
"""The share of steps off the period from which a table is resampled, if that is allowed."""


class LeftOut(NamedTuple):
    """A marker or a spike. It stood before `sample`, counted over all records, in this channel."""

    sample: int
    channel: int
    value: float


class Split(NamedTuple):
    """A table's records, its period (given or measured), and where and why it was cut."""

    records: list[Record]
    period: float | None
    notes: list[str]
    left_out: list[LeftOut]


def _measure_period(steps: Array, table: Table, period: float | None) -> float:
    """Return the time from row to row, and refuse one that is not the period."""
    usable = steps[np.isfinite(steps)]
    typical = float(np.quantile(usable, 0.5, method="higher"))
    if np.mean(usable == 0) > 0.2 or typical <= 0:
        raise InputError(
            "its time column does not rise from row to row: it runs backwards, or is rounded to "
            "more than the period. Sort it, log time more finely, or give --time none."
        )
    # Rounded times alternate between two steps, so it is their mean that is the period.
    measured = float(usable[(usable > 0.4 * typical) & (usable < 1.6 * typical)].mean())
    overall = float(usable[(usable > 0) & (usable < 2.5 * typical)].mean())
    if period and abs(overall / period - 1) < abs(measured / period - 1):
        measured = overall
    if period and abs(measured / period - 1) > _MISMATCH:
        remedy = "set data.resample: true" if period > measured else "record again at that period"
        hint = "" if table.time_unit else " If its unit is not seconds, give --time-unit."
        raise InputError(
            f"its samples are {measured:.6g} s apart, but the period is {period:g} s. "
            f"Set the period to match, or {remedy}.{hint}"
        )
    return period or measured


def _time_breaks(table: Table, period: float | None) -> tuple[Flags, Array, float | None]:
    if table.time is None or np.isfinite(np.diff(table.time)).sum() < 2:
        return np.zeros(len(table.values), dtype=bool), np.zeros(len(table.values)), period
    steps = np.diff(table.time, prepend=np.nan)
    steps[[index for index, _ in table.breaks]] = np.nan
    period = _measure_period(steps, table, period)
    off = np.nan_to_num(steps / period - 1)
    # A late sample followed by an early one is jitter, however large each step looks alone.
    late = (off > _JITTER) & (off < 0.9) & (np.abs(off + np.roll(off, -1)) < _JITTER)
    early = (off < -_JITTER) & (off > -0.9) & (np.abs(off + np.roll(off, 1)) < _JITTER)
    return (np.abs(off) > _JITTER) & ~late & ~early, steps, period


def _on_one_grid(table: Table, reading: Reading, period: float | None, *, marked: bool) -> Table:
    """Resample a table that needs it, or refuse one whose columns have rates of their own.

    If an input was `marked` as having no value, its empty cells are gaps, and not silences.
    """
    if table.time is None:
        return table
    present = np.isfinite(table.values)
    whole = np.asarray(present.all(axis=1))
    sparse = (
        present.sum(axis=0).min() > 2
        and (whole[1:] & whole[:-1]).sum() < 0.2 * present.sum(axis=0).min()
    )
    if reading.resample and sparse:
        commands = 0 if marked else len(table.channels.inputs) - table.disturbances
        return resample_table(table, table.time, period, commands, reading.command_timeout)
    if reading.resample and period:
        steps = np.diff(table.time)
        uneven = np.mean(np.abs(steps / period - 1) > _JITTER) > _UNEVEN
        usual = steps[(steps >= 0) & (steps < 2.5 * usual_interval(table.time))]
        pace = usual.mean() if usual.any() else np.inf
        if pace < period * (1 - _MISMATCH) or (uneven and pace < period * (1 + _MISMATCH)):
            return resample_table(table, table.time, period)
    elif sparse:
        intervals = [usual_interval(table.time[column]) for column in present.T]
        pairs = zip(table.names, intervals, strict=True)
        rates = ", ".join(f"{name} every {interval:.3g} s" for name, interval in pairs)
        raise InputError(
            f"its columns have rows of their own: {rates}. "
            f"Resample it with --period {max(intervals):.2g} (in a scenario, data.resample: true)."
        )
    return table


def _without(table: Table, flags: Flags, what: str) -> tuple[Table, list[tuple[int, int, float]]]:
    """Empty the flagged cells and name them. Returns each one's row, channel and value too."""
    if not flags.any():
        return table, []
    notes = list(table.notes)
    for channel in np.flatnonzero(flags.any(axis=0)):
        rows, values = table.rows[flags[:, channel]], table.values[flags[:, channel], channel]
        seen = [*dict.fromkeys(f"{value:.6g}" for value in values[:100])]
        shown = ", ".join(seen[:3]) + ", ..." * (len(seen) > 3)
        notes.append(
            f"{listed_rows(table.row_word, rows)}: "
            f"{table.names[channel]} has {what} ({shown}), left out. "
            "The record is split there; --outliers keep believes them"
        )
    found = [(table.rows[i], int(k), float(table.values[i, k])) for i, k in np.argwhere(flags)]
    return table._replace(values=np.where(flags, np.nan, table.values), notes=notes), found


def _spans(whole: Flags, jumps: Flags) -> list[tuple[int, int]]:
    return [
        span
        for start, end in outages(whole)
        for span in pairwise([start, *(np.flatnonzero(jumps[start + 1 : end]) + start + 1), end])
    ]


def _jump_in_words(seconds: float, period: float | None) -> str:
    if seconds < 0:
        return f"the clock jumps back by {-seconds:.6g} s"
    if seconds > _YEAR:
        return f"the clock jumps ahead by {seconds / _YEAR:.3g} years"
    return f"a gap: time moves by {seconds:.6g} s, not {period:.6g} s"


def _pause(table: Table, rows: Array, period: float | None) -> float:
    """Return the longest time between these rows of a file, if that is over a period; else 0."""
    if table.time is None or not period:
        return 0.0
    time = table.time[(table.rows >= rows.min() - 1) & (table.rows <= rows.max())]
    longest = float(np.diff(time[np.isfinite(time)]).max(initial=0))
    return longest if longest > (1 + _JITTER) * period else 0.0


def split(table: Table, period: float | None) -> tuple[list[Record], float | None, list[str]]:
    """Return the first three of what `records_of` does, with every value believed."""
    return records_of(table, Reading(outliers="keep"), period)[:3]


def records_of(table: Table, reading: Reading, period: float | None) -> Split:
    """Return the records of a table. Without `period`, its time column gives one."""
    return cut(table, reading, period)[0]


def cut(table: Table, reading: Reading, period: float | None) -> tuple[Split, Array | None]:
    """Return what `records_of` does and, if the table was resampled, its rows `as_sent`."""
    if table.time is not None and np.fmin.reduce(table.time) == np.fmax.reduce(table.time):
        note = "its time column holds a single value, so time is not checked"
        table = table._replace(time=None, notes=[*table.notes, note])
    m, clean = len(table.channels.inputs), reading.outliers != "keep"
    table = in_seconds(table, reading, period)
    outliers: list[tuple[int, int, float]] = []
    with np.errstate(invalid="ignore"):
        if clean:
            table, outliers = _without(
                table, find_markers(table.values, m), "a marker for no value"
            )
            flags = find_no_readings(table.values, m)
            table, dropouts = _without(table, flags, "a value that stands for no reading")
            outliers += dropouts
        before = table
        table = _on_one_grid(table, reading, period, marked=any(k < m for _, k, _ in outliers))
        jumps, steps, period = _time_breaks(table, period)
    for index, seconds in table.breaks:
        jumps[index], steps[index] = True, seconds
    present = np.abs(table.values) < LARGEST_VALUE
    whole = np.asarray(present.all(axis=1))
    if table.time is not None and np.isfinite(table.time).any():
        whole &= np.isfinite(table.time)
    if not whole.any():
        raise InputError(
            f"no {table.row_word} has a value in every chosen column. Check the choice."
        )

    names, named = [*table.names, "the time"], np.array([row for row, *_ in outliers])
    events = []
    for start, end in outages(~whole):
        inner = present[start:end].any() or (start > 0 and end < len(whole))
        around = table.rows[max(start - 1, 0) : end + 1]
        # Resampling leaves empty rows where the file had none, and where it had a marker.
        if inner and table is not before and (pause := _pause(before, around, period)):
            events.append((start, _jump_in_words(pause, usual_interval(np.asarray(before.time)))))
        elif inner and not ((named >= around.min()) & (named <= around.max())).any():
            name = names[int(np.append(present[start], False).argmin())]
            more = f" (and {end - start - 1} more)" if end - start > 1 else ""
            events.append((start, f"{name} has no value{more}"))
    for index in {*np.flatnonzero(jumps & whole & np.roll(whole, 1)), *dict(table.breaks)}:
        events.append((index, _jump_in_words(steps[index], period)))
    notes = [
        f"{table.row_word} {table.rows[index]}: {text}; the record is split there"
        for index, text in sorted(events)[:_MOST_NOTES]
    ]
    if len(events) > _MOST_NOTES:
        notes.append(f"it is split in {len(events) - _MOST_NOTES} more places")
        if jumps.mean() > _UNEVEN and not reading.resample:
            notes[-1] += f". Its time is uneven: --period {period:.2g} resamples it instead"

    if clean:
        flags = find_spikes(table.values, m, _spans(whole, jumps))
        table, spikes = _without(table, flags, "a lone spike")
        whole, outliers = whole & ~flags.any(axis=1), outliers + spikes
    records = [
        Record(*np.hsplit(table.values[start:end], [m])) for start, end in _spans(whole, jumps)
    ]
    sign = -1 if table.rows[0] > table.rows[-1] else 1
    kept = sign * table.rows[whole]
    left_out = [LeftOut(int(kept.searchsorted(sign * r)), k, v) for r, k, v in outliers]
    return Split(records, period, table.notes + notes, left_out), table.as_sent
