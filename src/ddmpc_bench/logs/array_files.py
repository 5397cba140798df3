"""Reads .npz and .mat files, whose variables are whole arrays."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddmpc_bench.logs.columns import Table, select, unit_of
from ddmpc_bench.logs.grid import MOST_BYTES
from ddmpc_bench.logs.settings import Reading
from ddmpc_bench.logs.workbook import check_archive
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError

__all__ = ["mat_variables", "npz_variables", "read_variables"]

_MOST_COLUMNS = 10_000
_SAMPLED = 2000  # values in which a clock is looked for
_LABELS = ("name", "label", "signalname", "title")
_SAVE = "save('log.mat', '-struct', 's', '-v7')"
_CONVERSIONS = {
    "table": "writetable({0}, 'log.csv')",
    "timetable": "writetimetable({0}, 'log.csv')",
    "timeseries": "s.time = {0}.Time; s.{0} = {0}.Data; " + _SAVE,
    "iddata": "s.time = {0}.SamplingInstants; s.u = {0}.u; s.y = {0}.y; " + _SAVE,
    "datetime": "time = posixtime({0}); save('log.mat', '-v7')",
    "duration": "time = seconds({0}); save('log.mat', '-v7')",
    "Simulink.SimulationData.Dataset": "writetimetable(extractTimetable({0}), 'log.csv')",
    "Simulink.SimulationOutput": "writetimetable(extractTimetable({0}.logsout), 'log.csv')",
}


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


class _Object(NamedTuple):
    """A MATLAB object, which only MATLAB can read."""

    kind: str


class _Signal(NamedTuple):
    """`values` are (samples, channels). An element is part of a struct array or a cell array."""

    path: str
    values: Array
    label: str = ""
    is_element: bool = False


def _opaque(value: Any) -> tuple[str, _Object] | None:
    """Return the name, if it has one, and the class of what SciPy could not read."""
    if type(value).__name__ != "MatlabOpaque":
        return None
    texts = [t.decode() if isinstance(t, bytes) else t for t in value.ravel()[0].tolist()]
    *name, _, kind = (text for text in texts if isinstance(text, str))
    return "".join(name), _Object(kind)


def _load(file: Any, sizes: list[int]) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    with suppress(TypeError):  # whosmat fails on an object, whose own size is small
        sizes += [8 * math.prod(shape) for _, shape, _ in whosmat(file)]
    if sum(sizes) > MOST_BYTES:
        raise InputError(f"it unpacks to over {MOST_BYTES / 1e6:,.0f} MB. Cut it down.")
    return dict(loadmat(file, simplify_cells=True))


def mat_variables(path: Path) -> dict[str, Any]:
    """Return the variables of a MATLAB file. Each is read alone, so that an object spoils none."""
    from scipy.io.matlab import matfile_version, varmats_from_mat

    variables, sizes = {}, list[int]()
    with path.open("rb") as file:
        if (version := matfile_version(file)[0]) > 1:
            raise InputError("MATLAB's -v7.3 format is not read. Save it with -v7.")
        for _, part in varmats_from_mat(file) if version else [("", file)]:
            for key, value in _load(part, sizes).items():
                name, found = _opaque(value) or (key, value)
                if not key.startswith("__"):
                    variables[name or key] = found
    return variables


def _objects(name: str, value: Any) -> Iterator[tuple[str, str]]:
    """Yield the name and the class of each object in a variable."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _objects(f"{name}.{key}", item)
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _objects(f"{name}({number})", item)
    elif isinstance(found := (_opaque(value) or ("", value))[1], _Object):
        yield name, found.kind


def _how_to_save(name: str, kind: str) -> str:
    steps = _CONVERSIONS.get(kind, "s = struct({0}); " + _SAVE)
    return f"To use {name}, type in MATLAB: {steps.format(name)}"


def _label(value: Any) -> str:
    """Return the name that a struct gives its signal, as those of dSPACE and of scopes do."""
    fields = value.items() if isinstance(value, dict) else ()
    texts = {key.casefold(): item.strip() for key, item in fields if isinstance(item, str)}
    return next(filter(None, map(texts.get, _LABELS)), "") or ""


