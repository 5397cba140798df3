"""What the controller said of each reading, from the bits in its status."""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags, forward_filled

__all__ = ["SensorUse", "decode_sensor_use"]


class SensorUse(NamedTuple):
    """Each is (steps, outputs).

    Attributes:
        missing: The reading was NaN in every window that held it. A lost window counts for none.
        left_out: It was not believed: as an outlier, as stuck, or as frozen.
        stuck: The controller held the sensor to be stuck at that step.
    """

    missing: Flags
    left_out: Flags
    stuck: Flags


def decode_sensor_use(groups: list[Array], ages: Array, lag: int) -> SensorUse:
    """Take the status's groups of those names, and the age of each step's window.

    In the first two groups, bit k is for the window's row that is k before its last.
    """
    *bits, stuck = groups
    missing, left_out, there = np.zeros((3, *stuck.shape), dtype=bool)
    if any((part > 0).any() for part in bits):
        told = np.flatnonzero((ages >= 0) & ((bits[0] + bits[1]) < 2**53).all(axis=1))
        lacking, unbelieved = (part[told].astype(np.int64) for part in bits)
        for back in range(lag):
            rows = told - ages[told].astype(int) - 1 - back
            inside = rows >= 0
            for flags, marks in ((missing, lacking), (there, ~lacking), (left_out, unbelieved)):
                np.logical_or.at(flags, rows[inside], marks[inside] >> back & 1)
    stuck = forward_filled(stuck) if (stuck == 1).any() else stuck
    return SensorUse(missing & ~there, left_out, stuck == 1)
