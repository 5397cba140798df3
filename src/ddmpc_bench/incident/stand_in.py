"""A stand-in for a recorded plant. It gets all that the model f leaves unexplained, noise too.

    x'[t] = x[t] + f(u', x') - f(u, x) + S[t] (u' - u, x' - x) - (the events that are left out).

S are the slopes of the events that stay, such as a changed gain. So with the recorded inputs u and
nothing left out, x' is the recorded x.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ddmpc_bench.incident.disturbances import Disturbances, delayed
from ddmpc_bench.incident.residuals import arguments, slopes_of
from ddmpc_bench.incident.stretch import Cause
from ddmpc_link.arrays import Array, Flags
from ddmpc_ros import DataDrivenMPC

__all__ = ["Motion", "StandIn"]

_LOST = 1e3
"""Times an output's recorded range, or its typical change: a stand-in beyond that has diverged."""


class StandIn(NamedTuple):
    """Arrays have a row for each step of a stretch.

    Attributes:
        mpc: The recorded controller, whose model is f.
        outputs, stuck: As in `Disturbances`.
        slopes, taken_away: S, and the sum of the events that are left out.
    """

    mpc: DataDrivenMPC
    outputs: Array
    stuck: Flags
    slopes: Array
    taken_away: Array

    @classmethod
    def of(
        cls, mpc: DataDrivenMPC, found: Disturbances, without: Collection[Cause | None] = ()
    ) -> "StandIn":
        """Return it without the events of these causes."""
        slopes = sum((e.slopes for e in found.events if e.cause not in without), 0 * found.doubt)
        gone = sum((e.effect for e in found.events if e.cause in without), 0 * found.outputs)
        return cls(mpc, found.outputs, found.stuck, np.asarray(slopes), gone)


class Motion:
    """One run of a stand-in, whose recorded inputs were these.

    Attributes:
        inputs: u', which is to be set before each `advance`. At first it is u.
        moved: x' - x.
    """

    def __init__(self, plant: StandIn, inputs: Array) -> None:
        mpc, self.plant = plant.mpc, plant
        self._model, self._dead_time = mpc.model, np.array(mpc.dead_time)
        self._recorded = arguments(delayed(inputs, mpc.dead_time), plant.outputs, self._model.lag)
        self._slopes = plant.slopes + (
            0 if mpc.nonlinear else slopes_of(self._model, *self._recorded)
        )
        self._bound = _LOST * np.maximum(np.ptp(plant.outputs, axis=0), mpc.predictor.output_scale)
        self._as_recorded, self.inputs = inputs, inputs.copy()
        self._du, self._dx = (
            np.zeros((self._model.lag + len(x), x.shape[1])) for x in (inputs, plant.outputs)
        )
        self.moved = self._dx[self._model.lag :]

    def advance(self, row: int) -> bool:
        """Work out a row's outputs. Returns whether they are still within reason."""
        lag, columns = self._model.lag, np.arange(len(self._dead_time))
        acting = np.maximum(row - self._dead_time, 0), columns
        self._du[lag + row] = self.inputs[acting] - self._as_recorded[acting]
        du, dx = self._du[row : row + lag + 1], self._dx[row : row + lag]
        self.moved[row] = self._slopes[row] @ np.append(du, dx) - self.plant.taken_away[row]
        if self.plant.mpc.nonlinear:
            u, x = (np.array(part[row]) for part in self._recorded)
            self.moved[row] += self._model.step(u + du, x + dx) - self._model.step(u, x)
        return bool((np.abs(self.moved[row]) <= self._bound).all())
