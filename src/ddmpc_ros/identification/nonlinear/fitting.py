"""Fits the nonlinear model to records, and judges it on a part of them that was held out.

For each lag, terms are chosen and refined in several rounds. Of all those models, the one that
predicts the held-out part best is kept, and its coefficients are fitted again to everything.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ddmpc_link.angles import nearest_turn
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.errors import InputError
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.fitting import sample_of
from ddmpc_ros.identification.nonlinear.equations import Smoother
from ddmpc_ros.identification.nonlinear.held_out import HeldOut
from ddmpc_ros.identification.nonlinear.library import Library
from ddmpc_ros.identification.nonlinear.refinement import Refinement
from ddmpc_ros.identification.nonlinear.terms import NonlinearModel
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["MOST_LAG", "NonlinearFit", "fit_nonlinear"]

MOST_LAG = 3
"""Enough for a position, its speed, and a drive that lags."""

_FEWEST_SAMPLES, _TO_COMPARE, _MOST_SAMPLES = 400, 4000, 10_000
"""The samples that are needed; those on which terms are chosen; and those that are fitted."""

_MOST_CHANNELS = 12
"""Of inputs and outputs together. The candidates grow with the fourth power of that."""

_PIECES, _EVERY = 16, 4
"""The records are cut into at least so many pieces, and one in so many of those is held out."""

_STEPS = 20
"""The steps that are predicted: about a plan."""

_ROUNDS, _MOST_ROUNDS = 5, 8
"""Of choosing terms, for each lag: the first have a poor guess of the outputs to go by. More follow
for as long as each is better than all before."""

_BETTER, _CLEARLY = 0.9, 0.5
"""The share of the error that a longer lag must be under; and that of the linear fit's, for a
nonlinear model to be clearly better."""

_FITS = 0.2
"""A model fits if its error is under this share of each output's motion over those steps."""

_EDGE = 0.05
"""A value is beyond the records from this share of their range outside it."""

_LAST_FIT: dict[tuple[object, ...], "NonlinearFit"] = {}


class NonlinearFit(NamedTuple):
    """A model, and what is known of it. An array has an entry for each output.

    Attributes:
        error: Its RMS error on the `held_out` records.
        of_linear_terms: That of the best model with the linear terms alone.
        inputs: (2, inputs): the range within which its inputs are known.
        low, high: The range of each output in the records.
        angles: The indices of the outputs that are angles.
    """

    model: NonlinearModel
    held_out: HeldOut
    error: Array
    of_linear_terms: Array
    inputs: Array
    low: Array
    high: Array
    angles: list[int]

    @property
    def misfits(self) -> Flags:
        """The outputs that it does not predict, but for what their sensors' noise explains."""
        return np.asarray(self.error > _FITS * self.held_out.motion + 2 * self.model.noise.sensor)

    def beats(self, linear: Predictor) -> bool:
        """Return whether it predicts some output clearly better and none worse.

        It must owe that to its nonlinear terms, not to another way of fitting a linear plant.
        """
        with np.errstate(all="ignore"):
            theirs = self.held_out.of_predictor(linear)
        better = (self.error < _CLEARLY * np.minimum(theirs, self.of_linear_terms)).any()
        return bool(better and (self.error * _BETTER < theirs).all())

    def beyond(self, outputs: Array) -> Flags:
        """Return which of these outputs, (..., outputs), lie where the records say nothing.

        That is outside their range, if the model depends on where the output is.
        """
        middle, reach = (self.low + self.high) / 2, (self.high - self.low) * (1 / 2 + _EDGE)
        turned = np.where(
            np.isin(np.arange(len(middle)), self.angles), nearest_turn(outputs, middle), outputs
        )
        return np.asarray((np.abs(turned - middle) > reach) & self.model.places)


