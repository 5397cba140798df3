"""Judges the error with which a run ends. docs/bags.md states the rules."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ddmpc_bench.report.allowance import Allowance
from ddmpc_bench.report.sensors import true_outputs
from ddmpc_bench.runs.recording import Recording
from ddmpc_link import checks
from ddmpc_link.arrays import Array, per_channel

__all__ = ["RULES", "Ending", "judge_ending", "steps_judged"]

_END = 3
"""Horizons at the end of a run that are judged: enough for a swing to show, and for a mean."""

_SETTLED = 0.02
"""The usual settling band, as a share of the largest move."""

_SWING = 6.0
"""The RMS error, in explained standard deviations, that a held plant stays below. Sound loops
come to five, near the longest outage that they survive."""

_UNFILTERED = 1.5
"""By this factor more noise gets through to a controller that uses each window alone."""

_FILTERING = ("none", "kalman_lqr", "kalman_lqr_identified")

_OFFSET = 3.0
"""The same for the mean error, beyond half the error's own standard deviation, for the mean
of a slow swing is not zero."""

_RETURNS = 2
"""How often an error that is due to noise must have changed sign in the run's second half."""

_ONE_SIDED = 2.0
"""An error is no noise if a constant and the reference explain this many times what they leave."""

_ROUNDING = 1e-9
"""Of the signals' size: an error below this is none."""

RULES = {
    "tolerance": "the tolerance",
    "move": f"{_SETTLED:.0%} of the largest move",
    "noise": "the noise bound",
    "fit": "what the noise and the outages explain",
    "transient": "what the last move explains",
}
"""Where a bound may come from."""


class Ending(NamedTuple):
    """The verdict, and the output that is nearest to its bound or farthest beyond it.

    Attributes:
        error: Its RMS over the steps that are judged.
        rule: A key of `RULES`.
        remark: A sentence on why no more lenient rule applied, or why nothing was tested.
    """

    word: str
    output: str
    error: float
    bound: float
    rule: str
    remark: str = ""

    def __str__(self) -> str:
        side = "beyond" if self.error > self.bound else "within"
        return (
            f"{self.output} ends {self.error:.3g} from its setpoint (RMS), {side} "
            f"{self.bound:.3g} ({RULES[self.rule]}). {self.remark}"
        ).rstrip()


