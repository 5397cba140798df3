"""The inputs that follow a plan with a soft ending, within the limits; see `ending.py`."""

import numpy as np

from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.plan import Plan
from ddmpc_ros.planning.regulator import LOOK_AHEAD

__all__ = ["Sequel"]


class Sequel:
    """Continues one plan, step by step.

    Attributes:
        input, output: Those of the age reached, less the steady ones.
    """

    def __init__(self, plan: Plan, limits: Limits) -> None:
        self.plan, self._limits, self._state = plan, limits, plan.final_state
        self.input, self.output = plan.inputs[-1] - plan.target.u, np.zeros_like(plan.target.y)
        self._age = len(plan.inputs) - 1

    def advance(self, age: int) -> bool:
        """Go on to this age. Returns False if that is beyond what the regulator looks ahead."""
        ending, steady = self.plan.ending, self.plan.target.u
        if ending is None or age >= len(self.plan.inputs) + LOOK_AHEAD:
            return False
        a, b, c, d, _ = ending.plant
        while self._age < age:
            # u = F x as far as the limits allow, y = C x + D u, and x⁺ = A x + B u
            x, wanted = self._state, steady + ending.regulator.feedback.dot(self._state)
            self.input = u = self._limits.nearest(wanted, steady + self.input, steady) - steady
            self.output, self._state = c.dot(x) + d.dot(u), a.dot(x) + b.dot(u)
            self._age += 1
        return True
