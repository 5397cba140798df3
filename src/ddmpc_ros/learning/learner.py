"""Decides what the packets may teach the predictor, by a sequential test of two hypotheses.

An estimate holds the coefficients θ and the state. The *trusted* one, the null hypothesis, takes
the plant to be constant. It refines the fit with every packet that is within its tests (a χ² gate,
and a CUSUM), and never forgets.

A packet that fails them may show a changed plant; or a kick, a bad reading or an input that was not
applied. So it starts an *event*, and an *alternative hypothesis*: the same estimate, with its
covariance widened enough to explain that packet. Both then predict the packets that follow, before
they learn from them. The alternative takes over only if it does clearly better.

If a change of the gains and offsets does not end the event, the dynamics may have changed. Then an
alternative can do better than the trusted estimate and still be far from the truth, so it must
prove more, unless the plant has left the operating point of its records. Meanwhile `refit.py` tries
to explain all packets of the event at once.

Where the records hold, other dynamics must also beat the recorded model under a drifting load
(`recorded.py`). If that model does better than the trusted one, learning starts again from it.
"""

from collections import deque
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import block_diag
from ddmpc_link.status import MOST_BEHIND, FaultKind
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.estimation.estimate import Fault
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.learning.changes import Changes
from ddmpc_ros.learning.joint import Estimate, JointFilter, Linearisation, Segment
from ddmpc_ros.learning.recorded import CERTAIN, CLEAR, RecordedModel, leads
from ddmpc_ros.learning.refit import refit

__all__ = ["Learner", "Lesson"]

_RARE = 1e-5
"""The chance that noise exceeds the χ² gate. That is tighter than the filter's, because a wrong
packet spoils the coefficients for good, and the state only for a while."""

_SLACK, _ALARM = 1.5, 20.0
"""Page's test on the variance of k innovations: S ← max(S + |ε|² - slack k, 0), with an alarm when
S > alarm. A false one only starts an alternative hypothesis."""

_FEWEST, _MOST = 2, 60
"""The packets in a row that must agree with an alternative, and those after which it is dropped."""

_LASTING = 10
"""The steps for which a change must have lasted. The mismatch of a large swing ends sooner."""

_USUAL = 20
"""The steps over which the usual input is averaged."""

_CALM = 10
"""The packets that must agree in a row before the next alarm starts a new event."""

_SCOPES = ("likely", "plant", "any")
"""What may have changed, at the first alarm of an event, at the second, and from then on."""

_FEWEST_READINGS, _MOST_READINGS, _MOST_PACKETS = 4, 10, 128
"""The readings for each coefficient that a refit needs and that it takes; and the packets."""

_FAR_BETTER = 10.0
"""An alternative with other dynamics must have squared misses this many times smaller. With less,
it may have learned only the noise."""

_BEYOND = 0.25
"""The share of its recorded range by which an input must lie outside it. One that rests on a limit
just beside its records is at the same operating point."""


class Lesson(NamedTuple):
    """A window (lag, outputs + inputs), and the inputs since the last; None if they are unknown.

    A reading that is missing or left out is NaN. `faults` are those found since the last lesson.
    """

    window: Array
    inputs: Array | None
    step: int = 0
    faults: tuple[Fault, ...] = ()


class _Hypothesis(NamedTuple):
    """An estimate, and how it has fared.

    Attributes:
        earlier: The estimate before the last segment, and that segment. None before any.
        cusum: The CUSUM statistic.
        evidence: An alternative's log-likelihood ratio.
        tested, steps: The packets since it was last widened, and the steps since it began.
        lead: Over those packets, the sum of log(the trusted one's squared miss / its own).
        other_dynamics: Whether an alternative was allowed to change more than gains and offsets.
    """

    estimate: Estimate
    earlier: tuple[Estimate, Segment] | None = None
    cusum: float = 0.0
    evidence: float = 0.0
    tested: int = 0
    steps: int = 0
    lead: float = 0.0
    other_dynamics: bool = False


@cache
def _gate(readings: int) -> float:
    return float(scipy.special.chdtri(readings, _RARE))


