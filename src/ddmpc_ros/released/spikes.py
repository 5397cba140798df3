"""How release 2 told a wrong reading from a real change, for programs that call it."""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.estimation.thresholds import GATE

__all__ = ["GATE", "Doubts", "Suspects", "find_suspects"]

_REAL_ALONE, _REAL_TOGETHER = 3, 2
"""The steps for which one output must be suspect in a row to be believed, and for which two must.
With one reading in 100 a spike, chance does the first once in 1e6 steps, the second in 1e8."""


class Suspects(NamedTuple):
    """What `find_suspects` makes of k readings.

    Attributes:
        flags: (k,): which are suspect.
        expected: (k,): their mean, given the others.
        root: (k, k): a root of their covariance, given the others. The others' rows are zero.
    """

    flags: Flags
    expected: Array
    root: Array


def find_suspects(
    readings: Array, predicted: Array, root: Array, level: float, excused: Array
) -> Suspects:
    """Accept readings one by one, the best explained first, until the rest stand out.

    Args:
        readings: (k,).
        predicted: (k,): their mean before any is seen.
        root: R, (k, k), such that readings = predicted + R w for a standard normal w.
        level: The RMS of the last packet's normalised innovations. Far from where the plant was
            recorded they are large all the time, and a spike must stand out from them too.
        excused: (k,): an error up to this size may be the model's, and is never suspect.
    """
    flags, expected, root = np.ones(len(readings), dtype=bool), predicted.copy(), root.copy()
    scores: list[float] = []
    while flags.any():
        left = np.flatnonzero(flags)
        sizes = np.linalg.norm(root[left], axis=1)
        z = (readings - expected)[left] / sizes
        oddness = np.abs(z) * (np.abs(readings - expected) > excused)[left]
        best = int(oddness.argmin())
        if oddness[best] > GATE * max(1, level, np.linalg.norm(scores) / np.sqrt(len(scores) or 1)):
            break
        # Reading i shows that qᵀ w = z, with q = Rᵢ / |Rᵢ|. Then mean ← mean + R q z and
        # R ← R (I - q qᵀ): one step of Gram-Schmidt.
        direction = root[left[best]] / sizes[best]
        expected += root @ direction * z[best]
        root -= np.outer(root @ direction, direction)
        flags[left[best]] = False
        scores.append(z[best])
    return Suspects(flags, expected, root * flags[:, None])


class Doubts(NamedTuple):
    """The runs of suspect readings that have not ended yet.

    Attributes:
        runs: For each output that has one, the steps of its readings.
        spikes: The readings of all runs that have ended, and so were spikes.
    """

    runs: dict[int, tuple[int, ...]]
    spikes: int = 0

    def after(self, step: int, flags: Flags, new: int) -> "Doubts":
        """Take the flags (lag, outputs) of the window for `step`, whose last `new` rows are new."""
        runs, spikes, lag = dict(self.runs), self.spikes, len(flags)
        for sample, row in enumerate(flags.tolist(), step - lag):
            for output, suspect in enumerate(row):
                run = runs.get(output, ())
                if sample < step - new:
                    # An old reading was judged when it came. It only counts if this window has
                    # changed it, and all that follow it are suspect too.
                    if not run and flags[sample - step :, output].all():
                        runs[output] = tuple(range(sample, step - new))
                elif suspect:
                    runs[output] = (*run, sample)
                else:
                    spikes += len(runs.pop(output, ()))
        return Doubts(runs, spikes)

    def are_real(self) -> bool:
        """Return whether the runs are too long for spikes. One that spans an outage is long."""
        lengths = sorted((run[-1] - run[0] + 1 for run in self.runs.values()), reverse=True)
        longest, second, *_ = [*lengths, 0, 0]
        return longest >= _REAL_ALONE or second >= _REAL_TOGETHER
