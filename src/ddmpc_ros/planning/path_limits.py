"""The least correction of a path that keeps the limits, with a price on passing those of outputs.

A path has a row (u, y) for each step, and follows a correction z linearly. The problem is

    minimise  |z|² + Σ price s²,    for the amounts s by which the limits are passed.
"""

from collections.abc import Callable
from copy import copy
from functools import cache

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.soft_limits import shortest_move

__all__ = ["RENEWAL", "Correction", "PathLimits"]

RENEWAL = 8
"""The steps after which a path is planned anew."""

_STRICT, _MODERATE = 1e6, 3.0
_PRICES = _STRICT, _MODERATE, 0.3, 0.03, 0.003
"""The prices, over r, where r s² is the least that it costs to move that quantity by s at one step.
A price p leaves 1 / (1 + p) of a miss. Inputs have the strict one."""

_ON_BALL = 1e-3
"""A path keeps a ball to within this share of its radius."""

_HARDER = 2.0
"""A limit that the start makes hard to keep would fling the plant about. So outputs have the
highest price at which the path keeps the input limits, and takes at most this many times the input
that it takes with the moderate price, or with no limits. A start that lies beyond a limit, and
would come back by itself, has no peak to cut, so then only the latter counts."""


class PathLimits:
    """The limits N row[k] + M row[k - 1] ≤ b - E margin, at each of the rows `checks`.

    The box about a ball stands in for it, until it is `cut`. What is sent keeps the ball itself.
    """

    def __init__(self, limits: Limits, checks: Array) -> None:
        m, p = len(limits.u_min), len(limits.y_min)
        u, y = np.split(np.eye(m + p), [m])
        low, high = limits.u_min, limits.u_max
        if ball := limits.ball:
            low = np.maximum(low, np.subtract(ball.center, ball.radius))
            high = np.minimum(high, np.add(ball.center, ball.radius))
        now = np.vstack([-y, y, -u, u, -u, u, limits.normals @ u])
        before = np.zeros_like(now)
        before[2 * p : 2 * (p + m)] = np.vstack([u, -u])
        rates = limits.rate, limits.rate
        bounds = np.concatenate([-limits.y_min, limits.y_max, *rates, -low, high, limits.offsets])
        used, self.checks = np.isfinite(bounds), checks
        self._now = np.tile(now[used], (len(checks), 1, 1))
        self._bounds, self._before = np.tile(bounds[used], (len(checks), 1)), before[used]
        self.drawn_in, self._ball, self._inputs = np.eye(len(now), 2 * p)[used], ball, u

    def cut(self, rows: Array) -> "PathLimits | None":
        """Return these limits and a tangent of the ball at each check; None if a path keeps it."""
        if not (ball := self._ball):
            return None
        out = rows[self.checks] @ self._inputs.T - ball.center
        if (lengths := np.linalg.norm(out, axis=1, keepdims=True)).max() < ball.radius * (
            1 + _ON_BALL
        ):
            return None
        normals, more = out / np.maximum(lengths, ball.radius), copy(self)
        more._now = np.hstack([self._now, (normals @ self._inputs)[:, None]])
        more._bounds = np.c_[self._bounds, (normals * ball.center).sum(axis=1) + ball.radius]
        more._before, more.drawn_in = (
            np.pad(x, ((0, 1), (0, 0))) for x in (self._before, self.drawn_in)
        )
        return more

    def quantities(self, rows: Array) -> Array:
        """Return the left sides, (checks, limits, n), from (steps, inputs + outputs, n)."""
        return np.asarray(self._now @ rows[self.checks] + self._before @ rows[self.checks - 1])

    def beyond(self, rows: Array, margin: Array) -> Array:
        """Return by how much a path passes each, (checks, limits). `margin` is (2, outputs)."""
        bounds = self._bounds - self.drawn_in @ margin.ravel()
        return np.asarray(self.quantities(rows[..., None])[..., 0] - bounds)


class Correction:
    """The problem for one `response`: how the rows follow z, (steps, inputs + outputs, len(z))."""

    def __init__(self, limits: PathLimits, response: Array) -> None:
        by_move, self._drawn_in = limits.quantities(response), limits.drawn_in
        self._rows = -by_move.reshape(-1, by_move.shape[2])
        # To move a quantity by s at one step costs at least r s² = s² / |its row|². An output is
        # slow to answer, so its r is that of the cheapest step. A check stands for those about it.
        own = np.maximum(np.linalg.norm(by_move, axis=2), np.finfo(float).tiny)
        ease = np.where(self._drawn_in.any(axis=1), own.max(axis=0), own)
        self._ease = ease / np.sqrt(np.gradient(limits.checks))[:, None]

    def solve(self, beyond: Array, margin: Array, effort: Callable[[Array], float]) -> Array:
        """Return z, for a path that is `beyond` its limits at z = 0. Raises SolverError.

        `effort` says for a z how much input the path takes.
        """
        on_outputs = self._drawn_in.any(axis=1)

        @cache
        def priced(price: float) -> tuple[Array, float]:
            """Return z and its effort, which is infinite if it does not keep the input limits."""
            softness = self._ease / np.sqrt(np.where(on_outputs, price, _STRICT))
            move = shortest_move(self._rows, beyond.ravel(), softness.ravel())
            passed = np.maximum(beyond - (self._rows @ move).reshape(beyond.shape), 0) / softness
            is_kept = (passed[:, ~on_outputs] ** 2).sum() <= move @ move
            return move, effort(move) if is_kept else np.inf

        move, needed = priced(_STRICT)
        if not on_outputs.any() or needed <= (most := _HARDER * effort(0 * move)):
            return move
        # Outputs that start beyond a limit come back by themselves if they are soon less so.
        outside = beyond[:, on_outputs & (beyond[0] > self._drawn_in @ margin.ravel())]
        if not (outside.size and (outside[RENEWAL:] < outside[0]).all()):
            most = max(most, _HARDER * effort(priced(_MODERATE)[0]))
        return priced(next((p for p in _PRICES if priced(p)[1] <= most), _PRICES[-1]))[0]
