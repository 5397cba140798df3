"""Whether the prediction on which a plan rests is still worth steering by.

In an outage, the unstable modes z of `growth.py` stray from their target by what is predicted, and
by an error that grows with each step. Once the two together are more than the inputs could bring
back, no input that the prediction asks for is better than none.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.identification.growth import Growth
from ddmpc_ros.planning.plan import Plan

__all__ = ["is_worthless"]


def is_worthless(plan: Plan, growth: Growth, stray: Array, error: Array, recorded: Array) -> bool:
    """Return whether E|z - its target|² is beyond what can be recovered, in some mode.

    Args:
        plan: The one in force.
        growth: The modes.
        stray: The predicted x, less its target.
        error: The covariance of the error of z.
        recorded: (2, inputs): the lowest and the highest in the records.
    """
    # The inputs count as ranging over all that was recorded, planned or steered to. A plan that
    # fights for the plant is at its limits, so this needs no limits, and holds with none.
    wanted = plan.target.over(len(plan.inputs))[0]
    spans = np.ptp(np.vstack([recorded, plan.inputs, wanted]), axis=0)
    distance = np.hypot(np.abs(growth.left @ stray), np.sqrt(np.abs(error.diagonal())))
    return not (distance <= growth.recoverable(spans)).all()
