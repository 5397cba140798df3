"""The hypothesis that a sensor is stuck, although noise on its value hides that from `repeats.py`.

If a sensor stands still while the packets surprise the filter, two hypotheses start where it
stopped:

    stuck   a bank that goes without it. Its readings are a constant plus noise
    held    a filter that believes it, after any jump and knock, and a modest load, at that step

A plant that has come to rest fits `held`, however wrong the model's gains are. So the sensor is
stuck once `stuck` has a better score than both `held` and the bank that steers.

Friction or a deadband can hold a plant still against small inputs. So `stuck` allows for an unknown
disturbance of their size, and the output or the inputs must have moved by more than that.
"""

from dataclasses import replace

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.status import FaultKind
from ddmpc_ros.estimation.bank import FilterBank, Hypotheses
from ddmpc_ros.estimation.estimate import StateEstimate
from ddmpc_ros.estimation.history import Readings, Stuck, WindowHistory
from ddmpc_ros.estimation.inputs import applied_since
from ddmpc_ros.estimation.kalman import Measurement, log_likelihood
from ddmpc_ros.estimation.priors import EVENTS, log_prior
from ddmpc_ros.estimation.thresholds import GATE, MOVED, STILL_BAND
from ddmpc_ros.identification.predictor import rollout

__all__ = ["StuckHypotheses", "is_surprised"]

_FRICTION = 0.05
"""The standard deviation of friction, as a share of the records' typical change of input."""

_GAIN_ERROR = 0.15
"""Likewise, that of the load which a wrong gain leaves at rest."""

_BACK, _LIFE = 4, 16
"""The windows for which a hypothesis looks back, and after which it starts anew. The longer a
sensor is left out, the more friction could have hidden."""


class _Rivals:
    """The two hypotheses for one sensor. They keep their bank when the model is replaced.

    Attributes:
        since: The step of the first reading that they judge. The first still one is left to the
            bank, so that a jump to a new value has its price.
        value: The constant.
        windows: The number that they have taken.
    """

    def __init__(
        self, bank: FilterBank, before: StateEstimate, output: int, still: Readings, *, again: bool
    ) -> None:
        self._bank, self._gains, self._output = bank, bank.filter.gains, output
        self.since = max(int(still.steps[0]) + (not again), before.step)
        self.value = still.values.mean()
        self._start = bank.filter.outputs_of(before.window)[-1, output]
        self._inputs: list[Array] = []
        self.windows = 0

        jump, knock, load = (bank.branches.signatures(before).directions[kind] for kind in EVENTS)
        prior = 0 if again else log_prior(FaultKind.STUCK, output, before.step, ())
        unsure = before.uncertainty.widened(_FRICTION * load)
        self.stuck: Hypotheses = (replace(before, uncertainty=unsure, score=before.score + prior),)
        free = before.uncertainty.widened(np.hstack([jump, knock, _GAIN_ERROR * load]))
        self.held = replace(before, uncertainty=free)

    def follow(self, seen: Measurement, misfit: float) -> None:
        """Give both the next window."""
        kalman, gains, last = self._bank.filter, self._gains, self.stuck[0].step
        if prior := kalman.predict(self.held, seen, keep=False):
            self.held = kalman.update(self.held, prior, seen)
            # The events are free, so it gets back what its wide covariance has cost it.
            self.held.score += max(prior[2].log_det, 0)

        outputs, shown = np.hsplit(seen.window, [gains.outputs])
        stuck = np.zeros(outputs.shape, dtype=bool)
        stuck[:, self._output] = np.arange(seen.step - gains.lag, seen.step) >= self.since
        new = np.where(stuck, outputs, np.nan)[last - seen.step :]
        apart = (new[~np.isnan(new)] - self.value) / gains.noise_size[self._output]
        own = log_likelihood(apart @ apart, len(apart), misfit)
        found = self._bank.update(self.stuck, seen.without(stuck), keep=False)
        self.stuck = tuple(replace(each, score=each.score + own) for each in found)

        applied = applied_since(max(last, self.since), seen.step, shown, seen.inputs)
        self._inputs += [*(shown if applied is None else applied)]
        self.windows += 1

    def is_proved(self, now: StateEstimate) -> bool:
        """Return whether `stuck` is the best, fits the other sensors, and is beyond friction."""
        best, gains, output = self.stuck[0], self._gains, self._output
        fits = best.calm >= min(max(self.windows - 1, 1), _BACK)
        if best.score <= max(now.score, self.held.score) or not fits:
            return False
        moved = abs(self._bank.filter.outputs_of(best.window)[-1, output] - self._start)
        near = gains.near(best.state)
        unsure = np.linalg.norm(near.c[output] @ best.uncertainty.root)
        # Each input counts by how far its typical change moves this output within a window. The
        # newest has had no time to act.
        scale = gains.predictor.input_scale
        steps = rollout(near, 0 * near.b, [np.diag(scale)] * (gains.lag + 2))[1]
        ranges = np.ptp(self._inputs[:-1] or self._inputs, axis=0) / scale
        pushed = np.abs(steps).max(axis=0)[output] @ (ranges - GATE * _FRICTION)
        return bool(moved > GATE * np.hypot(0 if pushed > 0 else unsure, gains.noise_size[output]))


def is_surprised(now: StateEstimate) -> bool:
    """Return whether the newest window fits badly, or one of the last few needed a fault."""
    return now.rms > MOVED or (now.calm < _BACK and bool(now.faults))


class StuckHypotheses:
    """Holds the `rivals` of one run, by output."""

    def __init__(self) -> None:
        self.rivals: dict[int, _Rivals] = {}
        self._found: dict[int, float] = {}  # the value at which each sensor was last found stuck

    def examine(self, bank: FilterBank, history: WindowHistory, now: StateEstimate) -> Stuck | None:
        """Take the newest window, and return any sensor that is stuck."""
        surprised = is_surprised(now)
        for output, band in enumerate(STILL_BAND * bank.filter.gains.noise_size):
            rivals = self.rivals.pop(output, None)
            still = history.readings(output, _BACK + (rivals.windows if rivals else 0)).still(band)
            if rivals and len(still.steps) and still.steps[0] <= rivals.since:
                entries = [history.entries[-1]]
            elif surprised and len(still.steps) > 2:
                entries = [each for each in history.since(still.steps[0] + 1)[-_BACK:] if each[1]]
                if not entries:
                    continue
                # One that has not moved since it was last found is as likely stuck as not.
                again = abs(self._found.get(output, np.inf) - still.values[-1]) < band
                rivals = _Rivals(bank, entries[0][1][0], output, still, again=again)
            else:
                continue
            for seen, _ in entries:
                rivals.follow(seen, now.misfit)
            if rivals.is_proved(now):
                self._found[output] = rivals.value
                return Stuck(output, history.readings(output).still(band), rivals.since - 1)
            # Once the surprise is over, they go on only if half the prior has been made up.
            hopeful = now.score + log_prior(FaultKind.STUCK, output, now.step, ()) / 2
            if rivals.windows < _LIFE and (surprised or rivals.stuck[0].score > hopeful):
                self.rivals[output] = rivals
        return None
