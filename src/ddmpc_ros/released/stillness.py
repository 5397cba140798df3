"""Release 2's detector of a stuck sensor, for programs that call it.

A plant that is held at rest against a load looks much the same: its readings stand still, and the
predictor expects them to move. So a sensor counts as stuck only if no constant load explains its
readings. A Kalman filter on that one output decides, with the state x and the load δ unknown:

    x⁺ = A x + B (u + δ) + K e,    yᵢ = Cᵢ x + Dᵢ (u + δ) + eᵢ + the link's noise.
"""

from collections import deque

import numpy as np
from scipy.linalg import block_diag

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["Stillness"]

_BAND = 5.0
"""An output is still while it stays within this many standard deviations of its noise."""

_UNKNOWN = 1e4
"""The standard deviation of x at the start, in units of the noise. Its square leaves a covariance
eight digits. δ starts at ten times the recorded inputs."""

_STILL, _STUCK = (1.5, 10.0), (4.0, 50.0)
"""The slack and the alarm of Page's test: without the load, and with it."""

_BACKLOG = 8
"""The packets from before a sensor is suspected that the filter with the load still gets."""


class _LoadFilter:
    """The Kalman filter above. It takes the e in x⁺ and in y as independent, which is enough."""

    def __init__(self, fit: Predictor, noise: Array, output: int) -> None:
        (a, b, c, d, k), m = fit.realisation(), fit.inputs
        self._a = np.block([[a, b], [np.zeros((m, len(a))), np.eye(m)]])
        self._b, self._c = np.pad(b, ((0, m), (0, 0))), np.append(c[output], d[output])
        self._d, self._output, self._variance = d[output], output, noise[output] ** 2
        self._process = block_diag(k @ fit.noise_root @ (k @ fit.noise_root).T, np.zeros((m, m)))
        self._prior = np.diag(np.append(_UNKNOWN * np.tile(noise, fit.lag), 10 * fit.input_scale))
        self.backlog: deque[tuple[Array, Array]] = deque(maxlen=_BACKLOG)
        self.restart()

    def restart(self) -> None:
        self.backlog.clear()
        self._origin: tuple[Array, float] | None = None
        self._state, self._error, self._sum = np.zeros(len(self._a)), self._prior**2, 0.0

    def contradicted(self, place: float) -> bool:
        """Take the backlog of readings near `place`. Returns whether the CUSUM passes its alarm."""
        while self.backlog:
            inputs, outputs = self.backlog.popleft()
            origin = self._origin = self._origin or (inputs[-1], place)
            readings, x, p = outputs[:, self._output] - origin[1], self._state, self._error
            for step, u in enumerate(inputs - origin[0], len(readings) - len(inputs)):
                if step >= 0 and not np.isnan(readings[step]):
                    # S = C P Cᵀ + R and L = P Cᵀ / S. Then x ← x + L ε and P ← P - L S Lᵀ.
                    miss, seen = readings[step] - self._c @ x - self._d @ u, p @ self._c
                    variance = self._c @ seen + self._variance
                    x, p = x + seen * miss / variance, p - np.outer(seen, seen) / variance
                    self._sum = max(self._sum + miss**2 / variance - _STUCK[0], 0)
                x = self._a @ x + self._b @ u
                p = self._a @ (p + p.T) / 2 @ self._a.T + self._process
            self._state, self._error = x, p
        return self._sum > _STUCK[1]


class Stillness:
    """Follows each output. Every attribute is (outputs,).

    Attributes:
        moved: Whether it left its band in the last segment.
        still_for: The steps for which it has stayed in its band.
        doubted: Whether the predictor has expected it to move meanwhile.
        stuck: Whether the filter with the load has expected that too.
    """

    def __init__(self, fit: Predictor, noise: Array) -> None:
        self._noise, p = noise, fit.outputs
        self._place, self._cusum, self.still_for = np.full(p, np.inf), np.zeros(p), np.zeros(p)
        self._filters = [_LoadFilter(fit, noise, output) for output in range(p)]
        self.moved: Flags = np.ones(p, dtype=bool)
        self.doubted: Flags = ~self.moved
        self.stuck: Flags = ~self.moved

    def interrupt(self) -> None:
        """Note that the next segment does not follow on from the last."""
        for filter_ in self._filters:
            filter_.restart()

    def take(self, stretch: tuple[Array, Array], innovations: Array) -> None:
        """Take the inputs since the last call, the new readings, and the newest innovations."""
        inputs, outputs = stretch
        still = ~(np.abs(outputs - self._place) >= _BAND * self._noise).any(axis=0)
        there = ~np.isnan(outputs)
        self.moved, self.still_for = ~still, (self.still_for + len(inputs)) * still
        self._cusum = np.maximum(self._cusum + innovations**2 - _STILL[0], 0) * still
        for row, read in zip(outputs, there & self.moved, strict=True):
            self._place[read] = row[read]
        # A sensor that gives no reading can do no harm.
        self.doubted = still & there.any(axis=0) & (self.doubted | (self._cusum > _STILL[1]))
        self.stuck = self.stuck & still & there.any(axis=0)
        for output, filter_ in enumerate(self._filters):
            if not still[output]:
                filter_.restart()
                continue
            filter_.backlog.append(stretch)
            if self.doubted[output] and not self.stuck[output]:
                self.stuck[output] = filter_.contradicted(self._place[output])
