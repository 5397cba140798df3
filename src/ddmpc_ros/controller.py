"""The controller's core: filter, solve and policy, one step at a time."""

import math
from bisect import bisect_right
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_link.status import Mode
from ddmpc_ros.estimation.filter import LONGEST_GAP, WindowFilter
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.plan import Plan, Target
from ddmpc_ros.planning.solvers import SolverError
from ddmpc_ros.policy import ResilientPolicy

__all__ = ["ResilientController"]


class ResilientController:
    """Holds what one run of the loop needs to remember.

    Attributes:
        target: The steady state being steered to.
        policy: Holds the latest plan.
        commanded: The inputs sent at recent steps.
        failures: The number of solves that failed.
    """

    def __init__(self, mpc: DataDrivenMPC) -> None:
        self.mpc = mpc
        settings = mpc.settings
        self._outputs, self._offset_free = mpc.objective.outputs, settings.offset_free
        self._shapes = [(settings.lag, self._outputs + m) for m in (mpc.objective.inputs, 0)]
        schedule = settings.setpoint_schedule or ()
        self._change_steps = [change.step for change in schedule]
        self._scheduled = [mpc.default_target, *(mpc.target(change.value) for change in schedule)]
        self._live: Target | None = None
        self._gains = mpc.filter_gains() if settings.filter else None
        self.failures = 0
        self.reset()

    def reset(self) -> None:
        """Forget the run: plan, estimate and past commands. A live setpoint stays."""
        self._filter = WindowFilter(self._gains) if self._gains else None
        self.policy = ResilientPolicy(self.mpc.settings.solve_interval)
        self.commanded: dict[int, Array] = {}
        self._last_step: int | None = None
        self.target = self._live or self._scheduled[0]
        self._wanted: Target | None = None

    @property
    def has_live_setpoint(self) -> bool:
        """Whether `set_setpoint` has taken over from the settings."""
        return self._live is not None

    def set_setpoint(self, setpoint: ArrayLike) -> Target:
        """Steer to this setpoint from the next step on, in place of any schedule."""
        self._live = self.mpc.target(setpoint)
        return self._live

    def step(self, step: int, window: Array | None) -> tuple[Mode, Array]:
        """Return the mode and the inputs from `step` on, (steps, inputs).

        Args:
            step: Rising from call to call. Going back starts afresh.
            window: None if the packet is lost. Otherwise the samples step - lag to
                step - 1, as (lag, outputs + inputs) or, without the inputs, (lag, outputs).

        Raises:
            InputError: The window has the wrong shape. One that is not finite counts as lost.
        """
        if window is not None:
            window = self._usable(window)
        if self._last_step is not None and step != self._last_step + 1:
            self._skip_to(step)
        self._last_step = step
        wanted = self._live or self._scheduled[bisect_right(self._change_steps, step)]
        if wanted is not self._wanted:
            # A setpoint that is sent again is no change: a recording does not show it.
            if self._wanted is None or (wanted.setpoint != self._wanted.setpoint).any():
                self._retarget(wanted)
            self._wanted = wanted
        solve = None
        if window is not None:
            solve = partial(self._solve, self._past(step, window))
            if self._offset_free:
                self._retarget(wanted)
        mode, inputs = self.policy.step(step, solve, self.target.u)
        if mode is Mode.ZERO and self.mpc.limits.has_rate and step - 1 in self.commanded:
            inputs = self.mpc.limits.approach(inputs[0], self.commanded[step - 1])[None]
        self.commanded[step] = inputs[0]
        self.commanded.pop(step - LONGEST_GAP - 1, None)
        return mode, inputs

    def prepare(self) -> None:
        """Use idle time so that the next step is quick. It changes no result."""
        if self._filter and self._last_step is not None:
            self._filter.prepare(self._last_step + 1)

    def _usable(self, window: Array) -> Array | None:
        if getattr(window, "shape", None) not in self._shapes:
            try:
                window = np.asarray(window, dtype=float)
            except (TypeError, ValueError):
                raise InputError("a window must be an array of numbers, or None.") from None
            if window.shape not in self._shapes:
                raise InputError(
                    f"the window has shape {window.shape}, but must have {self._shapes[0]}: a row "
                    "of outputs and inputs for each of the last `lag` steps, oldest first."
                )
        # On a few dozen numbers this is quicker than NumPy, and cannot warn of overflow.
        return window if math.hypot(*window.ravel().tolist()) < LARGEST_VALUE else None

    def _skip_to(self, step: int) -> None:
        if self._last_step is not None and step <= self._last_step:
            self.reset()
        # In steps that went by without a command, the plant ran on its buffer of the last plan.
        plan, start = self.policy.plan, self.policy.planned_at
        buffered = dict(enumerate(plan.inputs, start)) if plan else {}
        known = buffered | self.commanded
        self.commanded = {k: u for k, u in known.items() if step - LONGEST_GAP <= k < step}

    def _past(self, step: int, window: Array) -> Array:
        p = self._outputs
        if window.shape[1] == p:
            sent = [self.commanded.get(k, self.target.u) for k in range(step - len(window), step)]
            window = np.hstack([window, sent])
        if self._filter:
            return self._filter.update(step, window, self.commanded)
        return np.concatenate((window[:, p:].ravel(), window[:, :p].ravel()))

    def _retarget(self, wanted: Target) -> None:
        steady_input, self.target = self.target.u, wanted
        if self._filter and self._offset_free:
            try:
                disturbance = self._filter.disturbance(steady_input)
                self.target = self.mpc.target(wanted.setpoint, disturbance)
            except InputError:  # no steady state is left under this estimate
                self.failures += 1

    def _solve(self, past: Array) -> Plan | None:
        try:
            return self.mpc.solve_flat(past, self.target)
        except SolverError:
            self.failures += 1
            return None
