"""What the fit explains of the error at a run's end, and whether the run bears the fit out."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ddmpc_bench.report.explained import innovations, output_deviations, steady_deviation
from ddmpc_bench.report.sensors import sensor_use
from ddmpc_bench.runs.recording import Recording
from ddmpc_link import checks
from ddmpc_link.arrays import Array, per_channel
from ddmpc_ros.controller import MOVED
from ddmpc_ros.identification.predictor import rollout
from ddmpc_ros.planning.settings import weight_matrix
from ddmpc_ros.runtime.learned import unpack_learned
from dos_channel.audit import outages

__all__ = ["Allowance", "Evidence"]

_OVERSHOOT, _DECAY = 3.0, 10.0
"""A start or a new setpoint explains this many times its size, falling by that factor a horizon."""

_FORGOTTEN = 30
"""Horizons after which nothing is left of that."""

_STEADY = 0.007
"""The most that noisy records may explain, as a share of the setpoint's distance from them, or of
the largest move if that is less. Three times this is the usual settling band of 2%."""

_MEMORY = 300
"""Steps before the judged ones over which the explained error is followed, so that it settles."""

_SHOWN = 2.0
"""The true outputs lack the link's noise, so a sound run shows about half of the fit's."""

_REAL_MOVE = 10.0
"""A move of this many noise bounds is more than where noise has left the plant."""

_WANDER = 0.1 / 6
"""The most that σ may be, as a share of the largest change of setpoint: the verdict's 6 σ are then
a tenth. It applies after a real move, and is never below the noise bound."""

_RETREAT, _RETREAT_BY_NOISE = 0.05, 3.0
"""A back-off from a limit is no error up to this share of the largest move, or these noise bounds.
They are five standard deviations, twice what a risk of 1% asks for."""

_JUMP = 0.25
"""A reference jumps if it changes by this share of its range in one step."""

_ROUGHLY = 0.3
"""The share of each step's motion that a fit may miss in a move, as a nonlinear plant's does."""


class Evidence(NamedTuple):
    """What the end of a run says of the fit.

    Attributes:
        quiet: Whether its innovations are as small and as white as it says, but for a constant.
        moving: Whether it at least predicts the motion roughly.
        noise: The share of the fit's noise that the run shows too.
    """

    quiet: bool
    moving: bool
    noise: float = 1.0


class Allowance:
    """For the last `count` steps of a recording. The fit is the one that the run ended with.

    Attributes:
        noise: (outputs,): the bound on the link's noise: as the controller was told, or as a
            simulated channel really adds.
        moves: (steps, outputs): the error at the start, and then each change of setpoint. Of a
            reference, only its jumps count.
        span: (outputs,): the range of any reference.
    """

    def __init__(self, recording: Recording, count: int) -> None:
        self._run, self._count, self._settings = recording, count, recording.settings
        settings, (m, p) = recording.settings, map(len, recording.link.channels)
        self._fit = recording.predictor
        if recording.learned:
            self._fit = unpack_learned(recording.learned, recording.link)
        self._commanded = self._fit.without_last_inputs(settings.disturbances or 0)
        self._dead_times = settings.dead_times(self._fit.inputs)
        self._dead_time = int(self._dead_times[:m].max())
        self._weights = (
            weight_matrix(settings.output_weight, p, "output_weight"),
            weight_matrix(settings.input_weight, m, "input_weight"),
        )
        stated = checks.numbers()(recording.scenario.get("attack", {}).get("network_noise", 0))
        self._added = added = per_channel(stated, p, "network_noise")
        self._network = np.maximum(
            self._fit.network_noise(settings.noise_bound), added / np.sqrt(p + 2)
        )
        self.noise = self._network * np.sqrt(p + 2)
        setpoints, first = recording.setpoints, slice(recording.link.lag)
        self.moves = np.diff(setpoints, axis=0, prepend=setpoints[:1])
        following = np.append(False, recording.controller("following")[:-1] == 1)
        along = following | np.roll(following, -1)
        self.span = np.ptp(setpoints[along], axis=0) if along.any() else np.zeros(p)
        # A plan sees a reference coming, so its motion excuses no error.
        self.moves[
            following & (self.size_of(self.moves) <= _JUMP * self.size_of(self.span))[:, 0]
        ] = 0
        self.moves[0] = np.abs(np.nan_to_num(recording.outputs - setpoints)[first]).max(axis=0)

    def size_of(self, moves: Array) -> Array:
        """Return the size of moves (..., outputs) in each output's unit: one moves the others."""
        weight = self._weights[0]
        sizes = np.sqrt(((moves @ weight) * moves).sum(axis=-1, keepdims=True))
        return np.asarray(sizes / np.sqrt(np.diag(weight)))

    def largest(self) -> Array:
        """Return the size of the largest move, or of the reference's range, (outputs,)."""
        return np.asarray(self.size_of(np.vstack([self.moves, self.span])).max(axis=0))

    def by_noise(self) -> Array:
        """Return the error that the noise bound excuses, (outputs,).

        Noisy records overstate that bound. So where it is over a tenth of a clear move, it counts
        only as far as the run's own readings, or a simulated channel, are that noisy.
        """
        # White noise has √6 times its standard deviation in its second differences.
        bends = np.nan_to_num(np.diff(self._run.outputs[-max(self._count, 3) :], 2, axis=0))
        shown = np.sqrt((bends**2).sum(axis=0) / max(len(bends), 1) / 6 * (len(self.noise) + 2))
        move = self.largest()
        most = np.max([6 * _WANDER * move, _SHOWN * shown, self._added], axis=0)
        clear = move > _SHOWN * self.noise
        return np.asarray(np.minimum(self.noise, np.where(clear, most, np.inf)))

    def retreat(self) -> Array:
        """Return how far the back-off moved each step's setpoint, as far as that excuses an error.

        It rests on the fit, and a poor fit must not excuse itself: so up to a share of the move.
        """
        run = self._run
        backoff, wanted = np.nan_to_num(run.per_output("backoff")), run.setpoints
        if not backoff.any():
            return backoff
        # The plant cannot follow each step's back-off, so it stays out for the largest near it.
        backoff = maximum_filter1d(backoff, 2 * self._settings.horizon + 1, 0, mode="nearest")
        low, high = run.limits("y_min"), run.limits("y_max")
        inside = np.clip(wanted, low, high)
        moved = np.minimum(np.maximum(inside, low + backoff), high - backoff) - inside
        most = np.maximum(_RETREAT * self.largest(), _RETREAT_BY_NOISE * self.noise)
        return np.asarray(moved.clip(-most, most))

    def evidence(self) -> Evidence:
        """Let the fit predict the outputs one step ahead, from the inputs that the plant got."""
        run, fit = self._run, self._fit
        tested = max(self._count, self._settings.horizon)
        steps = np.arange(len(run.steps))[-tested - self._settings.horizon :]
        known = np.hstack([run.inputs, run.disturbances])
        inputs = np.tile(fit.input_centre, (len(steps), 1))  # a load that is not measured
        for i, signal in enumerate(known.T):
            inputs[:, i] = signal[np.maximum(steps - self._dead_times[i], 0)]
        misses, sizes = (
            part[-tested:] for part in innovations(fit, self._network, inputs, run.outputs[steps])
        )
        seen = np.isfinite(misses + sizes).all(axis=1)
        if not seen.any():  # the run is no longer than the filter needs to start
            return Evidence(quiet=False, moving=True)
        motion = np.diff(run.outputs[steps], axis=0, prepend=np.nan)[-tested:]
        misses, sizes, motion = misses[seen], sizes[seen], np.nan_to_num(motion[seen])
        # A constant may be a load. But in a short run, a plant that never moved gives one too.
        varying = (misses - misses.mean(axis=0)) / sizes
        tried = varying if len(run.steps) > len(steps) else misses / sizes
        # The mean of n white errors has the standard deviation 1 / √n.
        n = min(self._settings.horizon, len(varying))
        slow = np.sqrt(n) * uniform_filter1d(varying, n, axis=0, mode="constant")
        each, together, missed, moved = (
            np.sqrt((part**2).mean(axis=0)) for part in (varying, slow, tried, motion / sizes)
        )
        quiet = np.maximum(each, together) < MOVED
        moving = (missed < MOVED + _ROUGHLY * moved).all()
        # Noisy or nonlinear records overstate the noise. The link's own is there in any case.
        shown = np.maximum(_SHOWN * each, self._network / np.hypot(fit.noise_size, self._network))
        return Evidence(bool(quiet.all()), bool(moving), float(min(shown.max(), 1)))

    def transients(self) -> Array:
        """Return what the start and the changes of setpoint explain, (count, outputs)."""
        return self._dying_away(self.moves)

    def loads(self) -> Array:
        """Return what the changes of the measured disturbances explain, likewise."""
        return self._dying_away(_load_effects(self._run, self._settings.horizon + self._dead_time))

    def _dying_away(self, moves: Array) -> Array:
        horizon, steps = self._settings.horizon, len(moves)
        moved = np.flatnonzero(moves.any(axis=1))
        moved = moved[moved >= steps - self._count - _FORGOTTEN * horizon - self._dead_time]
        sizes = self.size_of(moves[moved])
        # A move begins to die away once a plan has been made for it, but one horizon later at most.
        planned = np.append(np.flatnonzero(np.diff(self._run.ages, prepend=0) <= 0), steps)
        begins = np.minimum(planned[planned.searchsorted(moved)], moved + horizon) + self._dead_time
        left = [
            ((moved <= step) * _DECAY ** (-np.maximum(step - begins, 0) / horizon)) @ sizes
            for step in range(steps - self._count, steps)
        ]
        return np.asarray(_OVERSHOOT * np.array(left))

    def deviations(self) -> Array:
        """Return the standard deviation that noise and outages explain, (count, outputs)."""
        settings, count, all_ages = self._settings, self._count, self._run.ages
        horizon = settings.horizon
        ages = all_ages[-count - _MEMORY - int(all_ages[-count - _MEMORY :][0]) :]
        use = sensor_use(self._run)
        missing = (use.missing | use.stuck)[-len(ages) :]
        found = output_deviations(
            self._commanded,
            self._network,
            self._weights,
            settings.lag,
            ages + self._dead_time,
            missing if missing.any() else None,
        )
        # An outage explains an error only as far as the loop has come back from one before: those
        # that end within the last horizon count up to the longest earlier one, or up to a horizon.
        ends = np.flatnonzero(np.diff(all_ages) <= 0)
        proven = max(horizon, all_ages[ends[ends < len(all_ages) - horizon]].max(initial=0))
        for start, _ in outages(ages > proven)[:1]:
            found[start:] = np.minimum(found[start:], found[start])
        # A plan takes up to a horizon to undo what an outage left.
        found = maximum_filter1d(found, horizon, 0, mode="nearest", origin=(horizon - 1) // 2)
        # Whatever the fit says, a loop that wanders by a tenth of its move does not hold.
        found, most = (
            found[-count:],
            _WANDER * self.size_of(np.vstack([self.moves[1:], self.span])).max(axis=0),
        )
        real = most / _WANDER > _REAL_MOVE * self.noise
        over = np.sqrt((found**2).mean(axis=0)) / np.where(
            real, np.maximum(most, self.noise), np.inf
        )
        return np.asarray(found / np.maximum(over, 1))

    def bias(self) -> Array:
        """Return the standard deviation of the offset that the fit's error leaves, (outputs,)."""
        fit, settings, setpoint = self._commanded, self._settings, self._run.setpoints[-1]
        ours = self._run.scenario.get("baseline", "none") == "none"
        if ours and settings.offset_free and fit.outputs <= fit.inputs:
            return np.zeros(fit.outputs)
        far = self.size_of(setpoint - fit.output_centre)
        moved = self.largest()
        most = _STEADY * np.where(moved > _REAL_MOVE * self.noise, np.minimum(moved, far), far)
        return np.asarray(np.minimum(steady_deviation(fit, setpoint, settings.horizon), most))


def _load_effects(recording: Recording, steps: int) -> Array:
    """Return how far each step's change of the measured disturbances moves the outputs at most.

    That is within `steps` steps, and with nothing done about it. The shape is (steps, outputs).
    """
    loads = recording.disturbances
    if not loads.size:
        return np.zeros_like(recording.outputs)
    plant = recording.predictor.realisation()
    unit = np.eye(plant.b.shape[1])[:, -loads.shape[1] :]
    reach = np.abs(rollout(plant, 0 * plant.b @ unit, [unit] * (steps + 1))[1][1:]).max(axis=0)
    # A sum of independent changes grows with the root of their number, and these are added up.
    changes = np.abs(np.nan_to_num(np.diff(loads, axis=0, prepend=loads[:1])))
    crowd = np.maximum(uniform_filter1d(1.0 * (changes > 0), steps, axis=0) * steps, 1)
    return np.asarray(changes / np.sqrt(crowd) @ reach.T / _OVERSHOOT)
