"""Whether a log shows what its inputs do. A good prediction does not prove that.

An output may be smooth enough to predict itself. An input may be a mere function of the outputs,
or so plain that only its rounding varies. So each test here asks what the inputs add to a
regression that has everything else, measured against the noise that is left.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import fdtrc

from ddmpc_link.arrays import Array
from ddmpc_ros.data.lagged import Lagged, unexplained
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.feedback import answers_at_once, feeds_back, room_for_lags

__all__ = ["Influence"]

_MOST_LAGS = 12

_CHANCE = 1e-4
"""The share of unrelated signals that may pass for related ones."""

_SLIGHT, _CLEAR = 0.02, 0.05
"""Inputs explain an output if they cut a held-out error by 2%, or its one-step error by 5%."""

_TIED, _LOOSELY_TIED, _STATIC = 0.1, 0.35, 0.5
"""An input is feedback alone if the outputs leave this share of what its own past leaves. The
second holds where feedback is proven, and the third where one step's values alone do it. A dither
that small is lost in the noise that the controller feeds back."""

_HELD = 0.4
"""An input that stays put at this share of the steps was set by hand or by a generator."""

_TWO_LEVELS = 1.4
"""So was one with a lower kurtosis than this. Two levels have 1, and Gaussian noise has 3."""

_SMOOTH = 0.02
"""Of an input's deviation. If its own past leaves less, what is left is too little to judge by."""

_PLAIN = 0.2
"""Of an input's deviation: what may be left beside a few sines, or beside the other inputs, for
the question to arise whether that rest shows in the outputs."""

_PURE, _FEW = 0.05, 5
"""The same beside three to five sines, which come that near to many a slow signal."""

_ABOVE_NOISE = 0.3
"""It does if it cuts the one-step error by this share, and so is as large as the noise."""

_ROUNDING = 0.5
"""Of the step between an input's levels: a rest with no more deviation is rounding."""


class _Gain(NamedTuple):
    """The share by which further regressors cut an error, and whether that is more than chance."""

    share: float
    significant: bool


def _size(errors: Array) -> float:
    return float(np.linalg.norm(errors))


def _sines(signal: Array, count: int) -> tuple[Array, int]:
    """Return cosine and sine columns that make up a signal, and how many: up to `count`, or 0."""
    steps, columns = np.arange(len(signal)), np.ones((len(signal), 1))

    def with_sine(angle: float) -> Array:
        return np.column_stack([columns, np.cos(angle * steps), np.sin(angle * steps)])

    for found in range(1, count + 1):
        spectrum = np.abs(np.fft.rfft(unexplained(signal, columns), 8 * len(signal)))
        cell = np.pi / (len(spectrum) - 1)
        near = (spectrum.argmax() + np.array([-2, 2])) * cell
        best = minimize_scalar(
            lambda angle: _size(unexplained(signal, with_sine(angle))),
            bounds=near,
            options={"xatol": 1e-6 * cell},
        )
        columns = with_sine(best.x)
        if best.fun < (_PLAIN if found <= 2 else _PURE) * _size(signal - signal.mean()):
            return columns[:, 1:], found
    return columns[:, :0], 0


