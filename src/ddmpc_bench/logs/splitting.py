"""Cuts a table into unbroken records, at missing values and at gaps in time."""

import numpy as np

from ddmpc_bench.logs.columns import Table
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.errors import InputError
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_ros.data.records import Record
from dos_channel.audit import outages

__all__ = ["split"]

_SECONDS = {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_JITTER = 0.5  # of a period
_MISMATCH = 0.02
_MOST_NOTES = 10


def _measure_period(steps: Array, table: Table, period: float | None) -> float:
    """Return the time from row to row, and refuse one that is not the period."""
    usable = steps[np.isfinite(steps)]
    typical = float(np.median(usable))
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
        hint = "" if table.time_unit else " If its unit is not seconds, name it as in 'time (ms)'."
        raise InputError(
            f"its samples are {measured:.6g} s apart, but the period is {period:g} s. "
            f"Set the period to match, or record again at that period.{hint}"
        )
    return period or measured


def _time_breaks(table: Table, period: float | None) -> tuple[Flags, Array, float | None]:
    if table.time is None or np.isfinite(np.diff(table.time)).sum() < 2:
        return np.zeros(len(table.values), dtype=bool), np.zeros(len(table.values)), period
    steps = np.diff(table.time, prepend=np.nan) * _SECONDS.get(table.time_unit, 1.0)
    period = _measure_period(steps, table, period)
    off = np.nan_to_num(steps / period - 1)
    # A late sample followed by an early one is jitter, however large each step looks alone.
    late = (off > _JITTER) & (off < 0.9) & (np.abs(off + np.roll(off, -1)) < _JITTER)
    early = (off < -_JITTER) & (off > -0.9) & (np.abs(off + np.roll(off, 1)) < _JITTER)
    return (np.abs(off) > _JITTER) & ~late & ~early, steps, period


def split(table: Table, period: float | None) -> tuple[list[Record], float | None, list[str]]:
    """Return the records, the period (given or measured), and where and why it was cut."""
    if table.time is not None and np.fmin.reduce(table.time) == np.fmax.reduce(table.time):
        note = "its time column holds a single value, so time is not checked"
        table = table._replace(time=None, notes=[*table.notes, note])
    with np.errstate(invalid="ignore"):
        jumps, steps, period = _time_breaks(table, period)
    present = np.abs(table.values) < LARGEST_VALUE
    whole = np.asarray(present.all(axis=1))
    if table.time is not None and np.isfinite(table.time).any():
        whole &= np.isfinite(table.time)
    if not whole.any():
        raise InputError(
            f"no {table.row_word} has a value in every chosen column. Check the choice."
        )

    names = [*table.channels.inputs, *table.channels.outputs, "the time"]
    events = []
    for start, end in outages(~whole):
        if present[start:end].any() or (start > 0 and end < len(whole)):
            name = names[int(np.append(present[start], False).argmin())]
            more = f" (and {end - start - 1} more)" if end - start > 1 else ""
            events.append((start, f"{name} is empty or NaN{more}"))
    for index in np.flatnonzero(jumps & whole & np.roll(whole, 1)):
        events.append((index, f"a gap: time moves by {steps[index]:.6g} s, not {period:.6g} s"))
    notes = [
        f"{table.row_word} {table.rows[index]}: {text}; the record is split there"
        for index, text in sorted(events)[:_MOST_NOTES]
    ]
    if len(events) > _MOST_NOTES:
        notes.append(f"it is split in {len(events) - _MOST_NOTES} more places")

    m, records = len(table.channels.inputs), []
    for start, end in outages(whole):
        cuts = np.flatnonzero(jumps[start + 1 : end]) + 1
        records += [Record(p[:, :m], p[:, m:]) for p in np.split(table.values[start:end], cuts)]
    return records, period, table.notes + notes
