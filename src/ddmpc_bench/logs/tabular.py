"""From rows of cells to numbers: finds the header, and reads the chosen columns."""

import math
from array import array
from collections import Counter
from functools import partial
from itertools import islice, takewhile
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ddmpc_bench.logs.cells import (
    date_and_time,
    decimal_mark,
    is_fault,
    is_missing,
    is_numeric,
    is_time,
    parse_number,
)
from ddmpc_bench.logs.clock import with_dates
from ddmpc_bench.logs.columns import (
    Selection,
    Table,
    find_column,
    fold,
    listed_rows,
    select,
    short_unit,
    unit_of,
)
from ddmpc_bench.logs.grid import Grid, Row, upright
from ddmpc_bench.logs.settings import Reading
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.words import counted
from ddmpc_ros.data.records import MOST_SAMPLES

__all__ = ["read_grid"]

_HEAD = 2000  # rows from which the layout is judged
_SAMPLED = 200  # of those, the rows in which a clock is looked for
_MOST_NOTES = 10  # of words in the place of numbers


class _Body(NamedTuple):
    """The chosen columns with any time last, each row's number in the file, and as in `Table`."""

    table: Array
    rows: Array
    notes: list[str]
    unread: tuple[str, ...] = ()


def _first_data_row(head: list[Row]) -> tuple[int, int]:
    """Return the index of the first row of data, and the data's width."""
    numeric = [row for row in head if row.numbers and not row.comment]
    if not numeric:
        raise InputError("it holds no rows of numbers. Check that it is the log you meant.")
    late = numeric[len(numeric) // 2 :]
    width = Counter(row.width for row in late).most_common(1)[0][0]
    words = Counter(row.words for row in late).most_common(1)[0][0]
    first = next(
        index
        for index, row in enumerate(head)
        if row.numbers and not row.comment and row.words <= words and row.width >= width
    )
    # Rows that look like data belong to a preamble if a full header follows them closely.
    for index, row in enumerate(head[first : first + 30], first):
        is_header = not row.numbers and row.words >= width and not row.comment
        if is_header and not any(above.words >= width for above in head[:first]):
            return index + 1 + _first_data_row(head[index + 1 :])[0], width
    return first, width


def _header(above: list[Row], width: int, reading: Reading) -> int | None:
    """Return the index of the row of names among the rows above the data."""
    wanted = [w for w in (*(reading.inputs or ()), *(reading.outputs or ())) if not w.isdigit()]
    hits = [sum(bool(find_column(name, row.cells)) for name in wanted) for row in above]
    if any(hits):
        return max(range(len(above)), key=lambda i: (hits[i], above[i].width >= width, i))
    full = [
        i for i, row in enumerate(above) if row.words >= max(width - 1, 1) and row.width >= width
    ]
    full = [i for i in full if not above[i].comment] or [
        i for i in full if above[i].width == width
    ][-1:]
    # Of two full rows next to each other, the lower one holds the units.
    return next((i for i in full if i >= full[-1] - 1), None)


def _as_times(rows: list[Row], column: int, _chosen: list[int]) -> Array:
    """Return a column's cells as numbers or times of day; NaN where they are neither."""
    found = []
    for cell in (row.cells[column] for row in rows if not row.comment and column < row.width):
        try:
            found.append(date_and_time(cell, "," if "," in cell and "." not in cell else ".")[1])
        except ValueError:
            found.append(math.nan)
    return np.array(found)


def _layout(grid: Grid, reading: Reading) -> tuple[list[str], int, str, Selection, list[Row]]:
    """Return the names, the first row's number, the time unit, the columns and some data rows."""
    head = [row for row in islice(grid.rows(), _HEAD) if row.width]
    first, width = _first_data_row(head)
    found = _header(head[:first], width, reading)
    names = [""] * width
    units: list[str] = []
    if found is not None:
        header = head[found]
        names = [cell.strip() for cell in header.cells[: header.width]]
        names += [""] * (width - len(names)) * (not grid.delimiter)  # a sheet's cells cannot shift
        if len(names) < width or (grid.delimiter == " " and len(names) > width):
            raise InputError(
                f"the header in {grid.row_word} {header.number} has {len(names)} names, but the "
                f"data has {width} columns. Name every column; if the numbers have decimal commas, "
                "separate the columns with semicolons."
            )
        first = found + 1
        while not _has_data(head[first]) or _is_units(head[first], head[-1]):
            units = units or head[first].cells
            first += 1
    chosen = select(names, reading, sample=partial(_as_times, head[first : first + _SAMPLED]))
    unit = ""
    if chosen.time is not None:
        below = units[chosen.time] if chosen.time < len(units) else ""
        unit = unit_of(names[chosen.time]) or short_unit(fold(below).strip("()[]"))
    return names, head[first].number, unit, chosen, head[first:]


def _has_data(row: Row) -> bool:
    return not row.comment and bool(row.numbers or any(map(is_time, row.cells)))


def _is_units(row: Row, typical: Row) -> bool:
    if any(map(is_time, row.cells)) or (row.numbers and any(map(is_fault, row.cells))):
        return False
    return row.words > max(typical.words, row.numbers - 1) and all(
        cell.strip() == "1" for cell in row.cells if is_numeric(cell)
    )


class _Reader:
    """Reads the rows that the quick way cannot: missing values, words, other widths."""

    def __init__(self, grid: Grid, names: list[str], chosen: Selection, mark: str) -> None:
        self._grid, self._names, self._chosen, self._mark = grid, names, chosen, mark
        self.columns = chosen.signals + ([] if chosen.time is None else [chosen.time])
        self.problem: str | None = None  # fatal if more data follows; otherwise it was a footer
        self.dates: dict[str, int] = {}  # those that were met, each with its number
        self.day = 0  # that of the last row
        self.faults: dict[tuple[str, str], list[int]] = {}  # the rows, by column and by words

    def _time(self, cell: str, row: Row) -> float:
        date, seconds = date_and_time(cell, self._mark)
        if date is not None:
            if not date and (column := self._chosen.date) is not None and column < len(row.cells):
                date = row.cells[column].strip().removesuffix(" 00:00:00")
            self.day = self.dates.setdefault(date, len(self.dates))
        return seconds

    def read(self, row: Row) -> list[float] | None:
        if row.comment or (not row.width and len(row.cells) < 2):
            return None
        if not row.width:
            return None if self._chosen.time is not None else [math.nan] * len(self.columns)
        where, width = f"{self._grid.row_word} {row.number}", len(self._names)
        if list(map(fold, row.cells[:width])) == list(map(fold, self._names)):
            return [math.nan] * len(self.columns)  # a second header begins a second experiment
        if row.width > width and row.numbers:
            raise InputError(
                f"{where} has {row.width} values, but there are {width} columns. Mend the row; "
                "if the numbers have decimal commas, separate the columns with semicolons."
            )
        if len(row.cells) < width and self._grid.delimiter == " " and not row.words:
            return [math.nan] * len(self.columns)  # there is no telling which value is missing
        values = []
        for column in self.columns:
            cell = row.cells[column] if column < len(row.cells) else ""
            try:
                timed = column == self._chosen.time
                values.append(self._time(cell, row) if timed else parse_number(cell, self._mark))
            except ValueError:
                name = self._names[column] or f"column {column + 1}"
                if not timed and is_fault(cell):
                    self.faults.setdefault((name, cell.strip()[:40]), []).append(row.number)
                    values.append(math.nan)
                    continue
                self.problem = self.problem or (
                    f"{where}, {name}: "
                    f"'{cell.strip()[:40]}' is not a number. Mend or empty the cell"
                    + (", or give --time none." if column == self._chosen.time else ".")
                )
                if sum(map(is_numeric, row.cells)) >= max(width - 1, 1) and column:
                    raise InputError(self.problem) from None
                return None
        return values


def _row_by_row(grid: Grid, slow: _Reader, sample: list[Row], width: int, mark: str) -> _Body:
    # With one index, itemgetter would return the cell itself.
    pick = itemgetter(*slow.columns) if slow.columns[1:] else lambda cells: [cells[slow.columns[0]]]
    first = sample[0]
    values, numbers, days, last, left_out = array("d"), array("q"), array("i"), first, 0
    for row in grid.rows():
        if row.number < first.number:
            continue
        try:
            if mark != "." or row.comment or len(row.cells) != width:
                raise ValueError
            parsed: list[float] | None = list(map(float, pick(row.cells)))
        except ValueError:
            parsed = slow.read(row)
        if parsed is None:
            left_out += bool(row.width and not row.comment)
        elif slow.problem and not all(map(math.isnan, parsed)):
            raise InputError(slow.problem)
        else:
            values.extend(parsed)
            numbers.append(row.number)
            days.append(slow.day)
            last = row
            if len(numbers) > MOST_SAMPLES:
                break

    table = np.frombuffer(values).reshape(len(numbers), len(slow.columns))
    if not len(table):
        raise InputError(slow.problem or "it holds no data. Check that it is the log you meant.")
    notes = [f"left out {counted(left_out, grid.row_word)} of text below the data"] * bool(left_out)
    unread = [
        f"{listed_rows(grid.row_word, found)}: {name} says '{words}'"
        for (name, words), found in islice(slow.faults.items(), _MOST_NOTES)
    ]
    notes += [f"{place}, a gap" for place in unread]
    labelled = is_numeric(first.cells[0]) and 0 not in slow.columns
    totals = labelled and not is_numeric(last.cells[0]) and not is_missing(last.cells[0])
    if totals or len(last.cells) < min(width, len(first.cells)):
        notes.append(f"left out {grid.row_word} {last.number}, which is cut short or a total")
        unread += [] if totals else [f"{grid.row_word} {last.number} is cut short"]
        table[-1] = math.nan
    if slow.dates:
        # Dates that fall leave no doubt, as plain numbers would.
        order = slice(None, None, -1 if np.mean(np.diff(table[:, -1]) < 0) > 0.9 else 1)
        table, numbers, days = table[order], numbers[order], days[order]
        table[:, -1], remarks = with_dates(table[:, -1], np.array(days), [*slow.dates])
        notes += remarks + ["its newest row comes first, so it is read upwards"] * (order.step < 0)
    return _Body(table, np.array(numbers), notes, tuple(unread))


def _stated_step(grid: Grid, first: int) -> float | None:
    """Return the Delta_X above the data, which LabVIEW may write in the place of each time."""
    for row in takewhile(lambda row: row.number < first, grid.rows()):
        if row.width > 1 and row.cells[0] == "Delta_X" and is_numeric(row.cells[1]):
            return parse_number(row.cells[1].replace(",", "."), ".")
    return None


def read_grid(grid: Grid, reading: Reading) -> Table:
    """Read the columns that `reading` names."""
    grid = upright(grid)
    names, first, unit, chosen, sample = _layout(grid, reading)
    cells = (c for row in sample if not row.comment for c in row.cells)
    mark = {"point": ".", "comma": ","}.get(reading.decimal or "")
    mark = mark or (decimal_mark(cells, grid.delimiter) if grid.delimiter else ".")
    slow, plain = (
        _Reader(grid, names, chosen, mark),
        grid.plain and mark == "." and grid.plain(first),
    )
    if isinstance(plain, np.ndarray) and plain.shape[1] == len(names):
        table, rows, notes, unread = _Body(
            plain[:, slow.columns], first + np.arange(len(plain)), []
        )
    else:
        table, rows, notes, unread = _row_by_row(grid, slow, sample, len(names), mark)
    if len(table) > MOST_SAMPLES:
        raise InputError(f"it has over {MOST_SAMPLES:,} samples, the limit. Cut it down.")
    time, unit = None if chosen.time is None else table[:, -1], "s" if slow.dates else unit
    if time is not None and np.isnan(time).all() and (step := _stated_step(grid, first)):
        time = step * np.arange(len(time))
    signals = table[:, : len(chosen.signals)]
    return Table(
        chosen.channels,
        signals,
        rows,
        time,
        unit,
        grid.row_word,
        [*chosen.notes, *notes],
        chosen.disturbances,
        bool(slow.dates),
        unread=unread,
    )
