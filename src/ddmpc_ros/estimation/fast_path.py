"""The usual step of the filter, as one product of a matrix and a vector.

The matrices are tiny, so a step's time is NumPy's overhead per call. For each covariance and each
gap between packets, the time updates, the measurement update and the plan's gain are therefore
multiplied out once. That matrix takes

    (the last estimate, the last window, this window, and after a long gap the inputs sent in it)

to the `values` of the new estimate, followed by what must be checked: the normalised innovations,
and how far the inputs sent are from those that the window shows. If a check fails, the result is
dropped, and `detection/decision.py` takes the window.
"""

from collections import Counter
from collections.abc import Callable
from math import hypot, sqrt
from struct import Struct
from typing import Any, NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.detection.thresholds import COUNTED, GATE, WEIGHTS
from ddmpc_ros.estimation.estimate import StateEstimate
from ddmpc_ros.estimation.gains import MOST_KEPT, FilterGains, Uncertainty, Update
from ddmpc_ros.estimation.inputs import LONGEST_GAP, KnownInputs
from ddmpc_ros.identification.predictor import Predictor, rollout

__all__ = ["FastFilter", "Shortcut"]

_WARM_PACKETS = 4000
"""The packets that `warm_up` goes through, after which a new pattern of outages is rare."""

_RARE = 2e-3
"""The share of packets for which `warm_up` may leave the work to the run: well beyond the p99."""

_USUAL_GAP = 16
"""The longest gap whose signals are kept. With half the packets lost, 1 in 65,000 is longer."""

_WARM_ROOM, _ROOM = 4_000_000, 500_000
"""Bytes of matrices that `warm_up` may make, and then a run. Rarer patterns take the long way."""


class Shortcut(NamedTuple):
    """The matrix and the covariance after it. `checks` reads a result's checked part as floats."""

    matrix: Array
    node: Uncertainty
    checks: Callable[[Any], tuple[float, ...]]


