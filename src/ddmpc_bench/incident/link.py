"""Gives a rerun its windows: with the recorded noise, losses and delays, less some causes."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from ddmpc_bench.incident.stand_in import Motion
from ddmpc_bench.incident.stretch import Cause, Stretch, held_on
from ddmpc_link.arrays import Array

__all__ = ["RecordedLink"]


class RecordedLink:
    """Reads a stand-in's `motion` as the recorded sensors and link would have."""

    def __init__(self, stretch: Stretch, motion: Motion, without: Collection[Cause | None]) -> None:
        self._stretch, self._without, self._motion, plant = stretch, without, motion, motion.plant
        self._coming, ages = defaultdict[int, list[int]](list), []
        for step, (news, _) in stretch.decided.items():
            for end in (end for end, _ in news.windows if end in stretch.windows):
                self._coming[end if Cause.LATE in without else step].append(end)
                ages.append(step - end)
        usual = 0 if Cause.LATE in without or not ages else int(np.median(ages))
        for end, why in stretch.withheld.items():
            self._coming[end + usual] += [end] * (why in without)
        # A sensor that no window showed is taken to have stayed as it last was.
        unseen, self._faulty = np.isnan(stretch.readings), stretch.wrong | plant.stuck
        guess = np.where(plant.stuck, held_on(stretch.readings), plant.outputs)
        self._readings = np.where(unseen, guess, stretch.readings)
        self._silent = held_on(np.where(unseen & ~stretch.silent, np.nan, stretch.silent)) > 0

    def windows(self, step: int, lag: int) -> list[tuple[int, Array]]:
        """Return those that reach the controller for a step, each with its own step."""
        return [(end, self._window(end)[-lag:]) for end in sorted(self._coming[step])]

    def _window(self, end: int) -> Array:
        stretch, motion, p = self._stretch, self._motion, self._readings.shape[1]
        rows, recorded = stretch.rows_of(end), stretch.windows.get(end)
        y, missing, why = self._readings[rows], self._silent[rows], Cause.SENSOR
        if recorded is not None:
            y = np.where(np.isnan(recorded[:, :p]), y, recorded[:, :p])
            if not stretch.jammed[end - stretch.first]:
                missing = np.isnan(recorded[:, :p])
            elif Cause.OUTAGE not in self._without:
                missing, why = np.isnan(recorded[:, :p]), Cause.OUTAGE
        if Cause.SENSOR in self._without:
            y = np.where(self._faulty[rows], motion.plant.outputs[rows], y) + motion.moved[rows]
        else:
            y = y + motion.moved[rows] * ~motion.plant.stuck[rows]
        if why not in self._without:
            y[missing] = np.nan
        has_inputs = recorded is None or recorded.shape[1] > p
        return np.hstack([y, motion.inputs[rows]]) if has_inputs else y
