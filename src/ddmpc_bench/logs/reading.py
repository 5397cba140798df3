"""Reads records from logs of any supported kind."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.logs.array_files import mat_variables, npz_variables, read_variables
from ddmpc_bench.logs.columns import NoSuchColumnError, Table, find_column, fold
from ddmpc_bench.logs.delimited import text_grid
from ddmpc_bench.logs.grid import MOST_BYTES, Grid
from ddmpc_bench.logs.joining import join, join_columns
from ddmpc_bench.logs.no_reading import without_named
from ddmpc_bench.logs.settings import PartialSource, Source
from ddmpc_bench.logs.splitting import LeftOut, cut
from ddmpc_bench.logs.tabular import read_grid
from ddmpc_bench.logs.workbook import workbook_grid
from ddmpc_bench.logs.wrapping import beside, unwrapped
from ddmpc_bench.stages import stage
from ddmpc_link import checks
from ddmpc_link.errors import InputError, located
from ddmpc_link.packet import Channels
from ddmpc_link.schema import build
from ddmpc_link.textfile import check_file
from ddmpc_ros.data.records import MOST_SAMPLES, Record, check_channels

__all__ = ["WORKBOOKS", "Logs", "is_bag", "open_grid", "read_logs", "read_records", "read_table"]

_PathLike = str | os.PathLike[str]
_Columns = Callable[[Source], Table]  # reads the chosen ones from a file that is open
WORKBOOKS = (".xlsx", ".xlsm")
_BAG_SUFFIXES = (".mcap", ".db3", ".zstd", ".bag")
_NAMELESS = ("value", "values", "val", "data", "signal")
_NOT_READ = {
    **dict.fromkeys((".xls", ".ods"), "Save it as .xlsx or CSV."),
    **dict.fromkeys((".json", ".parquet", ".h5", ".tdms"), "Export it as CSV."),
    ".ulg": "Convert it with `ulog2csv`, and give the files of the two topics together.",
}


@dataclass(frozen=True)
class Logs:
    """What some files held.

    Attributes:
        records: The unbroken stretches, ready for `DataDrivenMPC`.
            Any disturbances are the last columns of their inputs.
        channels: The columns' names.
        period: Seconds between samples; None if neither the caller nor a time column says.
        notes: Where records were split, and what was left out.
        disturbances: The names of the columns that drive the plant but are not commanded.
        left_out: The markers and the spikes.
        angles: The outputs that are angles.
        as_sent: Of each file that was resampled, a record at the commands' own times.
        wraps: The period of each output that was named in `wraps`.
    """

    records: list[Record]
    channels: Channels
    period: float | None
    notes: list[str]
    disturbances: tuple[str, ...] = ()
    left_out: list[LeftOut] = field(default_factory=list)
    angles: tuple[str, ...] = ()
    as_sent: list[Record] = field(default_factory=list)
    wraps: dict[str, float] = field(default_factory=dict)

    @property
    def headings(self) -> list[str]:
        """The angles whose setpoint means the nearest turn: those that are not in `wraps`."""
        return [name for name in self.angles if name not in self.wraps]


def is_bag(path: Path) -> bool:
    """Return whether a path is read as a bag."""
    return path.is_dir() or path.suffix.casefold() in _BAG_SUFFIXES or path.name == "metadata.yaml"


def read_table(source: Source, period: float | None) -> Table:
    """Return the chosen columns of one file."""
    return _opened(source, period)(source)


def _opened(source: Source, period: float | None) -> _Columns:
    path = Path(source.file)
    suffix = path.suffix.casefold()
    if is_bag(path):
        from ddmpc_bench.logs.bag_table import bag_table

        return partial(bag_table, path, period=period)
    check_file(path, MOST_BYTES)
    if suffix in _NOT_READ:
        raise InputError(f"{suffix} files are not read. {_NOT_READ[suffix]}")
    if suffix in (".npz", ".mat"):
        with _readable(path):
            variables = npz_variables(path) if suffix == ".npz" else mat_variables(path)
        return partial(read_variables, variables)
    return partial(read_grid, open_grid(path, source.encoding, source.sheet))


def open_grid(path: Path, encoding: str | None = None, sheet: str | None = None) -> Grid:
    """Open a workbook, or a table in a text file."""
    if path.suffix.casefold() not in WORKBOOKS:
        return text_grid(path, encoding)
    check_file(path, MOST_BYTES)
    with _readable(path):
        return workbook_grid(path, sheet)


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 (a damaged file raises a dozen kinds)
        kind = path.suffix.casefold()
        raise InputError(f"it is not a readable {kind} file ({error}). Save it again.") from None


def _part(read: _Columns, source: Source, lacking: InputError) -> Table:
    """Return those of the chosen columns that a file has, or raise with what it is `lacking`."""
    names = (*(source.inputs or ()), *(source.disturbances or ()), *(source.outputs or ()))
    keys: dict[str, Any] = vars(source) | {"inputs": None, "disturbances": None, "outputs": names}
    try:
        return read(part := PartialSource(**keys))
    except NoSuchColumnError:
        with suppress(NoSuchColumnError):  # a lone signal may go by its file's name
            for index in find_column(Path(source.file).stem, names):
                lone = read(replace(part, outputs=None))
                if fold(lone.channels.outputs[0]) in _NAMELESS:
                    return lone._replace(channels=Channels((), (names[index],)))
        raise InputError(f"it has none of the chosen columns: {lacking}") from None


def _lone_columns(sources: Sequence[Source], first: _Columns) -> list[tuple[Source, Table]]:
    """Return each file's table, if there are several and each has one column; or else nothing."""
    if len(sources) < 2 or any(is_bag(Path(source.file)) for source in sources):
        return []
    unnamed: dict[str, Any] = dict.fromkeys(("inputs", "disturbances", "outputs"))
    with suppress(InputError):  # what else is wrong with a file is said when it is read whole
        found: list[tuple[Source, Table]] = []
        for source in sources:
            read = _opened(source, None) if found else first
            if (table := read(PartialSource(**vars(source) | unnamed))).time is not None:
                return []
            found.append((source, table))
        return found
    return []


