"""Finds how many steps each input takes before it begins to act.

The outputs are regressed on their own past, on the other inputs, and on a short stretch of this
input's past. The stretch is slid back until it helps most. Its first lag that matters is then the
dead time plus the one step that any sampled plant takes.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.lagged import Lagged, unexplained
from ddmpc_ros.data.records import Record, column_count
from ddmpc_ros.identification.feedback import feeds_back, room_for_lags

__all__ = ["LONGEST_SOUGHT", "find_dead_time"]

LONGEST_SOUGHT = 120
_OWN_LAGS = 6

_SHORTEST = 3
"""A shorter dead time is left to the window, which holds it at little cost."""

_SURELY, _PER_COEFFICIENT = 25.0, 3.0
"""A χ² with k degrees of freedom passes 25 + 3 k less than once in a million, which leaves room
for the hundred stretches that are tried."""

_MATTERS = 8.0
"""Likewise 8 + 3 k about once in a thousand. To stop too early only makes the window longer."""

_NEGLIGIBLE = 1e-3
"""Of what the input explains in all. Very long records would otherwise make any lag matter."""


def _first_lag(
    lagged: Lagged, channel: int, known: Array, width: int, last: int, *, is_open: bool
) -> int | None:
    """Return the first lag, up to `last`, at which an input acts; None if it acts at none."""
    y, floor = unexplained(lagged.y([0]), known), lagged.output_floor
    u = unexplained(lagged.u(range(last + width), [channel]), known)
    scores = np.array([lagged.deviance(y, floor, u[:, k : k + width]) for k in range(1, last + 1)])
    gain, p = lagged.deviance(y, floor) - scores.min(), y.shape[1]
    if gain < _SURELY + _PER_COEFFICIENT * width * p:
        return None
    # An input that passes straight through has none. Under feedback that cannot be seen.
    if is_open and lagged.deviance(y, floor) - lagged.deviance(y, floor, u[:, :1]) > gain:
        return 1
    # An input that repeats itself explains as much a whole repetition later.
    best = 1 + int(np.argmax(scores <= scores.min() + _MATTERS + _NEGLIGIBLE * gain))
    first, end = max(best - width, 1), best + 2 * width
    whole = lagged.deviance(y, floor, u[:, first:end])
    for lag in range(first, min(best + width, last)):
        allowed = _MATTERS + _PER_COEFFICIENT * p * (lag + 1 - first) + _NEGLIGIBLE * gain
        if lagged.deviance(y, floor, u[:, lag + 1 : end]) - whole > allowed:
            return lag
    return best


def find_dead_time(records: list[Record]) -> Array:
    """Return the dead time of each input, in steps; 0 where none shows."""
    m, own = records[0].u.shape[1], room_for_lags(records, _OWN_LAGS)
    width, samples = own + 1, sum(len(u) for u, _ in records)
    # As far back as leaves half of the samples, and ten for each coefficient of one stretch.
    needed = max(samples / 2, 10 * width * (m + records[0].y.shape[1]))
    last = next(
        (k for k in range(LONGEST_SOUGHT, 0, -1) if column_count(records, k + width) >= needed), 0
    )
    if not own or last <= _SHORTEST:
        return np.zeros(m, dtype=int)
    lagged, firsts = Lagged(records, last + width, own), [1] * m
    is_open = not feeds_back(Lagged(records, own, own), own)
    for _ in range(min(m, 2)):  # the second time, the other inputs are where they belong
        for channel in range(m):
            others = [
                lagged.u(range(k, k + width), [i]) for i, k in enumerate(firsts) if i != channel
            ]
            known = np.hstack([lagged.y(range(1, own + 1)), *others])
            firsts[channel] = _first_lag(lagged, channel, known, width, last, is_open=is_open) or 1
    found = np.array(firsts) - 1
    return np.asarray(found * (found >= _SHORTEST))
