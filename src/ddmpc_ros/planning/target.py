"""The steady state that a setpoint asks for."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.errors import InputError
from ddmpc_link.linalg import solve_triangular
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.identification.diagnosis import has_steady_gain
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.input_sets import pull_inside
from ddmpc_ros.planning.room import Room
from ddmpc_ros.planning.soft_limits import shortest_move
from ddmpc_ros.planning.solvers import SolverError
from ddmpc_ros.planning.solvers.exact import finish

__all__ = ["NO_ROOM", "SURELY", "SteadyState", "SteadyStates"]

NO_ROOM = " within the limits, less the room that feedback needs to hold this unstable plant"

_SWEEPS = 50
"""Projections of a reference on one face after another. They leave little, beside the room."""

_TIE_BREAK = 1e-5

_SOFT = 1e-2
"""Output limits that contradict one another must leave a steady state, so they are soft. This
leaves 1e-4 of a miss, and its square 1e-8 for an input limit."""

SURELY = 5.0
"""Standard errors within which a setpoint counts as reached. Three would do for a linear plant;
what a nonlinear one leaves in the fit is no noise, and does not average out."""

_PROBABLY = 3.0
"""Standard errors from which a steady input counts as changing with the setpoint."""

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


def _without_chance_gains(predictor: Predictor, balance: Array, directions: Array) -> Array:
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
    at_centre, on_inputs, changed = predictor.bias_root(u, y), balance[:, :m], False
    for direction, gain in zip(turned.T, gains, strict=False):  # any others move no output
        error = np.linalg.norm(predictor.bias_root(u + direction[:m], y) - at_centre, axis=1)
        # An integrator's direction is mostly Δy, and is real.
        in_doubt = gain < 1 and (np.abs(on_inputs @ direction[:m]) <= SURELY * error).all()
        if in_doubt and (gain < _FAINT * gains[0] or not has_steady_gain(predictor)):
            direction[m:], changed = 0, True
    return turned if changed else directions


class SteadyStates:
    """Finds, among the rest points within the input limits, the one nearest to a setpoint.

    Nearness is measured with the output weight. Where several inputs give the same outputs,
    the one nearest to the recorded operating point is taken. With `room`, the steady input keeps
    that much inside the limits.

    Attributes:
        movable: (outputs,): which can rest at other values, as a speed beside a position cannot.
    """

    def __init__(
        self, predictor: Predictor, output_weight: Array, limits: Limits, room: Room | None = None
    ) -> None:
        self._limits, self._predictor, self.room = limits, predictor, room
        m, p = predictor.inputs, predictor.outputs
        scale = np.concatenate([predictor.input_scale, predictor.output_scale])
        self._centre = np.concatenate([predictor.input_centre, predictor.output_centre])

        # At rest, balance (u, y) = constant + disturbance. Its null space also serves integrators.
        self._balance = predictor.balance()
        left, values, right = np.linalg.svd(self._balance * scale / scale[m:, None])
        values = np.maximum(values, 1e-12 * values[0])
        self._restore = scale[:, None] * (right[:p].T / values @ left.T) / scale[m:]
        directions = _without_chance_gains(predictor, self._balance, scale[:, None] * right[p:].T)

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
        # By how much each output may be beyond a lower, and an upper limit, for nothing to be done.
        typical = scale[m:] / np.linalg.norm(weight @ scale[m:])
        self.movable = np.linalg.norm(self._moves[m:], axis=1) > _FAINT * typical
        self._negligible = np.tile(np.where(self.movable, _TIE_BREAK * scale[m:], np.inf), 2)
        if limits.ball:
            from ddmpc_ros.planning.solvers.with_cvxpy import ConvexSetSolver

            self._set_solvers = {
                ball: ConvexSetSolver(self._rows, self._moves[:m], ball, m)
                for ball in (limits.ball, room and room.limits.ball)
                if ball
            }

    def nearest(
        self, setpoint: Array, disturbance: Array | float = 0.0, margin: Array | None = None
    ) -> SteadyState:
        """Return the steady state for a setpoint (outputs,), under an estimated disturbance.

        `margin` is (2, outputs): how far the lower and the upper output limits are drawn in.
        """
        limits, m = self._limits, self._predictor.inputs
        low, high = (
            (limits.y_min, limits.y_max) if margin is None else limits.outputs_inside(margin)
        )
        allowed = np.minimum(np.maximum(setpoint, low), high)
        rest, point = self._unlimited(allowed, disturbance)
        if not (free := (self.room.limits if self.room else limits).admits(point[:m])):
            point = self._with_room(point)
        if limits.has_outputs and (inside := self._within_outputs(point, low, high)) is not None:
            point, free = inside, False
        miss, tolerance = np.abs(point[m:] - setpoint), self._tolerance(setpoint, rest)
        reached = (miss <= tolerance).all() or (miss <= tolerance + self._doubt(point)).all()
        if not reached and free and (allowed == setpoint).all():
            left, move = (np.linalg.norm(self._weight @ (y[m:] - setpoint)) for y in (point, rest))
            reached = left <= _NEAR * move
        return SteadyState(point[:m], point[m:], bool(reached))

    def free_region(self, setpoint: Array) -> tuple[Array, Array] | None:
        """Return F and f with F (u, y) ≤ f where a rest point meets a setpoint and needs no limit.

        None where that is no polytope, or the setpoint is itself beyond a limit.
        """
        limits, m = self.room.limits if self.room else self._limits, self._predictor.inputs
        low, high = self._limits.y_min, self._limits.y_max
        if limits.ball or (np.clip(setpoint, low, high) != setpoint).any():
            return None
        near = self._tolerance(setpoint, self._unlimited(setpoint, 0.0)[0])
        spare = self._negligible[: len(setpoint)]
        low, high = (
            np.maximum(low - spare, setpoint - near),
            np.minimum(high + spare, setpoint + near),
        )
        unit = np.eye(len(self._centre))
        faces = np.vstack([unit, -unit, limits.normals @ unit[:m]])
        bounds = np.concatenate([limits.u_max, high, -limits.u_min, -low, limits.offsets])
        return faces[np.isfinite(bounds)], bounds[np.isfinite(bounds)]

    def _tolerance(self, setpoint: Array, rest: Array) -> Array:
        """Return how far the outputs may miss a setpoint: noise, and rounding of the move to it."""
        move = setpoint - rest[self._predictor.inputs :]
        return np.asarray(3 * self._predictor.noise_size + 1e-4 * np.abs(move))

    def cause(self, setpoint: Array, nearest: Array) -> tuple[str, str]:
        """Return why the nearest outputs miss a setpoint, and the remedy, in words."""
        miss = setpoint - nearest
        # P projects on the outputs' steady states, so no input takes up the part (I - P) miss.
        movable = self.by_setpoint()[self._predictor.inputs :] @ miss
        sizes = [np.linalg.norm(self._weight @ part) for part in (movable, miss - movable)]
        if sizes[0] > sizes[1]:
            limits = self._limits
            by_outputs = ((setpoint < limits.y_min) | (setpoint > limits.y_max)).any()
            gap = np.minimum(nearest - limits.y_min, limits.y_max - nearest)
            on_limit = np.flatnonzero(np.abs(gap) < _NEAR * np.abs(miss))
            if len(on_limit) and not by_outputs:
                cause = f" because the limit of output {on_limit[0] + 1} excludes it"
                return cause, "Widen that limit, or move the setpoint."
            cause = NO_ROOM if self.room and not by_outputs else " within the limits"
            return cause, "Widen them, or move the setpoint."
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
        return np.asarray(SURELY * np.linalg.norm(moved, axis=1))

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

    def retreat(self, reference: Array, shift: Array | float) -> Array:
        """Return what each row of a reference must move by for its steady input to have room.

        `shift` is what disturbances add to that input. An exact solve for each row would take
        seconds, so all rows at once are projected on the face that each passes most, in turns.
        """
        if not self.room:
            return 0 * reference
        limits, m = self.room.limits, self._predictor.inputs
        start = self.unlimited(reference[-1]) + (reference - reference[-1]) @ self.by_setpoint().T
        points, faces = start.copy(), np.vstack([-np.eye(m), self._limited])
        offsets = np.concatenate([-limits.u_min, limits.u_max, limits.offsets])
        for _ in range(_SWEEPS):
            u = points[:, :m] + shift
            normals, excess = np.tile(faces, (len(u), 1, 1)), u @ faces.T - offsets
            if ball := limits.ball:  # its face is the tangent
                out = u - ball.center
                out /= np.maximum(np.linalg.norm(out, axis=1, keepdims=True), ball.radius)
                normals, excess = np.hstack([normals, out[:, None]]), np.c_[excess, ball.excess(u)]
            # The cheapest move that takes s off n u is -s g / |g|², where g = n (the moves of u).
            slopes = normals @ self._moves[:m]
            lengths = np.maximum(np.linalg.norm(slopes, axis=2), 1e-100)
            worst = np.arange(len(u)), (excess / lengths).argmax(axis=1)
            steps = np.maximum(excess[worst], 0) / lengths[worst] ** 2
            if not steps.any():
                break
            points -= steps[:, None] * slopes[worst] @ self._moves.T
        moved = points[:, m:] - start[:, m:]
        rows = moved.any(axis=1)
        moved[rows] *= self._is_retreat(points[rows], start[rows], self.room)[:, None]
        return np.asarray(moved)

    def _is_retreat(self, new: Array, old: Array, room: Room) -> Flags:
        """Return whether to move from the `old` rest points to the `new` ones really gains room.

        An integrator rests anywhere at one input, so no other setpoint gives it room. But its fit
        has a slope by chance, along which it would be sent away. So the input must change by more
        than the fit's error. A nonlinear plant's errors are understated, so the new point must
        also be no further out than the old one, or than the records' range.
        """
        m = self._predictor.inputs
        error = np.linalg.norm(np.tensordot(new - old, self._input_errors, 1), axis=-1)
        real = (np.abs(new - old)[..., :m] > _PROBABLY * error).any(axis=-1)
        after, before = (
            np.linalg.norm((points - self._centre)[..., m:] @ self._weight.T, axis=-1)
            for points in (new, old)
        )
        recorded = np.linalg.norm(self._weight @ room.recorded)
        return np.asarray(real & (after <= np.maximum(before, recorded)))

    def is_steered(self, rows: Array) -> Flags:
        """Return for each row b whether b u at rest really changes with the setpoint."""
        moves = self.by_setpoint().T
        errors = np.linalg.norm(rows @ np.tensordot(moves, self._input_errors, 1), axis=-1)
        changes = np.abs(moves[:, : self._predictor.inputs] @ rows.T)
        return np.asarray((changes > _PROBABLY * errors).any(axis=0))

    @cached_property
    def _input_errors(self) -> Array:
        """(m + p, m, n): from a move of (u, y) to a root of the covariance of its error in u."""
        fit, m = self._predictor, self._predictor.inputs
        sizes = np.concatenate([fit.input_scale, fit.output_scale])
        moved = [fit.bias_root(*np.split(self._centre + move, [m])) for move in np.diag(sizes)]
        slopes = (moved - fit.bias_root(*np.split(self._centre, [m]))) / sizes[:, None, None]
        return np.asarray(self.sensitivity()[:m] @ slopes)

    def _within_outputs(self, point: Array, low: Array, high: Array) -> Array | None:
        """Return the nearest rest point within these output limits; None if this one is.

        It may not be although its setpoint is, where the inputs cannot set each output by itself.
        The input limits come first. An output that hardly moves at rest, as a speed, is left out.
        """
        m, limits, y = self._predictor.inputs, self._limits, point[self._predictor.inputs :]
        beyond = np.append(low - y, y - high)
        if not (beyond > self._negligible).any():
            return None
        u, moves = point[:m], self._moves
        rows = np.vstack([moves[m:], -moves[m:], moves[:m], -self._limited @ moves[:m]])
        least = [beyond, limits.u_min - u, u - limits.u_max, limits.normals @ u - limits.offsets]
        used = np.append(self._negligible < np.inf, np.linalg.norm(rows[len(beyond) :], axis=1) > 0)
        softness = np.linalg.norm(rows, axis=1) * _SOFT ** (
            1 + (np.arange(len(rows)) >= len(beyond))
        )
        with suppress(SolverError):
            move = shortest_move(rows[used], np.concatenate(least)[used], softness[used])
            point = point + moves @ move
        return self._with_room(point)

    def _with_room(self, point: Array) -> Array:
        """Return the nearest rest point with room, or else the nearest within the limits."""
        if self.room:
            with suppress(InputError):
                roomy = self._within_limits(point, self.room.limits)
                if self._is_retreat(roomy, point, self.room):
                    return roomy
        if self._limits.admits(point[: self._predictor.inputs]):
            return point
        return self._within_limits(point, self._limits)

    def _within_limits(self, point: Array, limits: Limits) -> Array:
        m = self._predictor.inputs
        now, unbounded = self._limited @ point[:m], np.full_like(limits.offsets, -np.inf)
        lower = (np.append(limits.u_min, unbounded) - now) / self._lengths
        upper = (np.append(limits.u_max, limits.offsets) - now) / self._lengths
        try:
            if limits.ball:
                move = self._set_solvers[limits.ball].solve(lower, upper, point[None, :m])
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
