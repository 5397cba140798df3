"""What is wrong with a window that needs no model to be seen, and the account of what was left out.

seen                                       done
an infinite value, or no reading at all    the window is lost
NaN or a wild value for an input           it is taken as commanded
a value for no reading (`no_reading.py`)   the reading is missing
a frozen window (`frozen.py`)              it is lost
a sensor that has been found stuck         its readings are missing, until two in a row have moved
sensors that cannot show an unstable mode  the window is lost (`identification/detectability.py`)
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import eq, gt, lt
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_link.status import Unused
from ddmpc_ros.estimation.frozen import FrozenWindows
from ddmpc_ros.estimation.inputs import InputHistory
from ddmpc_ros.estimation.interface import Gains
from ddmpc_ros.estimation.no_reading import NoReadings
from ddmpc_ros.estimation.thresholds import GATE

__all__ = ["ALL_WELL", "SensorStatus", "Validation"]

_WILD = 100.0
"""No plant has applied an input that misses its command by this many times the largest of: the
records' typical change, and how far that command and the safe input lie from the records."""

_FIRST_TRIAL = 50
"""A dead actuator looks like a stuck sensor, and an integrator would never move again once its loop
had stopped for that. So the sensor is tried again after this many steps, then twice as many."""


class SensorStatus(NamedTuple):
    """What became of the readings of a window. Outputs go by their index from 0.

    Attributes:
        missing: (lag, outputs): the readings that were NaN; None if there were none.
        left_out: Likewise, those that were not believed.
        stuck: The outputs whose sensors are stuck.
        unused: Why the whole window counted as lost, if it did.
    """

    missing: Flags | None = None
    left_out: Flags | None = None
    stuck: tuple[int, ...] = ()
    unused: Unused = Unused.NO

    @property
    def silent(self) -> tuple[int, ...]:
        """The outputs that had no reading in the whole window."""
        return () if self.missing is None else tuple(np.flatnonzero(self.missing.all(0)).tolist())


ALL_WELL = SensorStatus()


@dataclass
class _Stuck:
    """The range of the stuck readings, the newest that was seen, and those in a row beyond it."""

    value: float
    band: float
    newest: int
    until: float
    away: int = 0


