"""One step of the loop.

window ─► estimator ─► planner ─► policy ─► command
│  └─► reference ─┘               │
├◄──────── input history ◄────────┘
└─► learning ─► a better model for all of them
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddmpc_link import checks
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, located
from ddmpc_link.status import Mode
from ddmpc_ros.estimation.estimate import Fault
from ddmpc_ros.estimation.inputs import LONGEST_GAP, InputHistory
from ddmpc_ros.estimation.thresholds import GATE, MOVED
from ddmpc_ros.estimation.validation import SensorStatus, Validation
from ddmpc_ros.estimator import Estimator
from ddmpc_ros.learning import Learning
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planner import Planner
from ddmpc_ros.planning.plan import Target
from ddmpc_ros.planning.solvers import SolverError
from ddmpc_ros.planning.trajectory import reference_rows
from ddmpc_ros.policy import ResilientPolicy
from ddmpc_ros.reference import Reference

__all__ = ["MOVED", "ResilientController"]

_SLIGHT = 2e-3
"""A disturbance below this share of an output's typical change does not mean that the plant has
moved, however exact the records are. A mild nonlinearity leaves that much."""


class ResilientController:
    """Holds what one run of the loop needs to remember.

    Attributes:
        mpc: What makes the plans. With `learn`, a better one takes its place now and then.
        updates: How often that has happened in this run.
        learning: Does that work; None without `learn`.
        estimator: Its `estimate` has the `state`, its `covariance` and the `innovations`.
        target: The steady state being steered to.
        policy: Holds the latest plan.
        history: The input history.
        commanded: The inputs that the plant is believed to have got at recent steps.
    """

    mpc: DataDrivenMPC
    estimator: Estimator
    learning: Learning | None
    policy: ResilientPolicy
    history: InputHistory
    _planner: Planner
    _delayed: bool
    _last_step: int | None
    _target_until: float
    _target_moves: bool

    def __init__(self, mpc: DataDrivenMPC) -> None:
        self._first, self._gains, self._reference = mpc, mpc.gains_for_run(), Reference(mpc)
        self._failed_solves = self._earlier_spikes = 0
        self._live_limits: dict[str, Any] = {}
        self._begin_run()

    def step(
        self,
        step: int,
        window: Array | None,
        _late: Sequence[tuple[int, Array]] = (),
        _put_off: int = 0,
    ) -> tuple[Mode, Array]:
        """Return the mode and the inputs from `step` on, (steps, inputs).

        Args:
            step: Rising from call to call. Going back starts afresh.
            window: None if the packet is lost. Otherwise the samples step - lag to
                step - 1, as (lag, outputs + inputs) or, without the inputs, (lag, outputs).
                Any measured disturbances follow the inputs. NaN is a reading that is missing,
                or an input that was as commanded.

        Raises:
            InputError: The window has the wrong shape. The call has then changed nothing. A
                window with an infinite value, or with no reading, counts as lost.
        """
        if window is not None:
            window = self.estimator.checked(window)
        if step - 1 != self._last_step:
            self._jump_to(step)
        self._last_step = step
        estimator, plan = self.estimator, None

        # Learning. A better model counts as news, so that it can plan even in an outage.
        news = self.learning and self._adopt(self.learning.begin_step(_put_off))

        # Reference: this step's setpoint, and the input that it needs.
        if step >= self._target_until:
            self.target, self._target_until = self._reference.look_up(step, estimator)

        # Estimator: each window updates the estimate. `rest` is the input of a step with no
        # command, from which a rate limit must count.
        rate = self.mpc.limits.rate if self.mpc.limits.has_rate else None
        rest = self.target.u if rate is None else self.history.idle
        for end, earlier in _late:
            news = estimator.update(end, earlier, rest) or news
            if rate is not None and end == estimator.newest < step:
                self.history.correct(end, earlier[-1, len(self.target.y) :][: len(rate)], step)
        if window is not None and estimator.update(step, window, rest):
            news = True

        # Planner: from the predicted window, along the reference, with the disturbances cancelled.
        if news and (start := estimator.predict(step, rest)) is not None:
            if self._target_moves:
                self.target = self._reference.corrected(step, estimator)
            try:
                plan = self._planner.plan(step, start)
            except SolverError:
                self._failed_solves += 1

        # Policy: the new plan, or else the rest of the last one while its prediction is any good.
        steady = (self._planner.pause or self.target).u
        if not plan and self.mpc.growth:
            steady = self._planner.rest(step, steady)
        mode, inputs = self.policy.command(step, plan, steady)
        if self._delayed:
            inputs = self._before_dead_time(step, inputs)
        self.history.send(step, inputs, rate)
        return mode, inputs.copy()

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
            InputError: A window has the wrong shape, or is for a later step. The call has then
                changed nothing.
        """
        usable = []
        for end, window in windows:
            if end > step:
                raise InputError(f"a window for step {end} cannot serve step {step}.")
            checked = self.estimator.checked(window)
            if step - end <= LONGEST_GAP:
                usable.append((end, checked))
        if lateness:
            self.history.confirm(*lateness)
        return self.step(step, None, usable, put_off)

    def reset(self) -> None:
        """Forget the run: plan, estimate, past commands and learning. What was set stays.

        It then acts as a new controller that was given the same setpoint, reference and limits.
        """
        self._earlier_spikes = self.spikes
        self._failed_solves += self._planner.failures
        self._reference.restart(self._first)
        self._begin_run()

    def set_setpoint(self, setpoint: ArrayLike) -> Target:
        """Steer to this setpoint from the next step on, in place of any schedule or reference."""
        followed, target = self._reference.trajectory.pieces, self._reference.set(setpoint)
        self._target_until = -math.inf
        if followed:
            self._outdate()
        return target

    def set_reference(self, values: ArrayLike, start: int | None = None) -> None:
        """Follow these outputs, and then hold the last. They replace any reference from `start` on.

        Args:
            values: (steps, outputs). A column that is all NaN keeps its setpoint.
            start: The step of the first row; by default the next.

        Raises:
            InputError: They have the wrong shape, or are not finite. Nothing has changed then.
        """
        rows, now = reference_rows(values, len(self.target.y), whole_columns=True), self._last_step
        with located("start"):
            start = (
                (-1 if now is None else now) + 1
                if start is None
                else checks.integer(-(10**9))(start)
            )
        self.mpc.target(np.nan_to_num(rows[np.nan_to_num(np.abs(rows)).max(axis=1).argmax()]))
        if self._reference.follow(rows, start, now or 0):
            self._outdate()

    def set_limits(self, **limits: Any) -> None:
        """Change `u_min`, `u_max`, `rate_limit`, `input_set`, `y_min`, `y_max` or `risk`.

        They are given as in the settings, and None lifts one. They hold from the next step on.
        To give the limits that hold already changes nothing.

        Raises:
            InputError: They contradict one another. Nothing has changed then.
        """
        first = self._first.with_limits(**limits)
        if first.limits.same_as(self.mpc.limits) and first.settings.risk == self.mpc.settings.risk:
            return
        mpc = first if self.mpc is self._first else self.mpc.with_limits(**limits)
        self._reference.use(mpc)
        self._first, self.mpc, self._live_limits = first, mpc, self._live_limits | limits
        self._planner.use(mpc)
        self._outdate()

    def _outdate(self) -> None:
        """Have the next step plan anew, even in an outage, by what is set now."""
        self.policy.outdate(self.mpc.limits, self._planner.continued, lasting=self._moves())
        self._target_until = -math.inf

    def _moves(self) -> bool:
        """Return whether plans follow a trajectory, and so must be continued when they run out."""
        mpc = self.mpc
        return bool(mpc.iterated or mpc.limits.has_outputs or self._reference.trajectory.pieces)

    def reference_at(self, step: int) -> Array:
        """Return the setpoint or the reference for a step, as things stand."""
        return np.asarray(self.reference_over(step, 1)[0])

    def reference_over(self, step: int, count: int) -> Array:
        """Return the same for `count` steps from this one on, (count, outputs)."""
        return self._reference.values(step, step + count)

    def learn(self) -> bool:
        """Do one small piece of the learning that is due before the next step; False if none is."""
        if not self.learning or not self.learning.left:
            return False
        self.learning.work()
        return True

    def prepare(self, age: int = 0, *, learn: bool = True) -> None:
        """Use idle time so that the next step, with a window this old, is quick.

        It changes no result: what it leaves undone, the next step does.
        """
        while learn and self.learn():
            pass
        if self._last_step is not None:
            self.estimator.prepare(self._last_step + 1 - age)

    def predicted(self) -> Array:
        """Return the outputs that the plan expects at the latest step; NaN with no plan."""
        found = None
        if (step := self._last_step) is not None:
            found = self._expected.get(step) if self.history.ahead else self.policy.outputs(step)
        return np.full(len(self.target.y), math.nan) if found is None else found

    @property
    def following(self) -> bool:
        """Whether a reference is being followed that has not yet reached its last value."""
        return self._reference.following

    @property
    def backoff(self) -> Array:
        """By how much each output's limits are drawn in at the latest step."""
        return self._planner.backoff

    @property
    def has_live_setpoint(self) -> bool:
        """Whether `set_setpoint` has taken over from the settings."""
        return self._reference.live is not None

    @property
    def out_of_reach(self) -> bool:
        """Whether the setpoint cannot be reached. With `learn`, only once the plant has shown it.

        That is when it rests short of the setpoint. While it moves, more may yet be learned. For
        an unstable plant, a setpoint or reference that leaves feedback no room is out of reach.
        """
        return not self.target.reached and (not self.learning or self.learning.at_rest)

    @property
    def prediction_lost(self) -> bool:
        """Whether an outage has made the prediction of an unstable plant worthless.

        The inputs then fade to rest, until a window comes.
        """
        return self.policy.given_up is not None

    @property
    def beyond_records(self) -> tuple[int, ...]:
        """The outputs, from 0, that were last seen where a nonlinear model has no records.

        A plan then goes only a little farther out than the plant has been seen.
        """
        if not (fit := self.mpc.nonlinear) or not len(window := self.estimator.window):
            return ()
        return tuple(np.flatnonzero(fit.beyond(window[-len(fit.low) :])).tolist())

    @property
    def ledger(self) -> InputHistory:
        """The earlier name of `history`."""
        return self.history

    @property
    def failures(self) -> int:
        """The number of solves that failed."""
        return self._failed_solves + self._planner.failures + self._reference.failures

    @property
    def spikes(self) -> int:
        """The number of readings that were left out as wrong."""
        return self._earlier_spikes + self.estimator.spikes

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The latest that were found in this run, oldest first.

        Each is listed once no other explanation is left, which takes some ten packets.
        """
        return self.estimator.faults

    @property
    def sensors(self) -> SensorStatus:
        """The newest window's `missing` and `left_out` readings, and the `stuck` outputs."""
        return self.estimator.sensors

    @property
    def changes(self) -> int:
        """How often `learn` has taken up a change of the plant in this run."""
        return self.learning.learner.changes if self.learning else 0

    @property
    def misfit(self) -> float:
        """How far recent packets were from the predictor, in standard deviations; NaN if unknown.

        A disturbance that has lasted counts too.
        """
        if not (estimate := self.estimator.estimate) or not self.mpc.settings.filter:
            return 0.0 if self.mpc.settings.filter else math.nan
        misfit = math.sqrt(estimate.misfit)
        if (self.mpc.settings.offset_free or estimate.faults) and (
            lasting := self.estimator.lasting_disturbance(u := self._reference.steady_input)
        ):
            # In standard errors of its estimate and of the fit, scaled so that the gate is `MOVED`.
            root = np.hstack([lasting[1], self.mpc.predictor.bias_root(u, self.target.y)])
            least = _SLIGHT * self.mpc.predictor.output_scale
            gate = np.maximum(GATE * np.linalg.norm(root, axis=1), least)
            misfit = max(misfit, (lasting[0] / gate).max() * MOVED)
        return float(misfit)

    def _begin_run(self) -> None:
        self.mpc, settings, rest = self._first, self._first.settings, self._first.default_target.u
        load = self.mpc.predictor.input_centre[len(rest) :]
        self.history = inputs = InputHistory(self.mpc.dead_time, rest, load)
        self.commanded, self._delayed = inputs.applied, inputs.delayed
        self.learning = Learning(self.mpc) if settings.learn else None
        offer = self.learning.offer if self.learning else None
        watch = settings.filter and settings.stuck == "reject"
        validation = Validation(
            self._gains,
            inputs,
            self._first.detects_without,
            partial=settings.missing == "use",
            watch=watch,
            no_reading=self._first.no_reading,
        )
        self.estimator = Estimator(
            self._gains,
            inputs,
            offer,
            validation=validation,
            filtered=settings.filter,
            spikes=settings.spikes == "reject",
        )
        self.policy = ResilientPolicy(settings.solve_interval, self.mpc.limits, inputs.before)
        blocks = self.estimator, inputs, self._reference, self.policy, self.learning
        self._planner = Planner(self.mpc, *blocks)
        self.target = self._reference.target
        self._target_moves = settings.offset_free or bool(settings.angles or settings.disturbances)
        self._outdate()
        self._expected: dict[int, Array | None] = {}  # the outputs predicted a dead time ago
        self._last_step = None
        self.updates = self._takeovers = 0

    def _jump_to(self, step: int) -> None:
        if self._last_step is not None and step <= self._last_step:
            self.reset()
        elif self._last_step is not None:
            self.history.skip(self._last_step + 1, step)

    def _adopt(self, mpc: DataDrivenMPC | None) -> bool:
        """Go on with a better controller, if there is one and every setpoint has a target on it."""
        if mpc is None or not self.learning:
            return False
        try:
            steady = self.target
            if self.following and mpc.settings.offset_free:
                steady = self._reference.steady_state(steady.setpoint, self.estimator)
            mpc = mpc.with_limits(**self._live_limits) if self._live_limits else mpc
            self._reference.use(mpc)
        except InputError:
            return False
        # A mere refinement of the fit must not undo what `offset_free` has found. So the
        # disturbance becomes the one under which the new model rests at the present target.
        loads = self._reference.steady_input[len(steady.u) :]
        fit, rest = mpc.predictor, np.concatenate([steady.u, loads, steady.y])
        takeovers = self.learning.learner.takeovers
        refined = mpc.settings.offset_free and takeovers <= self._takeovers
        self.estimator.use(mpc.gains, fit.balance() @ rest - fit.constant if refined else None)
        self.mpc, self.updates, self._takeovers = mpc, self.updates + 1, takeovers
        self._planner.use(mpc)
        self._target_until = -math.inf
        return True

    def _before_dead_time(self, step: int, planned: Array) -> Array:
        """Return what to send from `step` on, for a plan that starts a dead time later."""
        inputs = self.history.schedule(step, planned)
        if self.history.uneven:  # each command joins inputs that were planned for different steps
            inputs = self.mpc.limits.kept(inputs, self.history.input_at(step - 1), self.target.u)
        self._expected[step + self.history.ahead] = self.policy.outputs(step)
        while (oldest := next(iter(self._expected))) < step:
            del self._expected[oldest]
        return inputs
