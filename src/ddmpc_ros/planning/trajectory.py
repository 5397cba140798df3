"""A reference as a function of the step: pieces that replace one another, on top of setpoints."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ddmpc_link.angles import nearest_turn
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError

__all__ = ["MOST_STEPS", "Trajectory", "reference_rows", "spliced"]

MOST_STEPS = 2_000_000

_JOINED = 10_000
"""Pieces that begin within this many steps of one another are made one."""

_Pieces = list[tuple[int, Array]]


def reference_rows(
    values: Any, outputs: int | None = None, *, whole_columns: bool = False
) -> Array:
    """Return a copy as (steps, outputs), with NaN for None: if so wished, only in `whole_columns`.

    Raises InputError.
    """
    try:
        rows = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("a reference must be numbers, in rows of one length.") from None
    rows = rows[:, None] if rows.ndim == 1 and outputs in (None, 1) else rows
    if rows.ndim != 2 or not rows.size or rows.shape[1] != (outputs or rows.shape[1]):
        wanted = f"(steps, {outputs or 'outputs'})"
        raise InputError(f"the reference has shape {rows.shape}. Give {wanted}: a row a step.")
    if len(rows) > MOST_STEPS:
        raise InputError(f"the reference has over {MOST_STEPS:,} steps. Give it in parts.")
    if np.isnan(rows).all():
        raise InputError("the reference has no finite value. Give some for at least one output.")
    if (np.abs(rows) > 1e50).any():
        raise InputError("the reference must be finite.")
    if whole_columns and (np.isnan(rows).any(axis=0) != np.isnan(rows).all(axis=0)).any():
        raise InputError("the reference must be finite, but for columns that are all NaN.")
    return rows


def spliced(pieces: _Pieces, start: int, rows: Array, forget_before: float) -> _Pieces:
    """Return the pieces with these rows taking over at a step. A stream of them stays one piece."""
    kept = [piece for piece in pieces if piece[0] < start]
    if kept and start - (since := int(max(kept[-1][0], min(forget_before, start - 1)))) < _JOINED:
        first, old = kept.pop()
        kept = kept if since == first else []
        before = old[np.minimum(np.arange(since, start) - first, len(old) - 1)]
        start, rows = since, np.vstack([before, rows])
    kept.append((start, rows))
    return kept[sum(first <= forget_before for first, _ in kept[1:]) :]


class Trajectory:
    """Each piece holds its last value until the next begins.

    Args:
        setpoints: Gives those of some steps. They hold before the first piece, and for a NaN.
        angles: The indices of the outputs that are angles.

    Attributes:
        pieces: Each one's first step and its rows, in the order of those steps.
    """

    def __init__(self, setpoints: Callable[[Array], Array], angles: list[int]) -> None:
        self._setpoints, self._angles = setpoints, angles
        self.pieces: _Pieces = []

    def replace(self, start: int, rows: Array, forget_before: float = -math.inf) -> None:
        """Let these rows take over at a step. An angle goes on from the turn that it is on."""
        for output in self._angles:
            if len(given := np.flatnonzero(~np.isnan(rows[:, output]))):
                step, angle = start + int(given[0]), np.unwrap(rows[given, output])
                before = self.between(step - 1, step)[0, output]
                rows[given, output] = angle + (nearest_turn(angle[0], before) - angle[0])
        self.pieces = spliced(self.pieces, start, rows, forget_before)

    def between(self, start: int, stop: int) -> Array:
        """Return the reference at these steps, (steps, outputs)."""
        steps = np.arange(start, stop)
        found = setpoints = self._setpoints(steps)
        found, ends = found.copy(), [*(first for first, _ in self.pieces[1:]), stop]
        for (first, rows), end in zip(self.pieces, ends, strict=False):
            own = slice(max(first - start, 0), max(end - start, 0))
            found[own] = rows[np.minimum(steps[own] - first, len(rows) - 1)]
        return np.where(np.isnan(found), setpoints, found)

    def end(self, last_setpoint: int) -> int:
        """Return the step from which it is constant. `last_setpoint` is that of the setpoints."""
        if not self.pieces:
            return last_setpoint
        first, rows = self.pieces[-1]
        return max(first + len(rows) - 1, last_setpoint * bool(np.isnan(rows[-1]).any()))
