"""Limits on inputs, input rates and outputs, and the best plan that keeps them.

`problem.py` gives the best inputs u* when no limit is active, and a triangle R such that moving
the free inputs by d from there costs |R d|² more. With x = R d the plan is u* + R⁻¹ x, and every
limited quantity q (an input, its change, a face of a polytope, an output) is q* + S x. That gives

    minimise |x|²   subject to   lower - q* ≤ S x ≤ upper - q*,

the shortest move that keeps the limits: a least-distance problem, as in Lawson and Hanson,
"Solving Least Squares Problems". S does not depend on the window, so a solver is set up once.

Output limits are soft. Each limited output at each step gets a slack s that costs price · s².
The variable √price s is appended to x, so the problem keeps that form.
"""

from math import isfinite
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ddmpc_link.arrays import Array, channel_limits, per_channel
from ddmpc_ros.planning.input_sets import Ball, Polytope, pull_inside
from ddmpc_ros.planning.problem import Problem
from ddmpc_ros.planning.settings import MPCSettings
from ddmpc_ros.planning.solvers import SolverError, make_solver, solver_name

__all__ = ["LimitedProblem", "Limits"]

_SOFTNESS = 1e5
"""The price of a slack, in units of its output's stage weight. A limit that can be kept is then
missed by about 1e-5 of the push against it, and S still has a condition that solvers manage."""

_HAIR = 1e-10
"""Of a face's offset: ten times the solvers' tolerance."""

_RAMP_MARGIN = 0.01
"""The share of one step's change that a ramp leaves spare, so that rounding leaves it feasible."""


class Limits:
    """The limits of the settings, one value per channel; infinite where there is none."""

    def __init__(self, settings: MPCSettings, inputs: int, outputs: int) -> None:
        self.u_min, self.u_max = channel_limits(settings.u_min, settings.u_max, inputs, "u")
        self.y_min, self.y_max = channel_limits(settings.y_min, settings.y_max, outputs, "y")
        self.rate = per_channel(settings.rate_limit, inputs, "rate_limit", np.inf)
        self.region = settings.input_set
        if self.region:
            self.region.check_size(inputs)
        self.ball = self.region if isinstance(self.region, Ball) else None
        # A polytope is N u ≤ b, drawn in by a hair so that rounding leaves a plan inside.
        self.normals, self.offsets = np.empty((0, inputs)), np.empty(0)
        if isinstance(self.region, Polytope):
            self.normals = np.array(self.region.normals)
            offsets = per_channel(self.region.offsets, len(self.normals), "input_set.offsets")
            self.offsets = offsets - _HAIR * np.abs(offsets)
        self.solver = solver_name("cvxpy" if self.ball else settings.solver)
        self.has_rate = bool(np.isfinite(self.rate).any())
        self.has_outputs = bool(np.isfinite([self.y_min, self.y_max]).any())
        has_box = np.isfinite([self.u_min, self.u_max]).any()
        self.any = bool(has_box or self.has_rate or self.has_outputs or self.region)

    def admits(self, u: Array) -> bool:
        """Return whether one input vector is within the box and the set."""
        in_box = ((self.u_min <= u) & (u <= self.u_max)).all()
        return bool(in_box and (not self.region or self.region.excess(u) <= 0))

    def nearest(self, wanted: Array, previous: Array | None, steady: Array) -> Array:
        """Return an input near `wanted` that may follow `previous`. `steady` keeps the limits."""
        if self.any and wanted is not steady:
            wanted = np.minimum(np.maximum(wanted, self.u_min), self.u_max)
            if self.region:
                wanted = pull_inside(self.region, wanted[None], steady)[0]
        return self.approach(wanted, previous) if self.has_rate and previous is not None else wanted

    def approach(self, wanted: Array, previous: Array) -> Array:
        """Go from `previous` as far towards `wanted` as the rate limit and the box allow."""
        if self.region:
            # u = previous + (wanted - previous) / max(1, the steps that the slowest input needs).
            # On that straight line it stays inside a convex set.
            reached = previous + (wanted - previous) / max(1, *abs(wanted - previous) / self.rate)
            reached = pull_inside(self.region, reached[None], wanted)[0]
        else:
            reached = np.minimum(np.maximum(wanted, previous - self.rate), previous + self.rate)
        return np.asarray(np.minimum(np.maximum(reached, self.u_min), self.u_max))


