"""The planner: from a predicted window and the reference to a plan, under the limits of the moment.

`DataDrivenMPC` solves one problem, and remembers nothing. This holds what a run adds to that: the
path within the output limits, and any pause for `probe`.
"""

import sys
from contextlib import suppress

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.estimation.inputs import InputHistory
from ddmpc_ros.estimator import Estimator
from ddmpc_ros.learning import Learning
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.plan import Plan, Target
from ddmpc_ros.planning.solvers import SolverError
from ddmpc_ros.planning.worth import is_worthless
from ddmpc_ros.policy import ResilientPolicy
from ddmpc_ros.reference import Reference
from ddmpc_ros.tube import Tube

__all__ = ["Planner"]


class Planner:
    """Plans for one run, from what the other blocks of the controller hold.

    Attributes:
        pause: What the latest plan steers to, if `probe` has paused the move.
        failures: The continuations that could not be solved.
    """

    def __init__(
        self,
        mpc: DataDrivenMPC,
        estimator: Estimator,
        history: InputHistory,
        reference: Reference,
        policy: ResilientPolicy,
        learning: Learning | None,
    ) -> None:
        self._estimator, self._history, self._reference = estimator, history, reference
        self._policy, self._learning = policy, learning
        self._tube: Tube | None = None
        self.pause: Target | None = None
        self._resting: Array | None = None
        self.failures, self._mpc = 0, mpc
        self.use(mpc)

    def use(self, mpc: DataDrivenMPC) -> None:
        """Go on with another model, or other limits."""
        if not mpc.limits.has_outputs:
            self._tube = None
        elif not self._tube:
            self._tube = Tube(mpc, self._reference, self._estimator, self._history.ahead)
        self._mpc = mpc

    def plan(self, step: int, window: Array) -> Plan | None:
        """Return the plan for a step; None if none is due. Raises SolverError."""
        if self._tube:
            self._tube.observe(step)
        if not self._policy.is_due(step):
            return None
        mpc, estimator, waiting = self._mpc, self._estimator, None
        target, self.pause = self._reference.target, None
        if self._learning and not self._reference.following:
            outputs = window[-len(target.y) :]
            if self._learning.pauses(step, outputs, target, self._policy.plan):
                with suppress(InputError):
                    target = self.pause = self._reference.steady_state(outputs, estimator)
        if self._history.uneven and mpc.limits.region:
            waiting = self._history.waiting(step, target.u)
        window = mpc.loads_last(window)
        if self._tube:
            target = self._tube.target(mpc, step, window, self.pause)
        elif not self.pause:
            target = self._reference.over(step)
        return self._solve(step, window, target, waiting)

    def _solve(self, step: int, window: Array, target: Target, waiting: Array | None) -> Plan:
        mpc, estimator = self._mpc, self._estimator
        if mpc.iterated:
            acting = estimator.load, estimator.measured(step)
            seen = estimator.window[-len(target.y) :]
            region = mpc.nonlinear.trust_region(seen) if mpc.nonlinear and len(seen) else None
            return mpc.iterated.plan(window, target, acting, self._policy.in_force(step), region)
        return mpc.finish(mpc.gain.dot(window), window, target, waiting)

    def continued(self, plan: Plan, age: int, step: int) -> Plan | None:
        """Plan anew with no new window, from the one that a plan expects at this age."""
        mpc, tube, window = self._mpc, self._tube, plan.window_at(age)
        try:
            target = tube.target(mpc, step, window) if tube else self._reference.over(step)
            return self._solve(step, window, target, None)
        except SolverError:
            self.failures += 1
            return None

    def rest(self, step: int, steady: Array) -> Array:
        """Return the input to rest at, and give up a plan whose prediction has become worthless.

        `steady` is the target's input. A plan's own inputs are always sent.
        """
        policy, mpc = self._policy, self._mpc
        if policy.given_up is None:
            self._resting = None
            if not (policy.has_run_out(step) and self._is_worthless(step)):
                return steady
            policy.give_up(step)
        if self._resting is None and self._reference.following:  # its input would go on moving
            self._resting = steady
            with suppress(InputError):
                setpoint = self._reference.target.setpoint
                self._resting = self._reference.steady_state(setpoint, self._estimator).u
        return steady if self._resting is None else mpc.limits.nearest(self._resting, None, steady)

    def _is_worthless(self, step: int) -> bool:
        mpc, found = self._mpc, self._policy.in_force(step)
        if not (found and mpc.growth):
            return False
        age = int(min(step - self._estimator.newest, sys.maxsize)) + self._history.ahead
        error = mpc.growth.covariance(self._estimator.error_root, max(age, 0))
        stray, recorded = mpc.observer @ found[0].window, np.array(mpc.input_range)
        return is_worthless(found[0], mpc.growth, stray, error, recorded[:, : mpc.objective.inputs])

    @property
    def backoff(self) -> Array:
        """By how much each output's limits are drawn in."""
        return (
            self._tube.margin.max(axis=0) if self._tube else np.zeros(self._mpc.objective.outputs)
        )