def _tables(sources: Sequence[Source], period: float | None) -> Iterator[tuple[Source, Table]]:
    """Yield each file's table. Those that lack a column are joined, and come last."""
    parts: dict[tuple[Any, ...], list[tuple[Source, Table]]] = {}
    errors = {}
    for index, source in enumerate(sources):
        with located(source.file):
            read = _opened(source, period)
        if not index and (lone := _lone_columns(sources, read)):
            with located(files := f"{source.file} and {len(sources) - 1} more"):
                whole = join_columns(lone)
            yield replace(source, file=files), whole
            return
        with located(source.file):
            try:
                whole = read(source)
            except NoSuchColumnError as error:
                if len(sources) == 1 or is_bag(Path(source.file)):
                    raise
                key = (source.inputs, source.disturbances, source.outputs)
                parts.setdefault(key, []).append((source, _part(read, source, error)))
                errors[source.file] = error
                continue
        del read  # it holds the whole file
        yield source, whole
    for key, group in parts.items():
        found = {name for _, table in group for name in table.channels.outputs}
        first, files = group[0][0], f"{group[0][0].file} and {len(group) - 1} more"
        if absent := [name for names in key for name in names or () if name not in found]:
            listed = "; ".join(f"{source.file}: {errors[source.file]}" for source, _ in group[:3])
            raise InputError(f"none of these has '{absent[0]}'. {listed}" if group[1:] else listed)
        yield replace(first, file=files, resample=True), join(group)


@stage("reading the logs")
def read_logs(sources: Sequence[Source], period: float | None, depth: int = 1) -> Logs:
    """Read the files. Without `period`, the first time column sets it for the rest.

    Channels that are too many for a Hankel matrix of this `depth` are refused before the work.
    """
    for source in sources:  # a name may stand for several, so they are counted again below
        sides = source.inputs, source.disturbances, source.outputs
        check_channels(sum(len(side or ()) for side in sides), depth)
    records: list[Record] = []
    sent: list[Record] = []
    notes: list[str] = []
    left_out: list[LeftOut] = []
    wraps: dict[str, float] = {}
    channels, loads, angles = None, 0, dict[str, None]()
    for source, read in _tables(sources, period):
        with located(source.file):
            table = unwrapped(without_named(read, source), source)
            angles |= dict.fromkeys(table.angles)
            channels, loads = channels or table.channels, loads if channels else table.disturbances
            if [*map(len, channels), loads] != [*map(len, table.channels), table.disturbances]:
                raise InputError("it has other numbers of inputs and outputs than the first file.")
            check_channels(len(channels.window), depth)
            wraps |= {channels.outputs[k]: turn for k, turn in (table.wraps or {}).items()}
            table = beside(table, records[0].y[0]) if records else table
            (found, period, remarks, outliers), rows = cut(table, source, period)
            sent += [] if rows is None else [Record(*np.hsplit(rows, [len(channels.inputs)]))]
            before = sum(len(u) for u, _ in records)
            left_out += [entry._replace(sample=before + entry.sample) for entry in outliers]
            records += found
            if sum(len(u) for u, _ in records) > MOST_SAMPLES:
                raise InputError(
                    f"the data exceeds the limit of {MOST_SAMPLES:,} samples. Use less."
                )
        notes += [f"{Path(source.file).name}: {remark}" for remark in remarks]
    if channels is None:
        raise InputError("no file is given. Name at least one.")
    inputs, m = channels.inputs, len(channels.inputs) - loads
    commanded = channels._replace(inputs=inputs[:m])
    return Logs(records, commanded, period, notes, inputs[m:], left_out, tuple(angles), sent, wraps)


def read_records(
    files: _PathLike | Iterable[_PathLike],
    inputs: Sequence[str | int] | str | int,
    outputs: Sequence[str | int] | str | int,
    *,
    period: float | None = None,
    **reading: Any,
) -> Logs:
    """Read CSV, TSV, whitespace tables, .npz, .mat, .xlsx or bags.

    Args:
        files: One path or several.
        inputs: The input columns, by name or by number from 1.
        outputs: The output columns, likewise.
        period: Seconds between samples, against which a time column is checked.
        **reading: The other keys of a scenario's `data`, such as `time` and `disturbances`.

    Raises:
        InputError: A file cannot be read, or could be read in more than one way.
    """
    paths = [files] if isinstance(files, str | os.PathLike) else files
    keys = {"inputs": inputs, "outputs": outputs, **reading}
    with located("period"):
        period = None if period is None else checks.number(0, above=True)(period)
    return read_logs([build(Source, keys | {"file": os.fspath(path)}) for path in paths], period)