def fit_nonlinear(
    records: list[Record], lag: int, angles: list[int], *, feedthrough: bool
) -> NonlinearFit:
    """Return the fit, with a lag of at most `lag`. Raises InputError.

    Args:
        records: With any dead time taken out.
        lag: That of a window.
        angles: The indices of the outputs that are angles.
        feedthrough: Whether an input may act on the output of its own step.
    """
    lag = min(lag, MOST_LAG)
    records = sample_of([each for each in records if len(each.u) > 4 * (lag + 1)], _MOST_SAMPLES)
    if (samples := sum(len(u) for u, _ in records)) < _FEWEST_SAMPLES:
        raise InputError(
            f"a nonlinear model needs {_FEWEST_SAMPLES} samples, in records of over "
            f"{4 * (lag + 1)}, and there are {samples}. Record more, or set model: linear."
        )
    if (channels := records[0].u.shape[1] + records[0].y.shape[1]) > _MOST_CHANNELS:
        raise InputError(
            f"a nonlinear model takes {_MOST_CHANNELS} inputs and outputs in all, and there are "
            f"{channels}. Choose fewer, or set model: linear."
        )
    # The settings are chosen on the same fit that the controller is then built on.
    key = (lag, *angles, feedthrough, *(signal.tobytes() for each in records for signal in each))
    if key not in _LAST_FIT:
        _LAST_FIT.clear()
        with np.errstate(all="ignore"):
            fit = _fit(records, lag, angles, feedthrough=False)
            # Under feedback an input tells of its own step's reading, and so helps a little anyway.
            other = _fit(records, lag, angles, feedthrough=True) if feedthrough else fit
        _LAST_FIT[key] = other if (other.error / fit.error).min() < _CLEARLY**2 else fit
    return _LAST_FIT[key]


def _split(records: list[Record], lag: int) -> tuple[list[Record], HeldOut]:
    """Return the pieces to choose terms on, and those that are held out."""
    size = max(sum(len(u) for u, _ in records) // _PIECES, 2 * _STEPS)
    pieces = [
        Record(*parts)
        for record in records
        for parts in zip(*(np.array_split(x, max(len(x) // size, 1)) for x in record), strict=True)
    ]
    held = pieces[1::_EVERY]
    del pieces[1::_EVERY]
    steps = min(_STEPS, int(np.median([len(u) for u, _ in held])) // 2)
    chosen = [piece for piece in sample_of(pieces, _TO_COMPARE) if len(piece.u) > lag]
    return chosen, HeldOut(held, steps)


def _fit(
    records: list[Record], most_lag: int, angles: list[int], *, feedthrough: bool
) -> NonlinearFit:
    records = [record for record in records if len(record.u) > most_lag]
    pieces, held_out = _split(records, most_lag)
    best, least = None, np.inf  # the mean logarithm of its errors
    linear = held_out.motion
    for lag in range(1, most_lag + 1):
        library = Library(*Smoother(records, lag).arguments(), angles, feedthrough=feedthrough)
        work, to_beat = Refinement(pieces, lag), least + np.log(_BETTER)
        with suppress(np.linalg.LinAlgError):  # a model has run wild, and so ends its lag
            model, terms = work.linear(library), [library.linear] * records[0].y.shape[1]
            plain = Refinement(pieces, lag).carried_over(model)
            linear = np.minimum(linear, held_out.of_model(plain))
            for rounds in range(1, _MOST_ROUNDS + 1):
                terms = work.chosen(library, terms, model.noise)
                model = work.refined(library.model(terms, model.noise))
                score, before = np.log(held_out.of_model(model)).mean(), least
                if score < min(least, to_beat):
                    best, least = model, score
                if rounds >= _ROUNDS and not score < before + np.log(_BETTER):
                    break
    if best is None:
        raise InputError(
            "no nonlinear model predicts these records. Check them with `ddmpc check`."
        )
    error, outputs = held_out.of_model(best), np.vstack([y for _, y in records])
    with suppress(np.linalg.LinAlgError):
        whole = Refinement(records, best.lag).carried_over(best)
        best = whole if np.log(held_out.of_model(whole) * _BETTER).mean() < least else best
    inputs = np.vstack([u for u, _ in records])
    edge = np.where(best.curved_inputs, _EDGE * np.ptp(inputs, axis=0), np.inf)
    known = np.array([inputs.min(axis=0) - edge, inputs.max(axis=0) + edge])
    covered = outputs.min(axis=0), outputs.max(axis=0)
    return NonlinearFit(best, held_out, error, linear, known, *covered, angles)
