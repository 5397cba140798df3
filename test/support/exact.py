"""The paper's problem without limits, from its KKT system in 60-digit arithmetic."""

import mpmath
import numpy as np


def exact_inputs(u, y, u_past, y_past, settings):
    """Return the optimal inputs. Weights must be numbers, and `terminal` must be `equality`."""
    with mpmath.workdps(60):
        exact = np.vectorize(mpmath.mpf, otypes=[object])
        lag, depth, m, p = settings.lag, settings.lag + settings.horizon, u.shape[1], y.shape[1]
        hankel_u, hankel_y = (
            exact(np.array([s[k : k + depth].ravel() for k in range(len(s) - depth + 1)]).T)
            for s in (u, y)
        )
        slack = mpmath.mpf(settings.lambda_h) / settings.noise_bound
        # A free output and its slack share one residual, so their weights combine in series.
        free = 1 / (1 / slack + 1 / mpmath.mpf(settings.output_weight))
        weights = np.repeat([slack] * lag + [free] * (depth - 2 * lag) + [slack] * lag, p)
        future = hankel_u[lag * m :]
        hessian = (hankel_y.T * weights) @ hankel_y + future.T @ future * settings.input_weight
        hessian += exact(np.eye(len(hessian))) * settings.lambda_g * settings.noise_bound
        fixed = np.vstack([hankel_u[: lag * m], hankel_u[-lag * m :]])
        system = np.block([[hessian, fixed.T], [fixed, np.zeros((len(fixed),) * 2)]])
        pull = hankel_y[: lag * p].T @ exact(y_past.ravel()) * slack
        right = [*pull, *u_past.ravel(), *[0] * (lag * m)]
        solution = mpmath.lu_solve(mpmath.matrix(system.tolist()), mpmath.matrix(right))
        return (future @ np.array(list(solution))[: len(hessian)]).astype(float).reshape(-1, m)
