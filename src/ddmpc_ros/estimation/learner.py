"""Decides what the packets may teach the predictor.

The *trusted* estimate takes the plant to be constant. It refines the fit with every packet that
agrees with it, never forgets, and learns nothing from one that does not.

A packet that disagrees may show a changed plant; or a kick, a bad reading or an input that was not
applied. So it starts a *rival*: the same estimate, allowed to have changed by enough to explain
that packet. Both then predict the packets that follow, before they learn from them. The rival
takes over only if it does clearly better, and is dropped otherwise.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from ddmpc_link.arrays import Array
from ddmpc_ros.data.hankel import triangle
from ddmpc_ros.estimation.changes import Changes
from ddmpc_ros.estimation.joint import Estimate, JointFilter, Outlook, Stretch
from ddmpc_ros.estimation.predictor import Predictor

__all__ = ["Learner", "Lesson"]

_RARE = 1e-5
"""A packet disagrees if chance gives innovations as large less often than this."""

_SLACK, _ALARM = 1.5, 20.0
"""Many packets that each disagree a little do so too, by Page's cumulative sum: the squared
innovations, less `_SLACK` for each, may add up to `_ALARM`. A false alarm only starts a rival."""

_CLEAR, _FEWEST, _MOST = 3.0, 2, 60
"""The log-likelihood ratio that decides between the two (odds of 20 to 1), the packets that a rival
must have predicted, and those after which it is dropped undecided."""

_USUAL = 20
"""The steps over which the usual input is averaged."""

_STILL, _STILL_FOR, _ODD = 5.0, 3, 3.0
"""An output is stuck if it has stayed within `_STILL` standard deviations of its noise for
`_STILL_FOR` readings, while the prediction was over `_ODD` of them away."""


class Lesson(NamedTuple):
    """A window (lag, outputs + inputs), and the inputs since the last; None if they are unknown."""

    window: Array
    inputs: Array | None


class _Hypothesis(NamedTuple):
    """An estimate, and how it has fared.

    Attributes:
        earlier: The estimate before the last stretch, and that stretch. None before any.
        strain: The cumulative sum.
        widened: How often it has been allowed to change.
        evidence, tested: A rival's log-likelihood ratio, and the packets that went into it.
    """

    estimate: Estimate
    earlier: tuple[Estimate, Stretch] | None = None
    strain: float = 0.0
    widened: int = 0
    evidence: float = 0.0
    tested: int = 0


@cache
def _limit(readings: int) -> float:
    return float(chdtri(readings, _RARE))


def _squared(values: Array) -> float:
    return float(values @ values)


class Learner:
    """Learns from lessons, starting from `fit`. `network` is the link's noise, as for the filter.

    Attributes:
        changes: How often a rival has taken over.
        stuck: (outputs,): which outputs stand still where they should move.
    """

    def __init__(self, fit: Predictor, network: Array) -> None:
        self._joint = JointFilter(fit, network)
        self._changes = Changes(self._joint, fit)
        self._trusted, self._given = _Hypothesis(self._joint.first), self._joint.first
        self._rival: _Hypothesis | None = None
        self._usual = fit.input_centre
        self._resting_at, self._rested = np.full(fit.outputs, np.inf), np.zeros(fit.outputs)
        self.changes, self.stuck = 0, np.zeros(fit.outputs, dtype=bool)

    @property
    def progress(self) -> float:
        """By how many variances the coefficients have moved since `predictor` was last called."""
        return self._joint.distance(self._trusted.estimate, self._given)

    def predictor(self) -> Predictor:
        """Return the predictor that is trusted now."""
        self._given = self._trusted.estimate
        return self._joint.predictor(self._given)

    def learn(self, lesson: Lesson) -> Iterator[None]:
        """Take a lesson, pausing once if there is a rival to attend to."""
        y, u = np.hsplit(lesson.window, [len(self.stuck)])
        alone, before = Stretch(u, y), self._trusted
        if lesson.inputs is None or before.earlier is None:
            self._trusted = self._restart(before, alone)
            if self._rival:
                yield
                self._rival = self._restart(self._rival, alone)
            return

        stretch = Stretch(lesson.inputs, y[-len(lesson.inputs) :])
        outlook = self._joint.look(before.estimate, stretch)
        self._watch(stretch, outlook)
        judged, agrees = self._judge(before, outlook)
        taken = self._take(judged, stretch, outlook) if agrees else None
        self._trusted = taken or self._restart(judged, alone)
        strained = not taken or judged.strain > _ALARM
        if strained:
            self._trusted = self._trusted._replace(strain=0.0)
        if self._rival or strained:
            yield
        if self._rival and self._contest(self._rival, stretch, outlook):
            return
        if strained:
            self._rival = self._changed(_Hypothesis(before.estimate, before.earlier), stretch)

    def _watch(self, stretch: Stretch, outlook: Outlook) -> None:
        """Follow the usual input, and which outputs are stuck."""
        noise, weight = self._joint.noise_size, min(len(stretch.inputs) / _USUAL, 1)
        self._usual = self._usual + weight * (stretch.inputs.mean(axis=0) - self._usual)
        still = (np.abs(stretch.outputs - self._resting_at) < _STILL * noise).all(axis=0)
        self._resting_at = np.where(still, self._resting_at, stretch.outputs[-1])
        self._rested = (self._rested + len(stretch.outputs)) * still
        odd = np.abs(outlook.miss[-len(noise) :]) > _ODD * noise
        self.stuck = (self._rested >= _STILL_FOR) & (self.stuck | odd)

    @staticmethod
    def _judge(hypothesis: _Hypothesis, outlook: Outlook) -> tuple[_Hypothesis, bool]:
        """Add a packet to the strain, and return whether it agrees."""
        size, k = _squared(outlook.innovations), len(outlook.miss)
        strain = max(hypothesis.strain + size - _SLACK * k, 0)
        return hypothesis._replace(strain=strain), size < _limit(k)

    def _contest(self, rival: _Hypothesis, stretch: Stretch, trusted: Outlook) -> bool:
        """Let the rival predict the stretch too. Returns False if it is dropped."""
        outlook, k = self._joint.look(rival.estimate, stretch), len(trusted.miss)
        # Both misses are measured in one covariance, whose scale is left open. So a rival gains
        # nothing by being less sure of itself, nor by noise that is larger than was stated.
        ours, theirs = (_squared(trusted.whiten @ seen.miss) + k for seen in (trusted, outlook))
        evidence = rival.evidence + k / 2 * float(np.log(ours / theirs))
        rival, agrees = self._judge(
            rival._replace(evidence=evidence, tested=rival.tested + 1), outlook
        )
        self._rival = None
        if not evidence > -_CLEAR or rival.tested > _MOST:
            return False
        if agrees and rival.strain <= _ALARM:
            self._rival = self._take(rival, stretch, outlook)
        else:
            self._rival = self._changed(rival, stretch)
        if self._rival and evidence > _CLEAR and rival.tested >= _FEWEST:
            self._trusted, self._rival = _Hypothesis(*self._rival[:2]), None
            self.changes += 1
            return True
        return self._rival is not None

    def _take(
        self, hypothesis: _Hypothesis, stretch: Stretch, outlook: Outlook
    ) -> _Hypothesis | None:
        """Return the hypothesis after a stretch; None if it has become implausible."""
        estimate = self._joint.update(hypothesis.estimate, stretch, outlook)
        if not self._changes.is_plausible(estimate):
            return None
        return hypothesis._replace(estimate=estimate, earlier=(hypothesis.estimate, stretch))

    def _changed(self, hypothesis: _Hypothesis, stretch: Stretch) -> _Hypothesis | None:
        """Take a stretch, allowing for a change at its start: the widest that stays plausible."""
        estimate, parts = hypothesis.estimate, [stretch]
        # A coefficient acts on the reading of the next step, so one step alone shows nothing.
        if len(stretch.inputs) == 1 and hypothesis.earlier:
            estimate, parts = hypothesis.earlier[0], [hypothesis.earlier[1], stretch]
        outlook = self._joint.look(estimate, Stretch(*map(np.vstack, zip(*parts, strict=True))))
        widest = "any" if hypothesis.widened else "likely"
        for scope in ("offsets",) if self.stuck.any() else (widest, "offsets"):
            found: _Hypothesis | None = hypothesis._replace(
                estimate=self._changes.widen(estimate, outlook, self._usual, scope),
                strain=0.0,
                widened=hypothesis.widened + 1,
            )
            for part in parts:
                found = found and self._take(found, part, self._joint.look(found.estimate, part))
            if found:
                return found
        return None

    def _restart(self, hypothesis: _Hypothesis, alone: Stretch) -> _Hypothesis:
        """Take the state from a window alone. One that contradicts itself leaves θ as it is."""
        joint, size = self._joint, self._joint.size
        blank = hypothesis._replace(estimate=joint.without_state(hypothesis.estimate))
        outlook = joint.look(blank.estimate, alone)
        if self._judge(blank, outlook)[1] and (found := self._take(blank, alone, outlook)):
            return found
        sure = joint.without_state(hypothesis.estimate, sure=True)
        mean, root = joint.update(sure, alone, joint.look(sure, alone))
        root = block_diag(hypothesis.estimate.root[:size, :size], triangle(root[size:].T).T)
        return hypothesis._replace(estimate=Estimate(mean, root), earlier=(blank.estimate, alone))
