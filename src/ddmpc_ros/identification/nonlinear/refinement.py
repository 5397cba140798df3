"""Improves a nonlinear model on some records: its terms, their coefficients, and its noise.

Each of those rests on a guess of the true outputs, and gives a better one (`equations.py`).
"""

from dataclasses import replace

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.factors import flat
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.data.records import Record, typical_change
from ddmpc_ros.identification.model import Noise
from ddmpc_ros.identification.nonlinear.equations import Smoother, whitened
from ddmpc_ros.identification.nonlinear.library import Library, Terms
from ddmpc_ros.identification.nonlinear.selection import MATTERS, Selection
from ddmpc_ros.identification.nonlinear.terms import NonlinearModel

__all__ = ["Refinement"]

_STEPS = 3
"""The Gauss-Newton steps of the coefficients, for each estimate of the noise."""

_QUIETEST = 1e-4
"""The least noise of a sensor, as a share of its output's typical change. No library of terms is
closer than that to a real plant."""

_AT_FIRST = 0.1
"""The size of w over that of v, to begin with. From a larger w, the likelihood leads to a fit of
the next step alone, which takes the sensors' noise for motion."""

_DEPENDENT = 1e-10
"""Directions of the coefficients with less than this share of the strongest effect are left out."""


class Refinement:
    """Holds the guess of the true outputs of these records, for a library's terms up to a lag.

    Attributes:
        linear: The model with the linear terms, by plain least squares.
    """

    def __init__(self, records: list[Record], library: Library, lag: int) -> None:
        self._smoother = smoother = Smoother(records, library.lag)
        self.library, self.lag = library, lag
        self._least = least = _QUIETEST * typical_change([y for _, y in records])
        self._sigma = np.full(len(least), np.inf)  # that of the prior
        model = library.model(
            [library.linear(lag)] * len(least), Noise(np.diag(least)[None], least)
        )
        self._error = np.maximum(smoother.misses(model := self._fitted(model)).std(axis=0), least)
        self._sigma, size = self._error, self._error / 2
        self.linear = replace(model, noise=Noise(np.diag(_AT_FIRST * size)[None], size))

    def take(self, model: NonlinearModel) -> None:
        """Guess the true outputs by a model."""
        self._smoother.smooth(model)
        self._sigma = np.maximum(self.library.prior.size(model), self._error)

    def chosen(self, before: list[Terms], noise: Noise) -> list[Terms]:
        """Return the best terms of each output. The search starts from those `before`, and anew."""
        library, smoother = self.library, self._smoother
        points = np.vstack([flat(*smoother.arguments()), flat(*library.prior.arguments)])
        where, how = library.parts(points, self.lag)
        found = []
        for output, changes in enumerate(smoother.changes().T):
            root, prior = (
                smoother.equations.root(noise, output),
                (library.prior, self._sigma[output]),
            )
            search = Selection(where, how, root, changes, prior)
            allowed, starts = (
                library.allowed[:, : how.shape[1]],
                (before[output], library.linear(self.lag)),
            )
            terms, score = min((search.choose(s, allowed) for s in starts), key=lambda x: x[1])
            # A vehicle's model must not learn, by chance, where on the floor it was recorded.
            for level in library.levels.T:
                fewer = allowed & ~level[:, None]
                is_used = any(level[s] for s, _ in terms)
                without = search.choose(terms, fewer) if is_used else (terms, score)
                if without[1] < score + MATTERS:
                    (terms, score), allowed = without, fewer
            found.append(terms)
        return found

    def refined(self, model: NonlinearModel) -> NonlinearModel:
        """Return a model with its likeliest coefficients, and then its likeliest noise."""
        smoother = self._smoother
        for _ in range(_STEPS):
            self.take(model := self._fitted(model))
        noise = smoother.equations.likeliest_noise(smoother.misses(model), model.noise, self._least)
        smoother.smooth(model := replace(model, noise=noise))
        return model

    def _fitted(self, model: NonlinearModel) -> NonlinearModel:
        """Solve the least-squares problem |L⁻¹ (the changes - Θ φ)|², with the prior."""
        smoother, count = self._smoother, len(model.terms)
        changes = smoother.changes()
        columns: Array = np.zeros((count + 1, *changes.shape))
        columns[np.arange(count), :, model.outputs] = model.regressors(*smoother.arguments()).T
        columns[-1] = changes
        root = smoother.equations.root(model.noise)
        prior = self.library.prior
        curved = prior.weighed(model.regressors(*prior.arguments)) / self._sigma[model.outputs]
        by_prior = [qr_factor(curved * (model.outputs == i)) for i in range(len(self._sigma))]
        rows = (
            whitened(root, columns.reshape(count + 1, -1).T),
            np.pad(np.vstack(by_prior), ((0, 0), (0, 1))),
        )
        factor = qr_factor(np.vstack(rows))
        # With the QR factor [R, z; 0, ρ], θ = R⁻¹ z, and R⁻¹ is a root of its covariance.
        size = np.maximum(np.linalg.norm(factor[:, :-1], axis=0), np.finfo(float).tiny)
        spread = np.linalg.pinv(factor[:-1, :-1] / size, _DEPENDENT) / size[:, None]
        return replace(model, coefficients=spread @ factor[:-1, -1], spread=spread)
