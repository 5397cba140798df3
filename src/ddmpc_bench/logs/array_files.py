"""Reads .npz and .mat files, whose variables are whole arrays."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.logs.columns import Table, select, unit_of
from ddmpc_bench.logs.grid import MOST_BYTES
from ddmpc_bench.logs.settings import Reading
from ddmpc_bench.logs.workbook import check_archive
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError

__all__ = ["mat_variables", "npz_variables", "read_variables"]

_MOST_COLUMNS = 10_000


def npz_variables(path: Path) -> dict[str, Any]:
    """Return the arrays of an .npz file, leaving out any that would have to be unpickled."""
    check_archive(path)
    variables = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                variables[name] = archive[name]
            except ValueError:
                continue
    return variables


def mat_variables(path: Path) -> dict[str, Any]:
    """Return the variables of a MATLAB file."""
    from scipy.io import loadmat, whosmat

    try:
        if 8 * sum(math.prod(shape) for _, shape, _ in whosmat(path)) > MOST_BYTES:
            raise InputError(f"it unpacks to over {MOST_BYTES / 1e6:,.0f} MB. Cut it down.")
        return dict(loadmat(path, simplify_cells=True))
    except NotImplementedError:
        raise InputError("MATLAB's -v7.3 format is not read. Save it with -v7.") from None


def _signals(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """Yield the real arrays in a variable as (samples, channels); time is the longer side."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _signals(f"{name}.{key}", item)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        for key in value.dtype.names:
            yield from _signals(key, value[key])
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.size > 1:
        signal = np.atleast_2d(value.squeeze())
        if signal.ndim == 2 and min(signal.shape) <= _MOST_COLUMNS:
            yield name, signal.T if signal.shape[1] > signal.shape[0] else signal


def read_variables(variables: dict[str, Any], reading: Reading) -> Table:
    """Read the chosen variables. `y` means all its channels, and `y2` the second."""
    names: list[str] = []
    columns: list[Array] = []
    groups = {}
    for name, signal in (s for key, value in variables.items() for s in _signals(key, value)):
        width = signal.shape[1]
        groups[name] = list(range(len(names), len(names) + width))
        names += [name] if width == 1 else [f"{name}{index + 1}" for index in range(width)]
        columns += list(signal.T)
    if not names:
        raise InputError("it holds no arrays of real numbers. Save the signals as plain arrays.")
    chosen = select(names, reading, groups)
    lengths = {names[index]: len(columns[index]) for index in chosen.signals}
    time = None if chosen.time is None else columns[chosen.time].astype(float)
    if time is not None and len(time) not in lengths.values() and reading.time is None:
        time = None
    if len({*lengths.values(), *([] if time is None else [len(time)])}) > 1:
        raise InputError(f"the signals differ in length: {lengths}. Save them equally long.")
    values = np.column_stack([columns[index] for index in chosen.signals]).astype(float)
    unit = "" if chosen.time is None else unit_of(names[chosen.time])
    rows = np.arange(1, len(values) + 1)
    return Table(chosen.channels, values, rows, time, unit, "sample", [], chosen.disturbances)
