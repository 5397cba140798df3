"""Reads an attack schedule from a text file."""

import re
from itertools import takewhile
from pathlib import Path

from ddmpc_link.errors import InputError
from ddmpc_link.textfile import COMMENT_MARK, read_text
from dos_channel.audit import outages

__all__ = ["read_intervals"]

_MOST_BYTES = 50_000_000
_NUMBER = re.compile(r"[0-9]{1,9}(\.0*|(\.[0-9]*)?[eE]\+?0*[0-8])?")
_COMMENT = re.compile(f"{COMMENT_MARK}.*")
_FORMS = "Write one 0 or 1 a line (1: lost), or one `start, end` pair of steps a line."

_NO_NAME = re.compile(
    r"\W*|\W*(n/?a|nan|null|none|nil|inf|err(or)?|missing|unknown|true|false|yes|no)\W*",
    re.IGNORECASE,
)
"""What stands in the place of a value, and is no column's name."""

_NAME = re.compile(r"los[ts]|attack|jam|drop|dos|flag|outage|start|begin|from", re.IGNORECASE)
"""What a column of this file is called. Below such a header, every line is data."""


def _is_bad_value(line: str, cells: list[str], above: str) -> bool:
    """Return whether text above the first number is data that has gone wrong, and no header."""
    names, fields = (re.split(r"[,;\t]", text.strip(' "\r')) for text in (above, line))
    is_header = _NAME.match(names[0]) and len(names[0].split()) == 1
    is_more_header = _NAME.match(cells[0]) or re.match(r"[(\[-]|steps?$", cells[0])
    return bool(
        (is_header and len(names) == len(fields) and not is_more_header)
        or re.match(r"[-+.]?\d|[lIOo]+\d+$", cells[0])
        or re.search(r"[,;\t]\s*\d+\s*$", line)
        or (len(fields) == len(cells[0]) == len(cells) == 1)
        or (_NO_NAME.fullmatch(fields[0].strip()) and not re.fullmatch(r"[-=*]{2,}", cells[0]))
    )


def read_intervals(path: Path) -> tuple[tuple[int, int], ...]:
    """Return the outages as (start, end) pairs. Words after a line's numbers are a remark."""
    rows: list[list[int]] = []
    blank, above = None, ""
    for number, line in enumerate(read_text(path, _MOST_BYTES).split("\n"), 1):
        cells = re.findall(r"""[^\s,;|"']+""", _COMMENT.sub("", line))
        if re.match(r"\s*[,;]", line) and cells and rows:
            raise InputError(f"line {number}: the first value is missing. {_FORMS}")
        values = [*takewhile(lambda c: _NUMBER.fullmatch(c) and float(c).is_integer(), cells)]
        if not cells:
            blank = blank or (number if rows and line.strip() == '""' else None)
        elif values and not re.match(r"[-+.]?\d", "".join(cells[len(values) :][:1])):
            if len(values) > 2 or (rows and len(values) != len(rows[0])) or blank:
                raise InputError(f"line {blank or number}: wrong number of values. {_FORMS}")
            rows.append([int(float(cell)) for cell in values])
            if rows[-1][0] > 1 if len(values) == 1 else rows[-1][0] >= rows[-1][1]:
                raise InputError(f"line {number}: '{line.strip()}' fits neither form. {_FORMS}")
        elif rows or _is_bad_value(line, cells, above):
            raise InputError(f"line {number}: '{line.strip()[:40]}' is not whole numbers. {_FORMS}")
        above = line if cells else ""
    if not rows:
        raise InputError(f"holds no schedule. {_FORMS}")
    if len(rows[0]) == 1:
        rows = outages([row[0] for row in rows]).tolist()
    return tuple((start, end) for start, end in rows)
