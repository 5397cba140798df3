"""How well a model predicts records that it was not fitted to, many steps ahead.

A stretch has 2 H samples. Its first half gives the state, and the second is predicted from the
inputs alone, as in an outage.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.records import Record, typical_change
from ddmpc_ros.identification.arx import stacked
from ddmpc_ros.identification.nonlinear.equations import Smoother
from ddmpc_ros.identification.nonlinear.terms import NonlinearModel
from ddmpc_ros.identification.predictor import Predictor, rollout

__all__ = ["HeldOut"]

_MOST = 300
"""The stretches that are predicted. They give an RMS error to about 5%."""

_PASSES = 2
"""Of the smoother: the second linearises at the first one's result."""

_ROUNDING = 1e-3
"""Errors below this share of an output's typical change are alike, as for one that never moves."""


class HeldOut:
    """The stretches of these records, for H = `steps`. Each error is an RMS, (outputs,)."""

    def __init__(self, records: list[Record], steps: int) -> None:
        u, y = stacked(records, 2 * steps)
        every = -(-len(u) // _MOST)
        self._least = _ROUNDING * typical_change([y for _, y in records])
        self._u, self._y, self._steps = u[::every], y[::every], steps

    @property
    def motion(self) -> Array:
        """The error of a prediction that nothing moves."""
        return self._error(self._y[:, self._steps - 1, None])

    def of_model(self, model: NonlinearModel) -> Array:
        """Return the error of a nonlinear model."""
        half, lag, y = self._steps, model.lag, self._y.copy()
        smoother = Smoother([*map(Record, self._u[:, :half], y[:, :half])], lag)
        for _ in range(_PASSES):
            smoother.smooth(model)
        y[:, :half] = smoother.true.reshape(len(y), half, -1)
        for k in range(half, 2 * half):
            y[:, k] = model.step(self._u[:, k - lag : k + 1], y[:, k - lag : k])
        return self._error(y[:, half:])

    def of_predictor(self, fit: Predictor) -> Array:
        """Return the error of a linear one."""
        (a, b, c, d, k), half = fit.realisation(), self._steps
        u = (self._u - fit.input_centre).transpose(1, 2, 0)
        y = (self._y - fit.output_centre).transpose(1, 2, 0)
        constant = np.eye(len(a), fit.outputs) @ fit.coefficients[:, -1:]
        # The innovations are linear in the first state, which is taken to make them least:
        # e = y - C x - D u, and x⁺ = A x + B u + K e + the constant.
        state, by_first, innovations, slopes = (
            np.zeros((len(a), u.shape[2])),
            np.eye(len(a)),
            [],
            [],
        )
        for inputs, outputs in zip(u[:half], y[:half], strict=True):
            innovations.append(e := outputs - c @ state - d @ inputs)
            slopes.append(c @ by_first)
            state, by_first = a @ state + b @ inputs + k @ e + constant, (a - k @ c) @ by_first
        noise, unit = np.tile(fit.noise_size, half)[:, None], np.tile(fit.noise_size, fit.lag)
        first = np.linalg.lstsq(
            np.vstack(slopes) * unit / noise, np.vstack(innovations) / noise, rcond=None
        )[0]
        plant = fit.realisation()._replace(
            b=np.hstack([b, constant]), d=np.pad(d, ((0, 0), (0, 1)))
        )
        inputs = np.pad(u[half:], ((0, 0), (0, 1), (0, 0)), constant_values=1)
        predicted = rollout(plant, state + by_first * unit @ first, inputs)[1]
        return self._error(np.transpose(predicted, (2, 0, 1)) + fit.output_centre)

    def _error(self, predicted: Array) -> Array:
        squares = np.mean((predicted - self._y[:, self._steps :]) ** 2, axis=(0, 1))
        return np.asarray(
            np.sqrt(np.nan_to_num(squares, nan=np.inf, posinf=np.inf) + self._least**2)
        )
