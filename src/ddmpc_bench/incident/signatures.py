"""Families of what an event may add to the residuals: Z θ, with one Z for each candidate.

Z = M G, where G is a signal's shape, and the sparse M takes that signal to the residuals. To rank
the candidates takes only Zᵀ Σ⁻¹ Z and Zᵀ X, which these classes give for all of them at once. The
shapes are scaled so that θ is about 1 for the largest event that could be expected.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddmpc_link.arrays import Array

__all__ = ["Brief", "Family", "Lasting", "Space", "Throughout"]


class Space(NamedTuple):
    """M for a signal with this many channels, and Mᵀ Σ⁻¹ M."""

    to_residuals: Any
    weights: Array
    channels: int


class Family(Protocol):
    """Attributes: `grams` is Zᵀ Σ⁻¹ Z, (candidates, q, q)."""

    space: Space
    grams: Array

    def project(self, signals: Array) -> Array:
        """Return Gᵀ times these, (candidates, q, columns), for (steps, channels, columns)."""

    def shape(self, candidate: int) -> Array:
        """Return G, (steps, channels, q)."""

    def onset(self, candidate: int) -> int:
        """Return the row at which it begins."""


def _from_the_end(terms: Array) -> Array:
    return np.asarray(terms[::-1].cumsum(axis=0)[::-1])


class Lasting:
    """Candidate k is the shape (steps, channels, q) from row k on, and zero before."""

    def __init__(self, space: Space, shape: Array) -> None:
        self.space, self._shape, (steps, c, q) = space, shape, shape.shape
        # The Gram matrix from k on is that from k + 1 on, plus row k's terms with itself and with
        # the later rows. Half of the former is counted in with the latter, and then both mirrored.
        step = np.arange(steps * c) // c
        upper = space.weights * (np.sign(step - step[:, None]) + 1) / 2
        half = shape.swapaxes(1, 2) @ (upper @ shape.reshape(-1, q)).reshape(steps, c, q)
        self.grams = _from_the_end(half + half.swapaxes(1, 2))

    def project(self, signals: Array) -> Array:
        """See `Family`."""
        return _from_the_end(self._shape.swapaxes(1, 2) @ signals)

    def shape(self, candidate: int) -> Array:
        """See `Family`."""
        return np.asarray(self._shape * (np.arange(len(self._shape)) >= candidate)[:, None, None])

    def onset(self, candidate: int) -> int:
        """See `Family`."""
        return candidate


class Brief:
    """A candidate is any values, of these `sizes`, in `width` entries in a row of the signal.

    Candidates are `stride` entries apart.
    """

    def __init__(self, space: Space, sizes: Array, width: int, stride: int) -> None:
        self.space, entries = space, np.arange(len(space.weights))
        self._places = places = sliding_window_view(entries, width)[::stride]
        self._sizes = sizes = sizes[places % space.channels]
        blocks = space.weights[places[:, :, None], places[:, None]]
        self.grams = blocks * sizes[:, :, None] * sizes[:, None]

    def project(self, signals: Array) -> Array:
        """See `Family`."""
        flat = signals.reshape(-1, signals.shape[2])
        return np.asarray(flat[self._places] * self._sizes[:, :, None])

    def shape(self, candidate: int) -> Array:
        """See `Family`."""
        found = np.zeros((len(self.space.weights), self._places.shape[1]))
        found[self._places[candidate]] = np.diag(self._sizes[candidate])
        return found.reshape(-1, self.space.channels, found.shape[1])

    def onset(self, candidate: int) -> int:
        """See `Family`."""
        return int(self._places[candidate, 0]) // self.space.channels


class Throughout:
    """Each candidate is one of these shapes, (candidates, steps, channels, q), over all rows."""

    def __init__(self, space: Space, shapes: Array) -> None:
        self.space, self._shapes = space, shapes
        self._flat = flat = shapes.reshape(len(shapes), -1, shapes.shape[3])
        self.grams = flat.swapaxes(1, 2) @ np.tensordot(flat, space.weights, (1, 1)).swapaxes(1, 2)

    def project(self, signals: Array) -> Array:
        """See `Family`."""
        return np.tensordot(self._flat, signals.reshape(-1, signals.shape[2]), (1, 0))

    def shape(self, candidate: int) -> Array:
        """See `Family`."""
        return np.asarray(self._shapes[candidate])

    def onset(self, candidate: int) -> int:  # noqa: ARG002
        """See `Family`."""
        return 0
