"""What a stretch shows of its plant: the true outputs, the stuck sensors, and the events."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ddmpc_bench.incident.events import Explanation
from ddmpc_bench.incident.residuals import Residuals
from ddmpc_bench.incident.stretch import Stretch
from ddmpc_bench.report.sensors import no_reading_values
from ddmpc_link import topics
from ddmpc_link.arrays import Array, Flags
from ddmpc_ros import DataDrivenMPC
from dos_channel.audit import outages

__all__ = ["Disturbances", "delayed"]

_REPEATS = 4
"""A reading that is exactly the same this often in a row may be stuck."""

_FLAT, _LONG = 3.0, 15
"""So may one that stays within this many standard deviations of the noise, for this many steps."""

_DECISIVE = 20.0
"""Twice the logarithm of the odds for preferring a second reading of a stretch: 20,000 to 1."""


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
        self.model, self._channels = mpc.model, run.link.channels
        self._loads = run.link.disturbances
        self._u, self._y = delayed(stretch.inputs, mpc.dead_time)[rows], run.outputs[rows]
        self.first = self.model.lag + max(mpc.dead_time) * bool(stretch.first and not rows.start)
        is_plants = run.has(topics.PLANT_STATUS) or run.has(topics.MEASURED)
        self._link_noise = mpc.predictor.network_noise(mpc.settings.noise_bound) * (not is_plants)

        stuck = self._y == no_reading_values(run)
        residuals, found = self._read(stuck)
        # Where the plant's side has the true outputs, no sensor is behind them.
        is_read = not is_plants or run.scenario.get("plant", {}).get("kind", "rig") == "rig"
        for suspect in self._suspects(residuals.size) if is_read else ():
            if len(found.events) == 1 or not (suspect & ~stuck).any():
                continue
            without, other = self._read(stuck | suspect)
            # A stuck sensor's readings cost what noise about a constant does.
            read, output = np.nonzero(suspect & ~residuals.missing)
            changes, size = np.diff(self._y[read, output]), residuals.size[output]
            own = np.log(size**2).sum() + len(read) * np.median(
                (changes / size[1:]) ** 2 if len(changes) else 0
            )
            # A working sensor may be flat too, so that must make some event needless.
            is_simpler = len(other.events) + bool(changes.any()) <= len(found.events)
            if is_simpler and other.cost + own < found.cost - _DECISIVE:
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

    def _suspects(self, noise: Array) -> Iterator[Flags]:
        """Yield each sensor's readings that repeat exactly, and then those that are flat."""
        for output, column in enumerate(self._y.T):
            rows = np.flatnonzero(~np.isnan(column))
            values = column[rows]
            repeats = [
                (a + 1, b + 1) for a, b in outages(np.diff(values) == 0) if b - a >= _REPEATS
            ]
            flat = _flat_runs(values, _FLAT * noise[output])
            for runs in (repeats, *([run] for run in flat)):
                suspect = np.zeros(self._y.shape, bool)
                for start, stop in runs:
                    suspect[rows[start] : rows[stop - 1] + 1, output] = True
                if runs:
                    yield suspect


def _flat_runs(values: Array, band: float) -> list[tuple[int, int]]:
    """Return the two longest in which all values are this near to the median of the run's start."""
    runs, start = [], 0
    while start < len(values):
        level = np.median(values[start : start + 2 * _REPEATS])
        length = int(np.append(np.abs(values[start:] - level) > band, True).argmax())
        runs.append((start, start + length))
        start += max(length, 1)
    runs = [run for run in runs if run[1] - run[0] >= _LONG]
    return sorted(runs, key=lambda run: run[0] - run[1])[:2]
