"""Splits a text table into rows of cells."""

import csv
import re
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO
from itertools import islice
from pathlib import Path

import numpy as np

from ddmpc_bench.logs.cells import is_numeric
from ddmpc_bench.logs.grid import MOST_BYTES, Grid, Row
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.textfile import COMMENT_MARK, read_text

__all__ = ["text_grid"]

_COMMENT = re.compile(rf"\s*({COMMENT_MARK}|%+|//)\s*")
_LINE = re.compile(r"^.*$", re.MULTILINE)
_SPACES = " "


def _splitter(delimiter: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        if '"' not in line:
            return line.split() if delimiter == _SPACES else line.split(delimiter)
        try:
            text = line.strip().replace("\t", " ") if delimiter == _SPACES else line
            return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"a line cannot be split ({error}). Check its quotes.") from None

    return split


def _find_delimiter(lines: list[str]) -> str:
    """Return the delimiter under which the lines are most numeric."""

    def share(delimiter: str) -> float:
        rows = [[cell for cell in _splitter(delimiter)(line) if cell.strip()] for line in lines]
        wide = [row for row in rows if len(row) > 1]
        return sum(sum(map(is_numeric, row)) / len(row) for row in wide) / max(len(rows), 1)

    # Numbers never hold these three, whereas a comma or a space may be part of one.
    for delimiter in ";|\t":
        if sum(delimiter in line for line in lines) > len(lines) / 2 and share(delimiter):
            mixed = delimiter == "\t" and share(",") > share("\t")
            if not mixed:
                return delimiter
    return max((",", _SPACES), key=share)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank. A quoted cell may span a few of them."""
    lines = enumerate((match[0] for match in _LINE.finditer(text)), 1)
    for number, line in lines:
        if line and not line.isspace():
            whole = line
            if '"' in line and re.search(r'(^|[,;\t])"[^"]*$', line) and line.count('"') % 2:
                for _, more in islice(lines, 5):
                    whole += " " + more
                    if not whole.count('"') % 2:
                        break
                else:
                    raise InputError(f"row {number}: a quote is never closed. Close or remove it.")
            yield number, whole


def _plain_rows(text: str, delimiter: str, first: int) -> Array | None:
    """Return the lines from number `first` on; None unless each is a full row of plain numbers."""
    start = next(islice(_LINE.finditer(text), first - 1, None)).start()
    try:
        body = text[start:].rstrip().encode("ascii")
        table = np.loadtxt(
            BytesIO(body), delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2
        )
    except ValueError:
        return None
    return table if len(table) == body.count(b"\n") + 1 else None


def text_grid(path: Path, encoding: str | None) -> Grid:
    """Open a CSV, TSV or whitespace table."""
    text = read_text(path, MOST_BYTES, encoding)
    head = [line for _, line in islice(_lines(text), 400) if not _COMMENT.match(line)]
    hint = re.match(r'"?sep=(.)"?\n', text)
    delimiter = hint[1] if hint else _find_delimiter([line[:5000] for line in head[-60:]])
    split = _splitter(delimiter)

    def rows() -> Iterator[Row]:
        for number, line in _lines(text):
            comment = None if line[0].isdigit() else _COMMENT.match(line)
            body = line[comment.end() :] if comment else line
            cells = split(body)
            if delimiter == _SPACES and not comment and "#" in body:
                cells = split(body.partition("#")[0])
            if delimiter == _SPACES and cells and cells[0][:1].isalpha() and '"' not in body:
                # In an aligned header, a name may hold single spaces, and a unit.
                cells = re.findall(r"\S+(?: [(\[][^()\[\]]*[)\]])?", body)
                aligned = re.split(r"\s{2,}|\t", body.strip())
                if len(aligned) == len(split(head[-1])) and not any(map(is_numeric, cells[:1])):
                    cells = aligned
            yield Row(number, cells, bool(comment))

    return Grid(rows, delimiter, plain=partial(_plain_rows, text, delimiter))
