"""The best plan that keeps the limits on inputs, input rates and outputs.

`problem.py` gives the best inputs u* when no limit is active, and a triangle R such that moving
the free inputs by d from there costs |R d|² more. With x = R d the plan is u* + R⁻¹ x, and every
limited quantity q (an input, its change, a face of a polytope, an output) is q* + S x. That gives

    minimise |x|²   subject to   lower - q* ≤ S x ≤ upper - q*,

the shortest move that keeps the limits, which `least_distance.py` finds.

Limits on modes and on outputs are soft: to pass one by s at one step costs price · s². The
controller gives this problem no output limits: `nominal.py` has those.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import solve_triangular
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.input_sets import pull_inside
from ddmpc_ros.planning.least_distance import LeastDistance
from ddmpc_ros.planning.no_return import NoReturn
from ddmpc_ros.planning.plan import MovingTarget
from ddmpc_ros.planning.problem import Problem
from ddmpc_ros.planning.quantities import limited_quantities, sending_map

__all__ = ["LimitedProblem"]

_PRICE = 1e4
"""Over r, where r s² is the least that it costs to move that quantity by s at any one step. It
leaves 1e-4 of a miss."""

_RAMP_MARGIN = 0.01
"""The share of one step's change that a ramp leaves spare, so that rounding leaves it feasible."""


