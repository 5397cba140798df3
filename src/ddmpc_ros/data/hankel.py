"""Hankel matrices, kept as triangular factors whose size does not depend on the data's."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.linalg import lapack

__all__ = ["column_blocks", "compress", "qr_factor", "windows"]

_BLOCK = 4096


def windows(signal: Array, depth: int) -> Array:
    """View (samples, channels) as a transposed Hankel matrix: a row for every `depth` samples."""
    width = signal.shape[1]
    if len(signal) < depth:
        return np.empty((0, depth * width))
    return sliding_window_view(signal.ravel(), depth * width)[::width]


def column_blocks(records: Iterable[tuple[Array, ...]], depth: int) -> Iterator[Array]:
    """Yield the Hankel columns of all records as rows, some thousands at a time.

    A row holds `depth` samples of each signal of a record in turn. None spans two records.
    """
    pending: list[Array] = []
    count = 0
    for record in records:
        views = [windows(signal, depth) for signal in record]
        for start in range(0, len(views[0]), _BLOCK):
            pending.append(np.hstack([view[start : start + _BLOCK] for view in views]))
            count += len(pending[-1])
            if count >= _BLOCK:
                yield np.vstack(pending)
                pending, count = [], 0
    if pending:
        yield np.vstack(pending)


def qr_factor(rows: Array) -> Array:
    """Return the square upper triangle R with R'R = rows'rows, without forming that product.

    Large rows go first: Householder QR then keeps what the small rows hold, even where an
    unstable experiment makes rows differ by ten orders of magnitude.
    """
    width = rows.shape[1]
    order = np.argsort(-np.abs(rows).max(axis=1), kind="stable")
    if len(rows) > max(1000, 4 * width):  # the recursive form is quicker on tall matrices
        packed = lapack.dgeqrt(min(32, width), rows[order], overwrite_a=True)[0][:width]
    else:
        packed = lapack.dgeqrf(rows[order], lwork=64 * width, overwrite_a=True)[0][:width]
    upper = np.zeros((width, width))
    np.copyto(upper[: len(packed)], packed, where=_on_or_above(width)[: len(packed)])
    return upper


@lru_cache(maxsize=64)
def _on_or_above(width: int) -> Flags:
    """Kept, because on a small matrix `np.triu` takes longer than the factorisation."""
    return ~np.tri(width, k=-1, dtype=bool)


def compress(blocks: Iterable[Array], *, centred: bool = False) -> Array:
    """Return the `qr_factor` of all blocks stacked, with each column's mean removed if asked."""
    factor = None
    for block in blocks:
        rows = np.column_stack([np.ones(len(block)), block]) if centred else block
        factor = qr_factor(rows if factor is None else np.vstack([factor, rows]))
    if factor is None:
        raise ValueError("no record is as long as one Hankel column")
    return factor[1:, 1:] if centred else factor
