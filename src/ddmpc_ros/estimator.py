"""The estimator: from the windows that come, to the window at which a plan starts.

    window ─► validation ─► filter bank ─► estimate ─► carried over any delay

A plan is made from a window, not from a state, so the estimate is handed on as the noise-free
window that ends in it: flat, with all inputs before all outputs.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.status import FaultKind
from ddmpc_ros.estimation.averaging import DisturbanceMean
from ddmpc_ros.estimation.bank import FilterBank, Hypotheses
from ddmpc_ros.estimation.estimate import REMEMBERED, Fault, StateEstimate
from ddmpc_ros.estimation.history import WindowHistory
from ddmpc_ros.estimation.inputs import LONGEST_GAP, InputHistory
from ddmpc_ros.estimation.interface import Gains
from ddmpc_ros.estimation.kalman import Measurement
from ddmpc_ros.estimation.repeats import ExactRepeats
from ddmpc_ros.estimation.stuck import StuckHypotheses, is_surprised
from ddmpc_ros.estimation.validation import ALL_WELL, SensorStatus, Validation

__all__ = ["Estimator"]

_LASTING = 32
"""The steps for which a disturbance must last. What a few late commands leave of one is gone."""

_MOST_GROWTH = math.log(10)
"""By how much the plant may have grown since the last sound window, for a plan to start from it."""


class Estimator:
    """Follows the plant through one run.

    Args:
        gains: The model and its gains.
        inputs: What the plant has been sent.
        offer: Is given each new window, with its step, the inputs and the `faults`. What was left
            out is NaN. A window whose last reading may yet prove a spike is passed over.
        validation: Without it, a window with a NaN is lost, and every sensor is believed.
        filtered: If not, each window alone gives the state.
        spikes: Whether a reading may be left out as a spike.

    Attributes:
        estimate: That of the likeliest hypothesis; None until a window is filtered.
        faults: The latest of those on which all hypotheses agree.
        spikes: The readings that were left out as spikes in all.
        newest: The step of the newest window.
        window: The latest result of `predict`; empty before any.
    """

    def __init__(
        self,
        gains: Gains,
        inputs: InputHistory,
        offer: Callable[..., None] | None = None,
        *,
        validation: Validation | None = None,
        filtered: bool = True,
        spikes: bool = False,
    ) -> None:
        self._inputs, self._offer, self._filtered, self._rejects = inputs, offer, filtered, spikes
        widths = (gains.inputs, inputs.width, 0)
        self._shapes = [(gains.lag, gains.outputs + width) for width in widths]
        self._validation = validation or Validation(gains, inputs)
        self._history = WindowHistory(gains.lag, gains.outputs)
        self._repeats = ExactRepeats(gains.noise_size)
        self._hypotheses: Hypotheses = ()
        self.estimate: StateEstimate | None = None
        self.faults: tuple[Fault, ...] = ()
        self._listed: tuple[Fault, ...] = ()  # those of the last hypothesis with no rival
        self._stuck = StuckHypotheses()
        self.newest, self.spikes = -math.inf, 0
        self.window = self._raw = np.empty(0)
        self._gains = gains
        self.use(gains)

    def use(self, gains: Gains, imbalance: Array | None = None) -> None:
        """Go on with another model.

        Without `imbalance`, that model has taken up the disturbance. With it, the disturbance that
        is acted on becomes the one that adds `imbalance` to the new model's constant term.
        """
        gains.forget()  # what an earlier run left would change this one's last digits
        self._bank = FilterBank(gains, spikes=self._rejects)
        carried, own = self._bank.filter.carried_over, slice(gains.order, -1)
        if imbalance is None:
            self._mean, imbalance = DisturbanceMean(gains.order), np.zeros(gains.outputs)
        if best := self.estimate:
            # Each hypothesis keeps what its own δ adds to the constant term, beyond that.
            acted, effect = self._mean.state(best), self._gains.on_constant
            beyond = [effect @ (each.state - acted)[own] for each in self._hypotheses]
            self.hold(tuple(map(carried, self._hypotheses, imbalance + np.array(beyond))))
            if self._mean.mean is not None:
                self._mean.mean = carried(best, imbalance).state[own]
        self._gains = gains
        self._history.new_model()

    @property
    def sensors(self) -> SensorStatus:
        """What became of the readings of the newest window."""
        return self._validation.status

    def checked(self, window: ArrayLike) -> Array:
        """Return a window as an array, or raise InputError. It changes nothing."""
        try:
            window = np.asarray(window, float)
        except (TypeError, ValueError, OverflowError):
            raise InputError("a window must be an array of numbers, or None.") from None
        if window.shape not in self._shapes:
            raise InputError(
                f"the window has shape {window.shape}, but must have {self._shapes[0]}: a row "
                "of outputs and inputs for each of the last `lag` steps, oldest first."
            )
        return window

    def update(self, step: int, given: Array, rest: Array) -> bool:
        """Take the checked window for `step`, and return whether it told anything new.

        `rest` stands in for an input that nobody knows.
        """
        validation, inputs, p = self._validation, self._inputs, self._gains.outputs
        was_whole = validation.status is ALL_WELL
        window = validation.take(step, given, self.newest, rest)
        while validation.no_readings.found:
            self._list([validation.no_readings.found.pop()])
        if window is None:
            return False
        if inputs.delayed or window.shape != self._shapes[0]:
            window = inputs.observe(step, window[:, :p], window[:, p:], rest)
        elif self.newest == -math.inf:
            inputs.idle = window[0, p:].copy()
        if step <= self.newest:
            return self._filter_again(self._history.insert(Measurement(step, window, inputs.known)))
        missing = None
        if not (was_whole and validation.status is ALL_WELL):
            self._filter_again(self._history.share(step, window))
            missing = flags if (flags := np.isnan(window[:, :p])).any() else None
        if not self._filtered and self._stands_alone(step, window):
            return True

        seen, self.newest = Measurement(step, window, inputs.known, missing), step
        self._history.entries.append((seen, self._hypotheses))
        last, new = self.estimate, self.hold(self._bank.update(self._hypotheses, seen))
        if last and (new.faults is not self._listed or self._mean.mean is not None):
            self._mean.update(last, new)
            self._note_faults(new, window)
        doubted = validation.repeats or self._stuck.rivals or is_surprised(new)
        if doubted and validation.watch and self._finds_stuck_sensor(new):
            return self._can_go_on(step)
        if self._offer and inputs.is_known(step, len(window)):
            self._teach(self._offer, new, window)
        return True

    def predict(self, step: int, rest: Array) -> Array | None:
        """Return the window from which a plan made at `step` starts; None if it cannot be known."""
        start, estimate, p = step + self._inputs.ahead, self.estimate, self._gains.outputs
        if step - self.newest > LONGEST_GAP:
            return None
        window = estimate.window if estimate else np.append(self._raw[:, p:], self._raw[:, :p])
        if start > self.newest:
            state = self._mean.state(estimate) if estimate else self._gains.state_from(self._raw)
            on_their_way = self._inputs.between(int(self.newest), start, rest)
            window = self._gains.advance(state, window, on_their_way)
        self.window = window
        return window

    @property
    def readings(self) -> Array:
        """The newest window as it came, with NaN for each reading that it lacks."""
        return self._history.entries[-1][0].window if self.estimate else self._raw

    def not_applied(self) -> Array:
        """Return the input that was sent for its last step, less the one that the plant has had."""
        inputs, step = self._inputs, int(self.newest) - 1
        shown = (
            inputs.input_at(step) if inputs.delayed else self.readings[-1, self._gains.outputs :]
        )
        return np.asarray(inputs.applied.get(step, shown) - shown)

    @property
    def error_root(self) -> Array:
        """A root of the covariance of the state's error; with no filter, that of a lone window."""
        return (self.estimate.uncertainty if self.estimate else self._gains.first.node).root

    @property
    def deviations(self) -> Array:
        """The standard deviation of the error of each output's estimate."""
        state = self.estimate.state if self.estimate else self._gains.initial
        return np.asarray(np.linalg.norm(self._gains.near(state).c @ self.error_root, axis=1))

    def prepare(self, step: int) -> None:
        """Work out ahead of time the gains for a window at this step."""
        if self.estimate and 0 < step - self.estimate.step <= LONGEST_GAP:
            self._gains.work_ahead(self.estimate.uncertainty, step - self.estimate.step)

    def measured(self, step: int) -> Array:
        """Return the measured disturbances at the start of a plan made at `step`."""
        start, m = step + self._inputs.ahead, self._inputs.width
        return self._inputs.between(start, start + 1, np.zeros(m))[0][m:]

    def disturbance(self, steady_input: Array) -> Array | None:
        """Return what the disturbance adds to the predictor's constant; None before any window."""
        if not (now := self.estimate):
            return None
        found: Array = self._gains.disturbance.dot(
            np.concatenate((self._mean.state(now), steady_input))
        )
        return found

    @property
    def load(self) -> Array:
        """The δ that is acted on."""
        state = self._mean.state(self.estimate) if self.estimate else self._gains.initial
        return state[self._gains.order : -1]

    def lasting_disturbance(self, steady_input: Array) -> tuple[Array, Array] | None:
        """Return the size of `disturbance` that has lasted, and a root of its covariance."""
        now, effect = self.estimate, self._gains.disturbance
        for _, then in reversed(self._history.entries):
            if now and then and then[0].step <= now.step - _LASTING:
                sizes = (np.abs(effect @ np.append(e.state, steady_input)) for e in (now, then[0]))
                return np.minimum(*sizes), effect[:, : len(now.state)] @ now.uncertainty.root
        return None

    def hold(self, hypotheses: Hypotheses) -> StateEstimate:
        """Go on from these hypotheses, and return the likeliest."""
        self._hypotheses, self.estimate = hypotheses, hypotheses[0]
        return hypotheses[0]

    def _stands_alone(self, step: int, window: Array) -> bool:
        """Without `filter`, only a window that lacks readings needs the windows before it."""
        if whole := not np.isnan(window).any():
            self.newest, self._raw, self._hypotheses, self.estimate = step, window, (), None
            self._history.entries.clear()
        elif not self.estimate and len(self._raw):
            self.hold(self._bank.update((), Measurement(int(self.newest), self._raw, {})))
        return whole

    def _note_faults(self, new: StateEstimate, window: Array) -> None:
        rivals = [{*each.faults} for each in self._hypotheses[1:]]
        self._list(fault for fault in new.faults if all(fault in other for other in rivals))
        if new.calm and not rivals:
            self._listed = new.faults
        if self._rejects:
            self._validation.note(new.left_out(self._gains.outputs))
            self.spikes = max(self.spikes, new.spikes * bool(new.calm))
        for fault in new.faults if self._rejects and self._validation.watch else ():
            if fault.kind is FaultKind.SPIKE and (row := fault.onset - new.step) >= -len(window):
                self._validation.no_readings.suspect(fault, float(window[row, fault.channel]))

    def _list(self, faults: Iterable[Fault]) -> None:
        known = {fault[:3] for fault in self.faults}  # a late window may change a size
        if new := [fault for fault in faults if fault[:3] not in known]:
            self.faults = (*self.faults, *new)[-2 * REMEMBERED :]

    def _teach(self, offer: Callable[..., None], new: StateEstimate, window: Array) -> None:
        samples, p = new.samples + 0 * window, self._gains.outputs  # with the window's NaN
        if not (spikes := new.left_out(p))[-1].any():
            samples[:, :p][spikes] = np.nan
            offer(new.step, samples, self._inputs.known, self.faults)

    def _filter_again(self, start: int | None) -> bool:
        def update(before: Hypotheses, seen: Measurement) -> Hypotheses:
            return before if self._validation.lack(seen.window) else self._bank.update(before, seen)

        if start is not None:
            self._hypotheses = found = self._history.filter_again(start, update)
            self.estimate = found[0] if found else None
        return start is not None

    def _finds_stuck_sensor(self, new: StateEstimate) -> bool:
        """Look for one. If there is one, take its readings out of the estimate."""
        validation, history = self._validation, self._history
        repeats = self._repeats.examine(history, new.step) if validation.repeats else None
        if not (found := repeats or self._stuck.examine(self._bank, history, new)):
            return False
        output, (steps, values), wrong_from = found
        validation.mark_stuck(output, int(steps[-1]), values, certain=bool(repeats))
        self._stuck.rivals.clear()
        self._mean = DisturbanceMean(self._gains.order)
        self._filter_again(history.blank(output, wrong_from))
        window = history.entries[-1][0].window
        validation.note(np.isnan(window[:, : self._gains.outputs]), validation.lack(window))
        self._list([Fault(FaultKind.STUCK, output, int(steps[0]), float(np.median(values)))])
        return True

    def _can_go_on(self, step: int) -> bool:
        """Return whether to plan from an estimate that may have lost its newest windows."""
        self.newest = self.estimate.step if self.estimate else -math.inf
        growth = max(np.abs(self._gains.predictor.poles).max(), 1)
        return bool((step - self.newest) * math.log(growth) < _MOST_GROWTH)