class Learner:
    """Learns from lessons, starting from `fit`.

    Args:
        fit: The predictor of the records.
        network: The link's noise, as for the filter.
        recorded: The lowest and the highest value of each input in the records.

    Attributes:
        takeovers: How often another estimate has replaced the trusted one.
        changes: How many of those have proved a change of the plant.
    """

    def __init__(
        self, fit: Predictor, network: Array, recorded: tuple[Array, Array] | None = None
    ) -> None:
        self._joint, self._recorded = JointFilter(fit, network), recorded or (-np.inf, np.inf)
        self._changes = Changes(self._joint, fit)
        self._trusted, self._given = _Hypothesis(self._joint.first), self._joint.first
        self._alternative: _Hypothesis | None = None
        self._as_recorded = RecordedModel(self._joint, self._changes)
        self._usual = fit.input_centre
        self._outputs = fit.outputs
        # For recent lessons: the step, and what was trusted before it, with the two counts then.
        self._earlier: deque[tuple[int, Estimate, int, int]] = deque(maxlen=MOST_BEHIND + 1)
        self.takeovers = self.changes = self._widened = self._calm = 0
        # The packets of the present event, and what was trusted before it.
        self._event: deque[tuple[Segment, Segment]] = deque()
        self._settled, self._untried = self._joint.first, 0
        self._stuck: list[int] = []
        # What a load as large as the range of the recorded inputs adds to the constant term.
        span = np.ptp(recorded, axis=0) if recorded else 0
        self._largest_load = (
            np.abs(fit.balance()[:, : fit.inputs]).dot(span) if recorded else np.inf
        )

    @property
    def progress(self) -> float:
        """The squared Mahalanobis distance that θ has moved since `predictor` was last called."""
        return self._joint.distance(self._trusted.estimate, self._given)

    @property
    def stuck(self) -> list[int]:
        """The outputs that lessons have named as stuck, and that have given no reading since."""
        return self._stuck

    @property
    def wants_refit(self) -> bool:
        """Whether the event has lasted, and holds enough readings that no `refit` has seen."""
        size = self._joint.size
        enough = self._readings() >= _FEWEST_READINGS * size and self._untried >= size
        return enough and self._widened >= len(_SCOPES)

    def _readings(self) -> int:
        return sum(int(segment.there.sum()) for segment, _ in self._event)

    def refit(self) -> Iterator[None]:
        """Fit the event's packets at once, in many pieces. Lessons may be taken between them."""
        if not self.wants_refit:  # a lesson before the first piece may have ended the event
            return
        event, self._untried = self._event, 0
        segments = [event[0][1], *(segment for segment, _ in list(event)[1:])]
        found = yield from refit(self._joint, (self._trusted.estimate, self._settled), segments)
        if found and event is self._event:  # else the event has ended meanwhile
            estimate = self._joint.without_state(found)
            if self._changes.is_plausible(estimate) and self._changes.is_tame(estimate):
                self._take_over(
                    self._restart(_Hypothesis(estimate), event[-1][1]), certain=True, dynamics=True
                )

    def _take_over(self, hypothesis: _Hypothesis, *, certain: bool, dynamics: bool) -> None:
        """Trust another estimate. One with other `dynamics` must also beat the recorded model."""
        self._alternative = None
        if dynamics and self._records_hold() and not self._as_recorded.is_beaten:
            self._widened = 0
            return
        self._trusted = hypothesis
        self.takeovers, self.changes = self.takeovers + 1, self.changes + certain
        self._as_recorded.new_rival()

    def _must_go_back(self) -> bool:
        """Return whether the recorded model does better where it holds, or ours has run wild."""
        proved = self.takeovers and self._as_recorded.is_beaten  # then only its offset is stale
        if self._as_recorded.is_better and self._records_hold() and not proved:
            return True
        return bool(self.takeovers) and not self._changes.is_tame(self._trusted.estimate)

    def _go_back(self, alone: Segment) -> None:
        self._settled, self._event, self._widened = self._as_recorded.as_start(), deque(), 0
        recorded = _Hypothesis(self._settled, (self._joint.without_state(self._settled), alone))
        self._take_over(recorded, certain=False, dynamics=False)

    def _records_hold(self) -> bool:
        """Return whether the recorded model explains this operating point with a plausible load.

        Elsewhere the plant may be unstable, and feedback hides that from any test of predictions.
        """
        plausible = (np.abs(self._as_recorded.offset) <= self._largest_load).all()
        return bool(plausible) and not self._is_beyond_records()

    def _is_beyond_records(self) -> bool:
        """Return whether the inputs are at an operating point of which the records say nothing."""
        low, high = self._recorded
        outside = np.maximum(low - self._usual, self._usual - high)
        return bool((outside > _BEYOND * (high - low)).any())

    def predictor(self) -> Predictor:
        """Return the predictor that is trusted now."""
        self._given = self._trusted.estimate
        return self._joint.predictor(self._given)

    def learn(self, lesson: Lesson) -> Iterator[None]:
        """Take a lesson, pausing once if there is an alternative to attend to."""
        y, u = np.hsplit(lesson.window, [self._outputs])
        for fault in lesson.faults:
            if fault.kind is FaultKind.STUCK:
                self._undo(fault.onset)
                self._stuck.append(fault.channel)
        self._stuck = [output for output in self._stuck if np.isnan(y[:, output]).all()]
        alone, before = Segment(u, y), self._trusted
        self._earlier.append((lesson.step, before.estimate, self.takeovers, self.changes))
        if lesson.inputs is None or before.earlier is None:
            self._trusted, self._event = self._restart(before, alone), deque()
            self._as_recorded.restart(alone)
            if self._alternative:
                yield
                self._alternative = self._restart(self._alternative, alone)
            return

        segment = Segment(lesson.inputs, y[-len(lesson.inputs) :])
        linear = self._joint.predict(before.estimate, segment)
        weight = min(len(segment.inputs) / _USUAL, 1)
        self._usual = self._usual + weight * (segment.inputs.mean(axis=0) - self._usual)
        rival = self._alternative and self._joint.predict(self._alternative.estimate, segment)
        self._as_recorded.take(segment, [linear, rival] if rival else [linear], self._usual)
        if self._must_go_back():
            self._go_back(alone)
            return
        taken = self._take(before, segment, linear)
        self._trusted = taken or self._restart(before, alone)
        alarm = not taken or taken.cusum > _ALARM
        self._calm = 0 if alarm else self._calm + 1
        if alarm:
            self._trusted = self._trusted._replace(cusum=0.0)
        elif self._calm >= _CALM:
            self._widened, self._settled = 0, self._trusted.estimate
        self._remember(segment, alone, in_event=alarm or self._widened > 0)
        if self._alternative or alarm:
            yield
        if (
            self._alternative
            and rival
            and self._contest(self._alternative, segment, (linear, rival), needed=alarm)
        ):
            return
        if alarm:
            self._alternative = self._changed(_Hypothesis(before.estimate, before.earlier), segment)

    def _remember(self, segment: Segment, alone: Segment, *, in_event: bool) -> None:
        if in_event:
            self._event.append((segment, alone))
            self._untried += int(segment.there.sum())
            # The limit on packets saves time, but must leave a large plant enough for a refit.
            while (each := self._readings() / self._joint.size) > _MOST_READINGS or (
                len(self._event) > _MOST_PACKETS and each > _FEWEST_READINGS + 1
            ):
                self._event.popleft()
        elif self._event:
            self._event = deque()

    def _undo(self, onset: int) -> None:
        """Go back to what was trusted before a step, or as far as is remembered."""
        while self._earlier and self._earlier[-1][0] > onset:
            _, estimate, self.takeovers, self.changes = self._earlier.pop()
            self._trusted, self._alternative, self._event = _Hypothesis(estimate), None, deque()
            self._settled, self._widened = estimate, 0

    def _contest(
        self,
        held: _Hypothesis,
        segment: Segment,
        predicted: tuple[Linearisation, Linearisation],
        *,
        needed: bool,
    ) -> bool:
        """Compare the trusted prediction with that of `held`. Returns False if that is dropped."""
        (trusted, linear), k = predicted, len(predicted[0].miss)
        lead, steps = float(leads(trusted, [linear], trusted)[0]), held.steps + len(segment.inputs)
        # If the trusted estimate has failed too, there is nothing better to go back to.
        evidence = max(held.evidence + k / 2 * lead, 0 if needed else -np.inf)
        held = held._replace(evidence=evidence, tested=held.tested + 1, steps=steps)
        self._alternative = None
        if not evidence > -CLEAR or held.tested > _MOST:
            return False
        new = self._take(held._replace(lead=held.lead + lead), segment, linear)
        if not new or new.cusum > _ALARM:
            new = self._changed(held._replace(tested=0, lead=0.0), segment)
        self._alternative = new
        if new and evidence > CLEAR and new.tested >= _FEWEST and steps >= _LASTING:
            # At an operating point beyond the records, other dynamics are as likely as other gains.
            # And a plant that runs away cannot wait for proof.
            waived = self._changes.runs_away or self._is_beyond_records() or not held.other_dynamics
            proved = waived or new.lead > new.tested * np.log(_FAR_BETTER)
            if proved and self._changes.is_tame(new.estimate):
                self._take_over(
                    _Hypothesis(*new[:2]),
                    certain=bool(evidence > CERTAIN),  # a few false alarms take over too
                    dynamics=new.other_dynamics,
                )
        return new is not None

    def _take(
        self, held: _Hypothesis, segment: Segment, linear: Linearisation, *, anyway: bool = False
    ) -> _Hypothesis | None:
        """Return a hypothesis after a segment; None if that fails the gate, or is implausible."""
        (estimate, cost), k = self._joint.update(held.estimate, segment, linear), len(linear.miss)
        if not (anyway or cost < _gate(k)) or not self._changes.is_plausible(estimate):
            return None
        cusum = 0.0 if anyway else max(held.cusum + cost - _SLACK * k, 0)
        return held._replace(estimate=estimate, earlier=(held.estimate, segment), cusum=cusum)

    def _changed(self, hypothesis: _Hypothesis, segment: Segment) -> _Hypothesis | None:
        """Take a segment, allowing for a change at its start; only of offsets, if need be."""
        estimate, parts = hypothesis.estimate, [segment]
        # A coefficient acts on the reading of the next step, so one step alone shows nothing.
        if len(segment.inputs) == 1 and hypothesis.earlier:
            estimate, parts = hypothesis.earlier[0], [hypothesis.earlier[1], segment]
        linear = self._joint.predict(estimate, Segment(*map(np.vstack, zip(*parts, strict=True))))
        widest = _SCOPES[min(self._widened, len(_SCOPES) - 1)]
        self._widened += 1
        for scope in (widest, "offsets"):
            wider = self._changes.widen(estimate, linear, self._usual, scope)
            other = hypothesis.other_dynamics or scope in _SCOPES[1:]
            found: _Hypothesis | None = hypothesis._replace(estimate=wider, other_dynamics=other)
            for part in parts:
                predicted = found and self._joint.predict(found.estimate, part)
                found = found and predicted and self._take(found, part, predicted, anyway=True)
            if found:
                return found
        return None

    def _restart(self, hypothesis: _Hypothesis, alone: Segment) -> _Hypothesis:
        """Take the state from a window alone. One that contradicts itself leaves θ as it is."""
        joint, size = self._joint, self._joint.size
        blank = hypothesis._replace(estimate=joint.without_state(hypothesis.estimate))
        if found := self._take(blank, alone, joint.predict(blank.estimate, alone)):
            return found
        sure = joint.without_state(hypothesis.estimate, sure=True)
        mean, root = joint.update(sure, alone, joint.predict(sure, alone))[0]
        root = block_diag(hypothesis.estimate.root[:size, :size], qr_factor(root[size:].T).T)
        return hypothesis._replace(estimate=Estimate(mean, root), earlier=(blank.estimate, alone))
