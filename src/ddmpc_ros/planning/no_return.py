"""Keeps a plan short of the point from which an unstable plant cannot be brought back.

A soft ending counts on a regulator with no limits, so on a long move it would brake too late. Take
a mode z⁺ = λ z + b u of `growth.py`, with a real λ > 1. The value of b u that would hold it is

    h = (1 - λ) z = b u - (z⁺ - z).

Once h is beyond all that the input limits give b u, the mode grows for ever. So at each step of a
plan, h is kept within that range, less half the room of `room.py`.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddmpc_link.arrays import Array
from ddmpc_ros.identification.growth import Growth
from ddmpc_ros.planning.constraints import Limits

__all__ = ["NoReturn"]


class NoReturn:
    """The bounds on h, and its maps. Those are (horizon x modes, ...), for the steps from 1 on.

    Args:
        growth: Its modes must be real.
        observer: From a flat window to the state.
        limits: Those of all inputs, and those of steady inputs.
        shape: The lag and the horizon.
    """

    def __init__(
        self, growth: Growth, observer: Array, limits: tuple[Limits, Limits], shape: tuple[int, int]
    ) -> None:
        poles, self.by_input = growth.poles.real[:, None], growth.by_input.real
        self._from_window, (self._lag, self._steps) = growth.left.real @ observer, shape
        # z as the map from (the window, the plan's inputs), step after step.
        size, m = observer.shape[1], self.by_input.shape[1]
        z, maps = np.pad(self._from_window, ((0, 0), (0, self._steps * m))), []
        for u in np.split(np.eye(z.shape[1])[size:], self._steps):
            z = poles * z + self.by_input @ u
            maps.append((1 - poles) * z)
        self.by_window, self.by_inputs = np.hsplit(np.vstack(maps), [size])
        self.lower, self.upper = (
            sign * np.mean([[_most(sign * b, own) for b in self.by_input] for own in limits], 0)
            for sign in (-1, 1)
        )

    def along(self, u: Array, y: Array) -> Array:
        """Return h, flat, along a trajectory whose rows begin with those of the window."""
        count = self._steps + 2
        parts = [sliding_window_view(x, self._lag, axis=0)[:count].swapaxes(1, 2) for x in (u, y)]
        windows = np.hstack([part.reshape(count, -1) for part in parts])
        z = windows @ self._from_window[:, : windows.shape[1]].T  # but for a constant
        pushes = u[self._lag + 1 :][: self._steps] @ self.by_input.T
        return np.asarray(pushes - np.diff(z[1:], axis=0)).ravel()


def _most(b: Array, limits: Limits) -> float:
    """Return the largest b u within the limits. With a ball and a box, it is the smaller of two."""
    most = float(b[b != 0] @ np.where(b > 0, limits.u_max, limits.u_min)[b != 0])
    if ball := limits.ball:
        return min(most, float((b * ball.center).sum() + ball.radius * np.linalg.norm(b)))
    if not limits.region:
        return most
    from scipy.optimize import linprog

    # Its tolerances are absolute, so each input is measured by its effect on the faces.
    size = np.linalg.norm(limits.normals, axis=0)
    size, far = np.where(size > 0, size, 1), np.abs(limits.offsets).max() or 1.0
    gains, bounds = b * far / size, np.c_[limits.u_min, limits.u_max] * size[:, None] / far
    length = np.linalg.norm(gains)
    found = linprog(-gains / length, limits.normals / size, limits.offsets / far, bounds=bounds)
    return float(-found.fun * length) if found.success else most
