"""The nominal plan: a path free of noise that keeps the limits, on the outputs too.

All is in deviations from a *base*: a steady state, or the trajectory along a reference. On the
model, a flat window w goes on under the loop's own feedback K and a correction v:

    u = K w + v,    y = C x + D u,    x⁺ = A x + B u,    w⁺ = w moved on by (u, y),

from the state x = O w. The plan is the correction that keeps the limits (`path_limits.py`) with the
least Σ vᵀ H v, where H is what a change of a plan's first input costs. With v = 0 the path is what
the loop would do with no limits. For an LQR, Σ vᵀ H v is exactly what the limits add to its cost
(Chisci, Rossiter and Zappa, "Systems with Persistent Disturbances: Predictive Control with
Restricted Constraints").

The plan looks `LOOK_AHEAD` steps ahead, so that it sees the whole of a move that begins the wrong
way. v is linear between *knots*, which lie ever further apart. The limits are checked at
several steps between two knots, or the plan would pass them there.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.identification.predictor import Predictor, Realisation, rollout
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.path_limits import RENEWAL, Correction, PathLimits
from ddmpc_ros.planning.problem import Objective, Problem
from ddmpc_ros.planning.regulator import LOOK_AHEAD, regulate

__all__ = ["NominalPlan"]

_KNOTS, _CHECKS = 1.15, 1.04
"""Each step up to a path's renewal is a knot. From there, each knot is this many times as far ahead
as the last, and so is each check: some 35 and 90 in all."""


class NominalPlan:
    """Plans paths on one model. A path has a row (u, y) for each step, from its window on.

    Args:
        problem: The loop's own.
        fit, observer: The model, and O.

    Attributes:
        steps: The rows of the base that a plan needs.
    """

    def __init__(self, problem: Problem, fit: Predictor, observer: Array, limits: Limits) -> None:
        shape = problem.objective
        ahead = max(LOOK_AHEAD, kept := RENEWAL + 2 * shape.horizon)
        self.steps, checks = shape.lag + ahead, shape.lag + _spread(ahead, _CHECKS)
        self._plant, self._scale = fit.realisation(), fit.noise_size
        rows = _responses(problem, self._plant, observer, _spread(ahead, _KNOTS))
        by_window, by_move = np.split(rows, [shape.lag * (shape.inputs + shape.outputs)], axis=2)
        self._path, self._limits = rows[: shape.lag + kept], PathLimits(limits, checks)
        self._inputs = rows[checks, : shape.inputs] / fit.input_scale[:, None]
        self._by_window = self._limits.quantities(by_window)
        self._correction = Correction(self._limits, by_move)

    def solve(self, window: Array, base: Array, margin: Array) -> tuple[Array, float]:
        """Return the path less the base, and Σ vᵀ H v. Raises SolverError.

        Args:
            window: The flat window that it starts from, less the base.
            base: (`steps`, inputs + outputs).
            margin: (2, outputs): how far the lower and the upper limits are drawn in.
        """

        def effort(move: Array) -> float:
            """Return how far a path's inputs go from the base, in their typical changes."""
            return float(np.abs(self._inputs @ np.append(window, move)).max())

        beyond = self._limits.beyond(base, margin) + self._by_window @ window
        move = self._correction.solve(beyond, margin, effort)
        return self._path @ np.append(window, move), float(move @ move)

    def nearest_path(self, rows: Array) -> Array:
        """Return the model's trajectory with the inputs of these rows, and the nearest outputs.

        Its first state minimises  Σ |y[k] - C Aᵏ x - (the response to the inputs)[k]|²,  with each
        output in units of its noise.
        """
        plant, (n, m) = self._plant, self._plant.b.shape
        u, y = np.hsplit(rows, [m])
        free = np.array(rollout(plant, np.eye(n), np.zeros((len(u), m, n)))[1])
        forced = np.array(rollout(plant, np.zeros(n), u)[1])
        design = (free / self._scale[:, None]).reshape(-1, n)
        units = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
        state = np.linalg.lstsq(design / units, ((y - forced) / self._scale).ravel(), rcond=None)[0]
        return np.hstack([u, forced + free @ (state / units)])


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
