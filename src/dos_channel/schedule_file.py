"""Reads an attack schedule from a text file."""

import re
from pathlib import Path

from ddmpc_link.errors import InputError
from ddmpc_link.textfile import COMMENT_MARK, read_text
from dos_channel.audit import outages

__all__ = ["read_intervals"]

_MOST_BYTES = 50_000_000
_NUMBER = re.compile(r"[0-9]{1,9}(\.0*|(\.[0-9]*)?[eE]\+?0*[0-8])?")
_COMMENT = re.compile(f"{COMMENT_MARK}.*")
_FORMS = "Write one 0 or 1 a line (1: lost), or one `start, end` pair of steps a line."


def read_intervals(path: Path) -> tuple[tuple[int, int], ...]:
    """Return the outages as (start, end) pairs. Text above the first number is a header."""
    rows: list[list[int]] = []
    blank = None
    for number, line in enumerate(read_text(path, _MOST_BYTES).split("\n"), 1):
        cells = re.findall(r"""[^\s,;|"']+""", _COMMENT.sub("", line))
        if re.match(r"\s*[,;]", line) and cells and rows:
            raise InputError(f"line {number}: the first value is missing. {_FORMS}")
        if not cells:
            blank = blank or (number if rows and line.strip() == '""' else None)
        elif all(_NUMBER.fullmatch(cell) and float(cell).is_integer() for cell in cells):
            if len(cells) > 2 or (rows and len(cells) != len(rows[0])) or blank:
                raise InputError(f"line {blank or number}: wrong number of values. {_FORMS}")
            rows.append([int(float(cell)) for cell in cells])
            if rows[-1][0] > 1 if len(cells) == 1 else rows[-1][0] >= rows[-1][1]:
                raise InputError(f"line {number}: '{line.strip()}' fits neither form. {_FORMS}")
        elif rows or re.match(r"[-+.]?\d", cells[0]) or re.search(r"[,;\t]\s*\d+\s*$", line):
            raise InputError(f"line {number}: '{line.strip()[:40]}' is not whole numbers. {_FORMS}")
    if not rows:
        raise InputError(f"holds no schedule. {_FORMS}")
    if len(rows[0]) == 1:
        rows = outages([row[0] for row in rows]).tolist()
    return tuple((start, end) for start, end in rows)
