"""The recorded model, which stays a candidate for good.

In closed loop, a load that drifts or swings is also explained by other gains and poles, and a model
that has learned those steers badly. So each packet is also predicted by the recorded coefficients,
with an offset that follows whatever they miss. For k readings, in standard deviations, a model's

    lead = log((|the recorded model's miss|² + k) / (|its own miss|² + k)).

Each predicts a packet before it sees it. Two cumulative sums of the lead (Page's test) say whether
what was learned is clearly better, and whether the recorded model has been better for a while.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.learning.changes import Changes
from ddmpc_ros.learning.joint import Estimate, JointFilter, Linearisation, Segment

__all__ = ["CERTAIN", "CLEAR", "RecordedModel", "leads"]

CLEAR, CERTAIN = 3.0, 9.2
"""The log-likelihood ratios for odds of 20 to 1, and of 10,000 to 1."""

_MIMICKED = np.log(4)
"""A model that merely mimics a load can halve the miss. Only a lead beyond that is evidence."""

_SLACK, _BEHIND = 0.3, 20
"""The recorded model is better once it has led by more than the slack for some 20 steps: twice
as long as the learner needs to take up a new load by itself."""

_SURPRISE = 2.0
"""The offset follows a packet whose mean ε² is above this."""


def leads(other: Linearisation, rivals: list[Linearisation], trusted: Linearisation) -> Array:
    """Return each rival's lead over another prediction.

    All misses are measured in the `trusted` one's covariance, whose scale is left open. So none
    gains by being less sure of itself, nor by noise that is larger than was stated.
    """
    misses = np.array([each.miss for each in (other, *rivals)]) @ trusted.whiten.T
    squares = (misses**2).sum(axis=1) + len(other.miss)
    return np.asarray(np.log(squares[0] / squares[1:]))


class RecordedModel:
    """Follows the packets on the coefficients of `joint.first`."""

    def __init__(self, joint: JointFilter, changes: Changes) -> None:
        self._joint, self._changes = joint, changes
        self._estimate = joint.without_state(joint.first, sure=True)
        self._beaten = self._ahead = 0.0

    @property
    def is_beaten(self) -> bool:
        """Whether no load explains the packets as well as what was learned does."""
        return self._beaten > CLEAR

    @property
    def is_better(self) -> bool:
        """Whether it has predicted better for a while, since the last `new_rival`."""
        return self._ahead > _BEHIND

    @property
    def offset(self) -> Array:
        """What it adds to the recorded constant term, (outputs,)."""
        change = self._joint.coefficients(self._estimate) - self._joint.coefficients(
            self._joint.first
        )
        return np.asarray(change[: len(self._joint.noise_size), -1])

    def new_rival(self) -> None:
        """Note that another estimate is trusted from now on."""
        self._ahead = 0.0

    def restart(self, alone: Segment) -> None:
        """Take the state from a window alone."""
        joint = self._joint
        blank = joint.without_state(self._estimate, sure=True)
        self._estimate = joint.update(blank, alone, joint.predict(blank, alone))[0]

    def take(self, segment: Segment, rivals: list[Linearisation], usual_input: Array) -> None:
        """Predict a segment, and update. The first rival is trusted, and any other may soon be."""
        joint, estimate = self._joint, self._estimate
        linear = joint.predict(estimate, segment)
        k, steps = len(linear.miss), min(len(segment.inputs), 3)
        found = np.nan_to_num(leads(linear, rivals, rivals[0]))
        evidence = k / 2 * (found.max() - np.clip(found.max(), 0, _MIMICKED))
        # The bound keeps a model from living on what it did well long ago.
        self._beaten = float(np.clip(self._beaten + evidence, 0, CERTAIN))
        self._ahead = max(self._ahead + min(-found[0] - _SLACK, 1) * steps, 0)

        if linear.innovations @ linear.innovations > _SURPRISE * k:
            estimate = self._changes.widen(estimate, linear, usual_input, "offsets")
            linear = joint.predict(estimate, segment)
        self._estimate = joint.update(estimate, segment, linear)[0]

    def as_start(self) -> Estimate:
        """Return its estimate, with the coefficients as uncertain as the records leave them."""
        (mean, root), size = self._estimate, self._joint.size
        fitted = np.pad(self._joint.first.root[:size, :size], ((0, len(mean) - size), (0, 0)))
        return Estimate(mean, qr_factor(np.hstack([fitted, root]).T).T)
