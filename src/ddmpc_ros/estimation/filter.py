"""Fuses each window with all earlier packets, and hands the solve a cleaned window."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from math import hypot, sqrt

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.status import MOST_BEHIND
from ddmpc_ros.estimation.filter_gains import FilterGains, Uncertainty

__all__ = ["LONGEST_GAP", "WindowFilter"]

LONGEST_GAP = 256
_SURPRISE = 6.0  # root mean square of the innovations, in standard deviations
_PATIENCE = 10  # packets for which a new disturbance is learnt, surprising or not
_LARGEST = 100.0  # a disturbance this many times the recorded inputs comes from a wrong value


@dataclass(slots=True)
class _Belief:
    step: int
    state: Array
    uncertainty: Uncertainty
    window: Array
    surprised: bool


class WindowFilter:
    """A Kalman filter on the fitted predictor.

    It starts again from the window alone when that contradicts its estimate (a knock to the
    plant, a wrong packet), or when it does not know what was applied during an outage.

    With `offset_free`, a surprise may be a new disturbance, which the next packets are given
    time to show. If one of them fits the belief from before the surprise, it was a wrong value.
    """

    def __init__(self, gains: FilterGains) -> None:
        self._gains = gains
        gains.forget()  # what an earlier run left would change this one's last digits
        self._size = len(gains.initial)
        self._window_end = self._size + gains.lag * (gains.inputs + gains.outputs)
        self._known = np.empty(self._window_end)  # (the estimate, the window), for an update
        self._known_state = self._known[: self._size]
        self._known_window = self._known[self._size :].reshape(gains.lag, -1)
        self._belief: _Belief | None = None
        self._before: _Belief | None = None  # set until the surprises are over
        self._patience = 0
        # Each window taken, with its step and with all that the filter held before it.
        self._history: deque[tuple[int, Array, _Belief | None, _Belief | None, int]] = deque(
            maxlen=MOST_BEHIND + 1
        )

    @property
    def latest(self) -> tuple[Array, Array]:
        """The estimate at the newest window's step, and that window flat and filtered."""
        assert self._belief is not None  # noqa: S101 (only asked for after a window)
        return self._belief.state, self._belief.window

    def insert(self, step: int, window: Array, commanded: Mapping[int, Array]) -> bool:
        """Take a window that newer ones have overtaken. Returns whether it held new samples.

        If it does, the filter goes back to that step and takes the newer ones again.
        """
        later = [entry for entry in self._history if entry[0] >= step]
        earlier = later[0][2] if later else None
        seen_up_to = max(earlier.step if earlier else 0, step - len(window))
        if not later or seen_up_to > step or later[0][0] - len(window) <= seen_up_to:
            return False
        for _ in later:
            self._history.pop()
        _, _, self._belief, self._before, self._patience = later[0]
        for end, samples in [(step, window), *(entry[:2] for entry in later)]:
            self.update(end, samples, commanded)
        return True

    def disturbance(self, steady_input: Array) -> Array | None:
        """Return the change of the predictor's constant term, (outputs,); None at the start."""
        if not self._belief:
            return None
        known = np.concatenate((self._belief.state, steady_input))
        return np.asarray(self._gains.disturbance @ known)

    def update(self, step: int, window: Array, commanded: Mapping[int, Array]) -> Array:
        """Take the window for `step`, (lag, outputs + inputs), and return it flat and filtered.

        `commanded` holds the inputs of recent steps, which bridge an outage.
        """
        last = self._belief
        self._history.append((step, window, last, self._before, self._patience))
        belief = last and self._advance(last, step, window, commanded)
        if self._before and self._patience:
            self._patience -= 1
            earlier = self._advance(self._before, step, window, commanded)
            if earlier and not earlier.surprised:
                belief, self._before = earlier, None
            elif belief:
                belief.surprised = not self._is_plausible(belief)
        elif belief and not belief.surprised:
            self._before = None
        if not belief or belief.surprised:
            belief = self._start(step, window, surprised=belief is not None)
        self._belief = belief
        return belief.window

    def prepare(self, step: int) -> None:
        """Work out ahead of time the gains for a packet at this step."""
        if self._belief and 0 < step - self._belief.step <= LONGEST_GAP:
            self._gains.prepare(self._belief.uncertainty, step - self._belief.step)

    def _advance(
        self, last: _Belief, step: int, window: Array, commanded: Mapping[int, Array]
    ) -> _Belief | None:
        """Return what this window makes of a belief; None if the gap cannot be bridged."""
        gains, gap, state = self._gains, step - last.step, last.state
        if not 0 < gap <= LONGEST_GAP:
            return None
        if gap > gains.lag:
            if not self._inputs_known(range(last.step, step), window, commanded):
                return None
            for missed in range(last.step, step - gains.lag):
                state = gains.a.dot(state) + gains.b.dot(commanded[missed])
        update = last.uncertainty.after.get(gap) or gains.after(last.uncertainty, gap)
        return update and self._apply(update, step, state, window)

    def _start(self, step: int, window: Array, *, surprised: bool) -> _Belief:
        """Return the belief from this window alone. A plausible disturbance is kept."""
        gains, update = self._gains, self._gains.first
        if surprised and gains.after_surprises:
            update = gains.after_surprises[self._before is not None]
            self._before, self._patience = self._before or self._belief, _PATIENCE
        known = (b.state for b in (self._belief, self._before) if b and self._is_plausible(b))
        kept = next(known, gains.initial)[gains.order :]
        return self._apply(update, step, np.append(np.zeros(gains.order), kept), window)

    def _apply(
        self, update: tuple[Array, Uncertainty], step: int, state: Array, window: Array
    ) -> _Belief:
        self._known_state[...], self._known_window[...] = state, window
        result = update[0].dot(self._known)
        innovations = result[self._window_end :].tolist()  # for so few, quicker than NumPy
        surprised = not hypot(*innovations) < _SURPRISE * sqrt(len(innovations))
        filtered = result[self._size : self._window_end]
        return _Belief(step, result[: self._size], update[1], filtered, surprised)

    def _is_plausible(self, belief: _Belief) -> bool:
        return bool(np.abs(belief.state[self._gains.order :]).max() < _LARGEST)

    def _inputs_known(self, steps: range, window: Array, commanded: Mapping[int, Array]) -> bool:
        """Trust the commands of an outage only if the window shows its last ones applied."""
        if any(step not in commanded for step in steps):
            return False
        sent = np.array([commanded[step] for step in steps[-len(window) :]])
        return bool((abs(window[:, self._gains.outputs :] - sent) <= 1e-6 * abs(sent)).all())
