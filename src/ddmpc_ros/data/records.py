"""Recorded experiments, and whether they can carry a controller."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_link.words import counted
from ddmpc_ros.data.hankel import column_blocks, compress

__all__ = [
    "MOST_CHANNELS",
    "MOST_SAMPLES",
    "Record",
    "as_records",
    "check_channels",
    "check_size",
    "column_count",
    "delay_inputs",
    "excitation_found",
    "require_excitation",
    "typical_change",
    "within_precision",
]

MOST_SAMPLES = 5_000_000
MOST_CHANNELS = 64
_MOST_ROWS = 4000
_LONG = 20_000  # samples
_MOST_GROWTH = 1e11
_RANK_TOLERANCE = 1e-6  # of the largest singular value, so that a rounded sine is still a sine


class Record(NamedTuple):
    """One unbroken experiment: `u` is (samples, inputs) and `y` is (samples, outputs)."""

    u: Array
    y: Array


def _signal(values: Any, name: str) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        signal = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, one row a sample.") from None
    if signal.ndim == 1:
        signal = signal[:, None]
    if signal.ndim != 2 or not signal.size:
        raise InputError(f"{name} has shape {signal.shape}. It must be (samples, channels).")
    bad = np.flatnonzero(~(np.abs(signal) < LARGEST_VALUE).all(axis=1))
    if bad.size:
        raise InputError(
            f"{name} is not finite (NaN or infinity) at sample {bad[0]}. "
            "Split the record there and pass both parts."
        )
    return signal


def as_records(pairs: Iterable[Any]) -> list[Record]:
    """Copy (u, y) pairs into records, refusing wrong shapes and values."""
    records = []
    for index, pair in enumerate(pairs if isinstance(pairs, Iterable) else [None], 1):
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise InputError("records must be a list of (u, y) pairs, such as [(u, y)].")
        u, y = _signal(pair[0], f"u of record {index}"), _signal(pair[1], f"y of record {index}")
        if len(u) != len(y):
            raise InputError(
                f"record {index}: u has shape {u.shape} and y has shape {y.shape}. "
                "Both need one row for each sample."
            )
        if u.shape[1] + y.shape[1] > MOST_CHANNELS:
            raise InputError(
                f"record {index} has {u.shape[1] + y.shape[1]} channels, and the limit is "
                f"{MOST_CHANNELS}. If time runs along the columns, transpose u and y."
            )
        records.append(Record(u, y))
    if not records:
        raise InputError("there are no records. Pass at least one (u, y) pair.")
    if len({(u.shape[1], y.shape[1]) for u, y in records}) > 1:
        raise InputError("the records differ in their number of inputs or outputs. Make all alike.")
    samples = sum(len(u) for u, _ in records)
    if samples > MOST_SAMPLES:
        raise InputError(f"{samples:,} samples exceed the limit of {MOST_SAMPLES:,}. Use fewer.")
    return records


def check_size(records: list[Record], depth: int) -> None:
    """Refuse a Hankel matrix too tall to factorise in reasonable time."""
    check_channels(records[0].u.shape[1] + records[0].y.shape[1], depth)


def check_channels(channels: int, depth: int = 1) -> None:
    """Do the same before there are records, for at least this many channels and this depth."""
    if channels > MOST_CHANNELS:
        raise InputError(
            f"too many channels: inputs and outputs are {channels:,} or more, and the limit is "
            f"{MOST_CHANNELS}. Choose fewer inputs or outputs."
        )
    if (rows := depth * channels) > _MOST_ROWS:
        raise InputError(
            f"(horizon + lag) x channels is {rows:,}, and the limit is {_MOST_ROWS:,}. "
            "Shorten the horizon, or sample more slowly."
        )


def column_count(records: list[Record], depth: int) -> int:
    """Return the number of columns of the Hankel matrix of this depth."""
    return sum(max(len(u) - depth + 1, 0) for u, _ in records)


def typical_change(signals: Iterable[Array]) -> Array:
    """Return each channel's size, in a way that offsets and unstable growth leave alone."""
    changes = np.abs(np.vstack([np.diff(signal, axis=0) for signal in signals]))
    moving = [column[column > 0] for column in changes.T]
    return np.array([np.quantile(column, 0.25) if column.size else 1.0 for column in moving])


def within_precision(records: list[Record], depth: int) -> list[Record]:
    """Cut each record where its outputs have grown so far that rounding hides the inputs."""
    kept = []
    for u, y in records:
        size = np.abs(y).max(axis=1)
        early = size[np.argmax(size > 0) :][:depth].max()
        beyond = np.flatnonzero(size > _MOST_GROWTH * early)
        # A jump is a plant that starts to move. Only steady growth is an unstable one.
        end = beyond[0] if beyond.size and size[beyond[0] // 2] > 1e3 * early else len(y)
        kept.append(Record(u[:end], y[:end]))
    return kept


def delay_inputs(records: list[Record], dead_time: Array) -> list[Record]:
    """Move each input on by its dead time, (inputs,), so that it stands where it begins to act."""
    if not (most := int(dead_time.max())):
        return records
    moved = [
        Record(
            np.column_stack([u[most - d : len(u) - d, i] for i, d in enumerate(dead_time)]),
            y[most:],
        )
        for u, y in records
        if len(u) > most
    ]
    if not moved:
        raise InputError(
            f"no record is longer than the dead time, {most} steps. Record for longer."
        )
    return moved


def _is_exciting(records: list[Record], order: int, *, centred: bool) -> bool:
    if column_count(records, order) < records[0].u.shape[1] * order + centred:
        return False
    # More samples take no excitation away, so a long record's start will often do.
    u, y = max(records, key=lambda record: len(record.u))
    if len(u) > _LONG and _is_exciting([Record(u[:_LONG], y[:_LONG])], order, centred=centred):
        return True
    blocks = column_blocks([(u,) for u, _ in records], order)
    factor = compress(blocks, centred=centred)
    size = np.linalg.norm(factor, axis=0)
    peak = np.max([np.abs(u).max(axis=0) for u, _ in records], axis=0)
    if (size <= 1e-10 * np.tile(peak, order)).any():
        return False
    values = np.linalg.svd(factor / size, compute_uv=False)
    return bool(values[-1] > _RANK_TOLERANCE * values[0])


def excitation_found(records: list[Record], most: int, *, centred: bool = False) -> int:
    """Return the highest order, up to `most`, of which the inputs are persistently exciting."""
    low, high, order = 0, most, most
    while low < high:
        if _is_exciting(records, order, centred=centred):
            low = order
        else:
            high = order - 1
        order = (low + high + 1) // 2
    return low


def require_excitation(records: list[Record], order: int, *, centred: bool) -> None:
    """Refuse data that is too short, or whose inputs are too plain, for this order."""
    columns = records[0].u.shape[1] * order + centred
    have = column_count(records, order)
    if have < columns:
        raise InputError(
            f"too little data: {sum(len(u) for u, _ in records)} samples in "
            f"{counted(len(records), 'record')}. Excitation of order {order} needs at least "
            f"{columns + order - 1} samples in one record, or {columns} stretches of {order} "
            f"samples over several (there are {have}). Record more, or shorten the horizon."
        )
    found = excitation_found(records, order, centred=centred)
    if found < order:
        raise InputError(
            f"the inputs are persistently exciting of order {found}, and order {order} is needed. "
            "A constant, a few sines or inputs that move together are not enough: "
            "record with random or PRBS inputs (see `ddmpc collect`)."
        )
