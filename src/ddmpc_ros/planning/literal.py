"""The paper's problem word for word in cvxpy: an independent check on `problem.py`.

It is slow, and right only on well-conditioned data. The controller never uses it.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ddmpc_link.arrays import Array, channel_limits
from ddmpc_link.errors import InputError
from ddmpc_ros.data.records import as_records
from ddmpc_ros.planning.settings import MPCSettings, weight_matrix
from ddmpc_ros.planning.solvers import SolverError

__all__ = ["LiteralMPC", "LiteralPlan"]


class LiteralPlan(NamedTuple):
    """`inputs` is (horizon, inputs) and `outputs` is (horizon, outputs)."""

    inputs: Array
    outputs: Array
    cost: float


def _hankel(signals: list[Array], depth: int) -> Array:
    return np.column_stack(
        [s[start : start + depth].ravel() for s in signals for start in range(len(s) - depth + 1)]
    )


class LiteralMPC:
    """Takes the arguments of DataDrivenMPC, but of the settings only those the paper has."""

    def __init__(self, records: Iterable[Any], settings: MPCSettings) -> None:
        noise = settings.noise_bound
        slack = settings.lambda_h
        if settings.automatic or isinstance(noise, tuple) or isinstance(slack, tuple) or not noise:
            raise InputError(
                "give one number above zero for each of lambda_g, lambda_h and noise_bound."
            )
        data = as_records(records)
        m, p, lag = data[0].u.shape[1], data[0].y.shape[1], settings.lag
        depth = lag + settings.horizon
        hankel_u, hankel_y = (_hankel(list(signals), depth) for signals in zip(*data, strict=True))

        u, y, h = cp.Variable((depth, m)), cp.Variable((depth, p)), cp.Variable((depth, p))
        g = cp.Variable(hankel_u.shape[1])
        self._u_past, self._y_past = cp.Parameter((lag, m)), cp.Parameter((lag, p))
        self._u, self._y = u[lag:], y[lag:]

        input_root = np.linalg.cholesky(weight_matrix(settings.input_weight, m, "input_weight"))
        output_root = np.linalg.cholesky(weight_matrix(settings.output_weight, p, "output_weight"))
        cost = (
            cp.sum_squares(self._u @ input_root)
            + cp.sum_squares(self._y @ output_root)
            + float(settings.lambda_g) * noise * cp.sum_squares(g)
            + float(slack) / noise * cp.sum_squares(h)
        )
        constraints = [
            cp.vec(u, order="C") == hankel_u @ g,
            cp.vec(y + h, order="C") == hankel_y @ g,
            u[:lag] == self._u_past,
            y[:lag] == self._y_past,
        ]
        if settings.terminal == "equality":
            constraints += [u[-lag:] == 0, y[-lag:] == 0]
        lower, upper = channel_limits(settings.u_min, settings.u_max, m, "u")
        constraints += [self._u[:, i] >= lower[i] for i in np.flatnonzero(np.isfinite(lower))]
        constraints += [self._u[:, i] <= upper[i] for i in np.flatnonzero(np.isfinite(upper))]
        if settings.input_set:
            constraints += settings.input_set.constraints(self._u)
        self._problem = cp.Problem(cp.Minimize(cost), constraints)

    def solve(self, u_past: Array, y_past: Array, **options: Any) -> LiteralPlan:
        """Solve for one window. `options` go to cvxpy."""
        self._u_past.value, self._y_past.value = u_past, y_past
        try:
            self._problem.solve(**{"solver": cp.CLARABEL} | options)
        except cp.SolverError as error:
            raise SolverError(str(error)) from None
        if self._problem.status != cp.OPTIMAL:
            raise SolverError(f"cvxpy ended with status {self._problem.status}")
        inputs, outputs = np.array(self._u.value), np.array(self._y.value)
        return LiteralPlan(inputs, outputs, float(self._problem.value))
