"""Carries a late window forward to the step at which a command can first act.

The window for step t has led to the estimate ξ at t. The inputs u[t] to u[t + d - 1] are on their
way and cannot be changed. On the filter's model,

    ŷ[k] = C ξ + D u[k],    ξ ← A ξ + B u[k],    for k = t, ..., t + d - 1,

and the window for step t + d is the last `lag` of the old samples followed by these.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.gains import FilterGains
from ddmpc_ros.identification.predictor import rollout

__all__ = ["Advance"]


class Advance:
    """The prediction over each delay, as one matrix. Windows are flat: inputs, then outputs."""

    def __init__(self, gains: FilterGains) -> None:
        self._gains = gains
        self._matrix = lru_cache(maxsize=64)(self.matrix)

    def __call__(self, state: Array, window: Array, inputs: Sequence[Array]) -> Array:
        """Return the window `len(inputs)` steps later."""
        known = np.concatenate((state, window, *inputs))
        return np.asarray(self._matrix(len(inputs)).dot(known))

    def state_from(self, window: Array) -> Array:
        """Return ξ from a window alone, (lag, outputs + inputs)."""
        initial = self._gains.initial
        return np.asarray(self._gains.first.matrix[: len(initial)].dot(np.append(initial, window)))

    def matrix(self, delay: int) -> Array:
        """Return the map from (ξ, the window, the inputs on their way) to the later window."""
        gains = self._gains
        m, p, lag = gains.inputs, gains.outputs, gains.lag
        sizes = [len(gains.a), lag * m, lag * p, delay * m]
        # Each signal is held as the rows of the identity that select it.
        state, past_u, past_y, sent = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        inputs = sent.reshape(delay, m, sum(sizes))
        outputs = np.vstack([past_y, *rollout(gains, state, inputs)[1]])
        return np.vstack([np.vstack([past_u, sent])[-lag * m :], outputs[-lag * p :]])
