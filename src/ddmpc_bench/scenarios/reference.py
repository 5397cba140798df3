"""Turns `controller.reference`, a table or a list of points in time, into a row for each step."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.logs.clock import in_seconds
from ddmpc_bench.logs.reading import is_bag, read_table
from ddmpc_bench.logs.settings import SECONDS, PartialSource
from ddmpc_link import checks
from ddmpc_link.angles import nearest_turn
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, located
from ddmpc_link.schema import build, refuse_unknown
from ddmpc_ros.planning.trajectory import MOST_STEPS

__all__ = ["long_turns", "reference_by_step"]

_DATED = 1e6
"""A table whose first time is beyond this many seconds has dates, and begins with the run."""

_value = checks.number(-1e50, 1e50)


def _from_table(given: Any, folder: Path, outputs: tuple[str, ...]) -> tuple[Array, Array]:
    keys = dict(given) if isinstance(given, Mapping) else {"file": given}
    refuse_unknown(keys, ["file", "time", "time_unit", "decimal", "encoding", "sheet"])
    path = folder / os.path.expanduser(build(PartialSource, keys).file)  # noqa: PTH111 (it never raises)
    with located(path):
        if is_bag(path):
            raise InputError("a reference is read from a table, not from a folder or a bag.")
        source = build(PartialSource, keys | {"file": str(path), "outputs": outputs})
        table = read_table(source, None)
        if table.unread:  # in a log that is a gap, but a reference would be drawn across it
            remedy = "Give a number, or an empty cell to interpolate there."
            raise InputError(f"{table.unread[0]}. {remedy}")
        if table.time is None or np.isnan(table.time).all():
            raise InputError(
                "it has no time column. Name one `time`, or give {file: ..., time: NAME}."
            )
        if np.isinf(table.time).any():
            raise InputError("it holds a time that is not finite. Mend or empty that cell.")
        if (untimed := np.isnan(table.time) & ~np.isnan(table.values).all(axis=1)).any():
            row = table.rows[untimed.argmax()]
            raise InputError(f"{table.row_word} {row} has no time. Give it one, or remove it.")
        try:
            timed, known = in_seconds(table, source, None, sampled=False), ~np.isnan(table.time)
        except InputError:
            raise InputError(
                "its time's unit is unclear. Give {file: ..., time_unit: ms}."
            ) from None
        rows = np.column_stack([table.time, table.values])
        same = (rows[1:] == rows[:-1]) | (np.isnan(rows[1:]) & np.isnan(rows[:-1]))
        known[1:] &= ~same.all(axis=1)  # a row that is there twice says nothing new
        time = table.time[known] * SECONDS.get(timed.time_unit, 1)
        if np.abs(table.values).max(initial=0, where=~np.isnan(table.values)) > 1e50:
            raise InputError("it holds a value that is not finite. Mend or empty that cell.")
        if len(back := np.flatnonzero(np.diff(time) <= 0)):
            row = table.rows[known][back[0] + 1]
            raise InputError(
                f"its time does not rise at {table.row_word} {row}. Sort it, with each time once."
            )
    values = np.full((len(time), len(outputs)), np.nan)
    values[:, [*map(outputs.index, table.channels.outputs)]] = table.values[known]
    return time - time[0] * (table.dated or time[0] > _DATED), values


def _point(entry: Any, outputs: tuple[str, ...]) -> list[float]:
    refuse_unknown(entry, ["time", "value"])
    if entry.keys() != {"time", "value"}:
        raise InputError("each entry needs a time and a value, such as {time: 2.5, value: [1, 0]}.")
    with located("time"):
        time, value = checks.number(0)(entry["time"]), entry["value"]
    with located(f"the value at {time:g} s"):
        if isinstance(value, Mapping):
            refuse_unknown(value, list(outputs))
            value = [value.get(name) for name in outputs]
        value = value if isinstance(value, list | tuple) else [value] * len(outputs)
        if len(value) != len(outputs):
            raise InputError(
                f"it has {len(value)} numbers for {len(outputs)} outputs. To leave one out, write "
                f"null for it, or name the others: {{{outputs[0]}: 1}}."
            )
        return [time, *(math.nan if item is None else _value(item) for item in value)]


def long_turns(given: Any, outputs: tuple[str, ...], angles: Sequence[int]) -> list[str]:
    """Return a warning for each angle whose points look wrapped, and so send it the long way."""
    if not (isinstance(given, list | tuple) and any(isinstance(e, Mapping) for e in given)):
        return []
    points, found = np.array([_point(entry, outputs) for entry in given]), []
    for output in angles:
        time, angle = points[~np.isnan(points[:, 1 + output])][:, [0, 1 + output]].T
        is_wrapped = np.ptp(angle) <= math.tau if len(angle) else False
        for k in np.flatnonzero((np.abs(np.diff(angle)) > math.pi) & is_wrapped)[:1]:
            found.append(
                f"the reference turns {outputs[output]} the long way round, from {angle[k]:g} to "
                f"{angle[k + 1]:g} at {time[k + 1]:g} s. For the short way, write "
                f"{nearest_turn(angle[k + 1], angle[k]):.4g}, or give the reference as a table."
            )
    return found


def reference_by_step(
    given: Any, folder: Path, period: float, outputs: tuple[str, ...], angles: tuple[int, ...]
) -> Any:
    """Return (steps, outputs), with NaN where an output keeps its setpoint: before its first time.

    Rows that are given as such are returned as they are. `angles` are indices of outputs.
    """
    if isinstance(given, str | Mapping):
        time, values = _from_table(given, folder, outputs)
    elif isinstance(given, list | tuple) and any(isinstance(entry, Mapping) for entry in given):
        time, values = np.hsplit(np.array([_point(entry, outputs) for entry in given]), [1])
        time, angles = time[:, 0], ()  # points may ask for any turn; see `long_turns`
        if (np.diff(time) <= 0).any():
            raise InputError(
                f"the times must rise, and {time[1:][np.diff(time) <= 0][0]:g} does not."
            )
    else:
        return given
    if time[-1] >= (MOST_STEPS - 1) * period:
        raise InputError(
            f"it lasts {time[-1]:g} s, over {MOST_STEPS:,} steps. Check the time's unit."
        )
    count = math.ceil(max(time[-1], 0) / period - 1e-9) + 1
    steps, rows = np.arange(count) * period, np.full((count, len(outputs)), np.nan)
    for output, column in enumerate(values.T):
        if (known := ~np.isnan(column)).any():
            points = np.unwrap(column[known]) if output in angles else column[known]
            begun = steps >= time[known][0] - 1e-9 * period
            rows[begun, output] = np.interp(steps[begun], time[known], points)
    return rows
