"""The estimator: from the windows that come, to the window at which a plan starts.

It is a Kalman filter on the predictor, with a constant disturbance among its states if
`offset_free` is set. A plan is made from a window, not from a state, so the estimate is handed on
as the noise-free window that ends in it: flat, with all inputs before all outputs.
"""

import math
from collections.abc import Callable
from itertools import cycle
from math import hypot

import numpy as np
from numpy.typing import ArrayLike

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_ros.estimation.advance import Advance
from ddmpc_ros.estimation.detection.decision import decide
from ddmpc_ros.estimation.detection.thresholds import GATE, MOVED
from ddmpc_ros.estimation.estimate import Alternative, Fallback, Outputs, StateEstimate
from ddmpc_ros.estimation.fast_path import FastFilter
from ddmpc_ros.estimation.history import WindowHistory
from ddmpc_ros.estimation.inputs import LONGEST_GAP, InputHistory
from ddmpc_ros.estimation.kalman import Measurement, carried_over
from ddmpc_ros.estimation.screening import ALL_WELL, Screening, SensorStatus

__all__ = ["Estimator"]

_LASTING = 32
"""The steps for which a disturbance must last. What a few late commands leave of one is gone."""

_MOST_GROWTH = math.log(10)
"""By how much the plant may have grown since the last sound window, for a plan to start from it."""

_FLOAT = np.dtype(float)


