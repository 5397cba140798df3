"""The terms that a nonlinear model may have. Each is a product s r, of where and of how.

s is 1, or a function of the last outputs:

    a power of an output
    a sine or a cosine of an angle, or of a multiple of it
    the same of two angles, added or subtracted; or else a product of two outputs' functions

r is 1, or a function of the motion, which is the past inputs and the outputs' past changes:

    one of them, or a power of an input
    the mean of an input's newest two, which is how a force moves a position
    the newest of one, times a power of the newest of another

Each last output is also a term by itself, and there it is not held at the edge of the records.
"""

from itertools import combinations, product

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.factors import Factors, flat
from ddmpc_ros.identification.model import Noise
from ddmpc_ros.identification.nonlinear.prior import Prior
from ddmpc_ros.identification.nonlinear.terms import NonlinearModel

__all__ = ["Library", "Terms"]

_OF_LEVEL, _OF_PLACE, _OF_MOTION = 7, 4, 3
"""The highest degrees: of one output, which can follow a titration curve; of an angle or of two
outputs, which can follow the inverse of an arm's inertia; and of the motion. An angle's degree is
its multiple."""

Terms = list[tuple[int, int]]
"""Those of one output, each as the indices of its s and its r."""


class Library:
    """For the arguments u and y of a `Model`, over all of the records.

    Args:
        angles: The indices of the outputs that are angles.
        feedthrough: Whether an input may act on the output of its own step.

    Attributes:
        where, how: (count, 2): the indices of the two `factors` of each s, and of each r.
        prior: That of their coefficients.
        allowed: (count of s, count of r): which products are candidates.
        lags: (count of r,): how many samples each r reaches back. They rise.
        levels: (count of s, outputs): whether it depends on that output, other than as an angle.
    """

    def __init__(self, u: Array, y: Array, angles: list[int], *, feedthrough: bool) -> None:
        (rows, m), (lag, p) = u.shape[1:], y.shape[1:]
        self._z, self.lag, self.prior = flat(u, y), lag, Prior(u, y)
        self._found: dict[tuple[bytes, float, int, float, bool], int] = {}
        unit = np.eye(self._z.shape[1])
        inputs = unit[: rows * m].reshape(rows, m, -1)[::-1][not feedthrough :]  # the newest first
        outputs = unit[rows * m :].reshape(lag, p, -1)
        self._one = self._index(0 * unit[0], 1, 0, 1)
        where = self._places(outputs[-1], angles)
        how = self._motions(inputs, np.diff(outputs, axis=0)[::-1])
        forms, *rest = zip(*self._found, strict=True)
        self.factors = Factors(np.array([*map(np.frombuffer, forms)]).T, *map(np.array, rest))
        # How many samples back each entry of z lies.
        back = np.append(np.repeat(np.arange(rows)[::-1], m), np.repeat(lag - np.arange(lag), p))
        lags = ((self.factors.weights != 0) * back[:, None]).max(axis=0)[how].max(axis=1)
        order = np.argsort(lags, kind="stable")
        self.where, self.how = np.array([s[:2] for s in where]), np.array(how)[order]
        self.lags, self._is_linear = lags[order], order < 1 + len(inputs) * m + (lag - 1) * p
        self.levels = np.array([[i in s[2] for i in range(p)] for s in where])
        self.allowed = np.ones((len(where), len(how)), dtype=bool)
        self.allowed[1 : 1 + p, 1:] = False

    def linear(self, lag: int) -> Terms:
        """Return the linear terms up to a lag."""
        motions = np.flatnonzero(self._is_linear & (self.lags <= lag)).tolist()
        return [(0, r) for r in motions] + [(1 + i, 0) for i in range(self.levels.shape[1])]

    def parts(self, z: Array, lag: int) -> tuple[Array, Array]:
        """Return each s at these rows of z, and each r up to a lag."""
        values, how = self.factors.values(z), self.how[self.lags <= lag]
        return values[:, self.where].prod(axis=2), values[:, how].prod(axis=2)

    def model(self, terms: list[Terms], noise: Noise) -> NonlinearModel:
        """Return the model with these terms for each output, and no coefficients yet."""
        rows = [(s, r, output) for output, own in enumerate(terms) for s, r in own]
        s, r, outputs = np.array(rows, dtype=int).reshape(-1, 3).T
        used, indices = np.unique(np.hstack([self.where[s], self.how[r]]), return_inverse=True)
        structure = self.lag, self.factors.only(used), indices.reshape(-1, 4), outputs
        return NonlinearModel(*structure, np.zeros(len(s)), np.empty((len(s), 0)), noise)

    def _places(self, last: Array, angles: list[int]) -> list[tuple[int, int, tuple[int, ...]]]:
        """Return each s: its two factors, and the outputs on whose level it depends.

        `last` has the w that picks each last output. 1 comes first, and then the linear ones.
        """
        one, each = self._one, range(len(last))

        def functions(i: int, degree: int) -> list[int]:
            return self._waves(degree * last[i]) if i in angles else [self._power(last[i], degree)]

        found: list[tuple[int, int, tuple[int, ...]]] = [(one, one, ())]
        found += [(self._linear(last[i]), one, (i,)) for i in each]
        for i in each:
            for degree in range(1, 1 + (_OF_PLACE if i in angles else _OF_LEVEL)):
                found += [(f, one, (i,) * (i not in angles)) for f in functions(i, degree)]
        degrees = [(a, b) for a in range(1, _OF_PLACE) for b in range(1, _OF_PLACE - a + 1)]
        for (i, j), (a, b) in product(combinations(each, 2), degrees):
            if i in angles and j in angles:
                for form in (a * last[i] + b * last[j], a * last[i] - b * last[j]):
                    found += [(f, one, ()) for f in self._waves(form)]
            else:
                levels = tuple({i, j} - {*angles})
                found += [(f, g, levels) for f, g in product(functions(i, a), functions(j, b))]
        return found

    def _motions(self, inputs: Array, changes: Array) -> list[tuple[int, int]]:
        """Return the two factors of each r. 1 comes first, and then the linear ones.

        Both arguments are (samples, channels, len(z)): the w that picks each, the newest first.
        """
        one, m = self._one, inputs.shape[1]
        newest, older = (
            np.vstack([inputs[0], *changes[:1]]),
            inputs[1:].reshape(-1, inputs.shape[2]),
        )
        found = [(one, one)] + [(self._linear(w), one) for w in np.vstack([*inputs, *changes])]
        means = (inputs[:1] + inputs[1:2]).reshape(-1, inputs.shape[2]) / 2
        found += [(self._linear(w), one) for w in means]
        for degree in range(1, _OF_MOTION + 1):
            found += [(self._linear(w), self._power(w, degree)) for w in older]
            # Beyond a plain product, the second factor is an input or the first one itself.
            for (i, first), (j, second) in product(enumerate(newest), repeat=2):
                if i <= j if degree == 1 else (j < m or i == j):
                    found.append((self._linear(first), self._power(second, degree)))
        return found

    def _index(
        self, weights: Array, offset: float, power: int, bound: float, *, cosine: bool = False
    ) -> int:
        key = weights.tobytes(), offset, power, bound, cosine
        return self._found.setdefault(key, len(self._found))

    def _power(self, form: Array, power: int, bound: float = 1.0) -> int:
        values = self._z @ form
        low, high = values.min(), values.max()
        if not form.sum():  # a change, which is zero at rest
            low, high = -max(-low, high), max(-low, high)
        half = (high - low) / 2 or np.inf
        return self._index(form / half, -(low + high) / 2 / half, power, bound)

    def _linear(self, form: Array) -> int:
        return self._power(form, 1, np.inf)

    def _waves(self, form: Array) -> list[int]:
        return [self._index(form, phase, 1, np.inf, cosine=True) for phase in (0, -np.pi / 2)]
