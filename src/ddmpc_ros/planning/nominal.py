"""The nominal plan: a path free of noise that keeps the limits, on the outputs too.

All is in deviations from a *base*: a steady state, or the trajectory along a reference. On the
model, a flat window w goes on under the loop's own feedback K and a correction v:

    u = K w + v,    y = C x + D u,    x⁺ = A x + B u,    w⁺ = w moved on by (u, y),

from the state x = O w. The plan is the least correction that keeps the limits,

    minimise  Σ vᵀ H v + Σ price s²,    for the amounts s by which they are passed,

where H is what a change of a plan's first input costs. With v = 0 the path is what the loop would
do with no limits. For an LQR, Σ vᵀ H v is exactly what the limits add to its cost (Chisci, Rossiter
and Zappa, "Systems with Persistent Disturbances: Predictive Control with Restricted Constraints").

The plan looks `LOOK_AHEAD` steps ahead, so that it sees the whole of a move that begins the wrong
way. v is linear between *knots*, which lie ever further apart. The limits are checked at
several steps between two knots, or the plan would pass them there.
"""

from functools import cache

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.identification.predictor import Predictor, Realisation
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.problem import Objective, Problem
from ddmpc_ros.planning.regulator import LOOK_AHEAD, regulate
from ddmpc_ros.planning.soft_limits import load_solver, shortest_move

__all__ = ["RENEWAL", "NominalPlan"]

RENEWAL = 8
"""The steps after which a path is planned anew. Each of them is a knot."""

_KNOTS, _CHECKS = 1.15, 1.04
"""From there, each knot is this many times as far ahead as the last, and so is each check: some 35
and 90 in all."""

_STRICT, _MODERATE = 1e6, 3.0
_PRICES = _STRICT, _MODERATE, 0.3, 0.03, 0.003
"""The prices, over r, where r s² is the least that it costs to move that quantity by s at one step.
A price p leaves 1 / (1 + p) of a miss. Inputs have the strict one."""

_HARDER = 2.0
"""A limit that the start makes hard to keep would fling the plant about. So outputs have the
highest price at which the path keeps the input limits, and takes at most this many times the input
that it takes with the moderate price, or with no limits. A start that lies beyond a limit, and
would come back by itself, has no peak to cut, so then only the latter counts."""


class NominalPlan:
    """Plans paths on one model. A path has a row (u, y) for each step, from its window on.

    Args:
        problem: The loop's own.
        fit, observer: The model, and O.

    Attributes:
        steps: The rows of the base that a plan needs.
    """

    def __init__(self, problem: Problem, fit: Predictor, observer: Array, limits: Limits) -> None:
        self._shape = shape = problem.objective
        ahead = max(LOOK_AHEAD, kept := RENEWAL + 2 * shape.horizon)
        self.steps, self._checks = shape.lag + ahead, _spread(ahead, _CHECKS)
        rows = _responses(problem, fit.realisation(), observer, _spread(ahead, _KNOTS))
        self._window = shape.lag * (shape.inputs + shape.outputs)
        self._path = rows[: shape.lag + kept]
        self._now, self._before, self._bounds, self._drawn_in = _limited(limits)
        self._inputs, self._scale = rows[shape.lag + self._checks, : shape.inputs], fit.input_scale
        checked = self._checked(rows)
        self._by_window = checked[..., : self._window]
        by_move = checked[..., self._window :]
        self._rows = np.vstack([*-by_move])
        # To move a quantity by s at one step costs at least s² / |its row|², and r is for the step
        # at which that is cheapest. A check stands for the steps about it.
        ease = np.maximum(np.linalg.norm(by_move, axis=2).max(axis=0), np.finfo(float).tiny)
        self._ease = ease / np.sqrt(np.gradient(self._checks))[:, None]
        load_solver()

    def solve(self, window: Array, base: Array, margin: Array) -> tuple[Array, float]:
        """Return the path less the base, and Σ vᵀ H v. Raises SolverError.

        Args:
            window: The flat window that it starts from, less the base.
            base: (`steps`, inputs + outputs).
            margin: (2, outputs): how far the lower and the upper limits are drawn in.
        """
        bounds = self._bounds - self._drawn_in @ margin.ravel()
        beyond = self._checked(base[..., None])[..., 0] + self._by_window @ window - bounds
        on_outputs = self._drawn_in.any(axis=1)

        @cache
        def priced(price: float) -> tuple[Array, float]:
            """Return z and its effort, which is infinite if it does not keep the input limits."""
            softness = self._ease / np.sqrt(np.where(on_outputs, price, _STRICT))
            move = shortest_move(self._rows, beyond.ravel(), softness.ravel())
            passed = np.maximum(beyond - (self._rows @ move).reshape(beyond.shape), 0) / softness
            is_kept = (passed[:, ~on_outputs] ** 2).sum() <= move @ move
            return move, self._effort(window, move) if is_kept else np.inf

        move, effort = priced(_STRICT)
        most = _HARDER * self._effort(window, 0 * move)
        if effort > most:
            outside = beyond[:, on_outputs & (beyond[0] > self._drawn_in @ margin.ravel())]
            comes_back = outside.size and (outside[RENEWAL:] < outside[0]).all()
            if not comes_back:
                most = max(most, _HARDER * self._effort(window, priced(_MODERATE)[0]))
            move = priced(next((p for p in _PRICES if priced(p)[1] <= most), _PRICES[-1]))[0]
        return self._path @ np.append(window, move), float(move @ move)

    def _checked(self, rows: Array) -> Array:
        """Return the limited quantities at each check, from (steps, inputs + outputs, n)."""
        steps = self._shape.lag + self._checks
        return np.asarray(self._now @ rows[steps] + self._before @ rows[steps - 1])

    def _effort(self, window: Array, move: Array) -> float:
        """Return how far a path's inputs go from the base, in their typical changes."""
        return float(np.abs(self._inputs @ np.append(window, move) / self._scale).max())


