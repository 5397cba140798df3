"""Tells a window that is frozen, while its step numbers go on, from that of a plant at rest.

Both repeat the window before. Only a frozen one also contradicts what is known of its own steps.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.inputs import InputHistory
from ddmpc_ros.estimation.thresholds import STILL_BAND

__all__ = ["FrozenWindows"]


class FrozenWindows:
    """Judges the windows of one run. `noise` is (outputs,): the readings' standard deviation.

    Attributes:
        frozen: Whether the last window that was judged is.
    """

    def __init__(self, noise: Array, inputs: InputHistory) -> None:
        self._band, self._inputs = STILL_BAND * noise, inputs
        self.frozen, self._last_copy = False, -1

    def take(self, step: int, window: Array, gap: float, values: list[float]) -> bool:
        """Return whether a window is frozen. The one that came `gap` steps earlier had `values`."""
        p, before = len(self._band), np.reshape(values, window.shape)
        y, u = window[:, :p], window[:, p : p + self._inputs.width]
        change = np.abs(window - before)
        # A link may add its noise to frozen readings, so the outputs need not repeat exactly.
        if (change[:, p:] > 0).any() or (change[:, :p] > self._band).any():
            self.frozen = False
        elif not self.frozen:
            exact = not (change > 0).any()
            tolerance = np.pad(self._band * (not exact), (0, window.shape[1] - p))
            shared = int(np.clip(len(window) - gap, 0, len(window) - 1)) * (gap > 0)
            if shared and (np.abs(window[:shared] - before[-shared:]) > tolerance).any():
                self.frozen = True  # the samples that both windows hold have changed
            elif u.size and not np.isnan(u).any():
                self.frozen = not self._inputs.as_commanded(step, u) and self._is_stale(
                    u, step - 2 * gap
                )
            elif exact and (np.ptp(y, axis=0) > 0).all():
                # An encoder that flickers between two counts may repeat a window, but hardly twice.
                self.frozen, self._last_copy = self._last_copy == step - gap, step
        return self.frozen

    def _is_stale(self, u: Array, recent: float) -> bool:
        """Return whether repeated inputs are old ones. A limit or the safe input repeats too.

        They are if they vary, or else were commanded just once, no earlier than for `recent`.
        """
        if np.ptp(u, axis=0).any():
            return True
        steps = [k for k, sent in self._inputs.applied.items() if sent.tolist() == u[0].tolist()]
        return len(steps) == 1 and steps[0] >= recent - len(u)