class Validation:
    """Validates the windows of one run.

    Args:
        gains, inputs: The estimator's.
        suffice: Says whether the sensors other than the given ones show every unstable mode.
        partial: If not, a window with a NaN is lost.
        watch: If not, stuck sensors and frozen windows are believed.
        no_reading: As in the settings.

    Attributes:
        status: That of the newest window.
        repeats: Whether a value of its last sample is exactly that of the window before.
    """

    def __init__(
        self,
        gains: Gains,
        inputs: InputHistory,
        suffice: Callable[[tuple[int, ...]], bool] = lambda _: True,
        *,
        partial: bool = False,
        watch: bool = False,
        no_reading: Array | None = None,
    ) -> None:
        given = np.full(gains.outputs, np.inf) if no_reading is None else no_reading
        self.no_readings = NoReadings(given, gains.noise_size)
        self._inputs, self._suffice, self._partial, self.watch = inputs, suffice, partial, watch
        self._outputs, self._link_noise = gains.outputs, gains.network_noise
        self._frozen = FrozenWindows(gains.noise_size, inputs)
        self._centre, self._scale = gains.predictor.input_centre, gains.predictor.input_scale
        self._usual: dict[int, tuple[list[float], list[float]]] = {}  # by a window's width
        self._stuck: dict[int, _Stuck] = {}
        self._before: list[float] = []
        self.status, self.repeats, self._trial = ALL_WELL, False, _FIRST_TRIAL

    def take(self, step: int, window: Array, newest: float, rest: Array) -> Array | None:
        """Return a copy of a window with NaN for each reading to go without; None if it is lost.

        `newest` is the step of the newest window that was taken.
        """
        if self.no_readings.is_active:
            self.no_readings.leave_out(step, (window := window.copy())[:, : self._outputs])
        # On a few dozen numbers, Python's floats are quicker than NumPy, and warn of no overflow.
        values, before, width = window.ravel().tolist(), self._before, window.shape[1]
        low, high = self._usual.get(width) or self._usual_range(window)
        if any(map(lt, values, low)) or any(map(gt, values, high)):
            values = (window := self._without_wild_inputs(step, window)).ravel().tolist()
        self._before = values
        self.repeats = self.watch and any(map(eq, values[-width:], before[-width:]))
        if math.hypot(*values) < LARGEST_VALUE and not self.repeats and self.status is ALL_WELL:
            return window.copy()
        p, unknown, window = self._outputs, np.isnan(window), window.copy()
        missing, given = unknown[:, :p], window[~unknown] if self._partial else window
        if missing.all() or not (np.abs(given) < LARGEST_VALUE).all():
            return None
        frozen = self.watch and len(before) == window.size
        frozen = frozen and self._frozen.take(step, window, step - newest, before)
        if unknown[:, p:].any():
            window[:, p:] = self._inputs.completed(step, window[:, p:], rest)
        if frozen:
            window[:, :p] = np.nan
        else:
            self._leave_out_stuck(step, window[:, :p])
        unused = Unused.FROZEN if frozen else self.lack(window)
        if step > newest:
            self.status = ALL_WELL._replace(missing=missing if missing.any() else None)
            self.note(np.isnan(window[:, :p]), unused)
        return None if unused else window

    def _usual_range(self, window: Array) -> tuple[list[float], list[float]]:
        """Return the bounds, for each value of such a window, beyond which it may be wild."""
        spread, centre = np.full(window.shape, np.inf), np.zeros(window.shape)
        if window.shape[1] > (p := self._outputs):
            m = self._inputs.width
            spread[:, p : p + m], centre[:, p : p + m] = _WILD * self._scale[:m], self._centre[:m]
        found = (centre - spread).ravel().tolist(), (centre + spread).ravel().tolist()
        return self._usual.setdefault(window.shape[1], found)

    def _without_wild_inputs(self, step: int, window: Array) -> Array:
        """Return a copy with NaN for them. A value that counts as infinite is left as it is."""
        inputs, window = self._inputs, window.copy()
        centre, scale = self._centre[: inputs.width], self._scale[: inputs.width]
        for k, shown in enumerate(
            window[:, self._outputs :][:, : inputs.width], step - len(window)
        ):
            if (sent := inputs.applied.get(k)) is not None:
                usual = np.abs([scale, sent - centre, inputs.idle - centre]).max(axis=0)
                wild = np.minimum(np.abs(shown - sent), np.abs(shown - centre)) > _WILD * usual
                shown[wild & (np.abs(shown) < LARGEST_VALUE)] = np.nan
        return window

    def lack(self, window: Array) -> Unused:
        """Return why a window's readings are too few to go by, if they are."""
        without = tuple(np.flatnonzero(np.isnan(window[:, : self._outputs]).all(axis=0)).tolist())
        if without and not self._suffice(without):
            return Unused.BLIND
        return Unused.NO_READING if len(without) == self._outputs else Unused.NO

    def note(self, unbelieved: Flags, unused: Unused = Unused.NO) -> None:
        """Add to the status of the newest window the readings that the filter went without."""
        missing, earlier = self.status.missing, self.status.left_out
        left_out = unbelieved if missing is None else unbelieved & ~missing
        left_out = left_out if earlier is None else left_out | earlier
        stuck, self.status = tuple(sorted(self._stuck)), ALL_WELL
        if stuck or missing is not None or left_out.any():
            self.status = SensorStatus(missing, left_out if left_out.any() else None, stuck, unused)

    def mark_stuck(self, output: int, step: int, values: Array, *, certain: bool) -> None:
        """Leave out a sensor whose readings up to a step have been these, until it moves.

        It is `certain` if the readings alone show it, with no model.
        """
        band, until = 0.0, math.inf
        if not certain:
            # Two readings in a row beyond this band are as rare as one beyond the gate.
            band = GATE / math.sqrt(2) * max(values.std(), self._link_noise[output])
            if not self._suffice(tuple(sorted({*self._stuck, output}))):
                until, self._trial = step + self._trial, 2 * self._trial
        self._stuck[output] = _Stuck(float(np.median(values)), band, step, until)

    def _leave_out_stuck(self, step: int, outputs: Array) -> None:
        for output, stuck in list(self._stuck.items()):
            for sample, value in enumerate(outputs[:, output].tolist(), step - len(outputs)):
                if sample > stuck.newest and not math.isnan(value):
                    away = abs(value - stuck.value) > stuck.band
                    stuck.newest, stuck.away = sample, (stuck.away + 1) * away
            if stuck.away > 1 or step >= stuck.until:
                del self._stuck[output]
                # Only the readings that have moved count, or on a trial the newest.
                outputs[: -stuck.away or len(outputs) - 1, output] = np.nan
            else:
                outputs[:, output] = np.nan
