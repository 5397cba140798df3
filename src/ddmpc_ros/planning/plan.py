"""The result of one solve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.problem import Problem
from ddmpc_ros.planning.terminal import TerminalCost

__all__ = ["MovingTarget", "Plan", "Target", "Violation", "flat_window", "window_rows"]


def flat_window(rows: Array, inputs: int) -> Array:
    """Return rows (u, y) as a flat window: all inputs, then all outputs."""
    return np.concatenate((rows[:, :inputs], rows[:, inputs:]), axis=None)


def window_rows(window: Array, lag: int, inputs: int, outputs: int) -> Array:
    """Return the rows (u, y) of a flat window, without any measured disturbances."""
    u, y, _ = np.split(window, [lag * inputs, lag * (inputs + outputs)])
    return np.hstack([u.reshape(lag, -1), y.reshape(lag, -1)])


class Violation(NamedTuple):
    """A soft limit that a plan passes: which output, `y_min` or `y_max`, and by how much."""

    output: int
    limit: str
    amount: float


class Target(NamedTuple):
    """A steady state to steer to, from `DataDrivenMPC.target`.

    Attributes:
        setpoint: (outputs,): what was asked for.
        u: (inputs,): the steady input.
        y: (outputs,): the nearest reachable output.
        reached: Whether `y` is the setpoint.
        past: The steady state as a flat window: inputs, outputs, then any disturbances.
        offset: What the steady state adds to the product of gain and window; None at the origin.
    """

    setpoint: Array
    u: Array
    y: Array
    reached: bool
    past: Array
    offset: Array | None

    def over(self, steps: int) -> tuple[Array, Array]:  # noqa: ARG002
        """Return u and y for a plan's first steps: each one row for all, or a row for each."""
        return self.u, self.y

    def shortfall(self, cause: str = "", remedy: str = "") -> str:
        """Word the warning for a setpoint that is not reached. `DataDrivenMPC` knows the cause."""
        nearest = ", ".join(f"{value:.6g}" for value in self.y)
        return (
            f"the setpoint {self.setpoint.tolist()} is unreachable{cause}, as far as the data "
            f"shows. Steering to the nearest reachable one, [{nearest}]. {remedy}"
        ).rstrip()


class MovingTarget(Target):
    """A trajectory of the predictor, in the place of a steady state. `u` keeps the input limits.

    Attributes:
        rows: (lag + 2 horizon, inputs + outputs): u and y for the window, the plan and beyond.
        cost: What the limits have added to the cost of that trajectory.
    """

    rows: Array
    lag: int
    cost: float = 0.0

    def over(self, steps: int) -> tuple[Array, Array]:
        """Return u and y for a plan's first steps, a row for each."""
        rows, m = self.rows[self.lag :][:steps], len(self.u)
        return rows[:, :m], rows[:, m:]


class Plan:
    """`inputs` is (horizon, inputs). Everything else is computed when it is asked for."""

    __slots__ = ("_past", "_soft_cost", "inputs", "problem", "target")

    def __init__(
        self, inputs: Array, past: Array, target: Target, problem: Problem, soft_cost: float
    ) -> None:
        self.inputs, self.target = inputs, target
        self._past, self.problem, self._soft_cost = past, problem, soft_cost

    @property
    def window(self) -> Array:
        """The flat window that it starts from, less the steady state."""
        return self._past - self.target.past

    @property
    def _own_inputs(self) -> Array:
        return np.asarray(self.inputs - self.target.over(len(self.inputs))[0])

    def _deviations(self) -> tuple[Array, Array]:
        past = self.window
        moved = self._own_inputs.ravel() - self.problem.gain.dot(past)
        return past, moved[: len(self.problem.root)]

    @property
    def outputs(self) -> Array:
        """The predicted outputs, (horizon, outputs)."""
        past, moved = self._deviations()
        flat = self.problem.output_gain.dot(past) + self.problem.output_response.dot(moved)
        return np.asarray(
            flat.reshape(len(self.inputs), -1) + self.target.over(len(self.inputs))[1]
        )

    @property
    def trajectory(self) -> tuple[Array, Array]:
        """The inputs and the outputs of the window and then the plan, one row a step."""
        lag, m = self.problem.objective.lag, self.inputs.shape[1]
        u, y = np.hsplit(window_rows(self._past, lag, m, len(self.target.y)), [m])
        return np.vstack([u, self.inputs]), np.vstack([y, self.outputs])

    def window_at(self, age: int) -> Array:
        """Return the flat window that it expects at this age, up to the horizon."""
        u, y = (part[age : age + self.problem.objective.lag].ravel() for part in self.trajectory)
        return np.concatenate([u, y, self._past[len(u) + len(y) :]])

    @property
    def cost(self) -> float:
        """The optimal value: stage costs and penalties."""
        past, moved = self._deviations()
        free, limited = self.problem.cost_root.dot(past), self.problem.root.dot(moved)
        return float(free.dot(free) + limited.dot(limited) + self._soft_cost)

    @property
    def is_limited(self) -> bool:
        """Whether a limit has changed the plan: by a thousandth of its cost, or more."""
        of_path = self.target.cost if isinstance(self.target, MovingTarget) else 0.0
        return bool(self._of_limits + of_path > 1e-3 * self.cost)

    @property
    def _of_limits(self) -> float:
        return float(np.sum((self.problem.root @ self._deviations()[1]) ** 2))

    @property
    def ending(self) -> TerminalCost | None:
        """What takes over when the plan has run out; None unless `terminal: soft`."""
        return self.problem.objective.ending

    @property
    def final_state(self) -> Array:
        """The state after the last input, less the steady one; empty if there is no ending."""
        known = np.append(self.window, self._own_inputs)
        return self.ending.reach.dot(known) if self.ending else known[:0]

    def tail(self, limits: Limits) -> Iterator[tuple[Array, Array]]:
        """Yield u and y of the LQR tail within the limits, less the steady ones."""
        steady, u = self.target.u, self.inputs[-1] - self.target.u

        def limited(wanted: Array) -> Array:
            return limits.nearest(steady + wanted, steady + u, steady) - steady

        for u, y in self.ending.tail(self.final_state, limited) if self.ending else ():
            yield u, y

    def violations(self, limits: Limits, tolerance: Array) -> list[Violation]:
        """Return the output limits that the plan passes by more than `tolerance` (outputs,)."""
        outputs = self.outputs
        sides = {
            "y_min": limits.y_min - outputs.min(axis=0),
            "y_max": outputs.max(axis=0) - limits.y_max,
        }
        return [
            Violation(int(output), side, float(amounts[output]))
            for side, amounts in sides.items()
            for output in np.flatnonzero(amounts > tolerance)
        ]

    def __repr__(self) -> str:
        return f"Plan(first input={self.inputs[0]}, steps={len(self.inputs)}, cost={self.cost:g})"
