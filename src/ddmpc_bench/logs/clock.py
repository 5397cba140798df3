"""What a time column means in seconds: its unit, and its dates."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np

from ddmpc_bench.logs.columns import Table
from ddmpc_bench.logs.settings import SECONDS, Reading
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError

__all__ = ["EPOCH", "LONGEST_PERIOD", "in_seconds", "with_dates"]

LONGEST_PERIOD = 1e5
_DAY = SECONDS["d"]
_DAY_OF_1970 = datetime(1970, 1, 1).toordinal()
_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y%m%d")
_NAMED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%d %b %y")

EPOCH = (3e8, 4e9)
"""The seconds from 1970 to about 1980 and 2100. No run that starts at zero gets that far."""

_SERIAL = (36526, 73051)
"""The years 2000 to 2100 as a spreadsheet counts days."""

_UNUSUAL = 10.0
"""Seconds between samples from which a column with no unit may well be in milliseconds."""

_ABSURD = 1000.0
"""From here on it cannot be in seconds, unless its step divides a day into whole minutes."""

_PLAUSIBLE = (5e-4, 15.0)
"""Seconds between the samples of a logger that counts milliseconds or microseconds."""

_FEWEST = 20  # periods that a log spans in any unit that can be meant

_REMEDY = f"Say which with --time-unit (in a scenario, data.time_unit): {', '.join(SECONDS)}."


def _usual_step(time: Array) -> float:
    steps = np.diff(time[np.isfinite(time)])
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _day_numbers(dates: list[str], order: str) -> Array | None:
    """Return the day numbers of dates written in this order; None if one is not."""
    with suppress(ValueError):
        texts = (" ".join(re.findall(r"[^\W_]+", text)) for text in dates)
        days = [datetime.strptime(text, order).toordinal() for text in texts]
        return np.array(days)
    return None


def with_dates(seconds: Array, days: Array, dates: list[str]) -> tuple[Array, list[str]]:
    """Return one running time, and any note, from each row's time of day and index into `dates`."""
    known = np.isfinite(seconds)
    running = seconds.copy()
    if not any(dates):
        # A clock that falls back by nearly a whole day, or hour, and goes on in step has wrapped.
        steps, step = np.diff(seconds[known], prepend=np.nan), _usual_step(seconds)
        for turn in (_DAY, _DAY / 2, SECONDS["h"]):
            running[known] += turn * np.cumsum(np.abs(steps + turn - step) <= step)
        return running, []
    written = [text or next(filter(None, dates)) for text in dates]
    readings = [n for order in _ORDERS + _NAMED if (n := _day_numbers(written, order)) is not None]
    if not readings:
        running[known] += _DAY * np.cumsum(np.diff(days[known], prepend=days[known][:1]) != 0)
        note = f"a date like '{written[0][:40]}' is not understood, so each counts as the next day"
        return running, [note] * (len(dates) > 1)

    def breaks(numbers: Array) -> int:
        time = (seconds + _DAY * numbers[days])[known]
        step = _usual_step(time)
        return int((np.abs(np.diff(time) - step) > step / 2).sum())

    # Of the readings that all dates allow, the right one leaves the fewest jumps.
    counts = list(map(breaks, readings))
    best, *others = (n for n, count in zip(readings, counts, strict=True) if count == min(counts))
    note = (
        f"'{written[0]}' to '{written[-1]}' can be read day first or month first. The records are "
        "the same either way; if they should not be split, write the dates as YYYY-MM-DD"
    )
    unclear = min(counts) and any((np.diff(n) != np.diff(best)).any() for n in others)
    return seconds + _DAY * (best - _DAY_OF_1970)[days], [note] * bool(unclear)


def _is_absurd(step: float) -> bool:
    minutes = round(step / 60)
    usual = minutes and abs(step / 60 - minutes) < 1e-3 * minutes and (24 * 60) % minutes == 0
    return step >= _ABSURD and not usual


def _unit_by_step(time: Array, step: float, period: float | None) -> str:
    """Return the one unit below seconds that makes sense of this step; empty if there is none."""
    if not period:
        low, high = _PLAUSIBLE
        fitting = [unit for unit in ("ms", "us") if low < step * SECONDS[unit] < high]
        return fitting[0] if _is_absurd(step) and len(fitting) == 1 else ""
    # The user's period is the log's own, or that to which a quicker log is to be resampled.
    unit = next((u for u in ("s", "ms", "us", "ns") if step * SECONDS[u] < 1.5 * period), "s")
    spans = (np.nanmax(time) - np.nanmin(time)) * SECONDS[unit] > _FEWEST * period
    return unit if unit != "s" and step >= _UNUSUAL and spans else ""


def _guess_unit(table: Table, start: float, step: float, by_step: str) -> tuple[str, str]:
    """Return the unit of a column that names none that is known, and what to say of that."""
    for unit in ("s", "ms", "us", "ns"):
        dated = EPOCH[0] < start * SECONDS[unit] < EPOCH[1] and step * SECONDS[unit] < _DAY
        # A few minutes since boot, in microseconds, look like a date in seconds.
        if dated and not (unit == "s" and (by_step or _is_absurd(step))):
            return unit, f"its time is read as {unit} since 1970" * (unit != "s")
    if table.time_unit not in ("", "-"):
        return "s", f"its time has the unknown unit '{table.time_unit[:20]}', taken as s. {_REMEDY}"
    if by_step:
        return by_step, f"its time has no unit, and is read as {by_step}. If not, give --time-unit"
    if step >= _UNUSUAL or (_SERIAL[0] < start < _SERIAL[1] and step < 1 / 24):
        return "s", f"its time has no unit. Is it in seconds, as is taken here? {_REMEDY}"
    return "s", ""


def in_seconds(
    table: Table, reading: Reading, period: float | None, *, sampled: bool = True
) -> Table:
    """Return the table with its time in seconds. `period` is the user's, if given.

    The rows of a table that is not `sampled` may lie any time apart, so that shows no unit.
    """
    unit = reading.time_unit
    if table.time is None or not (step := _usual_step(table.time)):
        return table
    # Where columns have rows of their own, the rows lie closer than any column's samples.
    own = (_usual_step(table.time[~np.isnan(column)]) for column in table.values.T)
    pace = max(step, min(filter(None, own), default=0)) if np.isnan(table.values).any() else step
    start, note = float(np.nanmin(table.time)), ""
    if not (found := unit or table.time_unit * (table.time_unit in SECONDS)):
        by_step = _unit_by_step(table.time, pace, period) if sampled else ""
        found, note = _guess_unit(table, start, step, by_step)
    unclear = step * SECONDS[found] > LONGEST_PERIOD or "unknown" in note
    unclear |= sampled and note.endswith(_REMEDY) and _is_absurd(pace)
    # A stored scenario whose period fits the bare numbers goes on working, with a note.
    if (
        period
        and not unit
        and np.isclose(step, period, rtol=0.02)
        and (found == "s" or not reading.resample)
    ):
        note = f"its time seems to be in {found}, but the period takes it as s" * (found != "s")
        found = "s"
    elif not period and not unit and unclear:
        raise InputError(
            f"its time moves by {step:.6g} a row, in a unit that is unclear. {_REMEDY}"
        )
    elif period and note.endswith(_REMEDY):
        note = ""
    time = (table.time - start) * SECONDS[found]
    named = found if unit or table.time_unit in SECONDS or found != "s" else ""
    return table._replace(time=time, time_unit=named, notes=table.notes + [note] * bool(note))
