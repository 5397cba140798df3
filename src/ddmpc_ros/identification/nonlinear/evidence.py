"""Whether records are worth the search for a nonlinear model. It takes a fraction of a second.

They are not if a linear fit predicts them closely, or if what it leaves is noise: if no nonlinear
term explains any of its one-step errors. That is a score test, with the search's own criterion.
"""

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.factors import flat
from ddmpc_ros.data.records import Record, column_count
from ddmpc_ros.identification.arx import Arx, stacked
from ddmpc_ros.identification.feedback import answers_at_once
from ddmpc_ros.identification.fitting import sample_of
from ddmpc_ros.identification.nonlinear.held_out import split
from ddmpc_ros.identification.nonlinear.library import Library
from ddmpc_ros.identification.nonlinear.selection import MATTERS, Selection

__all__ = ["CLOSE", "LinearFit"]

_LAGS = (1, 2, 3, 5, 8)
"""Those of the linear fits. A long one averages the noise of the readings."""

CLOSE = 0.05
"""An error under this share of the motion is what designed records have (`clarity.py`), and what
feedback takes care of."""

_TESTED = 2000
"""The samples of the test. They show a term that explains a fiftieth of the squared errors."""


class LinearFit:
    """The best of some least-squares fits to these records.

    Attributes:
        error: (outputs,): the least that any has on the records that `split` holds out.
        shares: The same, over each output's motion there.
    """

    def __init__(self, records: list[Record]) -> None:
        (pieces, held_out), first = split(records), int(answers_at_once(records))
        channels = sum(signal.shape[1] for signal in records[0])
        lags = [
            k
            for k in _LAGS[1:]
            if k <= held_out.steps and column_count(pieces, k + 1) > 2 * k * channels
        ]
        fits = [Arx(pieces, lag, first) for lag in (_LAGS[0], *lags)]
        errors = np.array([held_out.of_arx(fit) for fit in fits])
        self.error: Array = errors.min(axis=0)
        self._records, self._fit = records, fits[-1]
        self.shares: Array = self.error / held_out.motion

    def leaves_nonlinearity(
        self, angles: list[int], among: Flags, matters: float = MATTERS
    ) -> bool:
        """Return whether nonlinear terms explain any of the errors of one of these outputs.

        They must lower the logarithm of its squared errors by what `matters`.
        """
        if not among.any():
            return False
        u, y = stacked(sample_of(self._records, _TESTED), self._fit.lag + 1)
        errors, lag = y[:, -1] - self._fit.predict(u, y)[:, 0], min(self._fit.lag, 2)
        arguments = u[:, -lag - 1 :], y[:, -lag - 1 : -1]
        library = Library(*arguments, angles, feedthrough=False)
        linear = np.zeros_like(library.allowed)
        linear[tuple(np.transpose(library.linear(lag)))] = True
        where, how = library.parts(flat(*arguments), lag)
        for own in errors.T[among]:
            search = Selection(where, how, np.ones((1, len(own))), own)
            scores = [
                search.choose(library.linear(lag), some)[1] for some in (linear, library.allowed)
            ]
            if scores[1] < scores[0] - matters:
                return True
        return False
