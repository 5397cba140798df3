"""The planner: from a predicted window and the reference to a plan, under the limits of the moment.

`DataDrivenMPC` solves one problem, and remembers nothing. This holds what a run adds to that: the
back-off for what is uncertain now, the tube round unforeseen errors, and any pause for `probe`.
"""

import sys
from contextlib import suppress

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.design.backoff import Evidence
from ddmpc_ros.estimation.detection.thresholds import MOVED
from ddmpc_ros.estimation.inputs import LONGEST_GAP, InputHistory
from ddmpc_ros.estimator import Estimator
from ddmpc_ros.learning import Learning
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.plan import MovingTarget, Plan, Target
from ddmpc_ros.planning.solvers import SolverError
from ddmpc_ros.planning.tube import Tube
from ddmpc_ros.planning.worth import is_worthless
from ddmpc_ros.policy import ResilientPolicy
from ddmpc_ros.reference import Reference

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
        self._evidence = Evidence(mpc.objective.outputs)
        self._tube: Tube | None = None
        self.pause: Target | None = None
        self._resting: Array | None = None
        self.failures, self._mpc = 0, mpc
        self.use(mpc)

    def use(self, mpc: DataDrivenMPC) -> None:
        """Go on with another model, or other limits."""
        if not self._tube or mpc.limits.given != self._mpc.limits.given:
            self._tube = Tube(mpc.limits) if mpc.limits.has_outputs else None
        self._mpc = mpc

    def plan(self, step: int, window: Array) -> Plan | None:
        """Return the plan for a step; None if none is due. Raises SolverError."""
        if not self._policy.is_due(step):
            return None
        mpc, estimator, waiting, relaxation = self._mpc, self._estimator, None, None
        target, self.pause = self._reference.over(step), None
        if self._learning and not self._reference.following:
            outputs = window[-len(target.y) :]
            if self._learning.pauses(step, outputs, target, self._policy.plan):
                with suppress(InputError):
                    target = self.pause = self._reference.steady_state(outputs, estimator)
        if self._history.uneven and mpc.limits.region:
            waiting = self._history.waiting(step, target.u)
        window, values = mpc.unconstrained(window)
        if self._tube:
            target, last = self._backed_off(target, step), self._policy.in_force(step)
            unforeseen = not estimator.estimate or estimator.estimate.rms > MOVED
            relaxation = self._tube.relaxation(mpc.gain, window, target, last, unforeseen)
        return mpc.finish(values, window, target, waiting, relaxation)

    def continued(self, plan: Plan, age: int, step: int) -> Plan | None:
        """Plan anew with no new window, from the one that a plan expects at this age."""
        target, window = self._backed_off(self._reference.over(step), step), plan.window_at(age)
        try:
            return self._mpc.finish(self._mpc.gain @ window, window, target)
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
        error = mpc.growth.covariance(self._root(), self._age(step))
        stray, recorded = mpc.observer @ found[0].window, np.array(mpc.input_range)
        return is_worthless(found[0], mpc.growth, stray, error, recorded[:, : mpc.objective.inputs])

    def _root(self) -> Array:
        """Return a root of the covariance of the newest estimate."""
        estimate = self._estimator.estimate
        return (estimate.uncertainty if estimate else self._mpc.gains.first[1]).root

    def _age(self, step: int, most: int = sys.maxsize) -> int:
        """Return over how many steps a plan made now is predicted, for a gap of at most `most`."""
        return max(int(min(step - self._estimator.newest, most)) + self._history.ahead, 0)

    def backoff(self, step: int) -> Array:
        """Return by how much each output's limits are drawn in at a step."""
        plan, age = self._policy.in_force(step) or (None, 0)
        if plan and isinstance(plan.target, MovingTarget) and plan.target.backoff is not None:
            return np.asarray(plan.target.backoff[:, min(age, len(plan.inputs))].max(axis=0))
        return np.zeros(self._mpc.objective.outputs)

    def _backed_off(self, target: Target, step: int) -> Target:
        """Return the target for a plan made at this step, with what is uncertain by then."""
        mpc, estimate = self._mpc, self._estimator.estimate
        if not mpc.backoff:
            return target
        if estimate:
            self._evidence.take(estimate)
        root, age = self._root(), self._age(step, LONGEST_GAP)
        evidence = self._evidence if mpc.settings.filter else None
        return mpc.moving.backed_off(target, mpc.backoff, root, age, evidence)
