"""The paper's algorithm: solve on a packet, replay in an outage, rest when the plan runs out."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.status import Mode
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.plan import Plan
from ddmpc_ros.planning.regulator import LOOK_AHEAD

__all__ = ["ResilientPolicy"]

_Step = tuple[Array, Array]
_Continuation = Callable[[Plan, int, int], Plan | None]
_SOLVE, _REPLAY, _ZERO = Mode  # Bound once: looking these up is a measurable part of a step's time.


class ResilientPolicy:
    """Decides, step by step, which inputs to send.

    Args:
        solve_every: The steps for which a plan is followed at least.
        limits: With them, a soft plan is followed by its LQR tail, and all inputs respect them.
        previous: Gives the inputs before those of a step, for the rate limit.

    Attributes:
        plan: The latest plan; None before the first.
        planned_at: The step of its first input.
        given_up: The step from which its prediction is no longer followed, if there is one.
    """

    def __init__(
        self,
        solve_every: int = 1,
        limits: Limits | None = None,
        previous: Callable[[int], Array | None] = lambda _: None,
    ) -> None:
        self._solve_every, self._limits, self._previous = solve_every, limits, previous
        self.plan: Plan | None = None
        self.planned_at, self._due = 0, -math.inf
        self._continuation: _Continuation | None = None
        self._lasting = False
        self.given_up: int | None = None
        self._fading_from: Array | None = None
        self._continued: tuple[Plan | None, Plan | None, int] = None, None, 0  # of, by, and from
        self._outdated: Plan | None = None
        self._tail: tuple[Plan | None, Iterator[_Step], list[_Step]] = None, iter(()), []
        self._expected: tuple[Plan | None, Array] = None, np.empty(0)  # a plan, and its outputs

    def step(
        self, step: int, solve: Callable[[], Plan | None] | None, rest: Array
    ) -> tuple[Mode, Array]:
        """Like `command`, given a function that makes the plan; None if the packet is lost."""
        return self.command(step, solve() if solve and self.is_due(step) else None, rest)

    def is_due(self, step: int) -> bool:
        """Return whether a new plan may be made at this step."""
        return step >= self._due

    def command(self, step: int, plan: Plan | None, rest: Array) -> tuple[Mode, Array]:
        """Return the mode and the inputs from `step` on, for any new plan and the steady input."""
        if plan:
            self.plan, self.planned_at, self._due = plan, step, step + self._solve_every
            self.given_up = None
            if not self._lasting:
                self._continuation = None
            return _SOLVE, plan.inputs
        if self.given_up is not None:
            return _ZERO, self._faded(step - self.given_up, step, rest)[None]
        if self._continuation and (found := self._continue(step, rest)):
            return found
        if (plan := self.plan) and (age := step - self.planned_at) < len(plan.inputs):
            return _REPLAY, plan.inputs[age:]
        if self._limits:
            wanted = rest + tail[0] if (tail := self._tail_at(step)) else rest
            rest = self._limits.nearest(wanted, self._previous(step), rest)
        return _ZERO, rest[None]

    def outdate(self, limits: Limits, continuation: _Continuation, *, lasting: bool) -> None:
        """Note that any plan was made for another reference, or for other limits than these.

        Given a plan, an age of it and the present step, `continuation` makes a new plan on the
        window that the old one expects by then. It takes the place of the LQR tail for the present
        plan, and if `lasting` for all later ones too.
        """
        self._continuation, self._lasting = continuation, lasting
        self._limits, self._outdated, self._due = limits, self.plan, -math.inf

    def has_run_out(self, step: int) -> bool:
        """Return whether there is a plan from a window, and none of its inputs is left."""
        return self.plan is not None and step - self.planned_at >= len(self.plan.inputs)

    def give_up(self, step: int) -> None:
        """From this step until the next plan, predict nothing, and fade the input to rest."""
        predicts = self._continuation or (self.plan and self.plan.ending)  # else it rests already
        self.given_up, self._fading_from = step, self._previous(step) if predicts else None

    def _faded(self, age: int, step: int, rest: Array) -> Array:
        """Return the input on a ramp to rest, which is as long as a plan."""
        wanted, steps = rest, len(self.plan.inputs) if self.plan else 0
        if self._fading_from is not None and age + 1 < steps:
            wanted = rest + (self._fading_from - rest) * (1 - (age + 1) / steps)
        return self._limits.nearest(wanted, self._previous(step), rest) if self._limits else wanted

    def in_force(self, step: int) -> tuple[Plan, int] | None:
        """Return the plan that is being followed, which may be a continuation, and its age."""
        if self.given_up is not None:
            return None
        of, plan, start = self._continued
        if plan and of is self.plan:
            return plan, step - start
        return (self.plan, step - self.planned_at) if self.plan else None

    def _continue(self, step: int, rest: Array) -> tuple[Mode, Array] | None:
        """Return the command of a step with no new plan; None if it is the usual one."""
        if not (self._continuation and self._limits and (found := self.in_force(step))):
            return None
        (plan, age), horizon = found, len(found[0].inputs)
        if age >= horizon or self._outdated is self.plan:
            if new := self._continuation(plan, min(age, horizon), step):
                plan, age, self._continued, self._outdated = new, 0, (self.plan, new, step), None
        elif plan is self.plan:
            return None
        # A command holds no more steps than the plan from the last window had left.
        left = horizon - (step - self.planned_at)
        inputs = plan.inputs[age:][: max(left, 1)] if age < horizon else rest[None]
        return _REPLAY if left > 0 else _ZERO, self._limits.kept(inputs, self._previous(step), rest)

    def outputs(self, step: int) -> Array | None:
        """Return the outputs that the plan expects at a step; None if there is no plan."""
        if not (found := self.in_force(step)):
            return None
        plan, age = found
        if age < len(plan.inputs):
            if self._expected[0] is not plan:
                self._expected = plan, plan.outputs
            return self._expected[1][age, :].copy()
        return plan.target.y + tail[1] if (tail := self._tail_at(step)) else plan.target.y

    def _tail_at(self, step: int) -> _Step | None:
        """Return the LQR tail's u and y at a step, less the steady ones; None if there is none."""
        if not (self.plan and self.plan.ending and self._limits):
            return None
        if self._tail[0] is not self.plan:
            self._tail = self.plan, self.plan.tail(self._limits), []
        (_, coming, known), age = self._tail, step - self.planned_at - len(self.plan.inputs)
        if age >= LOOK_AHEAD:
            return None
        known += islice(coming, max(age + 1 - len(known), 0))
        return known[age]
