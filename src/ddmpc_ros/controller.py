"""The controller's core: filter, solve and policy, one step at a time."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_link.status import Mode
from ddmpc_ros.aim import Aim
from ddmpc_ros.estimation.advance import Advance
from ddmpc_ros.estimation.felt import FeltInputs
from ddmpc_ros.estimation.filter import LONGEST_GAP, WindowFilter
from ddmpc_ros.estimation.filter_gains import FilterGains
from ddmpc_ros.estimation.ledger import Ledger
from ddmpc_ros.learning import Learning
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.plan import Plan, Target
from ddmpc_ros.planning.sequel import Sequel
from ddmpc_ros.planning.solvers import SolverError
from ddmpc_ros.policy import ResilientPolicy

__all__ = ["MOVED", "ResilientController"]

MOVED = 2.5
"""The `misfit` from which the plant counts as having moved away from the predictor. A noise bound
that is half the truth stays below it."""

_FLOAT, _ZERO = np.dtype(float), Mode.ZERO  # looked up once, for a step takes only microseconds

_DISTURBED = 6.0
"""The standard errors of a disturbance that count as that much."""


class ResilientController:
    """Holds what one run of the loop needs to remember.

    Attributes:
        mpc: What makes the plans. With `learn`, a better one takes its place now and then.
        updates: How often that has happened in this run.
        learning: Does that work; None without `learn`.
        target: The steady state being steered to.
        policy: Holds the latest plan.
        ledger: Holds the commands sent.
        commanded: The inputs that the plant is believed to have got at recent steps.
        failures: The number of solves that failed.
    """

    def __init__(self, mpc: DataDrivenMPC) -> None:
        self._first = mpc
        settings = mpc.settings
        self._outputs, self._offset_free = mpc.objective.outputs, settings.offset_free
        widths = (len(mpc.dead_time), mpc.objective.inputs, 0)
        self._shapes = [(settings.lag, self._outputs + width) for width in widths]
        self._follows = settings.offset_free or bool(settings.disturbances)
        # Without a filter, the gains still carry a late window forward.
        self._first_gains = (
            mpc.filter_gains() if settings.filter or settings.late == "use" else None
        )
        if self._first_gains and settings.filter and settings.warm_up and not settings.learn:
            self._first_gains.warm_up(keep_old=settings.spikes == "reject")
        self._aim = Aim(mpc)
        self._filter: WindowFilter | None = None
        self.failures = self._earlier_spikes = 0
        self.reset()

    def _use(self, mpc: DataDrivenMPC, gains: FilterGains | None) -> None:
        """Take up a controller, and the steady states that it gives."""
        self._aim.use(mpc)
        self.mpc, self._advance = mpc, gains and Advance(gains)
        self._wanted: Target | None = None

    def reset(self) -> None:
        """Forget the run: plan, estimate, past commands and learning. A live setpoint stays."""
        settings, gains = self._first.settings, self._first_gains
        self._aim.forget_turn()
        self._use(self._first, gains)
        self._earlier_spikes, screen = self.spikes, settings.spikes == "reject"
        self._filter = WindowFilter(gains, screen=screen) if gains and settings.filter else None
        self.learning, self.updates = Learning(self._first) if settings.learn else None, 0
        self.policy = ResilientPolicy(self.mpc.settings.solve_interval)
        dead_time, rest = self._first.dead_time, self._first.default_target.u
        self.ledger = Ledger(LONGEST_GAP + int(dead_time.max()))
        self.commanded = self.ledger.applied
        self._driven: Mapping[int, Array] = self.commanded  # the predictor's inputs
        self._felt: FeltInputs | None = None
        self._load, self._ahead = rest[:0], 0
        if settings.disturbances or dead_time.any():
            self._load = self._first.predictor.input_centre[len(rest) :]
            self._driven = self._felt = FeltInputs(dead_time, self.commanded, rest, self._load)
            self._ahead = self._felt.ahead
        self._expected: dict[int, Array] = {}  # the outputs predicted a dead time ago
        self._newest = -math.inf  # the step of the newest window
        self._raw = self._past = np.empty(0)  # that window as it came, and as the solve gets it
        self._last_step: int | None = None
        self.target = self._aim.live or self.mpc.default_target
        self._sequel: Sequel | None = None
        self._stale = False
        # Up to this step, one that follows the last needs only the filter and the policy.
        self._plain_until = -math.inf

    @property
    def spikes(self) -> int:
        """The number of readings that were left out as wrong."""
        return self._earlier_spikes + (self._filter.spikes if self._filter else 0)

    @property
    def misfit(self) -> float:
        """How far recent packets were from the predictor, in standard deviations; NaN if unknown.

        A disturbance that `offset_free` has cancelled counts too.
        """
        if not self._filter:
            return math.nan
        misfit, u = self._filter.misfit, np.append(self.target.u, self._load)
        if self._offset_free and (pushed := self._filter.disturbance(u)) is not None:
            roots = self._filter.disturbance_root, self.mpc.predictor.bias_root(u, self.target.y)
            errors = np.abs(pushed) / np.linalg.norm(np.hstack(roots), axis=1)
            misfit = max(misfit, errors.max() * MOVED / _DISTURBED)
        return float(misfit)

    @property
    def changes(self) -> int:
        """How often `learn` has taken up a change of the plant in this run."""
        return self.learning.learner.changes if self.learning else 0

    @property
    def has_live_setpoint(self) -> bool:
        """Whether `set_setpoint` has taken over from the settings."""
        return self._aim.live is not None

    def set_setpoint(self, setpoint: ArrayLike) -> Target:
        """Steer to this setpoint from the next step on, in place of any schedule."""
        self._plain_until = -math.inf
        return self._aim.set(setpoint)

    def step(self, step: int, window: Array | None) -> tuple[Mode, Array]:
        """Return the mode and the inputs from `step` on, (steps, inputs).

        Args:
            step: Rising from call to call. Going back starts afresh.
            window: None if the packet is lost. Otherwise the samples step - lag to
                step - 1, as (lag, outputs + inputs) or, without the inputs, (lag, outputs).
                Any measured disturbances follow the inputs.

        Raises:
            InputError: The window has the wrong shape. One that is not finite counts as lost.
        """
        if step < self._plain_until and step - 1 == self._last_step and self._filter:
            solve = None
            if isinstance(window, np.ndarray) and window.shape == self._shapes[0] and window.dtype is _FLOAT:
                past = self._filter.update_as_usual(step, window, self.commanded)
                if past is not None:
                    self._newest, self._past, solve = step, past, self._solve
            if solve or window is None:
                self._last_step = step
                mode, inputs = self.policy.step(step, solve, self.target.u)
                if mode is _ZERO:
                    inputs = self._without_plan(step)[None]
                self.ledger.send(step, inputs)
                return mode, inputs
        return self.decide(step, [] if window is None else [(step, window)])

    def decide(
        self,
        step: int,
        windows: Sequence[tuple[int, Array]],
        lateness: tuple[int, int] | None = None,
        put_off: int = 0,
    ) -> tuple[Mode, Array]:
        """Like `step`, over a slow link. A new plan starts at `step`, from what is predicted there.

        Args:
            step: The first step on which the command can act.
            windows: Those that have come since the last call, each with its own step, which is at
                most `step`. They may be older than ones that were given before.
            lateness: An earlier command's step, and by how many steps it came late, if at all.
            put_off: How many of the pieces of learning that are left are to wait.

        Raises:
            InputError: A window has the wrong shape, or is for a later step.
        """
        if lateness:
            self.ledger.confirm(*lateness)
        wanted, past = self._begin(step, put_off), None
        for end, given in windows:
            if end > step:
                raise InputError(f"a window for step {end} cannot serve step {step}.")
            if (window := self._usable(given)) is None or step - end > LONGEST_GAP:
                continue
            if end > self._newest:
                past = self._take(end, window)
            elif self._filter and self._filter.insert(end, self._whole(end, window), self._driven):
                past = self._filter.latest[1]
        if past is not None and self._newest < step + self._ahead:
            past = self._predict(past, step + self._ahead)
        command = self._command(step, past, wanted)
        if not (self._follows or self.learning or self._felt is not None):
            self._plain_until = self._aim.until(step)
        return command

    def _begin(self, step: int, put_off: int) -> Target:
        """Move on to a step, and return the target that the user wants there."""
        if (last := self._last_step) is not None and step != last + 1:
            if step <= last:
                self.reset()
            else:
                self.ledger.skip(last + 1, step)
        self._last_step = step
        if self.learning and (better := self.learning.begin_step(put_off)):
            self._adopt(better)
        return self._follow_aim(step)

    def _follow_aim(self, step: int) -> Target:
        wanted = self._aim.at(step, self._past[-self._outputs :])
        if wanted is not self._wanted:
            # A setpoint that is sent again is no change: a recording does not show it.
            if self._wanted is None or (wanted.setpoint != self._wanted.setpoint).any():
                self._retarget(wanted)
            self._wanted = wanted
        return wanted

    def _adopt(self, mpc: DataDrivenMPC) -> None:
        try:
            self._use(mpc, mpc.gains)
        except InputError:  # a setpoint has no steady state on it, so the one in use stays
            return
        self._filter = self._filter and self._filter.on_new_model(mpc.gains)
        self.updates += 1
        self._stale = True  # so even in an outage, the better controller makes a new plan

    def learn(self) -> bool:
        """Do one small piece of the learning that is due before the next step; False if none is."""
        if not self.learning or not self.learning.left:
            return False
        self.learning.work()
        return True

    def _command(self, step: int, past: Array | None, wanted: Target) -> tuple[Mode, Array]:
        solve, stale, self._stale = None, self._stale, False
        if past is None and stale and self._filter and step - self._newest <= LONGEST_GAP:
            past = self._predict(self._filter.latest[1], step + self._ahead)
        if past is not None:
            self._past, solve = past, self._solve
            if self._aim.angles:  # the first window says which turn is the nearest
                wanted = self._follow_aim(step)
            if self._follows:
                self._retarget(wanted)
        mode, inputs = self.policy.step(step, solve, self.target.u)
        if mode is _ZERO:
            inputs = self._without_plan(step)[None]
        if self._felt is not None:
            inputs = self._felt.command(step, inputs)
            self._expected[step + self._ahead] = self._planned_outputs(step)
            while (oldest := next(iter(self._expected))) < step:
                del self._expected[oldest]
        self.ledger.send(step, inputs)
        return mode, inputs

    def _without_plan(self, step: int) -> Array:
        """Return the steady input, with what is left of a soft ending, within the limits."""
        steady, sequel = self.target.u, self._sequel_at(step)
        u = steady + sequel.input if sequel else steady
        previous = self._driven.get(step + self._ahead - 1)
        return self.mpc.limits.nearest(u, None if previous is None else previous[: len(u)], steady)

    def _sequel_at(self, step: int) -> Sequel | None:
        if not (plan := self.policy.plan) or not plan.ending:
            return None
        if not self._sequel or self._sequel.plan is not plan:
            self._sequel = Sequel(plan, self.mpc.limits)
        return self._sequel if self._sequel.advance(step - self.policy.planned_at) else None

    def predicted(self) -> Array:
        """Return the outputs that the plan expects at the latest step; NaN with no plan."""
        if self._felt is not None and self._last_step in self._expected:
            return self._expected[self._last_step]
        return self._planned_outputs(None if self._ahead else self._last_step)

    def _planned_outputs(self, step: int | None) -> Array:
        if not (plan := self.policy.plan) or step is None:
            return np.full(self._outputs, math.nan)
        if (age := step - self.policy.planned_at) < len(plan.inputs):
            return np.asarray(plan.outputs[age])
        sequel = self._sequel_at(step)
        return plan.target.y + sequel.output if sequel else plan.target.y

    def prepare(self, age: int = 0, *, learn: bool = True) -> None:
        """Use idle time so that the next step, with a window this old, is quick.

        It changes no result: what it leaves undone, the next step does.
        """
        while learn and self.learn():
            pass
        if self._filter and self._last_step is not None:
            self._filter.prepare(self._last_step + 1 - age)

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

    def _whole(self, step: int, window: Array) -> Array:
        """Return a window with the predictor's inputs: as they are felt, or as they were sent."""
        if self._felt is not None:
            return self._felt.window(step, *np.hsplit(window, [self._outputs]))
        if window.shape[1] > self._outputs:
            return window
        return np.hstack([window, self._inputs(step - len(window), step)])

    def _inputs(self, start: int, stop: int) -> list[Array]:
        return [self._driven.get(step, self.target.u) for step in range(start, stop)]

    def _take(self, step: int, window: Array) -> Array:
        """Take the newest window, and return it flat, as the solve wants it."""
        p, self._newest = self._outputs, step
        if window.shape[1] == p or self._felt is not None:
            window = self._whole(step, window)
        if self._filter:
            past = self._filter.update(step, window, self._driven)
            if self.learning and (trusted := self._filter.trusted_window) is not None:
                self.learning.offer(step, trusted, self._driven)
            return past
        self._raw = window
        return np.concatenate((window[:, p:].ravel(), window[:, :p].ravel()))

    def _predict(self, past: Array, step: int) -> Array:
        """Carry the newest window forward to `step`. Without a filter it alone gives the state."""
        advance = self._advance = self._advance or Advance(self.mpc.filter_gains())
        state = self._filter.latest[0] if self._filter else advance.state_from(self._raw)
        return advance(state, past, self._inputs(int(self._newest), step))

    def _retarget(self, wanted: Target) -> None:
        steady_input, self.target, disturbance = self.target.u, wanted, None
        if not self._follows:
            return
        if len(self._load):
            self._load = self._driven[(self._last_step or 0) + self._ahead][len(steady_input) :]
        if self._filter and self._offset_free:
            disturbance = self._filter.disturbance(np.concatenate((steady_input, self._load)))
        try:
            self.target = self.mpc.target(wanted.setpoint, disturbance, self._load)
        except InputError:  # no steady state is left under this estimate
            self.failures += 1

    def _solve(self) -> Plan | None:
        try:
            return self.mpc.solve_flat(self._past, self.target)
        except SolverError:
            self.failures += 1
            return None
