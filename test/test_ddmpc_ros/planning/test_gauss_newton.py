"""The path, against a general solver that is given the same problem."""

import numpy as np
import pytest
from scipy.optimize import minimize

from ddmpc_ros import SolverError
from ddmpc_ros.planning.gauss_newton import GaussNewton, Pushes
from support.models import DISC, advanced, built

STEPS, WANTED = 12, 2.0


def solver(**limits):
    mpc = built(DISC, linear=True, **limits)
    solve = GaussNewton(DISC, mpc.predictor, mpc.objective, mpc.limits, STEPS).solve
    pushes, wanted = (
        Pushes(np.zeros(1), np.zeros(1), np.empty((1, 0))),
        np.tile([0, WANTED], (15, 1)),
    )
    return lambda guess: solve(guess, wanted, pushes, np.zeros((2, 1)))


def cost(inputs):
    u, y = [np.zeros(1)] * 2, [np.zeros(1)] * 2
    for value in inputs:
        y.append(advanced(DISC, u, y))
        u.append([value])
    return np.sum((np.array(y[2:]) - WANTED) ** 2) + 0.01 * np.sum(np.diff(inputs, prepend=0) ** 2)


@pytest.mark.parametrize("most", [np.inf, 4])
def test_it_is_the_best_path(most):
    solve = solver(u_min=-most, u_max=most)
    path = solve(solve(np.zeros((3, 2))).rows)
    best = minimize(cost, np.zeros(STEPS), bounds=[(-most, most)] * STEPS, tol=1e-13)
    assert (path.cost, cost(path.rows[3:, 0])) == pytest.approx((best.fun, best.fun), rel=1e-3)
    assert (path.of_limits > 0) == (most < np.inf)


def test_a_window_that_is_not_finite_is_a_failed_solve():
    with pytest.raises(SolverError, match="not finite"):
        solver()(np.full((3, 2), np.inf))
