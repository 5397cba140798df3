"""The linear-quadratic regulator (LQR) of a fitted plant, in square-root form.

For x⁺ = A x + B u and y = C x + D u, with the stage cost yᵀ Q y + uᵀ R u, the best input is
u = F x, and the cost still to come from x is |S x|².
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ddmpc_link.arrays import Array
from ddmpc_ros.data.hankel import triangle
from ddmpc_ros.estimation.predictor import Realisation

__all__ = ["LOOK_AHEAD", "Regulator", "regulate"]

LOOK_AHEAD = 200
"""The steps that the regulator looks ahead. A finite horizon has a solution even where the fit
holds a drift that no input moves, and 200 steps are several times any plan."""


class Regulator(NamedTuple):
    """F, (inputs, states), and the upper triangle S, (states, states)."""

    feedback: Array
    cost_root: Array


def regulate(plant: Realisation, output_weight: Array, input_weight: Array) -> Regulator:
    """Run the Riccati recursion backwards from a final cost of zero."""
    a, b, c, d, _ = plant
    n, m = b.shape
    q_root, r_root = (np.linalg.cholesky(weight).T for weight in (output_weight, input_weight))
    stage = np.block([[q_root @ d, q_root @ c], [r_root, np.zeros((m, n))]])
    step, root = np.hstack([b, a]), np.zeros((n, n))
    for _ in range(LOOK_AHEAD):
        # One step's cost, with all that follows it, is |M (u, x)|². A QR factorisation turns
        #         [Q^½ D   Q^½ C]           [T  U ]
        #     M = [R^½     0    ]   into    [0  S⁻],   so F = -T⁻¹ U, and S⁻ is the earlier S.
        #         [S B     S A  ]
        factor = triangle(np.vstack([stage, root @ step]))
        root = factor[m:, m:]
    return Regulator(-solve_triangular(factor[:m, :m], factor[:m, m:]), root)
