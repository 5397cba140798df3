"""The signature of each kind of fault: how it changes the readings of a window, and the state.

A fault of unknown size θ adds F θ to the state ξ at its onset. A window whose last sample is
`age` steps later then has C Aᵃ F θ more in each reading that is a ≤ age steps after the onset, and
the state after it has A^(age + 1) F θ more. The method is that of Willsky and Jones, "A Generalized
Likelihood Ratio Approach to the Detection and Estimation of Jumps in Linear Systems".

kind     F                                                 θ = 1 means
jump     the state and disturbance that hold an output     the records' typical change of it
         at an offset for good
knock    where the inputs can take the plant in 10 steps   inputs like those of the records
load     the disturbances δ                                the records' typical change of input
model    an error of the predictor's equation, and a step  the size of the noise
         of δ's random walk, new at every step since the
         last window

So while the model is off, δ follows at its usual pace, and no faster: those errors follow the
motion, and to cancel them at once would act as a high gain.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.status import FaultKind
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.estimation.interface import Gains, Jacobians

__all__ = ["Signature", "Signatures"]

_PUSHED = 10
"""The steps of input that shape a knock: enough to move a position as well as its speed."""


class Signature(NamedTuple):
    """One kind of fault with r unknowns, for each of c onsets.

    Attributes:
        ages: (c,): the steps from the onset to the window's last sample.
        readings: (c, k, r): its effect on the k new readings, row by row.
        state: (c, n, r): its effect on ξ after them.
    """

    ages: Array
    readings: Array
    state: Array


class Signatures:
    """The signatures on one model, by its Jacobians `near` some state.

    Attributes:
        directions: F of each kind, (n, r).
        after: Gives each kind's signature for a window after a gap.
    """

    def __init__(self, gains: Gains, near: Jacobians) -> None:
        self._gains, self.near, fit = gains, near, gains.predictor
        n, p, order, unknown = len(near.a), gains.outputs, gains.order, gains.unit > 0
        # A jump is a state of rest with an offset: (A - I) F = 0, and C F is that offset. It is
        # solved for in units of the noise.
        rows, columns = (
            np.append(gains.unit[unknown], gains.noise_size),
            np.append(gains.unit, [1] * p),
        )
        still = np.vstack([(near.a - np.eye(n))[:order][unknown], near.c])[:, :-1]
        offsets = np.eye(len(rows), p, p - len(rows)) * fit.output_scale / gains.noise_size
        jump = (
            columns[:, None]
            * np.linalg.lstsq(still * columns / rows[:, None], offsets, rcond=None)[0]
        )
        pushes = (
            np.hstack([*self._powers(near.b * fit.input_scale, _PUSHED)])[:order] * unknown[:, None]
        )
        # On any model, the first p entries of x add to the next outputs.
        loads = np.eye(n, p, -order)
        self.directions = {
            FaultKind.JUMP: np.eye(n, n - 1) @ jump,
            FaultKind.KNOCK: np.eye(n, order) @ qr_factor(pushes.T).T,
            FaultKind.LOAD: loads,
            FaultKind.MODEL: np.hstack([np.eye(n, p) * gains.noise_size, loads * gains.pace]),
        }
        self.after = lru_cache(maxsize=32)(self._after)

    def _after(self, gap: int) -> dict[FaultKind, Signature]:
        rows = min(gap, self._gains.lag)
        # A load takes a few steps to show, so it may be older than the last window.
        onsets = dict.fromkeys(self.directions, gap)
        onsets |= {FaultKind.JUMP: rows, FaultKind.LOAD: gap + self._gains.lag}
        found = {kind: self._of(self.directions[kind], onsets[kind], rows) for kind in onsets}
        # The model's errors of all steps act together. A QR factor has the same covariance.
        ages, readings, state = found[FaultKind.MODEL]
        root = qr_factor(np.hstack([*np.concatenate([readings, state], axis=1)]).T).T
        found[FaultKind.MODEL] = Signature(ages[-1:], *np.hsplit(root[None], [readings.shape[1]]))
        return found

    def _of(self, directions: Array, onsets: int, rows: int) -> Signature:
        effects, ages = self._powers(directions, onsets + 1), np.arange(onsets)
        since = ages[:, None] - np.arange(rows)[::-1]  # for each onset and new sample
        readings = (self.near.c @ effects)[since.clip(0)] * (since >= 0)[:, :, None, None]
        return Signature(ages, readings.reshape(onsets, -1, directions.shape[1]), effects[1:])

    def _powers(self, directions: Array, count: int) -> Array:
        """Return Aᵃ F for each a below `count`."""
        found = [directions]
        while len(found) < count:
            found.append(self.near.a @ found[-1])
        return np.array(found)
