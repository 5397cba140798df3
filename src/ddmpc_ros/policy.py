"""The paper's algorithm: solve on a packet, replay in an outage, rest when the plan runs out."""

from collections.abc import Callable

from ddmpc_link.arrays import Array
from ddmpc_link.status import Mode
from ddmpc_ros.planning.plan import Plan

__all__ = ["ResilientPolicy"]


class ResilientPolicy:
    """Decides, step by step, which inputs to send.

    Attributes:
        plan: The latest plan; None before the first.
        planned_at: The step of its first input.
    """

    def __init__(self, solve_every: int = 1) -> None:
        self._solve_every = solve_every
        self.plan: Plan | None = None
        self.planned_at = 0

    def step(
        self, step: int, solve: Callable[[], Plan | None] | None, rest: Array
    ) -> tuple[Mode, Array]:
        """Return the mode and the inputs from `step` on, (steps, inputs).

        Args:
            step: The step to decide.
            solve: None if this step's packet is lost. It returns None if the solver fails,
                which counts as a lost packet.
            rest: (inputs,): zero, or the steady input of the setpoint.
        """
        age = step - self.planned_at
        if solve and (self.plan is None or age >= self._solve_every) and (plan := solve()):
            self.plan, self.planned_at = plan, step
            return Mode.SOLVE, plan.inputs
        if self.plan and age < len(self.plan.inputs):
            return Mode.REPLAY, self.plan.inputs[age:]
        return Mode.ZERO, rest[None]
