"""The filter bank: one Kalman filter for each hypothesis of what has happened. The best steers.

As long as noise explains each packet, there is one hypothesis. When a packet is beyond the gate,
the hypothesis branches (`branches.py`):

    it was noise after all
    a spike: the worst reading is left out, and the rest of the packet is judged anew
    a jump, a knock, a load, or a model that is off; or, if it is too large for those, a fresh start

A hypothesis's score is the logarithm of its prior times the likelihood of all readings. A fault
that is real goes on predicting the packets that follow. The others must assume ever more faults,
and so fall behind. `stuck.py` sets a stuck sensor against the whole bank.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from math import inf, log

from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_link.status import FaultKind
from ddmpc_ros.estimation.branches import Branches, Surprise
from ddmpc_ros.estimation.estimate import StateEstimate
from ddmpc_ros.estimation.interface import UNKNOWN, Gains
from ddmpc_ros.estimation.kalman import KalmanFilter, Measurement
from ddmpc_ros.estimation.priors import EVENTS, log_prior

__all__ = ["FilterBank", "Hypotheses"]

Hypotheses = tuple[StateEstimate, ...]
"""Those that are alive, the likeliest first."""

_RANGE = 25.0
"""A hypothesis lives while its score is within this of the best: two events' priors."""

_SETTLED = 10
"""After this many calm packets, hypotheses that still predict alike have the same estimate too."""


class FilterBank:
    """Takes hypotheses from window to window.

    Without `spikes`, a reading is believed when it comes: a hypothesis that doubts it can steer
    only from the next packet on.
    """

    def __init__(self, gains: Gains, *, spikes: bool) -> None:
        self.filter, self._spikes = KalmanFilter(gains, keep_old=spikes), spikes
        self.branches = Branches(self.filter)

    def update(self, hypotheses: Hypotheses, seen: Measurement, keep: bool = True) -> Hypotheses:
        """Return the hypotheses after a window. If none can predict it, start again from it.

        `keep` is as for `KalmanFilter.predict`. The gains of rival hypotheses are never kept.
        """
        found: list[StateEstimate] = []
        for last in hypotheses:
            if prior := self.filter.predict(last, seen, keep and len(hypotheses) == 1):
                if (new := self.filter.update(last, prior, seen)).rms < UNKNOWN:
                    found.append(new)
                elif last is hypotheses[0]:
                    found.append(self._afresh(last, seen, new.rms))
                if not new.calm:
                    # Two events at once are too rare to follow, so only the best may have another.
                    kinds = (FaultKind.MODEL, *(EVENTS if last is hypotheses[0] else ()))
                    floor = max((other.score for other in found), default=-inf) - _RANGE
                    found += self._branch(Surprise(last, seen, prior, new), kinds, floor)
        if len(found) == 1 and found[0].calm:
            return (found[0],)
        found.sort(key=lambda estimate: -estimate.score)
        since = hypotheses[0].step if hypotheses and not self._spikes else inf
        best = next((each for each in found if not each.has_spike_from(since)), None)
        best = best or self.filter.restart(hypotheses[0] if hypotheses else None, seen)
        return _survivors(best, found)

    def _afresh(self, last: StateEstimate, seen: Measurement, rms: float) -> StateEstimate:
        """Return the hypothesis that x and δ are wholly wrong, at the price of so large a jump.

        Beyond `UNKNOWN`, no digits are left to size a fault. Without this rival, such readings
        would be left out as spikes for ever.
        """
        new = self.filter.restart(replace(last, state=self.filter.gains.initial), seen)
        size = rms if rms < LARGEST_VALUE else LARGEST_VALUE
        score = last.score + log_prior(FaultKind.JUMP, 0, seen.step, ()) - 2 * log(size)
        return replace(new, score=score, calm=0)

    def _branch(
        self, surprise: Surprise, kinds: tuple[FaultKind, ...], floor: float
    ) -> Iterator[StateEstimate]:
        """Yield the hypothesis with each of these faults, or a spike, if over `floor`."""
        if surprise.last.score < floor:
            return
        for kind in kinds if surprise.new.rms < UNKNOWN else ():  # beyond it, no digits are left
            if found := self.branches.fault(kind, surprise, floor):
                floor = max(floor, found.score - _RANGE)
                yield found
        if spiked := self.branches.spike(surprise):
            last, seen = spiked
            if last.score > floor and (prior := self.filter.predict(last, seen, keep=False)):
                new = self.filter.update(last, prior, seen)
                if new.rms < UNKNOWN:
                    yield replace(new, calm=0)
                if not new.calm:
                    yield from self._branch(Surprise(last, seen, prior, new), kinds, floor)


def _survivors(best: StateEstimate, found: list[StateEstimate]) -> Hypotheses:
    """Return the best, its nearest rival, and the best with each kind of event that it lacks.

    An event starts far behind a spike, and takes some packets to prove itself. To keep only the
    best few overall would lose it.
    """
    if best.calm >= _SETTLED:
        return (best,)
    kept, kinds = [best], Counter[FaultKind | None]()
    for other in (other for other in found if other is not best):
        own = (f.kind for f in reversed(other.faults) if f.kind in EVENTS and f not in best.faults)
        kinds[kind := next(own, None)] += 1
        if kinds[kind] == 1 and other.score >= best.score - _RANGE:
            kept.append(other)
    return tuple(kept)
