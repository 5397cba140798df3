"""Limits on inputs, input rates and outputs, and the best plan that keeps them."""

from math import isfinite

import numpy as np
from scipy.linalg import solve_triangular

from ddmpc_link.arrays import Array, channel_limits, per_channel
from ddmpc_ros.input_sets import pull_inside
from ddmpc_ros.problem import Problem
from ddmpc_ros.settings import MPCSettings
from ddmpc_ros.solvers import SolverError, make_solver, solver_name

__all__ = ["LimitedProblem", "Limits"]

_SOFTNESS = 1e5  # passing an output limit costs this many times the output's stage weight
_RAMP_MARGIN = 0.01


class Limits:
    """The limits of the settings, one value per channel; infinite where there is none."""

    def __init__(self, settings: MPCSettings, inputs: int, outputs: int) -> None:
        self.u_min, self.u_max = channel_limits(settings.u_min, settings.u_max, inputs, "u")
        self.y_min, self.y_max = channel_limits(settings.y_min, settings.y_max, outputs, "y")
        self.rate = per_channel(settings.rate_limit, inputs, "rate_limit", np.inf)
        self.region = settings.input_set
        if self.region:
            self.region.check_size(inputs)
        self.solver = solver_name("cvxpy" if self.region else settings.solver)
        self.has_rate = bool(np.isfinite(self.rate).any())
        self.has_outputs = bool(np.isfinite([self.y_min, self.y_max]).any())
        has_box = np.isfinite([self.u_min, self.u_max]).any()
        self.any = bool(has_box or self.has_rate or self.has_outputs or self.region)

    def admits(self, u: Array) -> bool:
        """Return whether one input vector is within the box and the set."""
        in_box = ((self.u_min <= u) & (u <= self.u_max)).all()
        return bool(in_box and (not self.region or self.region.excess(u) <= 0))

    def approach(self, wanted: Array, previous: Array) -> Array:
        """Go from `previous` as far towards `wanted` as the rate limit and the box allow."""
        if self.region:  # along the straight line, which stays inside a convex set
            reached = previous + (wanted - previous) / max(1, *abs(wanted - previous) / self.rate)
            reached = pull_inside(self.region, reached[None], wanted)[0]
        else:
            reached = np.minimum(np.maximum(wanted, previous - self.rate), previous + self.rate)
        return np.asarray(np.minimum(np.maximum(reached, self.u_min), self.u_max))