class Estimator:
    """Follows the plant through one run.

    Args:
        gains: The model and its gains.
        inputs: What the plant has been sent.
        offer: Is given each new window of which nothing is suspect, with its step and the inputs.
            While any outputs are stuck, it is given those too.
        screening: Without it, a window with a NaN is lost, and every sensor is believed.
        filtered: If not, each window alone gives the state.
        screen, confirm: See `detection/decision.py`.

    Attributes:
        estimate: The state, its covariance and the innovations; None until a window is filtered.
        newest: The step of the newest window.
        window: The latest result of `predict`; empty before any.
    """

    def __init__(
        self,
        gains: FastFilter,
        inputs: InputHistory,
        offer: Callable[..., None] | None = None,
        *,
        screening: Screening | None = None,
        filtered: bool = True,
        screen: bool = False,
        confirm: bool = False,
    ) -> None:
        self._inputs, self._offer, self._filtered = inputs, offer, filtered
        self._rules = screen, confirm
        widths = (gains.inputs, inputs.width, 0)
        self._shapes = [(gains.lag, gains.outputs + width) for width in widths]
        self._whole = 0 if inputs.delayed else math.prod(self._shapes[0])  # needs no inputs added
        self._quick_size = 0  # that of a window which may go straight to the fast path; 0 for none
        self.estimate: StateEstimate | None = None
        self.newest, self.window, self._raw = -math.inf, np.empty(0), np.empty(0)
        self._screening = screening or Screening(gains, inputs)
        self._monitor, self._turns = self._screening.monitor, cycle(range(gains.outputs))
        self._given = [math.nan] * gains.outputs  # the last window's values
        self._history = WindowHistory(gains.layout.shape, gains.outputs)
        self._gains, self._remember = gains, self._history.entries.append
        self.use(gains)

    def use(self, gains: FastFilter, imbalance: Array | None = None) -> None:
        """Go on with another model, and a disturbance that adds `imbalance` to its constant."""
        if last := self.estimate:
            self.estimate = new = carried_over(gains, last, imbalance)
            if isinstance(held := last.pending, Alternative) and imbalance is not None:
                own = slice(gains.order, len(last.state))
                more = self._gains.disturbance[:, own] @ (held.estimate.state - last.state)[own]
                other = carried_over(gains, held.estimate, imbalance + more)
                new.pending = held._replace(estimate=other)
        gains.forget()  # what an earlier run left would change this one's last digits
        self._gains, self._advance, cleaned = gains, Advance(gains), gains.layout.window
        self._fast, rows = gains.keep_old == self._rules[0], len(gains.readout)
        self._cleaned, self._readout = cleaned, slice(cleaned.stop, cleaned.stop + rows)
        self._history.new_model()
        if self._monitor:
            self._monitor.use(gains)

    @property
    def sensors(self) -> SensorStatus:
        """What became of the readings of the newest window."""
        return self._screening.status

    def checked(self, window: ArrayLike) -> Array:
        """Return a window as an array, or raise InputError. It changes nothing."""
        if type(window) is not np.ndarray or window.dtype is not _FLOAT:
            try:
                window = np.asarray(window, dtype=float)
            except (TypeError, ValueError, OverflowError):
                raise InputError("a window must be an array of numbers, or None.") from None
        if window.shape not in self._shapes:
            raise InputError(
                f"the window has shape {window.shape}, but must have {self._shapes[0]}: a row "
                "of outputs and inputs for each of the last `lag` steps, oldest first."
            )
        return window

    def update(self, step: int, window: Array, rest: Array) -> bool:
        """Take the checked window for `step`, and return whether it told anything new.

        `rest` stands in for an input that nobody knows.
        """
        # On a few dozen numbers `hypot` is quicker than NumPy, and cannot warn of overflow. To look
        # for repeats costs as little if the outputs take turns, beside the last input.
        values = (flat := window.ravel()).tolist()
        before, self._given, turn = self._given, values, next(self._turns)
        repeats, last = values[turn] == before[turn], self.estimate
        usual = hypot(*values) < LARGEST_VALUE and not repeats and values[-1] != before[-1]
        quick = usual and len(values) == self._quick_size
        if not (
            quick and last and (new := self._gains.update(last, step, flat, self._inputs.known))
        ):
            return self._update_in_full(step, window, rest, before, repeats=repeats)
        self._remember((step, values, last))
        self.newest, self.estimate = step, new
        if new.rms > MOVED and self._finds_stuck_sensor(new):
            return self._can_go_on(step)
        return True

    def _update_in_full(
        self, step: int, window: Array, rest: Array, before: list[float], *, repeats: bool
    ) -> bool:
        """Do `update` for any window. `before` has the values of the last, which it `repeats`."""
        screening, p, known = self._screening, self._gains.outputs, self._inputs.known
        shown, watched = window.shape[1] - p, self._monitor is not None
        usual = hypot(*self._given) < LARGEST_VALUE and screening.status is ALL_WELL
        if not usual or (watched and (repeats or self._given[-shown:] == before[-shown:])):
            taken = screening.take(step, window, (self.newest, before), rest)
            usual, self._quick_size = usual and screening.status is ALL_WELL, 0
            if taken is None:
                return False
            window = taken
        if window.size != self._whole:
            window = self._inputs.observe(step, window[:, :p], window[:, p:], rest)
        elif self.newest == -math.inf:
            self._inputs.idle = window[0, p:].copy()
        if step <= self.newest:
            return self._filter_again(self._history.insert(step, window.flatten()))
        if not (usual and self._filtered) and not self._make_ready(step, window):
            return True

        self.newest, last, flat = step, self.estimate, window.flatten()
        self._remember((step, flat, last))
        if not (
            new := last and usual and self._fast and self._gains.update(last, step, flat, known)
        ):
            new = decide(self._gains, last, Measurement(step, window, known), *self._rules)
            if new.outliers != (last or new).outliers:
                screening.note(new.outliers_in(window, self._gains.noise_size))
        self.estimate = new
        if (repeats or new.rms > MOVED) and self._finds_stuck_sensor(new):
            return self._can_go_on(step)
        if self._offer and not new.outliers.runs and self._inputs.is_known(step, len(window)):
            samples = new.samples if usual else new.samples + 0 * window  # with the window's NaN
            self._offer(step, samples, known, *filter(None, [screening.status.stuck]))
        plain = self._fast and self._filtered and not self._offer and screening.status is ALL_WELL
        self._quick_size = self._whole * plain
        return True

    def predict(self, step: int, rest: Array) -> tuple[Array, Array] | None:
        """Return the window from which a plan made at `step` starts; None if it cannot be known.

        Before it comes the gains' `readout` of that window, which is empty if they have none.
        """
        start, estimate = step + self._inputs.ahead, self.estimate
        if estimate and start <= estimate.step:
            self.window = window = estimate.values[self._cleaned]
            return estimate.values[self._readout], window
        if step - self.newest > LONGEST_GAP:
            return None
        p = self._gains.outputs
        window = estimate.window if estimate else np.append(self._raw[:, p:], self._raw[:, :p])
        if start > self.newest:
            state = estimate.state if estimate else self._advance.state_from(self._raw)
            on_their_way = self._inputs.between(int(self.newest), start, rest)
            window = self._advance(state, window, on_their_way)
        self.window = window
        return self._gains.readout.dot(window), window

    def newest_outputs(self) -> Outputs:
        """Return what is known of the outputs at the last step of the newest window."""
        gains, now, p = self._gains, self.estimate, self._gains.outputs
        if not now:
            return Outputs(int(self.newest) - 1, self._raw[-1, :p], np.zeros(p), np.zeros(p), False)
        estimated, status = now.window[-p:], self.sensors
        residual = now.samples[-1, :p] - estimated
        for unread in (status.missing, status.left_out):
            if unread is not None:
                residual[unread.all(axis=0)] = np.nan
        deviation = np.linalg.norm(gains.c @ now.uncertainty.root, axis=1)
        surprised = not (len(now.innovations) and now.rms < GATE)
        return Outputs(now.step - 1, estimated, residual, deviation, surprised)

    def not_applied(self) -> Array:
        """Return the input that was sent for that step, less the one that the plant has had."""
        inputs, step = self._inputs, int(self.newest) - 1
        samples = self.estimate.samples if self.estimate else self._raw
        shown = inputs.input_at(step) if inputs.delayed else samples[-1, self._gains.outputs :]
        return np.asarray(inputs.applied.get(step, shown) - shown)

    @property
    def error_root(self) -> Array:
        """A root of the covariance of the state's error; with no filter, that of a lone window."""
        return (self.estimate.uncertainty if self.estimate else self._gains.first[1]).root

    def prepare(self, step: int) -> None:
        """Work out ahead of time the gains for a window at this step."""
        if self.estimate and 0 < step - self.estimate.step <= LONGEST_GAP:
            self._gains.prepare(self.estimate.uncertainty, step - self.estimate.step)

    def measured(self, step: int) -> Array:
        """Return the measured disturbances at the start of a plan made at `step`."""
        start, m = step + self._inputs.ahead, self._inputs.width
        return self._inputs.between(start, start + 1, np.zeros(m))[0][m:]

    def disturbance(self, steady_input: Array) -> Array | None:
        """Return what the disturbance adds to the predictor's constant; None before any window."""
        if not (now := self.estimate):
            return None
        state, order, old = now.state, self._gains.order, now.pending
        if isinstance(old, Fallback) and old.huge and (old.unsteady or now.outliers.runs):
            state = np.append(state[:order], old.estimate.state[order:])
        return np.asarray(self._gains.disturbance @ np.concatenate((state, steady_input)))

    def lasting_disturbance(self, steady_input: Array) -> tuple[Array, Array] | None:
        """Return the size of `disturbance` that has lasted, and a root of its covariance."""
        if (now := self.estimate) and (pushed := self.disturbance(steady_input)) is not None:
            effect = self._gains.disturbance
            for _, _, then in reversed(self._history.entries):
                if then and then.step <= now.step - _LASTING:
                    earlier = effect @ np.concatenate((then.state, steady_input))
                    root = effect[:, : len(now.state)] @ now.uncertainty.root
                    return np.minimum(np.abs(pushed), np.abs(earlier)), root
        return None

    def _make_ready(self, step: int, window: Array) -> bool:
        """Prepare for a window that may lack readings. Returns whether to filter it."""
        self._filter_again(self._history.share(step, window))
        if self._filtered:
            return True
        # Even without `filter`, a window that lacks readings needs the windows before it.
        if not np.isnan(window).any():
            self.newest, self.estimate, self._raw = step, None, window.copy()
            self._history.entries.clear()
        elif not self.estimate and len(self._raw):
            self.estimate = self._updated(None, int(self.newest), self._raw)
        return step > self.newest

    def _updated(
        self, last: StateEstimate | None, step: int, window: Array
    ) -> StateEstimate | None:
        if self._screening.lack(window):
            return last
        return decide(
            self._gains, last, Measurement(step, window, self._inputs.known), *self._rules
        )

    def _filter_again(self, start: int | None) -> bool:
        if start is not None:
            self.estimate = self._history.filter_again(start, self._updated)
        return start is not None

    def _finds_stuck_sensor(self, new: StateEstimate) -> bool:
        """Look for one. If there is one, take its readings out of the estimate."""
        found = self._monitor and self._monitor.examine(self._history, new.rms, self._inputs.known)
        if found:
            self._quick_size = 0
            self._filter_again(self._history.blank(*found))
            window = np.reshape(self._history.entries[-1][1], self._shapes[0])
            self._screening.note(
                np.isnan(window[:, : self._gains.outputs]), self._screening.lack(window)
            )
        return bool(found)

    def _can_go_on(self, step: int) -> bool:
        """Return whether to plan from an estimate that may have lost its newest windows."""
        self.newest = self.estimate.step if self.estimate else -math.inf
        growth = max(np.abs(self._gains.predictor.poles).max(), 1)
        return bool((step - self.newest) * math.log(growth) < _MOST_GROWTH)
