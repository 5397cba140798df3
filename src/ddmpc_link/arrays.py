"""The array type, and the spreading of a setting over channels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddmpc_link.errors import InputError

__all__ = [
    "Array",
    "Flags",
    "channel_limits",
    "distinct",
    "forward_filled",
    "per_channel",
    "per_input",
]

Array = NDArray[Any]
Flags = NDArray[np.bool_]


def distinct(values: Array) -> Array:
    """Return `np.unique` of finite values. From NumPy 2.3 that hashes, which is slower here."""
    ordered = np.sort(values, kind="stable")
    return np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])


def per_channel(
    value: Any, count: int, name: str, default: float = 0.0, *, of: str = "channels"
) -> Array:
    """Spread a number, or one number per channel, into an array of shape (count,)."""
    values = np.asarray(default if value is None else value, dtype=float)
    if values.shape not in ((), (count,)):
        raise InputError(
            f"{name} has {values.size} values for {count} {of}. "
            f"Give one number, or a list of {count}."
        )
    return np.broadcast_to(values, (count,)).copy()


def per_input(value: Any, inputs: int, disturbances: int, name: str) -> Array:
    """Spread a setting over the inputs and the measured disturbances, which get 0 unless listed."""
    if np.shape(value) == (inputs + disturbances,):
        return np.array(value, dtype=float)
    return np.pad(per_channel(value, inputs, name), (0, disturbances))


def channel_limits(low: Any, high: Any, count: int, prefix: str) -> tuple[Array, Array]:
    """Spread the settings `<prefix>_min` and `<prefix>_max`; an absent side is infinite."""
    lower = per_channel(low, count, f"{prefix}_min", -np.inf)
    upper = per_channel(high, count, f"{prefix}_max", np.inf)
    if (lower >= upper).any():
        raise InputError(
            f"{prefix}_min {lower.tolist()} must be below {prefix}_max {upper.tolist()} "
            "on every channel."
        )
    return lower, upper


def forward_filled(values: Array) -> Array:
    """Return (steps, columns) with each NaN replaced by the last number before it, if any."""
    rows = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]))
    return np.take_along_axis(values, rows, axis=0)
