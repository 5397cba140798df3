"""The chance that a working sensor gives exactly the same reading several times in a row.

With the resolution q and noise of the size σ, a reading repeats the last with a chance of about
q / σ. A coarse encoder has q > σ, and so may repeat for ever. Both q and σ are taken from the
sensor's own earlier readings, for the records may have been made with another.

A fine encoder also repeats, on a joint that friction has brought to rest. So a repeat is unlikely
only after one of these:

    noise at rest
    noise in motion, of over a hundred times q
    a jump, or a motion that did not slow down, with as fine a q
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.history import Stuck, WindowHistory
from ddmpc_ros.estimation.thresholds import STILL_BAND

__all__ = ["ExactRepeats", "chance_of_repeats", "resolution"]

_IMPOSSIBLE = 1e-9
"""Repeats with less than this chance show a stuck sensor. That is the chance of the gate."""

_FEWEST, _MOST = 6, 32
"""The earlier readings that are needed, and those that are used."""

_ROUNDING = 4e-7, 1e-3
"""A difference is taken for rounding if it is below both these shares: of a reading, as in single
precision, and of the noise."""

_ROUNDS = 4
"""The rounds of the search for q. Each narrows it down some tenfold, and doubles the rounding."""

_FINE, _LEAST = 0.01, 2e-5
"""The q / σ of a sensor that is as good as continuous, and the least chance that is claimed: a slow
topic may deliver one reading twice."""

_RAGGED = 0.3
"""Differences of white noise change sign at least every other time, and those of a motion seldom.
From this share on, the readings are noisy."""

_SLOWING = 0.8
"""A motion slows down if its speed falls to this share in one step."""


def resolution(readings: Array, noise: float) -> float:
    """Return an upper bound on q; infinite if all readings are the same."""
    rounding = min(_ROUNDING[0] * np.abs(readings).max(), _ROUNDING[1] * noise)
    # As in Euclid's algorithm, any difference of multiples of q is a smaller multiple.
    values = np.unique(readings)[:_MOST]
    for _ in range(_ROUNDS):
        apart = np.unique(np.abs(values - values[:, None]))
        values = np.append(0, apart[apart > rounding][:_MOST])
    return float(values[1:].min(initial=np.inf))


def chance_of_repeats(steps: Array, readings: Array, noise: float, repeats: int) -> float:
    """Return the chance of so many repeats of the last of these readings; 1 if they are usual.

    `noise` is the most that σ is taken to be.
    """
    steps, readings = steps[-_MOST:], readings[-_MOST:]
    if len(readings) <= _FEWEST:
        return 1.0
    speeds = np.diff(readings) / np.diff(steps)
    # The highest differences that consecutive steps give, so that a steady motion is taken off.
    choices = (np.diff(readings[:-1], n)[steps[n:-1] - steps[: -n - 1] == n] for n in (2, 1))
    changes = next((found for found in choices if len(found) > 2), speeds[:-1])
    noisy = any(np.mean(d[1:] * d[:-1] < 0) >= _RAGGED for d in (changes, speeds))
    sudden = abs(speeds[-1]) > max(_SLOWING * abs(speeds[-2]), STILL_BAND * noise)
    size = noise if sudden else min(float(np.median(np.abs(changes))), noise)
    chance = max(
        resolution(readings[:-1], noise) / size if size else 1, np.mean(speeds == 0), _LEAST
    )
    at_rest = noisy and np.ptp(readings[:-1]) <= STILL_BAND * noise
    if at_rest or ((noisy or sudden) and chance < _FINE):
        return float(min(chance, 1) ** (repeats + sudden))  # a sudden stop is one more coincidence
    return 1.0


class ExactRepeats:
    """Looks for them in one run. `noise` is (outputs,): the most that each σ is taken to be."""

    def __init__(self, noise: Array) -> None:
        self._noise, self._coarse_until = noise, [0] * len(noise)

    def examine(self, history: WindowHistory, step: int) -> Stuck | None:
        """Return any output whose repeats are no chance."""
        for output, noise in enumerate(self._noise):
            if (
                step < self._coarse_until[output]
                or len(history.readings(output, 3).still(0)[0]) < 2
            ):
                continue
            steps, values = readings = history.readings(output)
            repeats = len(readings.still(0).steps) - 1
            chance = chance_of_repeats(steps[:-repeats], values[:-repeats], noise, repeats)
            if chance < _IMPOSSIBLE:
                return Stuck(output, readings.still(0), int(steps[-repeats - 1]))
            if chance > 0.5**repeats:  # a coarse sensor, which is judged again on new readings
                self._coarse_until[output] = step + _MOST
        return None