class FastFilter(FilterGains):
    """The filter's gains, with the fast path.

    Args:
        readout: What each cleaned window is multiplied by as well, such as a plan's gain.
        keep_old: Whether readings that an earlier window held stay as they were taken then.
    """

    def __init__(
        self,
        predictor: Predictor,
        network_noise: Array,
        lag: int,
        *,
        offset_free: bool,
        readout: Array | None = None,
        keep_old: bool = False,
        noise_error: Array | None = None,
        cautious: bool = False,
    ) -> None:
        super().__init__(
            predictor,
            network_noise,
            lag,
            offset_free=offset_free,
            noise_error=noise_error,
            cautious=cautious,
        )
        nothing = np.empty((0, lag * (self.inputs + self.outputs)))
        self.readout = nothing if readout is None else readout
        self.keep_old, self._room = keep_old, _ROOM
        self.predictor, self.network_noise = predictor, network_noise
        self._given = slice(self.layout.window.start)  # the estimate, its window, and the next
        self._next_window = slice(self.layout.samples.stop, self.layout.window.start)
        self._foreseen: dict[tuple[Uncertainty, int], Shortcut] = {}
        self._signals: dict[int, tuple[Array, Array]] = {}  # by gap; each serves every node

    def update(
        self, last: StateEstimate, step: int, window: Array, inputs: KnownInputs
    ) -> StateEstimate | None:
        """Return the estimate after a finite, flat window; None if anything is amiss."""
        if last.pending or last.outliers.runs:
            return None
        gap = step - last.step
        found = last.uncertainty.shortcuts.get(gap) or self.shortcut(last.uncertainty, gap)
        if not found:
            return None
        matrix, node, checks = found
        given = last.values[self._given]
        given[self._next_window] = window
        if gap <= self.lag:
            values: Array = matrix.dot(given)
            innovations = checks(values)
        else:
            try:
                given = np.concatenate([given, *map(inputs.__getitem__, range(last.step, step))])
            except KeyError:
                return None
            values = matrix.dot(given)
            checked, count = checks(values), self.lag * self.outputs
            if any(checked[count:]):
                return None
            innovations = checked[:count]
        if not (rms := hypot(*innovations) / sqrt(len(innovations))) < GATE:
            return None
        misfit, outliers = last.misfit, last.outliers  # `averaged`, without the time of a call
        counted = rms if rms < COUNTED else COUNTED
        misfit += (counted * counted - misfit) * WEIGHTS[gap if gap < 3 else 3]
        return StateEstimate(self.layout, step, values, node, innovations, rms, outliers, misfit)

    def shortcut(self, before: Uncertainty, gap: int) -> Shortcut | None:
        """Multiply out the update for this gap; None if there is none, or no room is left."""
        found = self._foreseen.get((before, gap))
        wanted = found or (self._room > 0 and 0 < gap <= LONGEST_GAP)
        if not wanted or not (update := self.after(before, gap)):
            return None
        before.shortcuts[gap] = found = found or self._multiplied(update, gap)
        return found

    def _multiplied(self, update: Update, gap: int) -> Shortcut:
        given, unsent = self._signals.get(gap) or self._signals_over(gap)
        if gap <= _USUAL_GAP:
            self._signals[gap] = given, unsent
        n, updated = len(self.a), update[0] @ given
        taken, cleaned, white = given[n:], updated[n : len(given)], updated[len(given) :]
        values = [updated[:n], taken, 0 * taken, cleaned, self.readout @ cleaned]
        matrix, checked = np.concatenate([*values, white, unsent]), len(white) + len(unsent)
        self._room -= matrix.nbytes
        read = Struct(f"{(len(matrix) - checked) * matrix.itemsize}x{checked}d").unpack
        return Shortcut(matrix, update[1], read)

    def _signals_over(self, gap: int) -> tuple[Array, Array]:
        """Return the maps to (the prior, the window as taken), and to (sent - shown) inputs."""
        n, m, p, lag = len(self.a), self.inputs, self.outputs, self.lag
        sizes = [n, lag * (p + m), lag * (p + m), gap * m * (gap > lag)]
        # Each signal is held as the rows of the identity that select it.
        state, old, window, sent = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        old, window = (rows.reshape(lag, p + m, -1) for rows in (old, window))
        sent = sent.reshape(-1, m, sum(sizes))
        if self.keep_old and gap < lag:
            window[: lag - gap, :p] = old[gap:, :p]
        state = rollout(self, state, sent[:-lag], gap)[0][-1]
        unsent = (sent[-lag:] - window[:, p:] if len(sent) else sent).reshape(-1, sum(sizes))
        return np.vstack([state, window.reshape(sizes[1], -1)]), unsent

    def warm_up(self) -> None:
        """Work out now what a run with half its packets lost would need, so that no step has to."""
        node, self._room, visits = self.first[1], _WARM_ROOM, Counter[Uncertainty]()
        gaps = np.random.default_rng(0).geometric(0.5, _WARM_PACKETS).tolist()
        for gap in gaps:
            if self._room <= 0 or self._count >= MOST_KEPT // 4:
                break
            found = node.shortcuts.get(gap) or self.shortcut(node, gap)
            node = found.node if found else self.first[1]
            visits[node] += 1
        self._keep()
        # Then the edges that they did not take, likeliest first. A gap g has the chance 2⁻ᵍ.
        chances = {
            (node, gap): count / visits.total() / 2**gap
            for node, count in visits.items()
            for gap in range(1, max(gaps) + 1)
            if gap not in node.after
        }
        left = sum(chances.values())
        for edge in sorted(chances, key=chances.__getitem__, reverse=True):
            if self._room <= 0 or left < _RARE:
                break
            if update := self.foresee(*edge):
                self._foreseen[edge] = self._multiplied(update, edge[1])
            left -= chances[edge]
        self._room = _ROOM

    def forget(self) -> None:
        """Drop what was worked out since the start, or since `warm_up`."""
        super().forget()
        self._room = _ROOM
