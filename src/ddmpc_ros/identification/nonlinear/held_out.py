"""How well a model predicts records that it was not fitted to, many steps ahead.

A stretch has 2 H samples. Its first half gives the state, and the second is predicted from the
inputs alone, as in an outage.
"""

from itertools import pairwise

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.records import Record, typical_change
from ddmpc_ros.identification.arx import Arx, stacked
from ddmpc_ros.identification.nonlinear.equations import Smoother
from ddmpc_ros.identification.nonlinear.terms import NonlinearModel

__all__ = ["HeldOut", "split"]

_PIECES, _EVERY = 48, 4
"""The records are cut into about so many pieces, and one in so many of those is held out. With
longer pieces, the rest would often lack a part of the range."""

_STEPS = 20
"""H, if the records are long enough: about a plan."""

_MOST = 300
"""The stretches that are predicted. They give an RMS error to about 5%."""

_USUAL = 0.85
"""No stretch counts for more than this quantile. The worst hold the extremes of the records, which
the rest cannot show, and which the model is fitted to in the end."""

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
        self._u, self._y, self.steps = u[::every], y[::every], steps

    @property
    def motion(self) -> Array:
        """The error of a prediction that nothing moves."""
        return self._error(self._y[:, self.steps - 1, None])

    def of_model(self, model: NonlinearModel) -> Array:
        """Return the error of a nonlinear model."""
        return self._error(self.predicted(model))

    @property
    def measured(self) -> Array:
        """The second halves, (stretches, H, outputs)."""
        return self._y[:, self.steps :]

    def predicted(self, model: NonlinearModel) -> Array:
        """Return a model's prediction of those."""
        half, lag, y = self.steps, model.lag, self._y.copy()
        smoother = Smoother([*map(Record, self._u[:, :half], y[:, :half])], lag)
        for _ in range(_PASSES):
            smoother.smooth(model)
        y[:, :half] = smoother.true.reshape(len(y), half, -1)
        for k in range(half, 2 * half):
            y[:, k] = model.step(self._u[:, k - lag : k + 1], y[:, k - lag : k])
        return y[:, half:]

    def of_arx(self, fit: Arx) -> Array:
        """Return the error of a linear one, whose lag is at most H."""
        first = self.steps - fit.lag
        return self._error(fit.predict(self._u[:, first:], self._y[:, first:]))

    def _error(self, predicted: Array) -> Array:
        errors = np.sqrt(np.mean((predicted - self.measured) ** 2, axis=1))
        errors = np.sort(np.nan_to_num(errors, nan=np.inf, posinf=np.inf), axis=0)
        errors = np.minimum(errors, errors[int(_USUAL * (len(errors) - 1))])
        return np.asarray(np.sqrt(np.mean(errors**2, axis=0) + self._least**2))


def split(records: list[Record]) -> tuple[list[Record], HeldOut]:
    """Return the pieces to fit, and those that are held out."""
    size = max(sum(len(u) for u, _ in records) // _PIECES, 2 * _STEPS)
    kept, held, count = [], [], 0
    for u, y in records:
        edges, start = np.linspace(0, len(u), max(len(u) // size, 1) + 1, dtype=int), 0
        for first, end in pairwise(edges):
            if (count := count + 1) % _EVERY == 2:
                kept.append(Record(u[start:first], y[start:first]))
                held.append(Record(u[first:end], y[first:end]))
                start = end
        kept.append(Record(u[start:], y[start:]))
    steps = min(_STEPS, int(np.median([len(u) for u, _ in held])) // 2)
    return [piece for piece in kept if len(piece.u)], HeldOut(held, steps)
