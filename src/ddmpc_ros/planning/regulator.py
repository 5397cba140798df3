"""The linear-quadratic regulator (LQR) of a fitted plant.

For x⁺ = A x + B u and y = C x + D u, with the stage cost yᵀ Q y + uᵀ R u, the best input is
u = F x, and the cost still to come from x is |S x|².
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import solve_triangular
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.identification.predictor import Realisation

__all__ = ["LOOK_AHEAD", "Regulator", "regulate"]

_DOUBLINGS = 8
LOOK_AHEAD = 2**_DOUBLINGS
"""The steps that the regulator looks ahead. A finite horizon has a solution even where the fit
holds a drift that no input moves, and 256 steps are several times any plan."""


class Regulator(NamedTuple):
    """F, (inputs, states), and the upper triangle S, (states, states)."""

    feedback: Array
    cost_root: Array


def regulate(plant: Realisation, output_weight: Array, input_weight: Array) -> Regulator:
    """Solve the Riccati recursion by doubling: each round doubles the steps that it has covered."""
    a, b, c, d, _ = plant
    n, m = b.shape
    q_root, r_root = (np.linalg.cholesky(weight).T for weight in (output_weight, input_weight))
    # The stage cost is |T u + U x|² + |V x|², with [T, U; 0, V] from a QR factorisation. In terms
    # of v = T u + U x it has no cross term, and x⁺ = (A - B T⁻¹ U) x + B T⁻¹ v.
    stage = qr_factor(np.block([[q_root @ d, q_root @ c], [r_root, np.zeros((m, n))]]))
    by_input = b @ np.linalg.inv(stage[:m, :m])
    step, reach = a - by_input @ stage[:m, m:], by_input @ by_input.T  # Φ and G
    cost = stage[m:, m:].T @ stage[m:, m:]  # H: the cost from x is xᵀ H x
    for _ in range(_DOUBLINGS):
        # With W = (I + G H)⁻¹:  H ← H + Φᵀ H W Φ,  G ← G + Φ W G Φᵀ,  Φ ← Φ W Φ.
        damped = np.linalg.solve(np.eye(n) + reach @ cost, np.hstack([step, reach]))
        cost = cost + step.T @ cost @ damped[:, :n]
        step, reach = step @ damped[:, :n], reach + step @ damped[:, n:] @ step.T

    # A root of H, taken with a unit diagonal so that the states' units do not matter.
    size = np.sqrt(
        np.maximum(np.diag(cost), max(1e-100 * np.abs(cost).max(), np.finfo(float).tiny))
    )
    values, vectors = np.linalg.eigh(cost / size / size[:, None])
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * size
    # One more step gives F = -T⁻¹ U, from the triangle [T, U; 0, S] of [the stage; root (B, A)].
    factor = qr_factor(np.vstack([stage, root @ np.hstack([b, a])]))
    return Regulator(-solve_triangular(factor[:m, :m], factor[:m, m:]), factor[m:, m:])
