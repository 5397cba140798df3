"""Writes tables as CSV, in full precision."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.link import Link
from ddmpc_ros.data.records import Record

__all__ = ["as_text", "write_csv", "write_records"]

_ROWS_AT_ONCE = 20_000


def as_text(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else name


def write_csv(path: Path, names: Sequence[str], columns: Sequence[Array]) -> None:
    """Write equally long columns under their names."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, names))
        for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
            parts = (column[start : start + _ROWS_AT_ONCE].tolist() for column in columns)
            writer.writerows(zip(*parts, strict=True))


def write_records(folder: Path, records: list[Record], link: Link) -> dict[str, Any]:
    """Write `folder`/data/record_001.csv and so on. Returns the `data` keys that read them."""
    (folder / "data").mkdir(exist_ok=True)
    inputs, outputs = link.channels
    unnamed = (f"disturbance{k + 1}" for k in range(records[0].u.shape[1] - len(inputs)))
    sides = {"inputs": inputs, "disturbances": link.disturbances or (*unnamed,), "outputs": outputs}
    names = [name for side in sides.values() for name in side]
    files = [f"data/record_{index + 1:03}.csv" for index in range(len(records))]
    for file, (u, y) in zip(files, records, strict=True):
        time = np.round(np.arange(len(u)) * link.period, 9)
        write_csv(folder / file, ["time", *names], [time, *u.T, *y.T])
    columns = iter(names if all(map(str.isidentifier, names)) else range(2, 2 + len(names)))
    keys = {key: [next(columns) for _ in side] for key, side in sides.items() if side}
    return {"files": files, **keys, "outliers": "keep"}  # to be read back as they are