class _Quantity(NamedTuple):
    """One kind of limited quantity, over all steps of a plan: q = gain past + response x."""

    gain: Array
    response: Array
    lower: Array
    upper: Array


def _quantities(problem: Problem, limits: Limits, inverse: Array) -> list[_Quantity]:
    """Return the inputs, then their changes, a polytope's faces and the outputs, where limited."""
    shape = problem.objective
    m, size = shape.inputs, shape.horizon * shape.inputs
    # u = u* + R⁻¹ x. The inputs that the terminal constraint fixes do not move.
    moves = np.pad(inverse, ((0, size - len(inverse)), (0, 0)))
    found = [_Quantity(problem.gain, moves, limits.u_min, limits.u_max)]
    if limits.has_rate:
        # Δu[k] = u[k] - u[k-1], where u[-1] is the window's last input.
        change = np.eye(size) - np.eye(size, k=-m)
        gain = change @ problem.gain
        gain[:m, (shape.lag - 1) * m : shape.lag * m] -= np.eye(m)
        found.append(_Quantity(gain, change @ moves, -limits.rate, limits.rate))
    if len(limits.normals):
        faces, below = (
            np.kron(np.eye(shape.horizon), limits.normals),
            np.full_like(limits.offsets, -np.inf),
        )
        found.append(_Quantity(faces @ problem.gain, faces @ moves, below, limits.offsets))
    if limits.has_outputs:
        response = problem.output_response @ inverse
        found.append(_Quantity(problem.output_gain, response, limits.y_min, limits.y_max))
    return found


