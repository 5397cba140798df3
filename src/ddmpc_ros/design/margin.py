"""The margin by which the nominal path keeps clear of the output limits, from a run's own readings.

The true output is the path's plus an error e. If that is normal, with the offset b and the
variance σ², an upper limit is passed at the share `risk` of steps by

    margin = b + z σ,

where z is the normal quantile. A lower limit has -b. A reading is the path's plus r = e + v, with
the sensor's noise v. So b is the mean of r, and σ² lies between the variance of r and what v leaves
of it. Within that range, which a short record widens, σ² is what the model expects (`backoff.py`).

No reading shows an outage that is longer than usual, or a sensor that is silent. For those the
model's variance is added. Nor does one show a motion within a sensor's resolution q, which adds
q² / 12.
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.design.backoff import BackOff

__all__ = ["Margin"]

_MEMORY = 1000
"""The readings that are remembered: ten for each that a risk of 1% allows beyond the limit."""

_FEWEST = 24
"""The readings that give a variance to 30%. So many on one side of the offset show a new one."""

_SHORT = 100
"""Errors come in runs, so this many readings may show only half the variance."""

_OUTLYING = 3.5
"""Errors beyond this many standard deviations belong to a move or a knock, and do not count."""

_CHANCE = 2.0
"""Two estimates of one variance may differ by this factor, by chance. If the newest third of the
readings have less still, the older ones hold what a move or a knock has left."""

_MISTAKEN = 0.2
"""The share of the one-step error's variance that a fit may take for the sensor's noise, though the
plant really moves by it. A few hundred samples give a variance to 10%, and this is twice that."""

_MOST = 1.5
"""The margin is at most this many times what the model expects, plus as many times the most by
which the newest readings have passed the drawn-in limit. A short record may hold nothing but a
move, whose errors would otherwise fling the plant back."""

_SAFETY = 1.1
"""Even a long record gives σ only to about 10%. Too small is the worse mistake."""


class _Reading(NamedTuple):
    """What is kept of one; or of many, as arrays."""

    error: Array  # r
    stray: Array  # r, less the offset at the time
    age: Array  # the steps for which nothing had answered the error
    under: Array  # how far it was beyond the drawn-in lower limit
    over: Array  # and the upper one


class Margin:
    """Keeps the readings of one output, in one run.

    Attributes:
        read_at: The step of the newest.
    """

    def __init__(self, output: int) -> None:
        self._output, self._record = output, np.zeros((_MEMORY, len(_Reading._fields)))
        self._count, self._offset, self.read_at = 0, 0.0, 0
        self._reading, self._resolution = np.nan, np.inf  # the last, and the least change so far
        self._when_read = np.zeros(2)  # the margin while readings came

    def take(self, step: int, age: int, reading: float, path: tuple[float, float, float]) -> None:
        """Take a step's reading, `age` steps after the window before.

        `path` is the nominal output, and the two drawn-in limits that it kept.
        """
        nominal, low, high = path
        error, under, over = reading - nominal, min(low, nominal), max(high, nominal)
        row = error, error - self._offset, age, under - reading, reading - over
        self._record[self._count % _MEMORY] = row
        if 0 < (change := abs(reading - self._reading)) < self._resolution:
            self._resolution = change
        self._count, self.read_at, self._reading = self._count + 1, step, reading

    def needed(self, backoff: BackOff, blind: int, silence: float = 0.0) -> Array:
        """Return how far the lower and the upper limit are drawn in.

        Args:
            backoff: That of the model in use.
            blind: The steps since the newest window.
            silence: The variance that comes of it, if that window had no reading of this output.
        """
        i, z, by_age = self._output, backoff.quantile, backoff.variances[:, self._output]
        if self._count < _FEWEST:  # the model must do
            margin = z * np.sqrt(by_age.take(max(blind, 1), mode="clip") + silence)
            return np.asarray(np.minimum(margin, backoff.room[:, i]))
        seen = self._last(self._count)
        lately = self._last(len(seen.error) // 3)
        expected = by_age.take(seen.age.astype(int), mode="clip").mean()
        scatter = min(np.mean(_usual(seen.stray, 0) ** 2), _CHANCE * _usual(lately.error).var())
        most = scatter * (1 + _SHORT / len(seen.error))
        # White noise adds twice its variance to a difference of readings, whatever was stated.
        shown = np.mean(_usual(np.diff(seen.error), 0) ** 2) / 2
        noise = min(backoff.link_noise[i] ** 2, _CHANCE * shown)
        noise *= 1 + _OUTLYING / np.sqrt(len(seen.error))  # as much as n readings may show of it
        mistaken = _MISTAKEN * backoff.step_error[i] ** 2
        variance = np.clip(expected + mistaken, scatter - noise, most)
        variance = _SAFETY**2 * (variance + scatter / len(seen.error))  # with that of b
        unseen = max(by_age.take(blind, mode="clip") - expected, 0) + silence
        unseen += (
            self._resolution**2 / 12 if self._resolution < np.inf else backoff.link_noise[i] ** 2
        )
        margin = self._offsets(seen, lately, integral=backoff.integral)
        margin += z * np.sqrt(variance + unseen)

        passed = np.max([lately.under, lately.over], axis=1, initial=0)
        by_model = z * np.sqrt(expected + backoff.step_error[i] ** 2 + unseen)
        margin = np.minimum(margin, _MOST * (by_model + passed))
        margin = np.clip(margin, self._when_read * (silence > 0), backoff.room[:, i])
        if not (blind or silence):
            self._when_read = margin
        return np.asarray(margin)

    def _last(self, count: int) -> _Reading:
        rows = np.arange(self._count - min(max(count, _FEWEST), _MEMORY), self._count)
        return _Reading(*self._record.take(rows, axis=0, mode="wrap").T)

    def _offsets(self, seen: _Reading, lately: _Reading, *, integral: bool) -> Array:
        """Return -b and b. Each side takes the worst of the lasting offset and the newer ones.

        With `integral` action the loop takes off a new offset by itself. To answer it here too
        would be a second integrator, which sets a plant with a larger gain swinging.
        """
        offsets, recent = [_usual(seen.error).mean()], seen.error[-_FEWEST:]
        if not integral:
            newer = _usual(lately.error)
            if abs(newer.mean() - offsets[0]) > _OUTLYING * newer.std() / np.sqrt(len(newer)):
                offsets.append(newer.mean())
            if not recent.min() <= offsets[-1] <= recent.max():
                offsets.append(np.median(recent))
        self._offset = float(offsets[-1])
        return np.array([-min(offsets), max(offsets)])


def _usual(errors: Array, centre: float | None = None) -> Array:
    """Return those that do not lie out. Half of normal errors are within two thirds of their σ."""
    sizes = np.abs(errors - (np.median(errors) if centre is None else centre))
    return np.asarray(errors[sizes <= _OUTLYING * 3 / 2 * np.median(sizes)])
