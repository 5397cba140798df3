"""Convex input sets other than a box, and how a plan is kept inside one."""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.input_sets import Ball, InputSet, Polytope

__all__ = ["Ball", "InputSet", "Polytope", "pull_inside"]


def pull_inside(region: InputSet, inputs: Array, inner: Array) -> Array:
    """Move the rows that a solver's tolerance left outside towards `inner`, which is inside."""
    share = 1e-15
    while (outside := region.excess(inputs) > 0).any():
        moved = inputs + share * (inner - inputs) if share < 1 else inner
        inputs = np.where(outside[:, None], moved, inputs)
        if share >= 1:
            break
        share *= 4
    return inputs
