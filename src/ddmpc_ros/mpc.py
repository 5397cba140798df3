"""The data-driven MPC: built once from records, then solved for each window."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from math import hypot
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError, located, suggest
from ddmpc_link.moved import old_module
from ddmpc_link.packet import LARGEST_VALUE
from ddmpc_ros.design import linear_loop
from ddmpc_ros.design.backoff import BackOff
from ddmpc_ros.design.error_bound import ErrorBounds
from ddmpc_ros.design.fitted import Data, Fitted
from ddmpc_ros.design.forecast import Forecast, limits_kept
from ddmpc_ros.design.iterated import IteratedPlan, IteratedPlans
from ddmpc_ros.design.model_choice import FAR_FROM_LINEAR, doubts, nonlinear_fit, wanted_outputs
from ddmpc_ros.design.path_forecast import forecast_path
from ddmpc_ros.design.penalties import factorise
from ddmpc_ros.design.proof import Proof
from ddmpc_ros.design.target_map import TargetMap
from ddmpc_ros.design.targets import MovingTargets, Targets
from ddmpc_ros.estimation.gains import FilterGains
from ddmpc_ros.estimation.interface import Gains
from ddmpc_ros.identification.growth import Growth
from ddmpc_ros.identification.model import Model
from ddmpc_ros.identification.nonlinear.fitting import NonlinearFit
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.caution import caution
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.limited import LimitedProblem
from ddmpc_ros.planning.no_return import NoReturn
from ddmpc_ros.planning.nominal import NominalPlan
from ddmpc_ros.planning.plan import MovingTarget, Plan, Target, Violation, flat_window, window_rows
from ddmpc_ros.planning.predicted import PredictedProblem
from ddmpc_ros.planning.problem import Objective, Penalties, Problem
from ddmpc_ros.planning.rest_points import RestPoints
from ddmpc_ros.planning.room import drawn_in
from ddmpc_ros.planning.settings import LIMITS, MPCSettings, weight_matrix
from ddmpc_ros.planning.soft_limits import load_solver
from ddmpc_ros.planning.target import NO_ROOM, SteadyStates
from ddmpc_ros.planning.terminal import terminal_cost
from ddmpc_ros.planning.trajectory import reference_rows

__all__ = ["DataDrivenMPC"]

_SMALL = 2000
"""The entries of a plan's gain up to which it counts as small. Stored results depend on it."""


