"""The same problem as `problem.py`, with the predictor in the place of the Hankel matrix.

The state x₀ is read off the window, and y[k] = C x[k] + D u[k] with x[k+1] = A x[k] + B u[k] gives
the outputs. There is no combination of columns and no slack, and so no penalty to choose.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import solve_triangular
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.identification.predictor import Realisation, rollout
from ddmpc_ros.planning.problem import Objective, Problem

__all__ = ["PredictedProblem"]

_ARRIVAL = 1e3
"""`terminal: equality` is a weight of this squared on the last outputs, so that a plan exists even
where the fit holds a mode that no input moves."""


class PredictedProblem(Problem):
    """Has the attributes of a `Problem`. `observer` maps a flat window to x₀."""

    def __init__(self, plant: Realisation, observer: Array, objective: Objective) -> None:
        self.objective = objective
        m, horizon, free = objective.inputs, objective.horizon, objective.free_steps
        moves = free * m
        # Each signal is held as the matrix that gives it from (the free inputs, the window).
        inputs = np.eye(horizon * m, moves + observer.shape[1]).reshape(horizon, m, -1)
        inputs[free:] = 0
        states, stacked = rollout(plant, np.pad(observer, ((0, 0), (moves, 0))), inputs)
        outputs = np.array(stacked)

        # The cost is |M (u, w)|². With M = Q [R, Z; 0, R_w], the best inputs are u = -R⁻¹ Z w.
        output_costs = np.linalg.cholesky(objective.output_weight).T @ outputs
        output_costs[free:] *= _ARRIVAL
        costs = [*output_costs, *np.linalg.cholesky(objective.input_weight).T @ inputs[:free]]
        if objective.ending:
            costs.append(objective.ending.regulator.cost_root @ states[-1])
        factor = qr_factor(np.vstack(costs))
        self.root, self.cost_root = factor[:moves, :moves].copy(), factor[moves:, moves:].copy()
        best = -solve_triangular(self.root, factor[:moves, moves:])
        self.gain = np.pad(best, ((0, horizon * m - moves), (0, 0)))
        self.output_response, by_window = np.hsplit(np.vstack([*outputs]), [moves])
        self.output_gain = by_window + self.output_response @ best
