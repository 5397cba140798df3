"""Opens .xlsx files."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

from ddmpc_bench.logs.columns import find_column
from ddmpc_bench.logs.grid import MOST_BYTES, Grid, Row
from ddmpc_link.errors import InputError, suggest

__all__ = ["check_archive", "workbook_grid"]


def check_archive(path: Path) -> None:
    """Refuse a zip archive that would unpack to more than the limit."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MOST_BYTES:
        raise InputError(
            f"it unpacks to {size / 1e6:,.0f} MB, and the limit is {MOST_BYTES / 1e6:,.0f} MB. "
            "Cut it down to the part you need."
        )


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)


def workbook_grid(path: Path, sheet: str | None) -> Grid:
    """Open the named sheet, or else the only one that holds a table of numbers."""
    import openpyxl

    check_archive(path)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)

        def cells(name: str, most: int | None = None) -> Iterator[Row]:
            book[name].reset_dimensions()
            for number, row in enumerate(book[name].iter_rows(max_row=most, values_only=True), 1):
                yield Row(number, list(map(_text, row)))

        names = [page.title for page in book.worksheets]
        if sheet is not None:
            filled = [names[index] for index in find_column(sheet, names)]
            if not filled:
                raise InputError(f"no sheet is called '{sheet}'. {suggest(sheet, names)}")
        else:
            filled = [name for name in names if sum(r.numbers for r in cells(name, 200)) >= 10]
        if len(filled) > 1:
            raise InputError(
                f"the sheets {filled} all hold data. Choose with --sheet (data.sheet)."
            )
        rows = list(cells((filled or names)[0]))
    width = max((row.width for row in rows), default=0)
    for row in rows:
        row.cells[:] = (row.cells + [""] * width)[:width] if row.width else []
    typed_commas = any("," in cell for row in rows[-50:] for cell in row.cells)
    return Grid(lambda: iter(rows), "\t" if typed_commas else "")