class LimitedProblem:
    """A problem under limits.

    `gain` maps the past to every limited quantity of the unlimited plan: the inputs, then their
    changes, then the outputs, the last two only where they have limits.
    """

    def __init__(self, problem: Problem, limits: Limits) -> None:
        shape = problem.objective
        m, horizon = shape.inputs, shape.horizon
        self._limits, self._shape, self._size = limits, (horizon, m), horizon * m
        self._free_steps = shape.free_steps
        self._last_input = slice((shape.lag - 1) * m, shape.lag * m)
        inverse = solve_triangular(problem.root, np.eye(len(problem.root)))
        moves = np.pad(inverse, ((0, self._size - len(inverse)), (0, 0)))

        blocks = [(problem.gain, moves, limits.u_min, limits.u_max)]
        if limits.has_rate:
            change = np.eye(self._size) - np.eye(self._size, k=-m)
            gain = change @ problem.gain
            gain[:m, self._last_input] -= np.eye(m)
            blocks.append((gain, change @ moves, -limits.rate, limits.rate))
        if limits.has_outputs:
            response = problem.output_response @ inverse
            blocks.append((problem.output_gain, response, limits.y_min, limits.y_max))
        self.gain, rows = (np.vstack([block[i] for block in blocks]) for i in (0, 1))
        self._bounds = np.hstack([np.tile(block[2:], horizon) for block in blocks])
        self._lowest, self._highest = self._bounds[:, : self._size]
        self._used = np.flatnonzero(np.isfinite(self._bounds).any(axis=0) & rows.any(axis=1))

        # Each limited output gets a variable of its own that lets it pass the limit, at a price.
        price = np.tile(_SOFTNESS * np.diag(shape.output_weight), horizon)
        first_output = len(rows) - len(price) * limits.has_outputs
        soft = self._used[self._used >= first_output]
        give = np.zeros((len(rows), len(soft)))
        give[soft, np.arange(len(soft))] = price[soft - first_output] ** -0.5
        rows = np.hstack([rows, give])[self._used]
        self._moves = np.pad(moves, ((0, 0), (0, len(soft))))
        lengths = np.linalg.norm(rows, axis=1)
        rows /= lengths[:, None]
        self._per_move = np.array([1 / lengths, -1 / lengths])
        if limits.region:
            from ddmpc_ros.solvers.with_cvxpy import ConvexSetSolver

            free = self._moves[: len(inverse)]
            self._set_solver = ConvexSetSolver(rows, free, limits.region, m)
        else:
            self._solver = make_solver(limits.solver, rows)

    def at_rest(self, u: Array, y: Array) -> Array:
        """Return the limited quantities of a plan that stays at the steady state (u, y)."""
        parts = [u] + [0 * u] * self._limits.has_rate + [y] * self._limits.has_outputs
        return np.concatenate([np.tile(part, self._shape[0]) for part in parts])

    def solve(self, values: Array, past: Array, steady_input: Array) -> tuple[Array, float]:
        """Return the best inputs (horizon, inputs) and the cost of passing output limits.

        `values` are the limited quantities of the unlimited plan.
        """
        limits, size = self._limits, self._size
        flat, gaps = values[:size], self._bounds - values
        inputs = flat.reshape(self._shape)
        outside = limits.region and limits.region.excess(inputs).max() > 0
        misses, miss = self._misses(gaps)
        if not outside and miss <= 0:
            return inputs, 0.0

        if limits.has_rate:
            previous = self._keep_rates_feasible(gaps[0], gaps[1], past, steady_input)
            misses, miss = self._misses(gaps)
        if limits.region:
            point = self._set_solver.solve(misses[0], -misses[1], inputs[: self._free_steps])
        elif miss > 0:
            misses /= miss
            point = self._solver.solve(misses[0], -misses[1]) * miss
        else:
            point = np.zeros(self._moves.shape[1])
        if not isfinite(point.dot(point)):
            raise SolverError("the solver returned a plan that is not finite")

        flat = self._moves.dot(point) + flat
        inputs = np.minimum(np.maximum(flat, self._lowest), self._highest).reshape(self._shape)
        if limits.region:
            inputs = pull_inside(limits.region, inputs, steady_input)
        if limits.has_rate:
            for row in inputs:
                previous = row[:] = limits.approach(row, previous)
        if not limits.has_outputs:
            return inputs, 0.0
        give = point[self._free_steps * self._shape[1] :]
        return inputs, float(give.dot(give))

    def _misses(self, gaps: Array) -> tuple[Array, float]:
        """Return how far a plan must move to keep each lower and upper limit, and the farthest."""
        misses = gaps.take(self._used, axis=1) * self._per_move
        return misses, misses.item(misses.argmax()) if misses.size else 0.0

    def _keep_rates_feasible(self, below: Array, above: Array, past: Array, steady: Array) -> Array:
        """Widen the bounds that would leave no plan at all. Returns the input to start from."""
        limits, (horizon, m) = self._limits, self._shape
        applied = past[self._last_input]
        previous = np.clip(applied, limits.u_min, limits.u_max)
        if limits.region:
            previous = pull_inside(limits.region, previous[None], steady)[0]
        first = slice(self._size, self._size + m)
        below[first] += previous - applied
        above[first] += previous - applied
        if self._free_steps < horizon:
            # A steady input too far away to ramp to: the plan heads for it at the full rate.
            last = slice(self._size + self._free_steps * m, self._size + (self._free_steps + 1) * m)
            reach = (self._free_steps + 1 - _RAMP_MARGIN) * limits.rate
            shortfall = np.maximum(np.abs(steady - previous) - reach, 0)
            below[last] -= shortfall
            above[last] += shortfall
        return previous