class Influence:
    """The tests, on records whose inputs have been moved on by their dead time.

    Args:
        commanded: How many of the first inputs are commanded. The rest are disturbances.

    Attributes:
        possible: False if the records are too short for any of them.
    """

    def __init__(self, records: list[Record], commanded: int) -> None:
        self._records, self._commanded = records, range(commanded)
        self._lags = lags = room_for_lags(records, _MOST_LAGS)
        self.possible = lags > 0
        if self.possible:
            self._lagged, self._past = Lagged(records, lags, lags), range(1, lags + 1)
            self._acting = self._past if answers_at_once(records) else range(lags + 1)
            self._inputs, self._outputs = (range(side.shape[1]) for side in records[0])

    def _gain(self, lagged: Lagged, output: int, known: Array, more: Array) -> _Gain:
        """The F-test of nested regressions."""
        y, floor = lagged.y([0], [output]), lagged.output_floor[output] ** 2 * lagged.count
        before, after = (
            _size(unexplained(y, r)) ** 2 + floor for r in (known, np.hstack([known, more]))
        )
        added, spare = more.shape[1], max(lagged.count - known.shape[1] - more.shape[1] - 1, 1)
        chance = fdtrc(added, spare, max(before - after, 0) / added / (after / spare))
        return _Gain(
            1 - np.sqrt(after / spare / (before / (spare + added))), bool(chance < _CHANCE)
        )

    def _gains_of(self, lagged: Lagged, channel: int, *beside: Array) -> list[_Gain]:
        """Return what one input adds to each output, beside all the rest."""
        others = [i for i in self._inputs if i != channel]
        known = np.hstack([lagged.y(self._past), lagged.u(self._acting, others), *beside])
        return [
            self._gain(lagged, k, known, lagged.u(self._acting, [channel])) for k in self._outputs
        ]

    def unexplained_outputs(self, held_out_gains: Array | None) -> Iterator[tuple[int, bool]]:
        """Yield the outputs that the commanded inputs hardly help to predict, and if not at all.

        Other outputs are left out of the regression, for the inputs may act through them.
        """
        lagged, loads = self._lagged, self._inputs[len(self._commanded) :]
        for output in self._outputs:
            known = np.hstack([lagged.y(self._past, [output]), lagged.u(self._acting, loads)])
            gain = self._gain(lagged, output, known, lagged.u(self._acting, self._commanded))
            slight = held_out_gains is not None and held_out_gains[output] < _SLIGHT
            if not gain.significant or (gain.share < _CLEAR and slight):
                yield output, not gain.significant

    def feedback_alone(self) -> Iterator[int]:
        """Yield the inputs that the outputs determine, with no dither to speak of."""
        lagged, past = self._lagged, self._past
        proven = feeds_back(lagged, self._lags)
        for channel in self._commanded:
            u, own = lagged.u([0], [channel]), lagged.u(past)
            steps = np.hstack([np.diff(record.u[:, channel]) for record in self._records])
            alone = _size(unexplained(u, own))
            if alone < _SMOOTH * _size(u):
                continue
            left = _size(unexplained(u, np.hstack([own, lagged.y([0, *past])]))) / alone
            static = _size(unexplained(u, lagged.y([0]))) / alone
            # With feedthrough, the outputs give away any input. But one that is held, or is white
            # noise, has not come from a controller.
            coloured = alone**2 < _size(u) ** 2 * (1 - 4 * (own.shape[1] + 5) / lagged.count)
            levels = np.hstack([record.u[:, channel] for record in self._records])
            kurtosis = np.mean((levels - levels.mean()) ** 4) / levels.var() ** 2
            free = np.mean(steps == 0) < _HELD and kurtosis > _TWO_LEVELS
            tied = _LOOSELY_TIED if proven else _TIED * coloured
            # A static law leaves nothing for the past to explain. Feedthrough with dynamics does.
            is_static = static < _STATIC and (proven or coloured or left > _STATIC * static)
            if free and (is_static or left < tied):
                yield channel

    def few_sines(self) -> Iterator[tuple[int, int]]:
        """Yield each input that is a few sines, and how many."""
        u, y = max(self._records, key=lambda record: len(record.u))
        if room_for_lags([Record(u, y)], self._lags) < self._lags:
            return
        for channel in self._commanded:
            columns, count = _sines(u[:, channel], _FEW)
            if count:
                lagged = Lagged([Record(np.hstack([u, columns]), y)], self._lags, self._lags)
                sines = lagged.u([0], range(u.shape[1], u.shape[1] + 2 * count))
                shown = max(gain.share for gain in self._gains_of(lagged, channel, sines))
                rest = unexplained(u[:, channel] - u[:, channel].mean(), columns).std()
                if (
                    shown < _ABOVE_NOISE
                    or rest < _ROUNDING * np.diff(np.unique(u[:, channel])).min()
                ):
                    yield channel, count

    def idle_inputs(self) -> Iterator[tuple[int, bool]]:
        """Yield each input that adds nothing to the others, and whether it moves with them."""
        for channel in self._commanded if len(self._inputs) > 1 else ():
            if not any(gain.significant for gain in self._gains_of(self._lagged, channel)):
                u = self._lagged.u([0], [channel])
                others = self._lagged.u([0], [i for i in self._inputs if i != channel])
                yield channel, _size(unexplained(u, others)) < _PLAIN * _size(u)
