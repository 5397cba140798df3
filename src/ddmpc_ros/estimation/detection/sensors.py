"""Finds the sensors that are stuck, leaves them out, and takes them back.

seen                                              concluded        see
exact repeats from a sensor that has been noisy   it is stuck      `repeats.py`
a sensor that stands still, in conflict with      it is stuck      `conflict.py`
    the inputs or the other sensors
a sensor that was moving, and has stopped dead    it is stuck      `conflict.py`
two readings in a row away from the stuck value   it works again
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.detection.conflict import ConflictTest, Witness
from ddmpc_ros.estimation.detection.repeats import chance_of_repeats, resolution
from ddmpc_ros.estimation.detection.thresholds import GATE, MOVED, STILL_BAND
from ddmpc_ros.estimation.estimate import StateEstimate
from ddmpc_ros.estimation.fast_path import FastFilter
from ddmpc_ros.estimation.history import Entry, WindowHistory
from ddmpc_ros.estimation.inputs import KnownInputs
from ddmpc_ros.estimation.kalman import Measurement

__all__ = ["SensorMonitor"]

_IMPOSSIBLE = 1e-9
"""Repeats with less than this chance show a stuck sensor. That is the chance of the gate."""

_COARSE, _COARSE_WAIT = 0.5, 32
"""A sensor whose readings repeat with this chance is next looked at after this many steps."""

_FEWEST, _MOST = 4, 12
"""The readings that make a standstill, and the windows that the test for a conflict gets."""

_LONGEST_WAIT = 16
"""The most packets between two tests that find nothing. Each test takes milliseconds."""

_COARSEST = 30.0
"""The largest count, in units of the noise, that is allowed for. A larger step may be a fault's."""

_DOUBT = 10.0
"""A sensor that comes back soon was probably never stuck. It then takes this much more conflict."""

_AWAY = 5.0
"""A reading is away from the stuck value by this many standard deviations of the stuck readings."""

_FIRST_TRIAL = 50
"""The steps after which a loop that has stopped on the inputs' word alone tries again. It doubles.
An integrator whose actuator was dead would otherwise never move, and so never show its sensor."""


@dataclass
class _Stuck:
    """The mean and the standard deviation of the stuck readings, and what has come since."""

    value: float
    noise: float
    witness: Witness
    found: int
    newest: int
    until: float = math.inf
    away: int = 0


class _Readings(NamedTuple):
    """One sensor's recent readings, oldest first. The last `still` of them stand still."""

    steps: Array
    values: Array
    still: int


