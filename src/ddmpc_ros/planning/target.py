"""The steady state that a setpoint asks for."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.identification.diagnosis import has_steady_gain
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.input_sets import pull_inside
from ddmpc_ros.planning.solvers import SolverError
from ddmpc_ros.planning.solvers.exact import finish

__all__ = ["SteadyState", "SteadyStates"]

_TIE_BREAK = 1e-5

_SURELY = 5.0
"""Standard errors within which a setpoint counts as reached. Three would do for a linear plant;
what a nonlinear one leaves in the fit is no noise, and does not average out."""

_FAINT = 0.02
"""The share of the largest gain below which one that is in doubt counts as none. Its moves would
take fifty times the input, on a gain whose size the records do not show."""

_INTEGRATED = 20.0
"""The gain that an integrator counts as having, in typical changes: its response after 20 steps."""

_NEAR = 0.01
"""Where no limit is the cause, a setpoint is also reached to this share of the move: half the
usual settling band. A pole that is not quite balanced rests a little off upright."""


class SteadyState(NamedTuple):
    """An input and an output at which the plant rests; `reached` if that is the setpoint."""

    u: Array
    y: Array
    reached: bool


def _without_chance_gains(predictor: Predictor, directions: Array) -> Array:
    """Return the directions (Δu; Δy) between rest points, with Δy = 0 where the plant has no gain.

    The fit of a spring's speed, or of two inputs that act alike, has a tiny gain by chance, which
    would ask for a huge input. It counts as zero if balance (Δu, 0) = 0 within the fit's error, and
    it is small beside the step response or beside the largest gain. Poor records alone meet the
    first test, and a strong lead or an ill-conditioned plant the second.
    """
    m, u, y = predictor.inputs, predictor.input_centre, predictor.output_centre
    # In units of the typical changes a direction has length 1, so with |Δy| = sin φ its gain is
    # |Δy| / |Δu| = tan φ.
    _, sines, turn = np.linalg.svd(directions[m:] / predictor.output_scale[:, None])
    turned, gains = directions @ turn.T, np.tan(np.arcsin(sines.clip(max=1))).clip(max=_INTEGRATED)
    at_centre, on_inputs, changed = predictor.bias_root(u, y), predictor.balance()[:, :m], False
    for direction, gain in zip(turned.T, gains, strict=False):  # any others move no output
        error = np.linalg.norm(predictor.bias_root(u + direction[:m], y) - at_centre, axis=1)
        # An integrator's direction is mostly Δy, and is real.
        in_doubt = gain < 1 and (np.abs(on_inputs @ direction[:m]) <= _SURELY * error).all()
        if in_doubt and (gain < _FAINT * gains[0] or not has_steady_gain(predictor)):
            direction[m:], changed = 0, True
    return turned if changed else directions


class SteadyStates:
    """Finds, among the rest points within the input limits, the one nearest to a setpoint.

    Nearness is measured with the output weight. Where several inputs give the same outputs,
    the one nearest to the recorded operating point is taken.
    """

    def __init__(self, predictor: Predictor, output_weight: Array, limits: Limits) -> None:
        self._limits, self._predictor = limits, predictor
        m, p = predictor.inputs, predictor.outputs
        scale = np.concatenate([predictor.input_scale, predictor.output_scale])
        self._centre = np.concatenate([predictor.input_centre, predictor.output_centre])

        # At rest, balance (u, y) = constant + disturbance. Its null space also serves integrators.
        self._balance = predictor.balance()
        left, values, right = np.linalg.svd(self._balance * scale / scale[m:, None])
        values = np.maximum(values, 1e-12 * values[0])
        self._restore = scale[:, None] * (right[:p].T / values @ left.T) / scale[m:]
        directions = _without_chance_gains(predictor, scale[:, None] * right[p:].T)

        self._weight = weight = np.linalg.cholesky(output_weight).T
        tie = _TIE_BREAK * np.linalg.norm(weight @ directions[m:], 2) or 1.0
        self._errors = np.zeros((m + p, m + p))
        self._errors[:m, :m], self._errors[m:, m:] = np.diag(tie / scale[:m]), weight
        inverse = solve_triangular(qr_factor(self._errors @ directions), np.eye(m))
        self._moves = directions @ inverse
        self._project = self._moves @ (self._errors @ self._moves).T @ self._errors
        # The limited quantities are L u: each input, and the faces of any polytope.
        self._limited = np.vstack([np.eye(m), limits.normals])
        self._lengths = np.maximum(np.linalg.norm(self._limited @ self._moves[:m], axis=1), 1e-300)
        self._rows = self._limited @ self._moves[:m] / self._lengths[:, None]
        if limits.ball:
            from ddmpc_ros.planning.solvers.with_cvxpy import ConvexSetSolver

            self._set_solver = ConvexSetSolver(self._rows, self._moves[:m], limits.ball, m)

    def nearest(self, setpoint: Array, disturbance: Array | float = 0.0) -> SteadyState:
        """Return the steady state for a setpoint (outputs,), under an estimated disturbance."""
        limits, m = self._limits, self._predictor.inputs
        allowed = np.minimum(np.maximum(setpoint, limits.y_min), limits.y_max)
        rest, point = self._unlimited(allowed, disturbance)
        if not (free := limits.admits(point[:m])):
            point = self._within_limits(point)
        tolerance = 3 * self._predictor.noise_size + 1e-4 * np.abs(setpoint - rest[m:])
        miss = np.abs(point[m:] - setpoint)
        reached = (miss <= tolerance).all() or (miss <= tolerance + self._doubt(point)).all()
        if not reached and free and (allowed == setpoint).all():
            left, move = (np.linalg.norm(self._weight @ (y[m:] - setpoint)) for y in (point, rest))
            reached = left <= _NEAR * move
        return SteadyState(point[:m], point[m:], bool(reached))

    def cause(self, setpoint: Array, nearest: Array) -> tuple[str, str]:
        """Return why the nearest outputs miss a setpoint, and the remedy, in words."""
        miss = setpoint - nearest
        # P projects on the outputs' steady states, so no input takes up the part (I - P) miss.
        movable = self.by_setpoint()[self._predictor.inputs :] @ miss
        sizes = [np.linalg.norm(self._weight @ part) for part in (movable, miss - movable)]
        if sizes[0] > sizes[1]:
            return " within the limits", "Widen them, or move the setpoint."
        lasting = self.by_setpoint()[self._predictor.inputs :].any()
        return (
            " because the inputs cannot hold the outputs independently"
            if lasting
            else " because a constant input has no lasting effect on the outputs",
            "Give a setpoint at which the plant can rest, fewer outputs, or more inputs.",
        )

    def _doubt(self, point: Array) -> Array:
        """Return by how much the error of the fit may move the nearest outputs, (outputs,).

        That error acts as a disturbance does. With as many inputs as outputs, they take it up.
        """
        u, y = np.split(point, [self._predictor.inputs])
        moved = self.sensitivity()[len(u) :] @ self._predictor.bias_root(u, y)
        return np.asarray(_SURELY * np.linalg.norm(moved, axis=1))

    def by_setpoint(self) -> Array:
        """Return how (u, y) follows the setpoint, (inputs + outputs, outputs), with no limits."""
        return np.asarray(self._project[:, self._predictor.inputs :])

    def unlimited(self, setpoint: Array) -> Array:
        """Return (u, y) for a setpoint, with no limits and no disturbance."""
        return self._unlimited(setpoint, 0.0)[1]

    def _unlimited(self, setpoint: Array, disturbance: Array | float) -> tuple[Array, Array]:
        """Return the rest point nearest to the records, and that nearest to the setpoint."""
        imbalance = self._predictor.constant + disturbance - self._balance @ self._centre
        rest, m = self._centre + self._restore @ imbalance, self._predictor.inputs
        return rest, rest + self._project @ (np.concatenate([self._centre[:m], setpoint]) - rest)

    def sensitivity(self) -> Array:
        """Return how (u, y) follows the disturbance, (inputs + outputs, outputs), within limits."""
        return np.asarray(self._restore - self._project @ self._restore)

    def _within_limits(self, point: Array) -> Array:
        limits, m = self._limits, self._predictor.inputs
        now, unbounded = self._limited @ point[:m], np.full_like(limits.offsets, -np.inf)
        lower = (np.append(limits.u_min, unbounded) - now) / self._lengths
        upper = (np.append(limits.u_max, limits.offsets) - now) / self._lengths
        try:
            if limits.ball:
                move = self._set_solver.solve(lower, upper, point[None, :m])
            else:
                miss = np.maximum(lower, -upper).max()
                move = miss * finish(self._rows, lower / miss, upper / miss, 0 * now)
        except SolverError:
            raise InputError(
                "the plant has no steady state within the input limits. Widen them."
            ) from None
        moved = point + self._moves @ move
        if limits.region:
            beyond = moved[:m] + 1e-3 * (moved[:m] - point[:m])
            moved[:m] = pull_inside(limits.region, moved[None, :m], beyond)[0]
        moved[:m] = np.clip(moved[:m], limits.u_min, limits.u_max)
        return np.asarray(moved)
