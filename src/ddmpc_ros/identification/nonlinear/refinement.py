"""Improves a nonlinear model on some records: its terms, their coefficients, and its noise.

Each of those rests on a guess of the true outputs, and gives a better one (`equations.py`).
"""

from dataclasses import replace

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.data.records import Record, typical_change
from ddmpc_ros.identification.model import Noise
from ddmpc_ros.identification.nonlinear.equations import Smoother, whitened
from ddmpc_ros.identification.nonlinear.library import Library, Terms
from ddmpc_ros.identification.nonlinear.selection import Selection
from ddmpc_ros.identification.nonlinear.terms import NonlinearModel, flat

__all__ = ["Refinement"]

_STEPS = 3
"""The Gauss-Newton steps of the coefficients, for each estimate of the noise."""

_QUIETEST = 1e-4
"""The least noise of a sensor, as a share of its output's typical change. No library of terms is
closer than that to a real plant."""

_AT_FIRST = 0.1
"""The size of w over that of v, to begin with. From a larger w, the likelihood leads to a fit of
the next step alone, which takes the sensors' noise for motion."""

_MATTERS = 0.03
"""The model depends on where an output is only if that lowers the squared misses by this share. A
vehicle's would otherwise learn, by chance, where on the floor it was recorded."""

_DEPENDENT = 1e-10
"""Directions of the coefficients with less than this share of the strongest effect are left out."""


class Refinement:
    """Holds the guess of the true outputs of these records, for models of this lag."""

    def __init__(self, records: list[Record], lag: int) -> None:
        self._smoother = Smoother(records, lag)
        self._least = _QUIETEST * typical_change([y for _, y in records])

    def linear(self, library: Library) -> NonlinearModel:
        """Return the model with the linear terms, by plain least squares."""
        least, smoother = self._least, self._smoother
        model = library.model([library.linear] * len(least), Noise(np.diag(least)[None], least))
        size = np.maximum(smoother.misses(model := self._fitted(model)).std(axis=0) / 2, least)
        model = replace(model, noise=Noise(np.diag(_AT_FIRST * size)[None], size))
        smoother.smooth(model)
        return model

    def chosen(self, library: Library, before: list[Terms], noise: Noise) -> list[Terms]:
        """Return the best terms of each output. The search starts from those `before`, and anew."""
        values = library.factors.values(flat(*self._smoother.arguments()))
        where, how = (values[:, each].prod(axis=2) for each in (library.where, library.how))
        found = []
        for output, changes in enumerate(self._smoother.changes().T):
            search = Selection(where, how, self._smoother.equations.root(noise, output), changes)
            allowed, starts = library.allowed, (before[output], library.linear)
            terms, score = min((search.choose(s, allowed) for s in starts), key=lambda x: x[1])
            for level in library.levels.T:
                fewer = allowed & ~level[:, None]
                is_used = any(level[s] for s, _ in terms)
                without = search.choose(terms, fewer) if is_used else (terms, score)
                if without[1] < score + _MATTERS:
                    (terms, score), allowed = without, fewer
            found.append(terms)
        return found

    def refined(self, model: NonlinearModel) -> NonlinearModel:
        """Return a model with its likeliest coefficients, and then its likeliest noise."""
        smoother = self._smoother
        for _ in range(_STEPS):
            smoother.smooth(model := self._fitted(model))
        noise = smoother.equations.likeliest_noise(smoother.misses(model), model.noise, self._least)
        smoother.smooth(model := replace(model, noise=noise))
        return model

    def carried_over(self, model: NonlinearModel) -> NonlinearModel:
        """Return the same for a model that was fitted to other records."""
        self._smoother.smooth(model)
        return self.refined(model)

    def _fitted(self, model: NonlinearModel) -> NonlinearModel:
        """Solve the least-squares problem |L⁻¹ (the changes - Θ φ)|², where Σ = L Lᵀ."""
        smoother, count = self._smoother, len(model.terms)
        changes = smoother.changes()
        columns: Array = np.zeros((count + 1, *changes.shape))
        columns[np.arange(count), :, model.outputs] = model.regressors(*smoother.arguments()).T
        columns[-1] = changes
        root = smoother.equations.root(model.noise)
        factor = qr_factor(whitened(root, columns.reshape(count + 1, -1).T))
        # With the QR factor [R, z; 0, ρ], θ = R⁻¹ z, and R⁻¹ is a root of its covariance.
        size = np.maximum(np.linalg.norm(factor[:, :-1], axis=0), np.finfo(float).tiny)
        spread = np.linalg.pinv(factor[:-1, :-1] / size, _DEPENDENT) / size[:, None]
        return replace(model, coefficients=spread @ factor[:-1, -1], spread=spread)
