"""Reads a table of packets: finds its columns by their names, and their units."""

import re
from itertools import islice

import numpy as np

from ddmpc_bench.links.measured import Measured
from ddmpc_bench.logs.cells import date_and_time, decimal_mark, is_fault, is_time
from ddmpc_bench.logs.clock import EPOCH, with_dates
from ddmpc_bench.logs.columns import find_column, short_unit, unit_of
from ddmpc_bench.logs.grid import Grid, Row
from ddmpc_bench.logs.settings import SECONDS
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, suggest
from dos_channel.patterns import Trace

__all__ = ["read_packet_table"]

_WORDS = {
    "lost": "lost|loss|drop|dropped",
    "delay": "delay|latency|rtt|owd|roundtrip",
    "sent": "pub|publish|published|send|sent|src|source|tx|departure|header",
    "received": "sub|recv|rcv|receive|received|dst|rx|arrival|arrived",
    "sequence": "seq|seqno|seqnum|sequence|packet|index|counter|step|frame|id",
    "time": "t|time|timestamp|stamp",
}
"""A column has the first role of which its name has a word."""

_LOST = re.compile(r"lost|loss|drop(ped)?|x", re.IGNORECASE)
_FLAGS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_HEAD = 200  # rows in which the header is looked for

_SLOWEST = {"delay": 1.0, "sent": 10.0, "received": 10.0}
"""The usual delay, and the usual step of a time, from which it is unlikely to be in seconds."""

_NAME_THEM = (
    "Name them, by name or number, as in attack.columns={sequence: 1, sent: 2, received: 3}; "
    "a column may also be `delay` or `lost`."
)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _has_data(row: Row) -> bool:
    return not row.comment and bool(row.numbers or any(map(is_time, row.cells)))


def _roles(names: list[str]) -> dict[str, int]:
    """Return the column of each role that the names show."""
    found: dict[str, int] = {}
    for index, name in enumerate(names):
        words = [re.sub("(?<=..)(time|timestamp|stamp)$", "", word) for word in _words(name)]
        words += ["".join(_words(name)[:2])]
        fits = (r for r, known in _WORDS.items() if any(re.fullmatch(known, w) for w in words))
        found.setdefault(next(fits, ""), index)
    found.pop("", None)
    # A plain time is that of whichever end the other columns leave open.
    if (time := found.pop("time", None)) is not None:
        arrival = "sent" in found or not found.keys() & {"received", "delay", "lost"}
        found.setdefault("received" if arrival else "sent", time)
    return found


def _chosen(columns: dict[str, str], names: list[str]) -> dict[str, int]:
    found = {}
    for role, name in columns.items():
        if name.isdecimal() and 1 <= int(name) <= len(names):
            found[role] = int(name) - 1
        elif fits := find_column(name, names):
            found[role] = fits[0]
        else:
            raise InputError(f"no column is called '{name}'. {suggest(name, filter(None, names))}")
    return found