class LimitedProblem:
    """A problem under limits.

    Attributes:
        gain: (quantities, window): q* from the past. They are those of `_quantities`.
    """

    def __init__(self, problem: Problem, limits: Limits) -> None:
        shape = problem.objective
        m, horizon = shape.inputs, shape.horizon
        self._limits, self._shape, self._size = limits, (horizon, m), horizon * m
        self._free_steps = shape.free_steps
        self._last_input = slice((shape.lag - 1) * m, shape.lag * m)  # within the past
        inverse = solve_triangular(problem.root, np.eye(len(problem.root)))

        quantities = _quantities(problem, limits, inverse)
        self.gain = np.vstack([quantity.gain for quantity in quantities])
        rows = np.vstack([quantity.response for quantity in quantities])  # S
        # (2, quantities): the lower bounds, and the upper ones.
        self._bounds = np.hstack([np.tile((q.lower, q.upper), horizon) for q in quantities])
        self._lowest, self._highest = self._bounds[:, : self._size]
        # The solver gets only the quantities that have a bound and that x can move.
        self._used = np.flatnonzero(np.isfinite(self._bounds).any(axis=0) & rows.any(axis=1))

        # S gets a column for each slack, with 1 / √price in the row of its output.
        price = np.tile(_SOFTNESS * np.diag(shape.output_weight), horizon)
        first_output = len(rows) - len(price) * limits.has_outputs
        soft = self._used[self._used >= first_output]
        slacks = np.zeros((len(rows), len(soft)))
        slacks[soft, np.arange(len(soft))] = price[soft - first_output] ** -0.5
        rows = np.hstack([rows, slacks])[self._used]
        self._moves = np.pad(quantities[0].response, ((0, 0), (0, len(soft))))  # u - u* from x

        # With rows of unit length, a bound less q* is the distance from x = 0 to that limit. The
        # sign for upper bounds is turned, so that positive means missed on both sides.
        lengths = np.linalg.norm(rows, axis=1)
        rows /= lengths[:, None]
        self._per_move = np.array([1 / lengths, -1 / lengths])
        if limits.ball:
            from ddmpc_ros.planning.solvers.with_cvxpy import ConvexSetSolver

            free = self._moves[: len(inverse)]
            self._set_solver = ConvexSetSolver(rows, free, limits.ball, m)
        else:
            self._solver = make_solver(limits.solver, rows)

    def at_rest(self, u: Array, y: Array) -> Array:
        """Return the limited quantities of a plan that stays at the steady state (u, y)."""
        limits = self._limits
        parts = [u] + [0 * u] * limits.has_rate + [limits.normals @ u] + [y] * limits.has_outputs
        return np.concatenate([np.tile(part, self._shape[0]) for part in parts])

    def solve(self, values: Array, past: Array, steady_input: Array) -> tuple[Array, float]:
        """Return the best inputs (horizon, inputs) and the cost of the slacks. `values` is q*."""
        limits, size = self._limits, self._size
        flat, gaps = values[:size], self._bounds - values
        inputs = flat.reshape(self._shape)
        outside = limits.ball and limits.ball.excess(inputs).max() > 0
        misses, miss = self._misses(gaps)
        if not outside and miss <= 0:  # x = 0 keeps every limit
            return inputs, 0.0

        if limits.has_rate:
            previous = self._keep_rates_feasible(gaps[0], gaps[1], past, steady_input)
            misses, miss = self._misses(gaps)
        if limits.ball:
            point = self._set_solver.solve(misses[0], -misses[1], inputs[: self._free_steps])
        elif miss > 0:
            # x scales with the bounds, so they are scaled to one, where tolerances have a meaning.
            misses /= miss
            point = self._solver.solve(misses[0], -misses[1]) * miss
        else:
            point = np.zeros(self._moves.shape[1])
        if not isfinite(point.dot(point)):
            raise SolverError("the solver returned a plan that is not finite")

        # u = u* + R⁻¹ x. What the solver's tolerance leaves beyond a hard limit is cut off.
        flat = self._moves.dot(point) + flat
        inputs = np.minimum(np.maximum(flat, self._lowest), self._highest).reshape(self._shape)
        if limits.region:
            inputs = pull_inside(limits.region, inputs, steady_input)
        if limits.has_rate:
            for row in inputs:
                previous = row[:] = limits.approach(row, previous)
        if not limits.has_outputs:
            return inputs, 0.0
        slacks = point[self._free_steps * self._shape[1] :]
        return inputs, float(slacks.dot(slacks))

    def _misses(self, gaps: Array) -> tuple[Array, float]:
        """Return how far x must move to keep each limit, (2, limits), and the farthest."""
        misses = gaps.take(self._used, axis=1) * self._per_move
        return misses, misses.item(misses.argmax()) if misses.size else 0.0

    def _keep_rates_feasible(self, below: Array, above: Array, past: Array, steady: Array) -> Array:
        """Widen the rate bounds that would leave no plan at all. Returns the input to start from.

        `below` and `above` are the bounds less q*, and are changed in place.
        """
        limits, (horizon, m) = self._limits, self._shape
        # The input last applied may lie outside the limits, as a safe input can. The first change
        # is then counted from the nearest point inside.
        applied = past[self._last_input]
        previous = np.clip(applied, limits.u_min, limits.u_max)
        if limits.region:
            previous = pull_inside(limits.region, previous[None], steady)[0]
        first = slice(self._size, self._size + m)
        below[first] += previous - applied
        above[first] += previous - applied
        if self._free_steps < horizon:
            # The terminal constraint asks for the steady input after free steps + 1 changes. If
            # |steady - previous| is more than that many at the full rate, the last may jump the
            # rest. `solve` then ramps it, so the plan heads there at the full rate.
            last = slice(self._size + self._free_steps * m, self._size + (self._free_steps + 1) * m)
            reach = (self._free_steps + 1 - _RAMP_MARGIN) * limits.rate
            shortfall = np.maximum(np.abs(steady - previous) - reach, 0)
            below[last] -= shortfall
            above[last] += shortfall
        return previous
