"""Fits the nonlinear model to records, and says how far and where it can be trusted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddmpc_link.angles import nearest_turn
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.errors import InputError
from ddmpc_ros.data.records import Record, typical_change
from ddmpc_ros.identification.fitting import sample_of
from ddmpc_ros.identification.model import FINE, Noise
from ddmpc_ros.identification.nonlinear.equations import Smoother
from ddmpc_ros.identification.nonlinear.held_out import HeldOut
from ddmpc_ros.identification.nonlinear.library import Library
from ddmpc_ros.identification.nonlinear.search import BETTER, CLEARLY, search
from ddmpc_ros.identification.nonlinear.terms import NonlinearModel

__all__ = ["FITS", "MOST_CHANNELS", "MOST_LAG", "NonlinearFit", "fit_nonlinear", "usable"]

MOST_LAG = 3
"""Enough for a position, its speed, and a drive that lags."""

_FEWEST_SAMPLES, _MOST_SAMPLES = 400, 10_000
"""The samples that are needed, and those that are fitted."""

MOST_CHANNELS = 12
"""Of inputs and outputs together. The candidates grow with the fourth power of that."""

FITS = 0.2
"""A model fits if its held-out error is under this share of each output's motion."""

_EDGE = 0.05
"""A value is beyond the records from this share of their range outside it."""

_BRISK = 0.9
"""The quantile of a brisk change. In a log that is mostly at rest, the RMS takes its place."""

_REACH = 0.2
"""The share of that range by which a plan may go beyond all that has been seen."""


class NonlinearFit(NamedTuple):
    """A model, and what is known of it. An array has an entry for each output.

    Attributes:
        tested: The model before it was fitted to the `held_out` records too.
        error: The RMS error of that one on them.
        of_linear_terms: That of the best model with the linear terms alone.
        inputs: (2, inputs): the range within which its inputs are known.
        low, high: The range of each output in the records.
        speeds: A brisk change in one step, as the records have many of.
        angles: The indices of the outputs that are angles.
    """

    model: NonlinearModel
    tested: NonlinearModel
    held_out: HeldOut
    error: Array
    of_linear_terms: Array
    inputs: Array
    low: Array
    high: Array
    speeds: Array
    angles: list[int]

    @property
    def misfits(self) -> Flags:
        """The outputs that it does not predict, but for what their sensors' noise explains."""
        return self.too_large(self.error)

    def too_large(self, error: Array) -> Flags:
        """Return the same for any model's held-out errors."""
        return np.asarray(error > FITS * self.held_out.motion + 2 * self.model.noise.sensor)

    def beats(self, linear: Array) -> bool:
        """Return whether it is clearly under these errors for some output, and over for none.

        It must owe that to its nonlinear terms, not to another way of fitting a linear plant.
        """
        better = (self.error < CLEARLY * np.minimum(linear, self.of_linear_terms)).any()
        return bool(better and (self.error * BETTER < linear).all())

    def beyond(self, outputs: Array) -> Flags:
        """Return which of these outputs, (..., outputs), lie where the records say nothing.

        That is outside their range, if the model depends on where the output is.
        """
        middle, reach = self._covered(outputs)
        return np.asarray(np.abs(outputs - middle) > reach * (1 + 2 * _EDGE))

    def trust_region(self, seen: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest outputs to steer to, from those that were last seen."""
        middle, reach = self._covered(seen)
        step = 2 * reach * _REACH
        return np.fmin(middle - reach, seen) - step, np.fmax(middle + reach, seen) + step

    def _covered(self, outputs: Array) -> tuple[Array, Array]:
        """Return the middle of the range, on these outputs' turn, and half its width."""
        middle, reach = (self.low + self.high) / 2, (self.high - self.low) / 2
        turned = np.where(self._is_angle, nearest_turn(middle, outputs), middle)
        return turned, np.where(self.holds_anywhere, np.inf, reach)

    @property
    def holds_anywhere(self) -> Flags:
        """The outputs whose place does not matter, and the angles that were recorded all round."""
        return ~self.model.places | (self._is_angle & (self.high - self.low >= 2 * np.pi))

    @property
    def _is_angle(self) -> Flags:
        found = np.zeros(len(self.low), dtype=bool)
        found[self.angles] = True
        return found


def usable(records: list[Record]) -> list[Record]:
    """Return the part of the records that is fitted. Raises InputError if they will not do."""
    shortest = 4 * (MOST_LAG + 1)
    records = sample_of([each for each in records if len(each.u) > shortest], _MOST_SAMPLES)
    records = [each for each in records if len(each.u) > shortest]
    if (samples := sum(len(u) for u, _ in records)) < _FEWEST_SAMPLES:
        raise InputError(
            f"a nonlinear model needs {_FEWEST_SAMPLES} samples, in records of over "
            f"{shortest}, and there are {samples}. Record more, or make `model` linear."
        )
    if (channels := records[0].u.shape[1] + records[0].y.shape[1]) > MOST_CHANNELS:
        raise InputError(
            f"a nonlinear model takes {MOST_CHANNELS} inputs and outputs in all, and there are "
            f"{channels}. Choose fewer, or make `model` linear."
        )
    return records


def fit_nonlinear(
    records: list[Record], lag: int, angles: list[int], *, feedthrough: bool
) -> NonlinearFit:
    """Return the fit, with a lag of at most `MOST_LAG`. Raises InputError.

    Args:
        records: With any dead time taken out.
        lag: That of a window.
        angles: The indices of the outputs that are angles.
        feedthrough: Whether an input may act on the output of its own step.
    """
    fitted = usable(records)
    arguments = Smoother(fitted, min(lag, MOST_LAG)).arguments()
    with np.errstate(all="ignore"):
        found = search(fitted, Library(*arguments, angles, feedthrough=False))
        if feedthrough:
            # Under feedback an input tells of its own step's reading, and so helps a little anyway.
            other = search(fitted, Library(*arguments, angles, feedthrough=True))
            found = other if (other.error / found.error).min() < CLEARLY**2 else found
    errors, sensor = found.model.noise
    least = np.diag(FINE * typical_change([y for _, y in records]))
    found = found._replace(
        model=replace(found.model, noise=Noise(np.maximum(errors, least), sensor))
    )
    inputs, outputs = (np.vstack(side) for side in zip(*records, strict=True))
    edge = np.where(found.model.curved_inputs, _EDGE * np.ptp(inputs, axis=0), np.inf)
    known = np.array([inputs.min(axis=0) - edge, inputs.max(axis=0) + edge])
    changes = np.abs(np.vstack([np.diff(y, axis=0) for _, y in records]))
    speeds = np.maximum(np.quantile(changes, _BRISK, axis=0), np.sqrt(np.mean(changes**2, axis=0)))
    return NonlinearFit(*found, known, outputs.min(axis=0), outputs.max(axis=0), speeds, angles)
