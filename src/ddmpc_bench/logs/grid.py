"""Rows of text cells, as a text table or a spreadsheet gives them."""

from collections.abc import Callable, Iterator
from itertools import islice, zip_longest
from typing import NamedTuple

from ddmpc_bench.logs.cells import is_missing, is_numeric
from ddmpc_link.arrays import Array

__all__ = ["MOST_BYTES", "Grid", "Row", "upright"]

MOST_BYTES = 500_000_000
_MOST_CHANNEL_ROWS = 100


class Row(NamedTuple):
    """One row, with its number in the file."""

    number: int
    cells: list[str]
    comment: bool = False

    @property
    def width(self) -> int:
        """The number of cells, without empty ones at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1].strip():
            width -= 1
        return width

    @property
    def numbers(self) -> int:
        """How many cells are numeric."""
        return sum(map(is_numeric, self.cells))

    @property
    def words(self) -> int:
        """How many cells are neither numeric nor missing."""
        return sum(not is_numeric(cell) and not is_missing(cell) for cell in self.cells)


class Grid(NamedTuple):
    """`rows()` starts from the top each time. `delimiter` is empty for a spreadsheet.

    `plain(number)` gives all rows from that one on at once, if they hold plain numbers alone.
    """

    rows: Callable[[], Iterator[Row]]
    delimiter: str
    row_word: str = "row"
    plain: Callable[[int], Array | None] | None = None


def upright(grid: Grid) -> Grid:
    """Transpose a table in which time runs along the columns: few rows, long, and no header."""
    rows = [row for row in islice(grid.rows(), _MOST_CHANNEL_ROWS + 1) if not row.comment]
    width = max((row.width for row in rows), default=0)
    if len(rows) > _MOST_CHANNEL_ROWS or width <= max(len(rows), 12):
        return grid
    long = [row for row in rows if row.width > width / 2]
    if len(long) > 10 and any(row.words > width / 2 for row in long[:2]):
        return grid
    columns = list(zip_longest(*(row.cells for row in long), fillvalue=""))
    return Grid(
        lambda: (Row(number, list(cells)) for number, cells in enumerate(columns, 1)),
        grid.delimiter,
        "column",
    )
