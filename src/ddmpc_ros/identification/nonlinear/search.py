"""The search for the terms and the lag that predict held-out records best.

For each lag, terms are chosen and refined in several rounds. The best of all those models then goes
on for a few more rounds on all of the records, so that it knows the held-out places too.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.fitting import sample_of
from ddmpc_ros.identification.nonlinear.held_out import HeldOut, split
from ddmpc_ros.identification.nonlinear.library import Library, Terms
from ddmpc_ros.identification.nonlinear.refinement import Refinement
from ddmpc_ros.identification.nonlinear.terms import NonlinearModel

__all__ = ["BETTER", "CLEARLY", "Found", "search"]

_TO_COMPARE = 3000
"""The samples on which lags and rounds are compared."""

_MOST_ROUNDS, _LAST_ROUNDS = 8, 2
"""For each lag, and on all of the records. A lag ends sooner once two in a row are no better."""

BETTER, CLEARLY = 0.9, 0.5
"""The shares of another model's error that a better model is under, and a clearly better one."""


class Found(NamedTuple):
    """The model, and errors for each output on the records that were held out.

    Attributes:
        tested: The model before it was fitted to those too.
        error: That one's.
        of_linear_terms: That of the best model with the linear terms alone.
    """

    model: NonlinearModel
    tested: NonlinearModel
    held_out: HeldOut
    error: Array
    of_linear_terms: Array


class _Round(NamedTuple):
    model: NonlinearModel
    terms: list[Terms]
    lag: int
    error: Array

    @property
    def size(self) -> float:
        """The geometric mean of the errors, which has no preference among units."""
        return float(np.exp(np.log(self.error).mean()))


def _rounds(work: Refinement, last: _Round, held_out: HeldOut) -> Iterator[_Round]:
    """Yield each round after the `last`, until a model runs wild."""
    with suppress(np.linalg.LinAlgError):
        work.take(last.model)
        while True:
            terms = work.chosen(last.terms, last.model.noise)
            model = work.refined(work.library.model(terms, last.model.noise))
            yield (last := _Round(model, terms, work.lag, held_out.of_model(model)))


def _linear(pieces: list[Record], library: Library, lag: int, held_out: HeldOut) -> _Round:
    """Return the least-squares fit of the linear terms, with the error that it has once refined."""
    work, error = Refinement(pieces, library, lag), held_out.motion
    with suppress(np.linalg.LinAlgError):
        work.take(work.linear)
        error = held_out.of_model(work.refined(work.linear))
    return _Round(work.linear, [library.linear(lag)] * len(error), lag, error)


def search(records: list[Record], library: Library) -> Found:
    """Return the best model from a library. Raises InputError."""
    pieces, held_out = split(records)
    pieces = [piece for piece in sample_of(pieces, _TO_COMPARE) if len(piece.u) > library.lag]
    best, linear = None, held_out.motion
    for lag in range(1, library.lag + 1):
        start = _linear(pieces, library, lag, held_out)
        linear = np.minimum(linear, start.error)
        # A lag that was too short has taken the motion for noise, and would mislead the search.
        start = best if best and best.size < CLEARLY * start.size else start
        to_beat, sizes = BETTER * best.size if best else np.inf, []
        for found in islice(
            _rounds(Refinement(pieces, library, lag), start, held_out), _MOST_ROUNDS
        ):
            if found.size < to_beat:
                best, to_beat = found, found.size
            sizes.append(found.size)
            if min(sizes[-2:]) > BETTER * min(sizes[:-2], default=np.inf):
                break
    if best is None:
        raise InputError(
            "no nonlinear model predicts these records. Check them with `ddmpc check`."
        )
    last = best
    for found in islice(
        _rounds(Refinement(records, library, best.lag), best, held_out), _LAST_ROUNDS
    ):
        last = found if BETTER * found.size < min(best.size, last.size) else last
    return Found(last.model, best.model, held_out, best.error, linear)
