"""Chooses the terms of one output, by forward orthogonal least squares and backward elimination.

All is whitened by L⁻¹, the root of that output's Σ (`equations.py`). With N equations and C
candidates, a term must lower N log(the sum of squares) by log N + 2 log C: the extended Bayesian
information criterion of Chen and Chen.

The candidates are the products of the columns of S and R, and are never held all at once: their
inner products with a vector q are Sᵀ diag(L⁻ᵀ q) R.
"""

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.identification.nonlinear.equations import whitened
from ddmpc_ros.identification.nonlinear.library import Terms
from ddmpc_ros.identification.nonlinear.prior import Prior

__all__ = ["MATTERS", "Selection"]

MATTERS = 0.03
"""A kind of terms matters if it lowers the squared misses by this share, beyond its price."""

_MOST = 60
"""The terms of one output. They bound the time of a step."""

_DEPENDENT = 1e-8
"""A candidate with less than this share of its square outside the chosen ones adds rounding."""


class Selection:
    """For S = `where`, R = `how`, L = `root`, and the output's changes, which are to be fitted.

    With a `prior` and its σ, S and R end with rows for its points.
    """

    def __init__(
        self,
        where: Array,
        how: Array,
        root: Array,
        changes: Array,
        prior: tuple[Prior, float] | None = None,
    ) -> None:
        self._where, self._how, self._root, self._prior = where, how, root, prior
        self._count = len(changes)
        self._target = self._weighed(np.pad(changes, (0, len(where) - len(changes))))
        if len(root) == 1 and not prior:  # Σ is diagonal
            self._squares = (where.T / root) ** 2 @ how**2
        else:
            squares = [(self._weighed((how.T * s).T) ** 2).sum(axis=0) for s in where.T]
            self._squares = np.array(squares)
        self._price = np.log(self._count) + 2 * np.log(self._squares.size)

    def choose(self, start: Terms, allowed: Flags) -> tuple[Terms, float]:
        """Return the terms, as pairs of columns, and their criterion for each equation."""
        chosen: Terms = []
        basis = np.empty((_MOST + len(start) + 1, len(self._target)))
        left, outside = self._target.copy(), self._squares * allowed
        along, waiting = self._products(left), [(0, 0), *start]  # the first is the constant
        while len(chosen) < _MOST or waiting:
            useful = outside > _DEPENDENT * self._squares
            gains = along**2 / np.where(useful, outside, np.inf)
            term = (
                waiting.pop(0)
                if (given := bool(waiting))
                else divmod(int(gains.argmax()), gains.shape[1])
            )
            if not given and gains[term] <= -np.expm1(-self._price / self._count) * (left @ left):
                break
            if useful[term]:
                q, known = self._columns([term])[:, 0], basis[: len(chosen)]
                for _ in range(2):  # Gram-Schmidt, twice for rounding
                    q -= (known @ q) @ known
                basis[len(chosen)] = q = q / np.linalg.norm(q)
                chosen.append(term)
                products, share = self._products(q), q @ left
                left, along, outside = (
                    left - share * q,
                    along - share * products,
                    outside - products**2,
                )
        return self._pruned(chosen)

    def _pruned(self, chosen: Terms) -> tuple[Terms, float]:
        factor = qr_factor(np.column_stack([self._columns(chosen), self._target]))
        while len(chosen) > 1:
            # To leave out term j adds θⱼ² / ((Rᵀ R)⁻¹)ⱼⱼ to the sum of squares.
            inverse = np.linalg.inv(factor[:-1, :-1])
            losses = (inverse @ factor[:-1, -1]) ** 2 / (inverse**2).sum(axis=1)
            if losses.min() > np.expm1(self._price / self._count) * factor[-1, -1] ** 2:
                break
            del chosen[weakest := int(losses.argmin())]
            factor = qr_factor(np.delete(factor, weakest, axis=1))
        return chosen, float(np.log(factor[-1, -1] ** 2) + len(chosen) * self._price / self._count)

    def _columns(self, terms: Terms) -> Array:
        s, r = np.array(terms, dtype=int).reshape(-1, 2).T
        return self._weighed(self._where[:, s] * self._how[:, r])

    def _products(self, vector: Array) -> Array:
        return np.asarray((self._where.T * self._weighed(vector, transposed=True)) @ self._how)

    def _weighed(self, values: Array, *, transposed: bool = False) -> Array:
        found = whitened(self._root, values[: self._count], transposed=transposed)
        if not self._prior:
            return found
        prior, size = self._prior
        return np.concatenate([found, prior.weighed(values[self._count :]) / size])
