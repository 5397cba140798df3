"""Fuses each window with all earlier packets, and hands the solve a cleaned window."""

from collections.abc import Mapping

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.filter_gains import FilterGains, Uncertainty

__all__ = ["LONGEST_GAP", "WindowFilter"]

LONGEST_GAP = 256
_SURPRISE = 6.0  # root mean square of the innovations, in standard deviations


class WindowFilter:
    """A Kalman filter on the fitted predictor.

    It starts again from the window alone when that contradicts its estimate (a knock to the
    plant, a wrong packet), or when it does not know what was applied during an outage.
    """

    def __init__(self, gains: FilterGains) -> None:
        self._gains = gains
        gains.forget()  # what an earlier run left would change this one's last digits
        self._state = gains.initial
        self._size = len(gains.initial)
        self._window_end = self._size + gains.lag * (gains.inputs + gains.outputs)
        self._uncertainty: Uncertainty | None = None
        self._step = 0

    @property
    def started(self) -> bool:
        """Whether it has had a window."""
        return self._uncertainty is not None

    def disturbance(self, steady_input: Array) -> Array:
        """Return the estimated change of the predictor's constant term, (outputs,)."""
        return np.asarray(self._gains.disturbance @ np.concatenate((self._state, steady_input)))

    def update(self, step: int, window: Array, commanded: Mapping[int, Array]) -> Array:
        """Take the window for `step`, (lag, outputs + inputs), and return it flat and filtered.

        `commanded` holds the inputs of recent steps, which bridge an outage.
        """
        gains, gap, state = self._gains, step - self._step, self._state
        update, start = None, gains.first
        if self._uncertainty and 0 < gap <= LONGEST_GAP:
            if gap <= gains.lag:
                update = gains.after(self._uncertainty, gap)
            elif self._inputs_known(step, window, commanded):
                update = gains.after(self._uncertainty, gap)
                for missed in range(self._step, step - gains.lag):
                    state = gains.a.dot(state) + gains.b.dot(commanded[missed])
        if update:
            result = update[0].dot(np.concatenate((state, window.ravel())))
            surprise = result[self._window_end :]
            # A disturbance is learnt from what follows a surprise, however large it is.
            learning = self._uncertainty is gains.after_surprise[1] is not gains.first[1]
            if not (learning or surprise.dot(surprise) < _SURPRISE**2 * len(surprise)):
                update, start = None, gains.after_surprise
        if not update:
            update = start
            state = np.concatenate((gains.initial[: gains.order], self._state[gains.order :]))
            result = update[0].dot(np.concatenate((state, window.ravel())))
        self._step, self._state, self._uncertainty = step, result[: self._size], update[1]
        return np.asarray(result[self._size : self._window_end])

    def prepare(self, step: int) -> None:
        """Work out ahead of time the gains for a packet at this step."""
        if self._uncertainty and 0 < step - self._step <= LONGEST_GAP:
            self._gains.prepare(self._uncertainty, step - self._step)

    def _inputs_known(self, step: int, window: Array, commanded: Mapping[int, Array]) -> bool:
        """Trust the commands of an outage only if the window shows its last ones applied."""
        if any(missed not in commanded for missed in range(self._step, step)):
            return False
        sent = np.array([commanded[recent] for recent in range(step - len(window), step)])
        return bool((abs(window[:, self._gains.outputs :] - sent) <= 1e-6 * abs(sent)).all())
