"""Some steps of a recording: the signals, and what became of each window."""

from enum import Enum

import numpy as np

from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.simulation.replay import decisions
from ddmpc_link import topics
from ddmpc_link.arrays import Array, Flags, forward_filled, per_channel
from ddmpc_link.errors import InputError
from dos_channel.audit import outages

__all__ = ["Cause", "Stretch", "held_on", "row_at"]


class Cause(Enum):
    """What an error is split among. Each value is its key in summary.json."""

    OUTAGE = "outage"
    LATE = "late"
    LIMITS = "input_limits"
    LOAD = "load"
    SENSOR = "sensor"
    MODEL = "model"
    OVERRULED = "overruled"


def held_on(values: Array) -> Array:
    """Return (steps, columns) with each NaN replaced by the number before it, or else the first."""
    return forward_filled(forward_filled(values)[::-1])[::-1]


def row_at(recording: Recording, seconds: float, option: str) -> int:
    """Return the row of a time on the report's axis. Raises InputError."""
    (first, last), period = recording.time[[0, -1]], recording.link.period
    if not first - period / 2 <= seconds <= last + period:
        raise InputError(
            f"{option} {seconds:g} is outside the recording, which goes from {first:g} s to "
            f"{last:g} s. Give seconds since the run began, as on the report's time axis."
        )
    return min(round((seconds - first) / period), len(recording.steps) - 1)


class Stretch:
    """The steps `first` to `stop` - 1. Arrays have a row for each, and row 0 is step `first`.

    Attributes:
        run: That part of the recording.
        inputs: As applied, and then any measured disturbances.
        decided: For each step that the controller decided, its news and whether it began afresh.
        windows: Those that reached it, by their step.
        jammed: Where the channel said that it attacked.
        withheld: For each other step that was to have one, why the controller went without.
        readings: What the windows said of each output. NaN where none did.
        silent, wrong: Where a sensor gave no reading; and one that the plant's side did not send.
        stuck: Where the channel made a sensor stick.
    """

    def __init__(self, recording: Recording, first: int, stop: int) -> None:
        self.run = run = recording.between(first, stop)
        self.first, self.lag, p = first, run.link.lag, run.outputs.shape[1]
        self.inputs = held_on(np.hstack([run.inputs, run.disturbances]))
        if np.isnan(self.inputs).any() or np.isnan(run.outputs).all():
            raise InputError(
                f"from {run.time[0]:g} s to {run.time[-1]:g} s, the recording lacks the inputs or "
                f"the outputs. Choose another time, or record {topics.PLANT_STATUS} too."
            )
        self.decided = {step: (news, fresh) for step, news, fresh in decisions(run)}
        taken = {end: w for news, _ in self.decided.values() for end, w in news.windows}
        if not taken:
            raise InputError(
                f"from {run.time[0]:g} s to {run.time[-1]:g} s, the recording holds no window that "
                f"the controller took. Choose another time, or record {topics.RECEIVED} too."
            )
        inside = range(first + self.lag, stop)
        self.windows = {end: w for end, w in (self._arrived() | taken).items() if end in inside}
        self.jammed: Flags = run.column(topics.ATTACK, "attacked") == 1
        self.withheld = {end: self._why_not(end) for end in inside if end not in taken}

        self.readings = np.full(run.outputs.shape, np.nan)
        self.silent = np.zeros(run.outputs.shape, bool)
        for end, window in self.windows.items():
            rows, values = self.rows_of(end), window[:, :p]
            self.readings[rows] = np.where(np.isnan(values), self.readings[rows], values)
            self.silent[rows] |= np.isnan(values) & ~self.jammed[end - first]
        for end, why in self.withheld.items():
            self.silent[self.rows_of(end)] |= why is Cause.SENSOR and end not in self.windows
        self.silent |= np.isnan(run.outputs) & run.has(topics.PLANT_STATUS)
        self.silent &= np.isnan(self.readings)
        self.wrong: Flags = np.abs(self.readings - run.outputs) > self._link_noise()
        self.stuck = self._stuck()

    def rows_of(self, end: int) -> slice:
        """Return those of the window for a step."""
        return slice(end - self.first - self.lag, end - self.first)

    def _arrived(self) -> dict[int, Array]:
        link, found = self.run.link, dict[int, Array]()
        for series in self.run.series.get(topics.RECEIVED, ()):
            names = link.window if len(series.names) == len(link.window) else link.channels.outputs
            if series.rows == link.lag and {*names} == {*series.names}:
                values = series.values()[:, :, [*map(series.names.index, names)]]
                ends = (series.steps(link.period) + link.lag).tolist()
                found |= dict(zip(ends, np.where(np.isinf(values), np.nan, values), strict=True))
        return found

    def _why_not(self, end: int) -> Cause:
        run, row = self.run, end - self.first
        if (window := self.windows.get(end)) is not None and not np.isnan(window).any():
            return Cause.LATE
        if self.jammed[row]:
            return Cause.OUTAGE
        unread = run.has(topics.PLANT_STATUS) and np.isnan(run.outputs[row - 1]).all()
        faults = run.scenario.get("attack", {}).get("faults") and run.has(topics.ATTACK)
        return Cause.SENSOR if window is not None or unread or faults else Cause.OUTAGE

    def _link_noise(self) -> Array:
        """Return the most by which the channel changes a working sensor's reading."""
        attack, y = self.run.scenario.get("attack", {}), self.run.outputs
        noise, step = (
            per_channel(attack.get(key), y.shape[1], key) for key in ("network_noise", "resolution")
        )
        return np.asarray(noise + step / 2 + 1e-12 * np.abs(y))

    def _stuck(self) -> Flags:
        """Return where three wrong readings follow one another. Fewer are spikes."""
        found = np.full(self.readings.shape, np.nan)
        for output, column in enumerate(self.readings.T):
            rows = np.flatnonzero(~np.isnan(column))
            flags = np.zeros(len(rows), bool)
            for start, stop in outages(self.wrong[rows, output]):
                flags[start:stop] = stop - start > 2
            for start, stop in outages(np.diff(column[rows]) == 0):
                flags[start : stop + 1] = flags[start : stop + 1].any()
            found[rows, output] = flags
        return np.asarray(held_on(found) > 0)