def _signals(name: str, value: Any) -> Iterator[_Signal]:
    """Yield the real arrays in a variable; time is the longer side."""
    if isinstance(value, dict):
        found = [
            signal for key, item in value.items() for signal in _signals(f"{name}.{key}", item)
        ]
        others = (s for s in found if not s.path.casefold().endswith(("time", ".t", ".x")))
        longest = max(others, key=lambda signal: signal.values.size, default=None)
        for signal in found:
            yield signal._replace(label=signal.label or _label(value) * (signal is longest))
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, item in enumerate(value if isinstance(value, list) else value.flat, 1):
            yield from (s._replace(is_element=True) for s in _signals(f"{name}({number})", item))
    elif isinstance(value, np.ndarray) and value.dtype.names and not _opaque(value):
        for key in value.dtype.names:
            yield from _signals(key, value[key])
    elif hasattr(value, "_fieldnames"):  # SciPy leaves a struct within a matrix of them as it is
        yield from _signals(name, {key: getattr(value, key) for key in value._fieldnames})
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.size > 1:
        table = np.atleast_2d(value.squeeze())
        if table.ndim == 2 and min(table.shape) <= _MOST_COLUMNS:
            yield _Signal(name, table.T if table.shape[1] > table.shape[0] else table)


def _columns(variables: dict[str, Any]) -> tuple[list[str], list[Array], dict[str, list[int]]]:
    """Return each column's name and values, and the columns that each path or label stands for."""
    names, columns, groups = list[str](), list[Array](), dict[str, list[int]]()
    found = [signal for key, value in variables.items() for signal in _signals(key, value)]
    taken = Counter(text for signal in found for text in {signal.path, signal.label})
    # Elements come last, so that the other columns have the numbers that they would have alone.
    for path, values, label, is_element in sorted(found, key=lambda signal: signal.is_element):
        own, width = label if label and taken[label] == 1 else path, values.shape[1]
        groups[path] = groups[own] = list(range(len(names), len(names) + width))
        name = own if is_element else path
        names += [name] if width == 1 else [f"{name}{index + 1}" for index in range(width)]
        columns += list(values.T)
    return names, columns, groups


def read_variables(variables: dict[str, Any], reading: Reading) -> Table:
    """Read the chosen variables. `y` means all its channels, and `y2` the second."""
    names, columns, groups = _columns(variables)

    def sample(index: int, chosen: list[int]) -> Array:
        """A file may have a clock for each rate."""
        return columns[index][: _SAMPLED * (len(columns[index]) == len(columns[chosen[0]]))]

    objects = [found for key, value in variables.items() for found in _objects(key, value)]
    listed = ", ".join(f"{name} ({kind})" for name, kind in objects[:10])
    notes = [f"skipped what only MATLAB can read: {listed}"] * bool(objects)
    remedy = f"Only MATLAB can read {listed}. {_how_to_save(*objects[0])}" if objects else ""
    if not names:
        remedy = remedy or "Save the signals as plain arrays."
        raise InputError(f"it holds no arrays of real numbers. {remedy}")
    try:
        chosen = select(names, reading, groups, sample)
    except InputError as error:
        raise type(error)(f"{error} {remedy}".strip()) from None
    lengths = {names[index]: len(columns[index]) for index in chosen.signals}
    time = None if chosen.time is None else columns[chosen.time].astype(float)
    if time is not None and len(time) not in lengths.values() and reading.time is None:
        time = None
    lengths |= {} if time is None else {names[chosen.time or 0]: len(time)}
    if len({*lengths.values()}) > 1:
        raise InputError(f"the signals differ in length: {lengths}. Save them equally long.")
    values = np.column_stack([columns[index] for index in chosen.signals]).astype(float)
    unit = "" if chosen.time is None else unit_of(names[chosen.time])
    rows, notes = np.arange(1, len(values) + 1), [*chosen.notes, *notes]
    return Table(chosen.channels, values, rows, time, unit, "sample", notes, chosen.disturbances)