class SensorMonitor:
    """Watches the sensors through one run.

    Args:
        gains: The filter's.
        suffice: Says whether the sensors other than the given ones show every unstable mode.

    Attributes:
        stuck: The outputs that are left out.
    """

    def __init__(self, gains: FastFilter, suffice: Callable[[tuple[int, ...]], bool]) -> None:
        self.stuck: dict[int, _Stuck] = {}
        self._suffice, self._trial = suffice, _FIRST_TRIAL
        self._coarse_until = [0] * gains.outputs
        self._resolution, self._doubt = np.full(gains.outputs, np.inf), np.ones(gains.outputs)
        self._fruitless, self._waited, self._worst = 0, 0, 0.0
        self.use(gains)

    def use(self, gains: FastFilter) -> None:
        """Go on with another model."""
        self._gains, self._band = gains, (STILL_BAND * gains.noise_size).tolist()
        self._test: ConflictTest | None = None

    def leave_out(self, step: int, outputs: Array) -> None:
        """Take back any sensor that has moved. Then put NaN for the readings of the stuck ones."""
        for output, stuck in list(self.stuck.items()):
            for sample, value in enumerate(outputs[:, output].tolist(), step - len(outputs)):
                if sample > stuck.newest and not math.isnan(value):
                    away = abs(value - stuck.value) > _AWAY * stuck.noise
                    stuck.newest, stuck.away = sample, (stuck.away + 1) * away
            if stuck.away > 1 or step >= stuck.until:
                del self.stuck[output]
                if stuck.witness is not Witness.ITS_NOISE and step < stuck.found + _FIRST_TRIAL:
                    self._doubt[output] *= _DOUBT
                outputs[: -stuck.away or len(outputs) - 1, output] = np.nan
            else:
                outputs[:, output] = np.nan

    def examine(
        self, windows: WindowHistory, rms: float, inputs: KnownInputs
    ) -> tuple[int, int] | None:
        """Return an output that now proves stuck, and the step of its first wrong reading.

        `rms` is that of the normalised innovations of the newest window.
        """
        step, gains = windows.entries[-1][0], self._gains
        fine = [i for i, until in enumerate(self._coarse_until) if step >= until]
        if not (wanted := range(gains.outputs) if rms > MOVED else fine):
            return None
        history = windows.all()
        recent = {i: self._series(history[-_FEWEST:], i)[1:] for i in wanted}
        standing = {i: values for i, (values, still) in recent.items() if still > 2}
        if not standing:
            self._fruitless = 0
            return None
        for output, values in standing.items():
            if output in fine and values[-1] == values[-2]:
                readings = self._readings(history, output)
                if count := self._repeats(output, readings):
                    return self._found(output, readings, count, Witness.ITS_NOISE)
        if not rms > MOVED or not self._is_due(rms):
            return None
        sensors = [self._readings(history, i) for i in range(gains.outputs)]
        coarseness = self._coarseness(sensors)
        self._test = test = self._test or ConflictTest(gains)
        for output in standing:
            steps, _, still = readings = sensors[output]
            if still >= _FEWEST and (packets := self._packets(history, steps[-still], inputs))[1:]:
                witness = test.witness(packets, output, self._doubt[output] * coarseness)
                before = self._in_motion_until(history, readings, output)
                if (
                    not witness
                    and before
                    and test.has_stopped_dead(packets, before.state[gains.order : -1])
                ):
                    witness = Witness.INPUTS
                if witness:
                    return self._found(output, readings, still, witness)
        return None

    def _series(self, history: Sequence[Entry], output: int) -> tuple[list[int], list[float], int]:
        """Return the fields of `_Readings` as lists, which for a few windows is far quicker."""
        (lag, width), first = self._gains.layout.shape, dict[int, float]()
        column: Sequence[float] = ()
        for step, flat, _ in history:
            for sample, value in enumerate(column := flat[output::width], step - lag):
                if sample not in first and not math.isnan(value):
                    first[sample] = value
        steps = sorted(first)
        values, still, low, high = [first[step] for step in steps], 0, math.inf, -math.inf
        for value in () if all(map(math.isnan, column)) else reversed(values):
            low, high = min(low, value), max(high, value)
            if high - low > self._band[output]:
                break
            still += 1
        return steps, values, still

    def _readings(self, history: Sequence[Entry], output: int) -> _Readings:
        steps, values, still = self._series(history, output)
        return _Readings(np.array(steps, dtype=int), np.array(values), still)

    def _repeats(self, output: int, readings: _Readings) -> int:
        """Return how many readings are exactly the same, if chance cannot explain them; else 0."""
        steps, values, _ = readings
        count = int(np.append(values[::-1] != values[-1], True).argmax())
        if count == 1:
            return 0
        earlier, noise = slice(1 - count), self._gains.noise_size[output]
        chance = chance_of_repeats(steps[earlier], values[earlier], noise, count - 1)
        if chance > _COARSE ** (count - 1):
            self._coarse_until[output] = int(steps[-1]) + _COARSE_WAIT
        return count * (chance < _IMPOSSIBLE)

    def _coarseness(self, sensors: list[_Readings]) -> float:
        """Return by how much rounding, by up to half a count, may inflate squared innovations."""
        for i, (_, values, _) in enumerate(sensors):
            if len(values):
                found = resolution(values, self._gains.noise_size[i])
                self._resolution[i] = min(self._resolution[i], found)
        counts = np.nan_to_num(self._resolution / self._gains.noise_size, posinf=0)
        return 1 + min(float(counts.max()), _COARSEST) ** 2 / 4

    def _is_due(self, rms: float) -> bool:
        """Return whether to test now. Fruitless tests make it wait, unless things get worse."""
        self._waited += 1
        if self._waited < min(self._fruitless // 2, _LONGEST_WAIT) and rms < 2 * self._worst:
            return False
        self._worst = max(rms, self._worst * bool(self._fruitless))
        self._fruitless, self._waited = self._fruitless + self._waited, 0
        return True

    def _packets(
        self, history: Sequence[Entry], since: int, inputs: KnownInputs
    ) -> list[Measurement]:
        """Return the newest windows that begin at `since` or later. Of many, none that overlap."""
        lag, shape = self._gains.lag, self._gains.layout.shape
        entries = [entry for entry in history if entry[0] - lag >= since][::-1]
        chosen = entries[:1]
        for entry in entries[1:]:
            if len(entries) <= _MOST or entry[0] <= chosen[-1][0] - lag:
                chosen.append(entry)
        return [Measurement(k, np.reshape(flat, shape), inputs) for k, flat, _ in chosen[:_MOST]][
            ::-1
        ]

    def _in_motion_until(
        self, history: Sequence[Entry], readings: _Readings, output: int
    ) -> StateEstimate | None:
        """Return the estimate from before a standstill, if the sensor moved as predicted then."""
        steps, values, still = readings
        earlier = [then for _, _, then in history if then and then.step <= steps[-still]][-3:]
        changes = np.abs(np.diff(values[:-still][-3:]))
        moving = len(changes) == 2 and changes.min() > self._band[output]
        sound = len(earlier) == 3 and all(e.rms < GATE and not e.outliers.runs for e in earlier)
        return earlier[-1] if moving and sound and still >= 3 * _FEWEST else None

    def _found(
        self, output: int, readings: _Readings, count: int, witness: Witness
    ) -> tuple[int, int]:
        values = readings.values[-count:]
        noise = max(values.std(), self._gains.network_noise[output]) if np.ptp(values) else 0.0
        value, newest = values.mean() if noise else values[-1], int(readings.steps[-1])
        self.stuck[output] = stuck = _Stuck(value, noise, witness, newest, newest)
        if witness is Witness.INPUTS and not self._suffice(tuple(sorted(self.stuck))):
            stuck.until, self._trial = newest + self._trial, 2 * self._trial
        self._fruitless = 0
        return output, int(readings.steps[-count])
