"""Chooses the events that explain some residuals, by stepwise selection on the Bayesian evidence.

An event adds Z θ to the residuals r, with θ ~ N(0, s² I). With the events so far in the covariance
C = Σ + Z₀ Z₀ᵀ, one more lowers rᵀ C⁻¹ r, and raises log det C, by

    bᵀ (G + I / s²)⁻¹ b    and    log det (I + s² G),    where b = Zᵀ C⁻¹ r and G = Zᵀ C⁻¹ Z.

The second is the price of its freedom. So is twice the logarithm of its family's candidates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddmpc_bench.incident.residuals import Residuals
from ddmpc_bench.incident.signatures import Family
from ddmpc_link.arrays import Array

__all__ = ["Chosen", "Selection"]

_SIZES = np.logspace(-4, 0, 9)[:, None, None]
"""The values of s that are tried."""

_MOST_EVENTS = 12


class Chosen(NamedTuple):
    """One event: its family's index, its candidate, s, and the price of choosing it."""

    family: int
    candidate: int
    size: float
    price: float


class _Fit(NamedTuple):
    """C⁻¹ = Σ⁻¹ - `root` `root`ᵀ. `weighed` is C⁻¹ r, and `square` is rᵀ C⁻¹ r."""

    root: Array
    weighed: Array
    square: float
    cost: float


class Selection:
    """Makes the choice.

    Args:
        families: Each with twice the logarithm of the odds against an event of it.
        always: Columns of Z₀ that need no choosing.

    Attributes:
        events: Those chosen.
        cost: Twice the negative logarithm of the evidence, but for a constant.
    """

    def __init__(
        self, residuals: Residuals, families: Sequence[tuple[Family, float]], always: Array
    ) -> None:
        self._residuals, self._families, self._always = residuals, families, always
        self.events: list[Chosen] = []
        self._best = self._fit([])
        for _ in range(_MOST_EVENTS):
            if not self._try([*self.events, self._next(self._best)]):
                break
            # An earlier choice may have stood in for the new one in part, and now have a better.
            for event in self.events[:-1][-3:]:
                self._reconsider(event)
        for event in self.events * (len(self.events) > 1):
            self._reconsider(event)
        self.cost = self._best.cost + residuals.log_det

    def columns(self, event: Chosen) -> Array:
        """Return s Z."""
        family = self._families[event.family][0]
        shape = event.size * family.shape(event.candidate)
        return np.asarray(family.space.to_residuals @ shape.reshape(-1, shape.shape[2]))

    def coefficients(self, columns: Array) -> Array:
        """Return the likeliest multiples of these columns of Z₀."""
        return np.asarray(columns.T @ self._best.weighed)

    def loss(self, event: Chosen, other: Chosen) -> float:
        """Return how much worse the residuals are explained with `other` in an event's place."""
        square = self._fit([other if each is event else each for each in self.events]).square
        return float(self._misfit(square) - self._misfit(self._best.square))

    def _misfit(self, square: Array | float) -> Array:
        """Return the cost of rᵀ C⁻¹ r, where the noise may be larger than stated, not smaller."""
        count = self._residuals.count
        return np.where(square > count, count * (1 + np.log(np.maximum(square / count, 1))), square)

    def _fit(self, events: list[Chosen]) -> _Fit:
        r, z = self._residuals.values, np.hstack([self._always, *map(self.columns, events)])
        both = self._residuals.weighed(np.column_stack([r, z]))
        # Woodbury's identity, by eigenvalues, for rounding may leave Zᵀ Σ⁻¹ Z a little indefinite.
        values, vectors = np.linalg.eigh(z.T @ both[:, 1:])
        values = 1 + values.clip(0)
        root = both[:, 1:] @ vectors / np.sqrt(values)
        weighed = both[:, 0] - root @ (root.T @ r)
        square, prices = float(r @ weighed), sum(event.price for event in events)
        return _Fit(root, weighed, square, self._misfit(square) + np.log(values).sum() + prices)

    def _next(self, fit: _Fit) -> Chosen:
        best, found = np.inf, Chosen(0, 0, 0.0, 0.0)
        both = np.column_stack([fit.weighed, fit.root])
        for index, (family, odds) in enumerate(self._families):
            signals = family.space.to_residuals.T @ both
            seen = family.project(signals.reshape(-1, family.space.channels, both.shape[1]))
            b, known = seen[:, :, :1], seen[:, :, 1:]
            values, vectors = np.linalg.eigh(family.grams - known @ known.swapaxes(1, 2))
            # What the events so far have taken is known only to rounding.
            values = values.clip(0) + 1e-12 * family.grams.trace(axis1=1, axis2=2)[:, None].clip(0)
            fall = ((vectors * b).sum(axis=1) ** 2 / (values + _SIZES**-2)).sum(axis=2)
            price = odds + 2 * np.log(len(values))
            costs = self._misfit(fit.square - fall) + np.log1p(_SIZES**2 * values).sum(axis=2)
            if costs.min() + price < best:
                size, candidate = divmod(int(costs.argmin()), costs.shape[1])
                best = costs.min() + price
                found = Chosen(index, candidate, _SIZES[size].item(), price)
        return found

    def _try(self, events: list[Chosen]) -> bool:
        if is_better := (fit := self._fit(events)).cost < self._best.cost - 1:
            self.events, self._best = events, fit
        return is_better

    def _reconsider(self, event: Chosen) -> None:
        others = [other for other in self.events if other is not event]
        if len(others) < len(self.events):
            without = self._fit(others)
            self._try(others)
            self._try([*others, self._next(without)])