def steps_judged(recording: Recording) -> int:
    """Return the number of steps that make a run's end."""
    quarter = -(-len(recording.steps) // 4)
    if "controller" not in recording.scenario:
        return quarter
    return min(_END * recording.settings.horizon, quarter)


def _rms(values: Array) -> Array:
    return np.asarray(np.sqrt((values**2).mean(axis=0)))


def _changes_of_sign(errors: Array) -> Array:
    return np.asarray((errors[1:] * errors[:-1] < 0).sum(axis=0))


class _Judge:
    """Holds, for each output, the widest bound so far and its rule."""

    def __init__(self, recording: Recording) -> None:
        self.run, self.count = recording, steps_judged(recording)
        self.errors = true_outputs(recording) - recording.setpoints
        self.errors[:, np.isnan(self.errors[-self.count :]).mean(axis=0) > 0.5] = 0  # not judged
        self.measured = ~np.isnan(self.errors[-self.count :]).any(axis=1)
        self.end = self.errors[-self.count :][self.measured]
        self.rms = _rms(self.end)
        self.backed_off = np.zeros(len(self.rms), dtype=bool)
        self.bounds, self.rules = np.zeros_like(self.rms), ["noise"] * len(self.rms)

    @property
    def within(self) -> bool:
        return bool((self.rms <= self.bounds).all())

    def excuse(self, retreat: Array) -> None:
        """Count errors from anywhere between the setpoint and that plus `retreat`, at each step."""
        self.errors = self.errors - np.clip(
            self.errors, np.minimum(retreat, 0), np.maximum(retreat, 0)
        )
        self.end = self.errors[-self.count :][self.measured]
        self.rms = _rms(self.end)
        self.backed_off = (retreat[-self.count :] != 0).any(axis=0)

    def allow(self, bounds: Array, rule: str) -> None:
        for output in np.flatnonzero(bounds > self.bounds):
            self.bounds[output], self.rules[output] = bounds[output], rule

    def ending(self, word: str, remark: str = "") -> Ending:
        worst = int(np.nan_to_num(self.rms / self.bounds).argmax())
        name, error, bound = (
            self.run.link.channels.outputs[worst],
            self.rms[worst],
            self.bounds[worst],
        )
        remark = (
            f"{'Its back-off from the limit is no error.' * self.backed_off[worst].item()} {remark}"
        )
        return Ending(word, name, float(error), float(bound), self.rules[worst], remark.strip())

    def explained(self, spared: Array, deviations: Array) -> Array:
        """Return the RMS that an error of this shape may have. Both are (count, outputs)."""
        beyond = np.sign(self.end) * np.maximum(np.abs(self.end) - spared[self.measured], 0)
        ratios = beyond / np.maximum(deviations[self.measured], np.finfo(float).tiny ** 0.25)
        swing = _SWING
        baseline = self.run.scenario.get("baseline", "none")
        if not self.run.settings.filter or baseline not in _FILTERING:
            swing *= _UNFILTERED
        offset = np.abs(ratios.mean(axis=0)) / (_OFFSET + ratios.std(axis=0) / 2)
        most = _rms(spared + swing * deviations)
        return np.asarray(np.fmin(self.rms / np.maximum(_rms(ratios) / swing, offset), most))

    def is_systematic(self) -> Array:
        """Return which errors are mostly an offset, or in step with the reference r."""
        # Least squares on e = c + K₀ r + K₁ Δr: a wrong gain, and a lag.
        wanted = self.run.setpoints
        both = np.hstack([wanted, np.diff(wanted, axis=0, prepend=wanted[:1])])
        both = both[-self.count :][self.measured]
        moving = both[:, np.ptp(both, axis=0) > 0]
        basis = np.column_stack([np.ones(len(both)), (moving - moving[0]) / np.ptp(moving, axis=0)])
        fitted = basis @ np.linalg.lstsq(basis, self.end, rcond=1e-6)[0]
        return np.asarray(_rms(fitted) > _ONE_SIDED * _rms(self.end - fitted))

    def has_settled(self) -> bool:
        """Return whether the error was within the bounds for a whole horizon, at any time.

        The bounds are on the RMS, so single steps may be at twice those.
        """
        horizon = self.run.settings.horizon
        outside = ~(np.abs(self.errors) <= 2 * self.bounds).all(axis=1)
        shares = uniform_filter1d(1.0 * outside, horizon, mode="constant", cval=1)
        return bool(shares.min() < 0.5 / horizon)


def judge_ending(recording: Recording) -> Ending:
    """Return `held`, `astray` or `untested`.

    Raises:
        InputError: There is no tolerance, and the recording lacks the controller's data.
    """
    judge, tolerance = _Judge(recording), recording.scenario.get("tolerance")
    size = np.nan_to_num(np.fmax.reduce(np.abs(recording.outputs)))
    at_rest = (np.nanmax(np.abs(judge.errors), axis=0) <= _ROUNDING * size).all()
    if tolerance is not None:
        judge.allow(per_channel(checks.limit(tolerance), len(size), "tolerance"), "tolerance")
    if at_rest:
        judge.allow(_ROUNDING * size, "noise")
        remark = "It stayed at rest. Give it a start, a new setpoint or some noise."
        return judge.ending("untested", remark)
    if tolerance is not None:
        return judge.ending("held" if judge.within else "astray")

    allowance, horizon = Allowance(recording, judge.count), recording.settings.horizon
    largest = allowance.largest()
    judge.excuse(allowance.retreat())
    judge.allow(np.maximum(allowance.by_noise(), _ROUNDING * size), "noise")
    judge.allow(_SETTLED * largest, "move")
    too_short = "It is too short to tell. Run for more steps."
    brief = len(recording.steps) < 2 * horizon and "noise" in judge.rules
    if judge.within:
        return judge.ending("untested", too_short) if brief else judge.ending("held")

    evidence, deviations = allowance.evidence(), allowance.deviations()
    late = judge.errors[len(judge.errors) // 2 :]
    returns = _changes_of_sign(late) >= _RETURNS
    returns &= ~judge.is_systematic()
    by_noise = deviations * evidence.noise * (returns | brief)
    deviations = np.hypot(by_noise, allowance.bias()) * evidence.quiet
    loads = allowance.loads() * evidence.moving
    judge.allow(judge.explained(loads, deviations), "fit")
    if judge.within:
        return judge.ending("untested", too_short) if brief else judge.ending("held")

    settled, steady = judge.has_settled(), judge.bounds / _SWING
    if evidence.moving:
        spared = loads + allowance.transients()
        later = judge.explained(spared, np.maximum(deviations, steady))
        if (judge.rms <= np.maximum(later, judge.bounds)).all():
            judge.allow(later, "transient")
            return judge.ending("held") if settled else judge.ending("untested", too_short)
        if len(recording.steps) < _END * horizon and (judge.rms <= largest).all():
            return judge.ending("untested", too_short)  # a limit may slow the move
    if not (evidence.quiet and evidence.moving):
        return judge.ending("astray", "The plant does not do what its records predict.")
    stays = (~returns & (judge.rms > judge.bounds)).any()
    return judge.ending("astray", "The error does not come and go, as noise would." * bool(stays))
