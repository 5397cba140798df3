"""What a stretch shows of its plant: the true outputs, the stuck sensors, and the events."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ddmpc_bench.incident.events import Explanation
from ddmpc_bench.incident.residuals import Residuals
from ddmpc_bench.incident.stretch import Stretch
from ddmpc_bench.report.sensors import no_reading_values, sensor_use
from ddmpc_link import topics
from ddmpc_link.arrays import Array, Flags
from ddmpc_ros import DataDrivenMPC
from ddmpc_ros.identification.model import Model
from dos_channel.audit import outages

__all__ = ["Disturbances", "delayed", "model_of"]

_REPEATS = 4
"""A reading that is exactly the same this often in a row may be stuck."""

_FLAT = 4.0
"""Standard deviations of the noise, within which a stuck sensor's readings stay."""

_DECISIVE = 20.0
"""Twice the logarithm of the odds for preferring a second reading of a stretch: 20,000 to 1."""


def model_of(mpc: DataDrivenMPC) -> Model:
    """Return the model that was fitted to a controller's records."""
    return mpc.nonlinear.model if mpc.nonlinear else mpc.predictor


def delayed(inputs: Array, dead_time: Array) -> Array:
    """Return (steps, inputs) as they act. The first stands for those before it."""
    rows = np.maximum(np.arange(len(inputs))[:, None] - dead_time, 0)
    return np.take_along_axis(inputs, rows, axis=0)


class Disturbances:
    """Reads a stretch, or these `rows` of it, with the model of the controller that was recorded.

    Attributes:
        outputs: As recorded, with the likeliest values where a sensor gave none, or was stuck.
        estimated: Where that is so.
        stuck: Where the controller's readings did not follow the plant.
        first: The first row that has an equation.
        noise: The standard deviation of each output's equation.
        events, doubt: As in `Explanation`.
    """

    def __init__(self, stretch: Stretch, mpc: DataDrivenMPC, rows: slice = slice(0, None)) -> None:
        self._mpc, run = mpc, stretch.run
        self.model, self._channels = model_of(mpc), run.link.channels
        self._loads = run.link.disturbances
        self._u, self._y = delayed(stretch.inputs, mpc.dead_time)[rows], run.outputs[rows]
        self.first = self.model.lag + max(mpc.dead_time) * bool(stretch.first and not rows.start)
        is_plants = run.has(topics.PLANT_STATUS) or run.has(topics.MEASURED)
        self._link_noise = mpc.predictor.network_noise(mpc.settings.noise_bound) * (not is_plants)

        stuck = self._y == no_reading_values(run)
        residuals, found = self._read(stuck)
        suspects = self._suspects(sensor_use(run).stuck[rows], residuals.size)
        for suspect in suspects if len(found.events) > 1 else ():
            without, other = self._read(stuck | suspect)
            # A stuck sensor's readings cost what noise about a constant does.
            own = (np.log(residuals.size**2) * (suspect & ~residuals.missing)).sum()
            if len(other.events) <= len(found.events) and other.cost + own < found.cost - _DECISIVE:
                stuck, residuals, found = stuck | suspect, without, other
        residuals.improve(found.effect)
        self.events, self.doubt, self.stuck = found.events, found.doubt, stuck | stretch.stuck[rows]
        self.outputs, self.estimated = residuals.outputs, residuals.missing
        self.noise = residuals.size

    def weight_of(self, load: str) -> float:
        """Return by how many times the noise a unit of a measured disturbance moves an output."""
        lag, column = self.model.lag, len(self._channels.inputs) + self._loads.index(load)
        by_inputs = self.model.jacobians(self._u[: lag + 1], self.outputs[:lag])[0]
        return float(np.abs(by_inputs[:, :, column] / self.noise[:, None]).max())

    def _read(self, stuck: Flags) -> tuple[Residuals, Explanation]:
        y, scale = np.where(stuck, np.nan, self._y), self._mpc.predictor.output_scale
        residuals = Residuals(self.model, self._u, y, self.first, self._link_noise, scale)
        explain = partial(Explanation, residuals, self._mpc, self._channels)
        if not residuals.missing.any():
            return residuals, explain(by_outputs=True)
        found = explain(by_outputs=False)
        if len(found.events) > 1:
            residuals.improve(found.effect)
            other = explain(by_outputs=True)
            found = other if other.cost < found.cost - _DECISIVE else found
        return residuals, found

    def _suspects(self, left_out: Flags, noise: Array) -> Iterator[Flags]:
        """Yield each sensor's readings that repeat, or that were flat when it was `left_out`."""
        for output, column in enumerate(self._y.T):
            rows, suspect = np.flatnonzero(~np.isnan(column)), np.zeros_like(left_out)
            values = column[rows]
            runs = [(start + 1, stop + 1) for start, stop in outages(np.diff(values) == 0)]
            for start, stop in outages(left_out[rows, output]):
                level = np.median(values[start:stop][:_REPEATS])
                off = np.abs(values - level) > _FLAT * noise[output]
                begin = np.flatnonzero(off[:start]).max(initial=-1) + 1
                runs.append((begin, start + np.append(off[start:stop], True).argmax()))
            for start, stop in runs:
                if stop - start >= _REPEATS:
                    suspect[rows[start] : rows[stop - 1] + 1, output] = True
            if suspect.any():
                yield suspect
