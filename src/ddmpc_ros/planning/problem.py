"""The paper's optimisation problem, reduced once to a least-squares problem in the inputs.

Over a trajectory w = (u, y) of lag + horizon steps that starts with the measured window:

    minimise    sum of stage costs  +  combination * |g|^2  +  sum of slack * h^2
    subject to  (u, y + h) = H g,   and with `terminal: equality` the last lag steps are zero.

With `terminal: soft`, the cost of `terminal.py` is added in place of that last constraint.

The least value of the two penalties for a given w is |R^-T w|^2, where R is the QR factor of
H' / sqrt(combination) stacked on [0 I] / sqrt(slack). A second QR removes the free outputs.
Neither H H' nor a Hessian is ever formed: either would square a condition number of 1e11.
`literal.py` states the same problem without this reduction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import block_diag, solve_triangular
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.planning.regulator import LOOK_AHEAD
from ddmpc_ros.planning.terminal import TerminalCost

__all__ = ["Objective", "Penalties", "Problem"]


class Penalties(NamedTuple):
    """`combination` is lambda_g x noise bound; `slack` (outputs,) is lambda_h / noise bound."""

    combination: float
    slack: Array

    @classmethod
    def of(cls, lambda_g: float, lambda_h: Array, noise: Array) -> "Penalties":
        """Return the penalties for the paper's weights and each output's noise bound."""
        return cls(lambda_g * noise.max(), lambda_h * noise.max() / noise**2)


@dataclass(frozen=True)
class Objective:
    """The part of the problem that does not come from the Hankel matrix.

    Attributes:
        terminal: Whether a plan's last `lag` steps must be at rest.
        ending: What follows a plan that need not arrive; None unless `terminal: soft`.
    """

    horizon: int
    lag: int
    input_weight: Array
    output_weight: Array
    terminal: bool
    ending: TerminalCost | None = None

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.input_weight)

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return len(self.output_weight)

    @property
    def free_steps(self) -> int:
        """The steps of a plan that the terminal constraint leaves free."""
        return self.horizon - self.lag * self.terminal


class Problem:
    """The reduced problem. `past` is (u_past, y_past), each flattened, relative to the target.

    Attributes:
        gain: (horizon x inputs, past): the best inputs when no limit is active.
        root: Upper triangular; moving the free inputs by d from there costs |root d|^2.
        output_gain: (horizon x outputs, past): the outputs that go with `gain`.
        output_response: (horizon x outputs, free inputs): how d moves them.
        cost_root: |cost_root past|^2 is the cost when no limit is active.
    """

    def __init__(self, hankel_factor: Array, objective: Objective, penalties: Penalties) -> None:
        self.objective = objective
        m, p, lag, free = objective.inputs, objective.outputs, objective.lag, objective.free_steps
        depth = lag + objective.horizon
        identity = np.eye(depth * (m + p))
        u_rows, y_rows = np.split(np.arange(len(identity)), [depth * m])

        slack = identity[y_rows] / np.sqrt(np.tile(penalties.slack, depth))[:, None]
        spread = qr_factor(np.vstack([hankel_factor / np.sqrt(penalties.combination), slack]))
        order = np.concatenate(
            [
                y_rows[lag * p :][: free * p],
                u_rows[lag * m :][: free * m],
                u_rows[: lag * m],
                y_rows[: lag * p],
            ]
        )
        penalty = solve_triangular(spread, identity[:, order], trans="T")
        stage = block_diag(
            np.kron(np.eye(free), np.linalg.cholesky(objective.output_weight).T),
            np.kron(np.eye(free), np.linalg.cholesky(objective.input_weight).T),
            np.zeros((0, lag * (m + p))),
        )
        costs = [penalty, stage]
        if ending := objective.ending:
            by_past, by_inputs = np.hsplit(
                ending.regulator.cost_root @ ending.reach, [lag * (m + p)]
            )
            costs.append(np.hstack([np.zeros((len(by_past), free * p)), by_inputs, by_past]))
        factor = qr_factor(np.vstack(costs))

        ys, us, past = slice(free * p), slice(free * p, len(stage)), slice(len(stage), None)
        best = -solve_triangular(factor[: us.stop, : us.stop], factor[: us.stop, past])
        response = -solve_triangular(factor[ys, ys], factor[ys, us])
        fixed = objective.horizon - free
        self.gain = np.pad(best[us], ((0, fixed * m), (0, 0)))
        self.output_gain = np.pad(best[ys], ((0, fixed * p), (0, 0)))
        self.output_response = np.pad(response, ((0, fixed * p), (0, 0)))
        self.root = factor[us, us].copy()
        self.cost_root = factor[past, past].copy()

    def gain_over(self, steps: int) -> Array:
        """Return (steps, inputs, past): what is sent at each age, with no limit active."""
        objective, width = self.objective, self.gain.shape[1]
        sent = np.zeros((max(steps, objective.horizon), objective.inputs, width))
        sent[: objective.horizon] = self.gain.reshape(objective.horizon, -1, width)
        if ending := objective.ending:
            state = ending.reach @ np.vstack([np.eye(width), self.gain])
            after = sent[objective.horizon :][:LOOK_AHEAD]
            for row, (u, _) in zip(after, ending.tail(state), strict=False):
                row[:] = u
        return sent[:steps]
