"""What takes the place of the plan's gain on a model whose Jacobians vary: a solve at each step."""

from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.filter_model import FilterModel
from ddmpc_ros.identification.model import Model
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.gauss_newton import GaussNewton, Path, Pushes
from ddmpc_ros.planning.path_limits import RENEWAL
from ddmpc_ros.planning.plan import MovingTarget, Plan, Target, window_rows
from ddmpc_ros.planning.problem import Objective

__all__ = ["IteratedPlan", "IteratedPlans"]


class IteratedPlan(Plan):
    """A plan that is the first part of a `path`."""

    __slots__ = ("path",)

    def __init__(self, inputs: Array, past: Array, target: Target, plans: Any, path: Path) -> None:
        super().__init__(inputs, past, target, plans, 0.0)
        self.path = path

    @property
    def outputs(self) -> Array:
        """The predicted outputs, (horizon, outputs)."""
        shape = self.problem.objective
        return self.path.rows[shape.lag :][: shape.horizon, shape.inputs :]

    @property
    def cost(self) -> float:
        """That of the whole path."""
        return self.path.cost

    @property
    def _of_limits(self) -> float:
        return self.path.of_limits


class IteratedPlans:
    """Plans on one model, under one set of limits.

    A path looks ahead twice as far as a plan, so that the plan's last inputs, which an outage
    needs, are as good as its first.

    Args:
        near, local: The model at its operating point, and the filter's model on that.
        limits: Those of the settings; and the same, within the inputs that the model knows.
        speeds: The change of each output in a step at which a large error is closed; None for any.

    Attributes:
        steps: The rows of a nominal path, which must last until the next.
    """

    def __init__(
        self,
        model: Model,
        near: Predictor,
        local: FilterModel,
        objective: Objective,
        limits: tuple[Limits, Limits],
        speeds: Array | None = None,
    ) -> None:
        self._speeds = speeds
        self.objective, self._local, (self._limits, known) = objective, local, limits
        ahead, parts = 2 * objective.horizon, (model, near, objective)
        self._feedback = GaussNewton(*parts, known.without_outputs(), ahead)
        self._nominal = GaussNewton(*parts, known, ahead + RENEWAL)
        self.steps = self._nominal.length

    def nominal(
        self, guess: Array, wanted: Array, acting: tuple[Array, Array], margin: Array
    ) -> Path:
        """Return the path that keeps the output limits too. Raises SolverError.

        `acting` is the estimated δ and the measured disturbances. `GaussNewton` has the rest.
        """
        wanted = self._governed(guess, wanted)
        return self._nominal.solve(guess, wanted, self._pushes(*acting), margin)

    def plan(
        self,
        past: Array,
        target: Target,
        acting: tuple[Array, Array],
        before: tuple[Plan, int] | None = None,
        region: tuple[Array, Array] | None = None,
    ) -> Plan:
        """Return the plan from a flat window. Raises SolverError.

        `before` is an earlier plan and its age, whose rest is the first guess. It steers to no
        output outside the `region`, which is a lowest and a highest value for each.
        """
        shape, solver = self.objective, self._feedback
        lag, m = shape.lag, shape.inputs
        guess = window = window_rows(past, lag, m, shape.outputs)
        if before and isinstance(before[0], IteratedPlan):
            guess = np.vstack([window, before[0].path.rows[lag + before[1] :]])
        if isinstance(target, MovingTarget):
            wanted = target.rows
        else:  # the target's y may be older than the disturbances, and the limits need none
            wanted = np.tile(np.append(target.u, target.setpoint), (solver.length, 1))
        if region:
            wanted = np.hstack([wanted[:, :m], np.clip(wanted[:, m:], *region)])
        wanted, pushes = self._governed(window, wanted), self._pushes(*acting)
        loads = np.vstack([past[window.size :].reshape(lag, -1), pushes.loads])
        path = solver.solve(
            guess, wanted, pushes._replace(loads=loads), np.zeros((2, shape.outputs))
        )
        inputs = self._limits.kept(path.rows[lag:][: shape.horizon, :m], window[-1, :m], target.u)
        return IteratedPlan(inputs, past, target, self, path)

    def follow(self, start: Target, wanted: Array) -> tuple[Array, Array]:
        """Return the model's u and y from rest along these outputs, with no noise or disturbance.

        Each begins with the rows of a window. Raises SolverError.
        """
        shape, m = self.objective, self.objective.inputs
        load = start.past[shape.lag * (m + shape.outputs) :].reshape(shape.lag, -1)[-1]
        guess = np.tile(np.append(start.u, start.y), (shape.lag, 1))
        rows, acting = [guess], (np.zeros(shape.outputs), load)
        for step in range(0, len(wanted), shape.horizon):
            y = wanted.take(step + np.arange(self.steps) - shape.lag, axis=0, mode="clip")
            ahead = np.hstack([np.tile(start.u, (len(y), 1)), y])
            path = self.nominal(guess, ahead, acting, np.zeros((2, shape.outputs))).rows
            rows.append(path[shape.lag :][: shape.horizon])
            guess = path[shape.horizon :]
        u, y = np.hsplit(np.vstack(rows), [m])
        return np.hstack([u, np.tile(load, (len(u), 1))]), y

    def _governed(self, window: Array, wanted: Array) -> Array:
        """Return the rows to steer to: a reference governor, which keeps to the recorded speeds.

        The row k steps after the window asks for at most k speeds of the window's error.
        """
        if self._speeds is None:
            return wanted
        m, last = self.objective.inputs, self.objective.lag - 1
        error = wanted[last, m:] - window[last, m:]
        most = np.arange(-last, len(wanted) - last).clip(0)[:, None] * self._speeds
        return np.hstack([wanted[:, :m], wanted[:, m:] - error + np.clip(error, -most, most)])

    def _pushes(self, disturbance: Array, load: Array) -> Pushes:
        """Without `offset_free`, δ has no pace, and what the bank finds of it is not acted on."""
        local, acted = self._local, disturbance * (self._local.pace > 0)
        return Pushes(local.input_shift @ acted, local.equation_bias @ acted, load[None])
