"""The inputs that follow a plan with a soft ending, within the limits; see `ending.py`."""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.planning.limits import Limits
from ddmpc_ros.planning.plan import Plan
from ddmpc_ros.planning.regulator import LOOK_AHEAD

__all__ = ["Sequel"]


class Sequel:
    """Continues one plan, step by step, for as long as the regulator looks ahead."""

    def __init__(self, plan: Plan, limits: Limits) -> None:
        self.plan, self._limits = plan, limits
        self._state, self._input = plan.final_state, plan.inputs[-1]
        self._age = len(plan.inputs) - 1  # of `_input`

    def added(self, age: int) -> Array:
        """Return what is added to the steady input at this age. Ages must not fall."""
        ending, steady = self.plan.ending, self.plan.target.u
        if ending is None or age >= len(self.plan.inputs) + LOOK_AHEAD:
            return np.zeros_like(steady)
        while self._age < age:
            # u = F x as far as the limits allow, and x⁺ = A x + B u
            wanted = steady + ending.regulator.feedback.dot(self._state)
            self._input = self._limits.nearest(wanted, self._input, steady)
            self._state = ending.a.dot(self._state) + ending.b.dot(self._input - steady)
            self._age += 1
        return np.asarray(self._input - steady)
