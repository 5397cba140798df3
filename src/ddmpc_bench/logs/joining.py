"""Joins files that each hold some of the columns: on their time, or else side by side."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ddmpc_bench.logs.clock import in_seconds
from ddmpc_bench.logs.columns import Table, find_column, select, unit_of
from ddmpc_bench.logs.settings import SECONDS, Source
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, located
from ddmpc_link.packet import Channels

__all__ = ["join", "join_columns"]

Part = tuple[Source, Table]
"""A file, and as the table's outputs those of the chosen columns that it has."""


def _times(parts: Sequence[Part]) -> tuple[list[Array], str]:
    """Return each file's time in one unit, and that unit. One that is open is left open."""
    units, times = {table.time_unit for _, table in parts}, []
    for source, table in parts:
        with located(source.file):
            if table.time is None or not np.isfinite(table.time).any():
                raise InputError(
                    "it has only some of the columns, and no time on which to join it with the "
                    "other files. Name its time column with --time."
                )
            unit = in_seconds(table, source, None).time_unit if len(units) > 1 else ""
        times.append(table.time * SECONDS.get(unit, 1))
    return times, "s" if len(units) > 1 else units.pop()


def _side_by_side(parts: Sequence[Part]) -> Table:
    """Return all columns of files that have no time, row beside row."""
    if len({len(table.values) for _, table in parts}) > 1:
        counts = ", ".join(f"{Path(source.file).name} {len(t.values):,}" for source, t in parts)
        raise InputError(
            f"the files have no time, and differ in their numbers of rows: {counts}. Cut them to "
            "the same samples, or give each a time column."
        )
    notes = [f"in {Path(source.file).name}, {note}" for source, t in parts for note in t.notes]
    notes.append("they each hold some of the columns and no time, and are joined side by side")
    values = np.hstack([table.values for _, table in parts])
    return parts[0][1]._replace(values=values, notes=notes)


def join_columns(parts: Sequence[Part]) -> Table:
    """Return the chosen ones of files with one column each. One with no header goes by its file."""
    whole, reading = _side_by_side(parts), parts[0][0]
    names = [table.channels.outputs[0] or Path(source.file).stem for source, table in parts]
    wanted = [*(reading.inputs or ()), *(reading.disturbances or ()), *(reading.outputs or ())]
    is_bare = not any(table.channels.outputs[0] for _, table in parts)
    is_new = not any(name.isdigit() or find_column(name, names) for name in wanted)
    if is_bare and is_new and len(wanted) == len(names):
        pairs = (
            f"{Path(s.file).name} as {name}" for (s, _), name in zip(parts, wanted, strict=True)
        )
        whole.notes.append(f"they name no columns, so they are taken in order: {', '.join(pairs)}")
        names = wanted
    chosen = select(names, reading)
    time = None if chosen.time is None else whole.values[:, chosen.time]
    return whole._replace(
        channels=chosen.channels,
        values=whole.values[:, chosen.signals],
        time=time,
        time_unit="" if chosen.time is None else unit_of(names[chosen.time]),
        disturbances=chosen.disturbances,
    )


def join(parts: Sequence[Part]) -> Table:
    """Return one table with a row for each time in any file. Cells without a value are NaN."""
    first = parts[0][0]
    inputs, outputs = (*(first.inputs or ()), *(first.disturbances or ())), first.outputs or ()
    names = [*inputs, *outputs]
    if all(table.time is None for _, table in parts):
        found = [name for _, table in parts for name in table.channels.outputs]
        if twice := [name for name in found if found.count(name) > 1]:
            raise InputError(f"two files have '{twice[0]}', and neither has a time. Give only one.")
        whole, loads = _side_by_side(parts), len(first.disturbances or ())
        values = whole.values[:, [*map(found.index, names)]]
        return whole._replace(channels=Channels(inputs, outputs), values=values, disturbances=loads)
    times, unit = _times(parts)
    for (source, table), time in zip(parts, times, strict=True):
        steps = np.diff(time[np.isfinite(time)])
        if len(steps) and steps.min() < -abs(np.median(steps)):
            raise InputError(
                f"{source.file}: its time falls at {table.row_word} "
                f"{table.rows[np.isfinite(time)][steps.argmin() + 1]}, so it cannot be joined with "
                "the other files. Cut them all there."
            )
    joint = np.unique(np.hstack([time[np.isfinite(time)] for time in times]))
    values, notes = np.full((len(joint), len(names)), np.nan), []
    for (source, table), time in zip(parts, times, strict=True):
        for name, column in zip(table.channels.outputs, table.values.T, strict=True):
            known = np.isfinite(time) & ~np.isnan(column)
            rows, index = joint.searchsorted(time[known]), names.index(name)
            if len(rows) and not np.isnan(values[rows.min() + 1 : rows.max(), index]).all():
                raise InputError(
                    f"{source.file}: another file has '{name}' too, for the same time. Rename one "
                    "of the two columns, or check each experiment's files by themselves."
                )
            values[rows, index] = column[known]
        notes += [f"in {Path(source.file).name}, {note}" for note in table.notes]
    notes.append("they each hold some of the columns, and are joined on their time")
    rows, loads = np.arange(1, len(joint) + 1), len(first.disturbances or ())
    return Table(Channels(inputs, outputs), values, rows, joint, unit, "joined row", notes, loads)