class LimitedProblem:
    """A problem under limits.

    Args:
        waits: (inputs,): the steps by which each input is sent later than the slowest.
        no_return: Bounds on unstable modes. A knock can pass them, so they are soft.

    Attributes:
        gain: (quantities, window): q* from the past. They are those of `limited_quantities`.
        rows, softness: What `LeastDistance` is given.
    """

    def __init__(
        self,
        problem: Problem,
        limits: Limits,
        waits: Array | None = None,
        no_return: NoReturn | None = None,
    ) -> None:
        shape = problem.objective
        m, horizon = shape.inputs, shape.horizon
        self._shape, self._size, self._free_steps = (horizon, m), horizon * m, shape.free_steps
        self._last_input = slice((shape.lag - 1) * m, shape.lag * m)  # within the past
        self._sending = sending_map(horizon, np.zeros(m, int) if waits is None else waits)
        # An input set holds for what is sent together. With waits, that is no row of the plan.
        self._limits = limits
        self._by_row = limits if len(self._sending) == self._size else limits.without_set()
        inverse = solve_triangular(problem.root, np.eye(len(problem.root)))

        named = limited_quantities(problem, limits, inverse, self._sending, no_return)
        self._no_return, self._lag = no_return, shape.lag
        quantities, self._steps = named.values(), {name: q.steps for name, q in named.items()}
        self.gain = np.vstack([quantity.gain for quantity in quantities])
        rows = np.vstack([quantity.response for quantity in quantities])  # S
        # (2, quantities): the lower bounds, and the upper ones.
        self._bounds = np.hstack([np.tile((q.lower, q.upper), q.steps) for q in quantities])
        self._lowest, self._highest = self._bounds[:, : self._size]
        # The solver gets only the quantities that have a bound and that x can move.
        self._used = np.flatnonzero(np.isfinite(self._bounds).any(axis=0) & rows.any(axis=1))

        def softness(name: str) -> Array:
            # The cheapest way to move quantity i by s costs s² / |Sᵢ|².
            ease = np.linalg.norm(named[name].response, axis=1).reshape(self._steps[name], -1)
            is_soft = name in ("outputs", "modes")
            return np.asarray(np.tile(ease.max(axis=0), len(ease)) * is_soft / np.sqrt(_PRICE))

        self._moves = named["inputs"].response  # u - u* from x
        sent = (self._sending @ self._moves).reshape(-1, m, rows.shape[1])
        self._movable = sent.any(axis=(1, 2))
        self.rows, sent = rows[self._used], np.vstack([*sent[self._movable]])
        self.softness = np.hstack([*map(softness, named)])[self._used]
        self._shortest = LeastDistance(self.rows, self.softness, limits, sent)

    def at_rest(self, u: Array, y: Array) -> Array:
        """Return the limited quantities of a plan that stays at the steady state (u, y)."""
        parts = {"inputs": u, "changes": 0 * u, "faces": self._limits.normals @ u, "outputs": y}
        if self._no_return:
            parts["modes"] = self._no_return.by_input @ u
        return np.concatenate([np.tile(parts[name], n) for name, n in self._steps.items()])

    def along(self, u: Array, y: Array, steady: Array) -> Array:
        """Return those of a plan that follows a trajectory, whose first rows are the window's."""
        lag = self._lag
        planned = u[lag : lag + self._shape[0]]
        parts = [planned]
        if "changes" in self._steps:
            parts.append(planned - u[lag - 1 :][: len(planned)])
        if "faces" in self._steps:
            sent = (self._sending @ (planned - steady).ravel()).reshape(-1, len(steady)) + steady
            parts.append(sent @ self._limits.normals.T)
        if self._no_return:
            parts.append(self._no_return.along(u, y))
        return np.concatenate([*parts, y[lag:][: self._steps.get("outputs", 0)]], axis=None)

    def solve(
        self,
        values: Array,
        past: Array,
        steady_input: Array,
        waiting: Array | None = None,
        moving: MovingTarget | None = None,
    ) -> tuple[Array, float]:
        """Return the best inputs (horizon, inputs) and the cost of the slacks.

        Args:
            values: q*.
            past: The flat window.
            steady_input: (inputs,).
            waiting: (the longest wait, inputs): what earlier plans add to the first commands.
            moving: The target, if it is no steady state.
        """
        limits, size = self._by_row, self._size
        flat, gaps, sent = values[:size], self._bounds - values, None
        inputs, whole = flat.reshape(self._shape), self._limits
        if whole.ball:
            sent = (self._sending @ (inputs - steady_input).ravel()).reshape(-1, self._shape[1])
            if waiting is not None:
                sent[: len(waiting)] += waiting
            sent = sent[self._movable] + steady_input
        elif waiting is not None:
            taken = (waiting @ whole.normals.T).ravel()
            gaps[1, size * (1 + limits.has_rate) :][: len(taken)] -= taken
        outside = whole.ball and sent is not None and whole.ball.excess(sent).max() > 0
        misses, miss = self._shortest.misses(gaps.take(self._used, axis=1))
        if not outside and miss <= 0:  # x = 0 keeps every limit
            return inputs, 0.0

        if limits.has_rate:
            end = inputs[min(self._free_steps, len(inputs) - 1)] if moving else steady_input
            previous = self._keep_rates_feasible(gaps, past, steady_input, end)
            misses, miss = self._shortest.misses(gaps.take(self._used, axis=1))
        point, count = self._shortest.solve(misses, miss, sent), self._moves.shape[1]

        # u = u* + R⁻¹ x. What the solver's tolerance leaves beyond a hard limit is cut off.
        flat = self._moves.dot(point[:count]) + flat
        inputs = np.minimum(np.maximum(flat, self._lowest), self._highest).reshape(self._shape)
        if limits.region:
            inputs = pull_inside(limits.region, inputs, steady_input)
        if limits.has_rate:
            for row in inputs:
                previous = row[:] = limits.approach(row, previous)
        if not limits.has_outputs:
            return inputs, 0.0
        soft = point[self._free_steps * self._shape[1] :]
        return inputs, float(soft.dot(soft))

    def _keep_rates_feasible(self, gaps: Array, past: Array, steady: Array, end: Array) -> Array:
        """Widen the rate bounds that would leave no plan at all. Returns the input to start from.

        `gaps` are the bounds less q*, and are changed in place. `end` is the first fixed input.
        """
        limits, (horizon, m), (below, above) = self._by_row, self._shape, gaps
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
            # A trajectory's input may also lie beyond the limits, where no free input can go.
            near = limits.nearest(end, None, steady)
            shortfall = np.maximum(np.abs(near - previous) - reach, 0) + np.abs(end - near)
            below[last] -= shortfall
            above[last] += shortfall
        return previous