def _layout(grid: Grid, trace: Trace) -> tuple[list[str], dict[str, int], list[Row]]:
    """Return the names, each role's column, and the first rows of data."""
    head = [row for row in islice(grid.rows(), _HEAD) if row.width]
    if not (data := [row for row in head if _has_data(row)]):
        raise InputError("it is neither the output of ping nor a table of numbers. Check the path.")
    above = [row for row in head if row.number < data[len(data) // 2].number and not row.numbers]
    header = max(reversed(above), key=lambda row: len(_roles(row.cells)), default=Row(0, []))
    data = [row for row in data if row.number > header.number]
    names = [cell.strip() for cell in header.cells]
    names += [""] * (data[0].width - len(names))
    roles = _chosen(trace.columns, names) if trace.columns else _roles(names)
    if not roles.keys() & {"sequence", "sent"}:
        has = f"Its columns are {', '.join(names)}." if any(names) else "It has no header."
        raise InputError(f"no column holds sequence numbers or send times. {has} {_NAME_THEM}")
    return names, roles, data


def _column(rows: list[Row], index: int, name: str, mark: str) -> tuple[Array, bool]:
    """Return a column's values, and whether they were written as times of day."""
    values, days, dates = np.full(len(rows), np.nan), np.zeros(len(rows), int), dict[str, int]()
    for place, row in enumerate(rows):
        cell = row.cells[index].strip() if index < len(row.cells) else ""
        try:
            date, values[place] = date_and_time(cell, mark)
        except ValueError:
            if not (cell.casefold() in _FLAGS or is_fault(cell) or _LOST.fullmatch(cell)):
                raise InputError(
                    f"row {row.number}, {name}: '{cell[:40]}' is not a number. Mend the cell, or "
                    "empty it for a packet that was lost."
                ) from None
            date, values[place] = None, _FLAGS.get(cell.casefold(), np.nan)
        if date is not None:
            days[place] = dates.setdefault(date, len(dates))
    return (with_dates(values, days, [*dates])[0], True) if dates else (values, False)


def _unit(role: str, name: str, values: Array, given: str | None) -> str | None:
    """Return the unit that a column's name or size shows, or else the user's."""
    named = (unit_of(name), short_unit("".join(_words(name)[-1:])))
    if unit := next((each for each in named if each in SECONDS), None):
        return unit
    size = np.nanmax(values, initial=0) * (role != "delay")
    epoch = (unit for unit in ("s", "ms", "us", "ns") if EPOCH[0] < size * SECONDS[unit] < EPOCH[1])
    return next(epoch, given)


def _in_seconds(
    columns: dict[str, Array], labels: dict[str, str], dated: set[str], given: str | None
) -> None:
    """Convert each time and delay, and add its unit to its label."""
    timed: list[str] = [role for role in ("sent", "received", "delay") if role in columns]
    units = {r: "s" if r in dated else _unit(r, labels[r], columns[r], given) for r in timed}
    for role, other in (("sent", "received"), ("received", "sent")):  # one clock has one unit
        if role in units and other not in dated:
            units[role] = units[role] or units.get(other)
    if len(timed) == 3 and not units["delay"]:  # the two times say it with no doubt
        del columns["delay"], labels["delay"], units["delay"]
    for role, unit in units.items():
        known = columns[role][np.isfinite(columns[role])]
        sizes = known if role == "delay" else np.diff(np.sort(known))
        if not unit and len(sizes) and np.median(sizes) >= _SLOWEST[role]:
            raise InputError(
                f"the column {labels[role]} has no unit, and is large for seconds. Give "
                "attack.time_unit: s, ms, us or ns."
            )
        columns[role] = columns[role] * SECONDS[unit or "s"]
        labels[role] += f" in {unit or 's'}" * (
            role not in dated and unit not in _words(labels[role])
        )


def read_packet_table(grid: Grid, trace: Trace) -> Measured:
    """Return the packets of a table."""
    names, roles, first = _layout(grid, trace)
    labels = {role: names[index] or f"number {index + 1}" for role, index in roles.items()}
    cells = (cell for row in first for cell in row.cells)
    mark = decimal_mark(cells, grid.delimiter) if grid.delimiter else "."
    plain, dated = grid.plain and mark == "." and grid.plain(first[0].number), set[str]()
    if isinstance(plain, np.ndarray) and plain.shape[1] > max(roles.values()):
        columns = {role: plain[:, index].copy() for role, index in roles.items()}
    else:
        rows = [row for row in grid.rows() if row.number >= first[0].number and _has_data(row)]
        read = {role: _column(rows, index, labels[role], mark) for role, index in roles.items()}
        columns = {role: values for role, (values, _) in read.items()}
        dated = {role for role, (_, is_dated) in read.items() if is_dated}
    for values in columns.values():
        values[np.isinf(values)] = np.nan
    lost = columns.pop("lost") > 0 if "lost" in columns else None
    if "received" in columns and np.isin(columns["received"], (0, 1)).all():  # a flag, no time
        lost = columns.pop("received") == 0
    # Loggers mark a lost packet with a delay of -1, or with a receive time of 0 or -1.
    if (delay := columns.get("delay")) is not None and (delay[delay < 0] == -1).all():
        delay[delay < 0] = np.nan
    if (received := columns.get("received")) is not None:
        received[np.isin(received, (0, -1)) & (received < np.fmax.accumulate(received))] = np.nan
        received[np.isin(received, (0, -1)) & (np.nanmax(received, initial=0) > EPOCH[0])] = np.nan
    _in_seconds(columns, labels, dated, trace.time_unit)
    source = ", ".join(
        label if label.startswith(role) else f"{label} (taken as `{role}`)"
        for role, label in labels.items()
    )
    return Measured(f"the columns {source}", lost=lost, **columns)  # type: ignore[arg-type]
