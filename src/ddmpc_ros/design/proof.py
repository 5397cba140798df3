"""A proof that the loop on the fitted model is stable under every mix of outages up to a length.

With no limit active, the window goes from one plan to the next by w⁺ = Mₗ w, where ℓ is the gap
between the two. So the loop is a switched linear system. It is stable under every sequence of gaps
if there is a P ≻ 0 with

    P - Mₗᵀ P Mₗ ≻ 0    for each ℓ,

for wᵀ P w then falls from each plan to the next. That is a semidefinite program.

Here each plan is given the true window. On the model itself, the filter's error does not depend on
the inputs, and dies out since each window shows the whole state. So the filter only adds a term
that vanishes, and so does the prediction over a delay.
"""

from typing import NamedTuple
from warnings import catch_warnings, simplefilter

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.identification.predictor import Realisation, rollout
from ddmpc_ros.planning.problem import Problem

__all__ = ["Proof", "prove", "switched_loop"]

_ROUNDING = 1e-9
"""An eigenvalue is surely positive at this share of P's largest."""

_MOST_STATES = 40
"""The solver's work grows with their sixth power. This many take it about a minute."""


class Proof(NamedTuple):
    """The Mₗ, (gaps, n, n), and P, both for the state `basis` w; and the steps of each gap."""

    matrices: Array
    lyapunov: Array
    basis: Array
    gaps: Array


def switched_loop(plant: Realisation, observer: Array, problem: Problem, gaps: range) -> Array:
    """Return the Mₗ. A window has `lag` inputs and then `lag` outputs, and x = `observer` w."""
    shape, size = (
        problem.objective,
        (problem.objective.inputs + problem.objective.outputs) * problem.objective.lag,
    )
    inputs = problem.gain_over(gaps[-1])[:, :, :size]
    past_u, past_y = np.split(np.eye(size), [shape.lag * shape.inputs])
    u = [*np.split(past_u, shape.lag), *inputs]
    y = [*np.split(past_y, shape.lag), *rollout(plant, observer[:, :size], inputs)[1]]
    return np.array([np.vstack([*u[gap:][: shape.lag], *y[gap:][: shape.lag]]) for gap in gaps])


def _margins(matrices: Array, lyapunov: Array) -> Array:
    """Return the least eigenvalue of P and P - Mₗᵀ P Mₗ for each ℓ, less what rounding may give."""
    falls = np.linalg.eigvalsh(lyapunov - matrices.swapaxes(1, 2) @ lyapunov @ matrices)[:, 0]
    sizes = np.linalg.eigvalsh(lyapunov)
    return np.asarray(np.minimum(falls, sizes[0]) - _ROUNDING * abs(sizes[-1]))


def _solved(matrices: Array) -> Array | None:
    """Return the P ⪯ I that maximises t in P - Mₗᵀ P Mₗ ⪰ t I."""
    import cvxpy as cp

    identity = np.eye(matrices.shape[1])
    p, t = cp.Variable(identity.shape, symmetric=True), cp.Variable()
    falls = [p - m.T @ p @ m >> t * identity for m in matrices]
    try:
        cp.Problem(cp.Maximize(t), [p << identity, *falls]).solve(cp.CLARABEL)
    except cp.SolverError:
        return None
    return None if p.value is None else np.asarray(p.value + p.value.T) / 2


def prove(matrices: Array, gaps: range) -> Proof | str:
    """Return the proof for these Mₗ, or else the reason why there is none.

    The solver's word is not taken for it: its P is checked on every Mₗ.
    """
    from scipy.linalg import matrix_balance, solve_discrete_lyapunov

    if not np.isfinite(matrices).all() or np.abs(np.linalg.eigvals(matrices)).max() >= 1:
        return "the model's loop does not settle under one of those outages, repeated"
    with catch_warnings():
        simplefilter("ignore")  # of inaccuracy, which the check covers
        # The solver gets a basis that is free of units, and in which the shortest gap has P = I.
        scale = matrix_balance(np.abs(matrices).max(axis=0), permute=False, separate=True)[1][0]
        first = (matrices[0] * scale / scale[:, None]).T
        sizes, directions = np.linalg.eigh(solve_discrete_lyapunov(first, np.eye(len(scale))))
        basis = (directions * np.sqrt(np.maximum(sizes, 1))).T / scale
        matrices = basis @ matrices @ np.linalg.inv(basis)
        # Few gaps bind. So the one that fails most joins the program, until none fails.
        found, binding = np.eye(len(scale)), [0]
        while (margins := _margins(matrices, found)).min() <= 0:
            if len(scale) > _MOST_STATES:
                return f"a window of {len(scale)} values is too large for the solver"
            binding.append(int(margins.argmin()))
            better = _solved(matrices[binding])
            if better is None or _margins(matrices[binding], better).min() <= 0:
                return "no quadratic Lyapunov function was found that all those outages share"
            found = better
    return Proof(matrices, found, basis, np.array(gaps))