def _spread(steps: int, ratio: float) -> Array:
    """Return the first steps, and then ones whose distance grows by this ratio."""
    found = [*range(RENEWAL + 1)]
    while found[-1] < steps - 1:
        found.append(min(max(round(ratio * found[-1]), found[-1] + 1), steps - 1))
    return np.array(found)


def _responses(problem: Problem, plant: Realisation, observer: Array, knots: Array) -> Array:
    """Return the rows (u, y) from the window on, as maps of (w, z), with |z|² = Σ vᵀ H v."""
    shape = problem.objective
    m, p, lag = shape.inputs, shape.outputs, shape.lag
    size = lag * (m + p)  # any measured disturbances follow, and stay at the base's
    order = len(plant.a)

    # A plan that ignores what follows its horizon may creep, or not hold the model at all. So if
    # its time constant is longer than the horizon, the LQR stands in where it is quicker.
    lqr = regulate(plant, shape.output_weight, shape.input_weight).feedback
    laws = np.pad(problem.gain[:m, :size], ((0, 0), (order, 0))), np.pad(lqr, ((0, 0), (0, size)))
    row, step = min(
        (_closed_loop(law, plant, shape) for law in laws),
        key=lambda loop: max(*np.abs(np.linalg.eigvals(loop[1][:, :-m])), 1 - 1 / shape.horizon),
    )

    # Moving the plan by d costs |R d|², so H⁻¹ is the first block of R⁻¹ R⁻ᵀ, and `unit` is a
    # root of it. The hat functions of the knots are made orthonormal.
    first = np.linalg.inv(problem.root)[:m]
    unit = qr_factor(first.T).T
    hats = [np.interp(np.arange(knots[-1] + 1), knots, hat) for hat in np.eye(len(knots))]
    basis = np.linalg.qr(np.transpose(hats))[0]
    corrections = np.pad(np.kron(basis, unit), ((0, 0), (size, 0))).reshape(len(basis), m, -1)

    window = np.eye(size, corrections.shape[2])
    u, y = (part.reshape(lag, -1, window.shape[1]) for part in np.split(window, [lag * m]))
    rows = [*np.concatenate([u, y], axis=1)]
    state = np.vstack([observer[:, :size] @ window, window])
    for v in corrections:
        both = np.vstack([state, v])
        rows.append(row @ both)
        state = step @ both
    return np.array(rows)


def _closed_loop(law: Array, plant: Realisation, shape: Objective) -> tuple[Array, Array]:
    """Return the maps from (x, w, v) to (u, y) and to (x⁺, w⁺), for u = `law` (x, w) + v."""
    m, p, lag = shape.inputs, shape.outputs, shape.lag
    ends = np.cumsum([len(plant.a), lag * m, lag * p])
    x, past_u, past_y, v = np.split(np.eye(ends[-1] + m), ends)
    u = law @ np.vstack([x, past_u, past_y]) + v
    y = plant.c @ x + plant.d @ u
    return np.vstack([u, y]), np.vstack([plant.a @ x + plant.b @ u, past_u[m:], u, past_y[p:], y])


def _limited(limits: Limits) -> tuple[Array, Array, Array, Array]:
    """Return N, M, b and E, for the limits N row[k] + M row[k - 1] ≤ b - E margin.

    The box about a ball stands in for it. The feedback plan keeps the ball itself.
    """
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
    used = np.isfinite(bounds)
    return now[used], before[used], bounds[used], np.eye(len(now), 2 * p)[used]