class DataDrivenMPC:
    """Plans inputs from recorded data alone.

    Args:
        records: (u, y) pairs; u is (samples, inputs) and y is (samples, outputs).
        settings: The horizon, weights, limits and so on.
        learned: What an earlier run has learned, its `controller.mpc.predictor`, to start from.

    Attributes:
        lambda_g: The penalty in use, given or chosen; None when `noise_bound` is 0, and when
            plans come from the predictor.
        lambda_h: Likewise, one value per output.
        nonlinear: The nonlinear fit, if plans come from one; else None.
        dead_time: Of each input and disturbance. `records` and `solve` have them moved on by it.
        warnings: What a user should know about this data and these settings.

    Raises:
        InputError: The data or the settings cannot give a controller.
    """

    def __init__(
        self, records: Iterable[Any], settings: MPCSettings, learned: Predictor | None = None
    ) -> None:
        if not isinstance(settings, MPCSettings):
            raise InputError("settings must be an MPCSettings, such as MPCSettings(**mapping).")
        load_solver()  # with it comes all else of SciPy that a step may need
        self.settings = settings
        self.warnings: list[str] = []
        given = Data(records, settings, self.warnings.append)
        self.records, self.dead_time, self._loads = given.records, given.dead_time, given.loads
        m, p = given.inputs, given.outputs
        self.objective = self._as_given = Objective(
            horizon=settings.horizon,
            lag=settings.lag,
            input_weight=weight_matrix(settings.input_weight, m, "input_weight"),
            output_weight=weight_matrix(settings.output_weight, p, "output_weight"),
            terminal=settings.terminal == "equality",
        )
        for name in ("angles", "radians"):
            if max(getattr(settings, name) or (), default=0) > p:
                raise InputError(f"{name} needs numbers of outputs, from 1 to {p}.")
        if settings.reference:
            with located("reference"):
                reference_rows(settings.reference, p)
        self.limits = Limits(settings, m, p)
        self._noise = per_channel(settings.noise_bound, p, "noise_bound")
        self.no_reading = per_channel(settings.no_reading, p, "no_reading", np.inf)
        if not settings.tracks and not self.limits.admits(np.zeros(m)):
            raise InputError(
                "the input limits exclude zero, which is sent when a plan runs out. "
                "Widen them, or give a setpoint."
            )
        self._fit = Fitted(given, affine=given.needs_offsets())
        if learned:
            self._fit = self._fit.learned(learned)
        self.lambda_g: float | None = None
        self.lambda_h: tuple[float, ...] | None = None
        self._from_hankel: Problem | None = None
        self.iterated: IteratedPlans | None = None
        self._shapes = ((settings.lag, m + given.loads), (settings.lag, p))
        self._plan_shape = (settings.horizon, m)
        self.nonlinear: NonlinearFit | None = None
        if not learned and (model := self._nonlinear_model()):
            self._fit = self._fit.on_model(model, *self._rest_on(model, settings.setpoint)[1:3])
        deque(self._assemble(), maxlen=0)
        self.warnings += self._unreachable() + self._fit.warnings()
        if self.nonlinear:
            self.warnings += doubts(self.nonlinear, wanted_outputs(settings, p))
        self.warnings += filter(None, [self.too_tight])

    def _nonlinear_model(self) -> Model | None:
        self.nonlinear = nonlinear_fit(self.records, self.settings, self.warnings.append)
        return self.nonlinear.model if self.nonlinear else None

    @property
    def predictor(self) -> Predictor:
        """The one-step predictor fitted to the records."""
        return self._fit.predictor

    @property
    def model(self) -> Model:
        """The nonlinear model if plans come from one, and else the predictor."""
        return self._fit.model or self.predictor

    @property
    def affine(self) -> bool:
        """Whether the plant is taken to have offsets."""
        return self._fit.affine

    @property
    def gains(self) -> FilterGains:
        """One set of the filter's gains, made once."""
        return self._fit.gains

    @property
    def growth(self) -> Growth | None:
        """The unstable modes of the fit, if it has any."""
        return self._fit.growth

    @property
    def observer(self) -> Array:
        """The map from a plan's flat window to the predictor's state."""
        return self._fit.observer

    def _assemble(self) -> Iterator[None]:
        """Build all that rests on the predictor, pausing after each piece."""
        if self._fit.model:
            self._assemble_iterated(self._fit.model)
        else:
            yield from self._assemble_linear()
        limits, self.backoff = self.limits, None
        if limits.has_outputs and isinstance(self.settings.risk, float):
            yield
            reach = np.ptp(np.vstack([y for _, y in self.records]), axis=0)
            # A limit on a speed must still let the plant move.
            rest = self.default_target.y
            half = np.minimum(limits.y_max - rest, rest - limits.y_min) / 2
            reach = np.where(self._steady.movable | (half <= 0), reach, np.minimum(reach, half))
            self.backoff = BackOff(self._fit.new_gains(), limits, self.settings.risk, reach)

    @property
    def _known(self) -> Limits:
        """The limits, within the inputs that a nonlinear fit has seen."""
        fit = self.nonlinear
        return self.limits.narrowed(*fit.inputs[:, : self.objective.inputs]) if fit else self.limits

    @property
    def _speeds(self) -> Array | None:
        return self.nonlinear.speeds if self.nonlinear else None

    def _assemble_iterated(self, model: Model) -> None:
        self.objective = shape = replace(self._as_given, terminal=False)
        self.iterated = IteratedPlans(
            model, self.predictor, self.gains.model, shape, (self.limits, self._known), self._speeds
        )
        self.default_target = self.target(self.settings.setpoint)
        self.moving: Targets = Targets(shape, self.limits, self.default_target.u)

    def _assemble_linear(self) -> Iterator[None]:
        settings, objective = self.settings, self._as_given
        if settings.cautious and settings.plans_from_predictor:
            extra = caution(self._fit.commanded, objective.output_weight, settings.horizon)
            weight = objective.input_weight + extra
            self.objective = objective = replace(objective, input_weight=weight)
            yield
        if settings.terminal == "soft" or settings.plans_from_predictor:
            plant = self._fit.commanded.realisation()
            observer = self.observer
            yield
        if settings.terminal == "soft":
            weights = objective.output_weight, objective.input_weight
            ending = terminal_cost(plant, observer, settings.horizon, weights)
            self.objective = replace(objective, ending=ending)
            yield
        if settings.plans_from_predictor:
            self.problem: Problem = PredictedProblem(plant, observer, self.objective)
        else:
            self.problem = self._from_hankel = self._from_hankel or self._hankel_problem()
        yield
        self._limited = None
        if self.limits.has_inputs:
            delays = self.dead_time[: objective.inputs]
            waits = delays.max() - delays if self.limits.region else None
            self._limited = LimitedProblem(
                self.problem, self.limits.without_outputs(), waits, self._no_return()
            )
        self.gain = np.ascontiguousarray((self._limited or self.problem).gain)
        self.default_target = self.target(settings.setpoint)
        parts = self._fit.commanded, self._as_given, self._steady, self.limits, self._limited
        self.moving = MovingTargets(*parts, self.gain)
        if self.limits.has_outputs:
            yield
            self.nominal = NominalPlan(
                self.problem, self._fit.commanded, self.observer, self.limits
            )

    def _no_return(self) -> NoReturn | None:
        """Return the bounds for the unstable modes that a setpoint can take near the edge."""
        settings, room = self.settings, self._steady.room
        if settings.terminal != "soft" or not (room and (growth := self.growth)):
            return None
        chosen = (growth.poles.imag == 0) & (growth.poles.real > 1)
        if not (chosen := chosen & self._steady.is_steered(growth.by_input.real)).any():
            return None
        limits, shape = (self.limits, room.limits), (settings.lag, settings.horizon)
        return NoReturn(Growth(*(part[chosen] for part in growth)), self.observer, limits, shape)

    def rebuilt(self, predictor: Predictor) -> Generator[None, None, "DataDrivenMPC"]:
        """Make the same controller on another predictor, pausing after each piece of the work."""
        other = self._copy()
        other._fit = self._fit.learned(predictor, self._fit.first)
        yield from other._assemble()
        if not np.isfinite(other.gain).all():
            raise InputError("these coefficients give no finite plan.")
        return other

    def _copy(self) -> "DataDrivenMPC":
        """Return a copy that has forgotten what rests on the predictor and the limits."""
        other = copy(self)
        for cached in ("_steady", "_forecast"):
            vars(other).pop(cached, None)
        return other

    def with_limits(self, **limits: Any) -> "DataDrivenMPC":
        """Return the same controller with other limits, named as the settings. None lifts one."""
        for name in limits.keys() - {*LIMITS}:
            raise InputError(f"'{name}' is no limit. {suggest(name, LIMITS)}")
        other, shape = self._copy(), self.objective
        other.settings = replace(self.settings, **limits)
        other.limits = Limits(other.settings, shape.inputs, shape.outputs)
        deque(other._assemble(), maxlen=0)
        return other

    def with_schedule(self, schedule: Any) -> "DataDrivenMPC":
        """Return the same controller with another `setpoint_schedule`."""
        other = copy(self)
        other.settings = replace(self.settings, setpoint_schedule=schedule)
        return other

    def solve(self, u_past: ArrayLike, y_past: ArrayLike, target: Target | None = None) -> Plan:
        """Return the best plan after this window. The result depends on nothing else.

        Args:
            u_past: The last inputs, (lag, inputs), oldest first, and beside them any disturbances.
            y_past: The outputs measured at the same steps, (lag, outputs).
            target: From `target()`; by default that of the settings' setpoint.

        Raises:
            InputError: The window has the wrong shape or is not finite.
            SolverError: A limit is active and no plan could be shown to be optimal.
        """
        try:
            u, y = np.asarray(u_past, dtype=float), np.asarray(y_past, dtype=float)
        except (TypeError, ValueError):
            raise InputError("u_past and y_past must be arrays of numbers.") from None
        if (u.shape, y.shape) != self._shapes:
            self._check_columns(u, y)
        past = np.concatenate((u.ravel(), y.ravel()))
        if not hypot(*past.tolist()) < LARGEST_VALUE:
            raise InputError("the window is not finite (NaN or infinity). Treat it as lost.")
        if self._loads and not target:
            target = self.target(self.settings.setpoint, load=u[-1, -self._loads :])
        return self.solve_flat(past, target or self.default_target)

    def solve_flat(self, past: Array, target: Target) -> Plan:
        """Solve for a window that is already checked and flat: all inputs, then all outputs."""
        past = self.loads_last(past)
        if self.iterated:
            return self._solve_iterated(self.iterated, past, target)
        plan = self.finish(values := self.gain.dot(past), past, target)
        return self._within_output_limits(plan, values, past) if self.limits.has_outputs else plan

    def _solve_iterated(self, plans: IteratedPlans, past: Array, target: Target) -> Plan:
        shape = self.objective
        acting = np.zeros(shape.outputs), target.past[len(target.past) - self._loads :]
        if self.limits.has_outputs:
            start = window_rows(past, shape.lag, shape.inputs, shape.outputs)
            wanted = np.tile(np.append(target.u, target.y), (plans.steps, 1))
            path = plans.nominal(start, wanted, acting, self._first_margin)
            target = self.moving.target(target, path.rows[: self.moving.length])
            return IteratedPlan(plans.plan(past, target, acting).inputs, past, target, plans, path)
        return plans.plan(past, target, acting)

    @property
    def _first_margin(self) -> Array:
        return self.backoff.first if self.backoff else np.zeros((2, self.objective.outputs))

    def _within_output_limits(self, free: Plan, values: Array, past: Array) -> Plan:
        """Return the plan along the nominal path from this window, if `free` will not do."""
        shape, target, margin = self.objective, free.target, self._first_margin
        # The target's own disturbance is the one that makes it a steady state.
        fit = self._fit.commanded
        pushed = fit.balance() @ np.append(target.u, target.y) - fit.constant
        rest = np.concatenate(self._steady.nearest(target.y, pushed, margin)[:2])
        start = flat_window(
            window_rows(past, shape.lag, shape.inputs, shape.outputs) - rest, shape.inputs
        )
        rows, cost = self.nominal.solve(start, np.tile(rest, (self.nominal.steps, 1)), margin)
        inside = self.limits.outputs_inside(margin)
        if not cost and (np.clip(free.outputs, *inside) == free.outputs).all():
            return free
        path = self.moving.target(target, rows[: self.moving.length] + rest, cost)
        return Plan(
            self.finish(values, past, path).inputs, past, path, self.problem, free.cost + cost
        )

    def loads_last(self, past: Array) -> Array:
        """Return a flat window with any measured disturbances last, as plans take it."""
        return past[self._fit.data.loads_last] if self._loads else past

    def finish(
        self,
        values: Array,
        past: Array,
        target: Target,
        waiting: Array | None = None,
    ) -> Plan:
        """Solve from a window and `gain` times it. `LimitedProblem.solve` explains `waiting`."""
        if target.offset is not None:
            values = values + target.offset
        if self._limited is None:
            return Plan(values.reshape(self._plan_shape), past, target, self.problem, 0.0)
        moving = target if isinstance(target, MovingTarget) else None
        inputs, soft_cost = self._limited.solve(values, past, target.u, waiting, moving)
        if moving and self.objective.terminal:  # the last inputs are the target's, come what may
            last = past[(self.settings.lag - 1) * len(target.u) :][: len(target.u)]
            inputs = self.limits.kept(inputs, last, target.u)
        return Plan(inputs, past, target, self.problem, soft_cost)

    def target(
        self,
        setpoint: ArrayLike | None,
        disturbance: Array | None = None,
        load: Array | None = None,
        margin: Array | None = None,
    ) -> Target:
        """Return the reachable steady state nearest to a setpoint (a number or one per output).

        Args:
            setpoint: None is zero.
            disturbance: What is estimated to be added to the predictor's constant term.
            load: The measured disturbances; by default, where the records lie.
            margin: (2, outputs): how far the lower and the upper output limits are drawn in.
        """
        if self._fit.model:
            return self._rest_on(self._fit.model, setpoint, disturbance, load)
        wanted, load = self._asked(setpoint, load)
        u, y, reached = np.zeros(self.objective.inputs), wanted, True
        if self._loads:
            disturbance = self._fit.with_load(disturbance, load)
        shifted = self.affine or wanted.any() or disturbance is not None
        if shifted or self.limits.has_outputs or not self.limits.admits(u):
            u, y, reached = self._steady.nearest(
                wanted, 0.0 if disturbance is None else disturbance, margin
            )
        past, offset = self._around(np.concatenate((u, y, load)))
        return Target(wanted, u, y, reached, past, offset if past.any() else None)

    def _asked(self, setpoint: ArrayLike | None, load: Array | None) -> tuple[Array, Array]:
        wanted = per_channel(setpoint, self.objective.outputs, "setpoint")
        if not (np.abs(wanted) <= 1e50).all():
            raise InputError(f"the setpoint {wanted.tolist()} must be finite.")
        centre = self.predictor.input_centre
        return wanted, centre[self.objective.inputs :] if load is None else load

    def _rest_on(
        self,
        model: Model,
        setpoint: ArrayLike | None,
        disturbance: Array | None = None,
        load: Array | None = None,
    ) -> Target:
        (wanted, load), weight = self._asked(setpoint, load), self.objective.output_weight
        points = RestPoints(model, self._fit.first, weight, self._known, self._speeds)
        u, y, reached = points.nearest(wanted, load, 0.0 if disturbance is None else disturbance)
        return Target(wanted, u, y, reached, self._flat(u, y, load), None)

    def _flat(self, *parts: Array) -> Array:
        """Return the flat window at rest at (u, y, any measured disturbances)."""
        return np.concatenate([part for part in parts for _ in range(self.settings.lag)])

    def target_map(self, setpoint: Array) -> TargetMap:
        """Return `target` for one setpoint, as a quick function of the disturbances."""
        p, loads, follows = len(setpoint), np.eye(self._loads), self._steady.sensitivity()
        at_zero = self._fit.with_load(None, np.zeros(self._loads))
        by_load = [self._fit.with_load(None, load) - at_zero for load in loads]
        slopes = np.vstack(
            [follows @ np.vstack([np.eye(p), *by_load]).T, np.pad(loads, ((0, 0), (p, 0)))]
        )
        point = np.append(
            self._steady.unlimited(setpoint) + follows @ at_zero, np.zeros(self._loads)
        )
        return TargetMap(self._steady, setpoint, point, slopes, self._around)

    def _around(self, point: Array) -> tuple[Array, Array]:
        """Return the `past` and the `offset` of a target at (u, y, any measured disturbances)."""
        m, p, limited = self.objective.inputs, self.objective.outputs, self._limited
        u, y = point[:m], point[m : m + p]
        past = self._flat(u, y, point[m + p :])
        rest = limited.at_rest(u, y) if limited else np.tile(u, self.settings.horizon)
        return past, rest - self.gain @ past

    def shortfall(self, target: Target) -> str:
        """Word the warning for a target that is not reached, with its cause and its remedy."""
        if self._fit.model:
            cause = " within the limits and the recorded inputs, or the plant cannot rest there"
            return target.shortfall(cause, "Widen those, or move the setpoint.")
        if self._fit.is_belied:
            return (
                f"a linear model cannot tell whether the setpoint {target.setpoint.tolist()} can "
                "be reached, since the records are far from linear. Set model: nonlinear."
            )
        return target.shortfall(*self._steady.cause(target.setpoint, target.y))

    def cancelling(self, disturbance: Array | None, load: Array) -> Array:
        """Return what (u, y) must change by to cancel the disturbances that `target` takes."""
        return np.asarray(self._steady.sensitivity() @ self._fit.with_load(disturbance, load))

    def steady_change(self, outputs: Array) -> Array:
        """Return the change of the steady (u, y) for each row of changes of the setpoint."""
        return np.asarray(outputs @ self._steady.by_setpoint().T)

    @property
    def too_tight(self) -> str:
        """A warning if the limits leave too little room even with no attack; else empty."""
        if not self.backoff:
            return ""
        if (needed := linear_loop.room_needed(self._fit, self.backoff, 0)).max() <= 1:
            return ""
        return (
            f"the limits of output {needed.argmax() + 1} are too tight for the noise and the fit: "
            f"a risk of {self.settings.risk:g} needs {needed.max():.2g} times the room. It will "
            "pass them more often. Widen them, raise risk, or record more data."
        )

    def violations(self, plan: Plan) -> list[Violation]:
        """Return the soft output limits that a plan passes by more than the noise bound."""
        if not self.limits.has_outputs:
            return []
        return plan.violations(self.limits, self._noise + 1e-3 * self.predictor.output_scale)

    def forecast(self, delay: int = 0) -> Forecast:
        """Estimate up to which length outages are survived, with a round trip of `delay` steps."""
        return self._forecast.delayed(delay)

    def proof(self) -> Proof | str:
        """Prove the model's loop stable under every mix that is forecast, or say why not."""
        if self.iterated or not (forecast := self.forecast()).stable:
            return "the model is nonlinear" if self.iterated else "no outage is forecast"
        return linear_loop.proof_of(self._fit, self.problem, forecast.outage_steps)

    def detects_without(self, outputs: tuple[int, ...]) -> bool:
        """Return whether the other sensors show every unstable or integrating mode.

        `outputs` are indices from 0.
        """
        return self._fit.detects_without(outputs)

    def error_bounds(self, plan: Plan) -> ErrorBounds:
        """Return how far the outputs may miss a plan from a lone window, at each of its ages."""
        if self._fit.model:
            raise InputError("these bounds are for a linear model. Use `forecast().peaks`.")
        penalties = None
        if self.lambda_g and self.lambda_h:
            penalties = Penalties.of(self.lambda_g, np.array(self.lambda_h), self._noise)
        return linear_loop.bounds_of(self._fit, plan, self._noise, penalties)

    def describe_weights(self) -> str:
        """Say which penalties are in use."""
        if self.nonlinear:
            return f"plans come from a nonlinear model of {len(self.nonlinear.model.terms)} terms"
        if self.settings.plans_from_predictor:
            return "plans come from the fitted predictor"
        hankel = "plans come from the records' Hankel matrix"
        if self.lambda_g is None or self.lambda_h is None:
            return f"{hankel}, with no lambda_g or lambda_h, since noise_bound is 0"
        slack = ", ".join(dict.fromkeys(f"{value:.3g}" for value in self.lambda_h))
        origin = "chosen from the data" if self.settings.automatic else "as given"
        penalties = f"lambda_g = {self.lambda_g:.3g}, lambda_h = {slack} ({origin})"
        return f"{hankel}, with the penalties {penalties}"

    def filter_gains(self) -> FilterGains:
        """Return new gains, with the methods that they had in releases 1 and 2."""
        return self._fit.new_gains(kind=old_module("ddmpc_ros", "filter_gains").FilterGains)

    def gains_for_run(self) -> Gains:
        """Return new gains, made ready for quick steps."""
        if self._fit.model:
            return self._fit.extended_gains(self._fit.model)
        settings = self.settings
        if not (settings.filter and settings.warm_up and not settings.learn):
            return self._fit.new_gains()
        # A small plan counts as part of a step if it follows from each cleaned window alone.
        delayed = self._loads or self.dead_time.any() or settings.solve_interval > 1
        moving = settings.offset_free or self.limits.has_outputs or settings.reference
        rows = 0 if delayed or moving or self.gain.size >= _SMALL else len(self.gain)
        return self._fit.warm_gains(rows)

    @cached_property
    def input_range(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each input in the records."""
        inputs = np.vstack([u for u, _ in self.records])
        return inputs.min(axis=0), inputs.max(axis=0)

    @cached_property
    def _steady(self) -> SteadyStates:
        limits, room, settings = self.limits, None, self.settings
        if (limits.region or np.isfinite([limits.u_min, limits.u_max]).any()) and self.growth:
            age = settings.horizon + self._fit.data.longest_dead_time
            error = self.growth.covariance(self.gains.first.node.root, age)
            room = drawn_in(limits, self.growth, error, self._fit.data.commanded, settings.horizon)
        return SteadyStates(self._fit.commanded, self.objective.output_weight, limits, room)

    @cached_property
    def _forecast(self) -> Forecast:
        if self.nonlinear and self.iterated:
            return self._forecast_on_path(self.nonlinear, self.iterated)
        if self._fit.is_belied:
            return Forecast.none(self.objective.outputs, FAR_FROM_LINEAR)
        found = linear_loop.forecast_of(self._fit, self.problem, self._steady)
        if not (backoff := self.backoff):
            return found
        needed = partial(linear_loop.room_needed, self._fit, backoff)
        return replace(found, limit_steps=limits_kept(found, lambda k: needed(k).max() <= 1))

    def _forecast_on_path(self, fit: NonlinearFit, plans: IteratedPlans) -> Forecast:
        wanted = np.clip(
            wanted_outputs(self.settings, self.objective.outputs),
            self.limits.y_min,
            self.limits.y_max,
        )
        # A reference begins where the plant is. A setpoint is a move from where the records began.
        began = np.where(fit.model.places, self.records[0].y[0], wanted[0])
        start = self.target(wanted[0] if self.settings.reference else began)
        gains, delay = self._fit.extended_gains(fit.model), self._fit.data.longest_dead_time
        return forecast_path(fit, plans, gains, start, wanted, dead_time=delay)

    def _hankel_problem(self) -> Problem:
        factor, penalties = factorise(
            self.records,
            self.settings,
            self.objective,
            lambda: self.predictor,
            self.warnings.append,
            affine=self.affine,
        )
        if bound := float(self._noise.max()):
            self.lambda_g = penalties.combination / bound
            self.lambda_h = tuple((penalties.slack * self._noise**2 / bound).tolist())
        return Problem(factor, self.objective, penalties)

    def _unreachable(self) -> list[str]:
        """Return a warning for each setpoint that cannot be reached, and for such a reference."""
        settings, found = self.settings, []
        later = [self.target(change.value) for change in settings.setpoint_schedule or ()]
        is_used = not settings.reference or np.isnan(reference_rows(settings.reference)).any()
        for target in [self.default_target, *later] if is_used else ():
            # With `learn`, the records have the last word only on what an output limit excludes.
            excluded = (target.setpoint < self.limits.y_min) | (target.setpoint > self.limits.y_max)
            if not target.reached and (excluded.any() or not settings.learn):
                found.append(self.shortfall(target))
        if settings.reference and self._steady.room:
            rows = reference_rows(settings.reference)
            rows = np.where(np.isnan(rows), self.default_target.setpoint, rows)
            if cut := int(self.moving.reachable(rows)[1].sum()):
                found.append(
                    f"at {cut:,} steps the reference is unreachable{NO_ROOM}. It is cut off there. "
                    "Widen them, or move the reference."
                )
        return found

    def _check_columns(self, u: Array, y: Array) -> None:
        for name, given, shape in zip(("u_past", "y_past"), (u, y), self._shapes, strict=True):
            if given.shape != shape and (*given.shape, 1) != shape:
                raise InputError(
                    f"{name} has shape {given.shape}, but must have shape {shape}: "
                    "one row for each of the last `lag` steps, oldest first."
                )
