"""Everything that a user can set about the controller."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ddmpc_link import checks
from ddmpc_link.arrays import Array, per_input
from ddmpc_link.checks import Matrix, Numbers
from ddmpc_link.errors import InputError
from ddmpc_link.packet import HARD_LIMITS
from ddmpc_link.schema import Section, one_of, section, setting
from ddmpc_ros.planning.input_sets import Ball, Polytope
from ddmpc_ros.planning.trajectory import reference_rows

__all__ = [
    "LIMITS",
    "MOST_HORIZON",
    "MOST_LAG",
    "MPCSettings",
    "SetpointChange",
    "weight_matrix",
]

MOST_HORIZON = 500
MOST_LAG = 50
LIMITS = (*HARD_LIMITS, "y_min", "y_max", "risk")
"""The settings that may change in a run."""

_positive = checks.number(0, above=True)
_setpoint = checks.numbers(checks.number(-1e50, 1e50))


def _weight(value: Any) -> Any:
    nested = hasattr(value, "__iter__") and np.shape(np.array(value, dtype=object))[1:]
    return checks.matrix(value) if nested else checks.numbers()(value)


def _reference(value: Any) -> Any:
    """Accept a row for each step. None stands for the setpoint."""
    rows = reference_rows(value).tolist()
    return tuple(tuple(None if math.isnan(item) else item for item in row) for row in rows)


@dataclass(frozen=True, kw_only=True)
class SetpointChange(Section):
    """One entry of a setpoint schedule."""

    step: int = setting(checks.integer(0), "The first step of the new setpoint.")
    value: Numbers = setting(_setpoint, "The setpoint from then on.")


@dataclass(frozen=True, kw_only=True)
class MPCSettings(Section):
    """The `controller` section of a scenario. docs/scenario.md lists every field."""

    DEADLINE_RANGE: ClassVar[tuple[float, float]] = (0.05, 0.95)

    horizon: int = setting(checks.integer(2, MOST_HORIZON), "Inputs in a plan.")
    lag: int = setting(
        checks.integer(1, MOST_LAG), "Samples in a window; at least the observability index."
    )
    noise_bound: Numbers = setting(
        checks.numbers(checks.number(0, 1e50)),
        "Bound on the noise's norm, or one bound per output. 0 is the noise-free limit.",
    )
    input_weight: Numbers | Matrix = setting(
        _weight, "Stage cost of the inputs: a number, a diagonal or a matrix.", 1.0
    )
    output_weight: Numbers | Matrix = setting(_weight, "Stage cost of the outputs, likewise.", 1.0)
    lambda_g: float | str = setting(
        checks.or_word("auto", _positive), "Penalty on the combination of data columns.", "auto"
    )
    lambda_h: Numbers | str = setting(
        checks.or_word("auto", checks.numbers(_positive)),
        "Penalty on the output slack: a number or one per output.",
        "auto",
    )
    terminal: str = setting(
        checks.choice("equality", "soft", "none"),
        "`equality` ends each plan with `lag` steps at rest; `soft` hands it over to a regulator, "
        "so it need not arrive; `none` leaves the end free.",
        "equality",
    )
    order: int | None = setting(
        checks.integer(1, MOST_HORIZON), "The plant's order. Unset, `lag` stands in for it.", None
    )
    filter: bool = setting(
        checks.flag, "Fuse each window with all earlier packets before solving.", True
    )
    solve_every: int | str = setting(
        checks.or_word("order", checks.integer(1, MOST_HORIZON)),
        "Follow a plan for this many steps before solving again; a number or `order`.",
        1,
    )
    solver: str = setting(
        checks.choice("auto", "daqp", "osqp", "cvxpy"),
        "Used when a limit is active: `daqp`, `osqp`, `cvxpy`, or the first that applies.",
        "auto",
    )
    u_min: Numbers | None = setting(checks.limit, "Lower input limit: one, or one per input.", None)
    u_max: Numbers | None = setting(checks.limit, "Upper input limit.", None)
    rate_limit: Numbers | None = setting(
        checks.numbers(checks.number(0, above=True, infinite=True)),
        "Largest change of an input from one step to the next.",
        None,
    )
    input_set: Ball | Polytope | None = setting(
        one_of(Ball, Polytope), "A convex set that every input must lie in.", None
    )
    y_min: Numbers | None = setting(checks.limit, "Soft lower output limit.", None)
    y_max: Numbers | None = setting(checks.limit, "Soft upper output limit.", None)
    risk: float | str | None = setting(
        checks.or_word("none", checks.number(1e-9, 0.5)),
        "The share of steps at which an output may be beyond its limit; `none` for no back-off. "
        "Unset: 0.01 in a scenario, and `none` from Python.",
        None,
    )
    setpoint: Numbers | None = setting(_setpoint, "The outputs to hold. Unset, zero.", None)
    setpoint_schedule: tuple[SetpointChange, ...] | None = setting(
        checks.list_of(section(SetpointChange)), "Later setpoints: a list of `{step, value}`.", None
    )
    reference: tuple[tuple[float | None, ...], ...] | None = setting(
        _reference,
        "The outputs to follow: a table's file, a list of `{time, value}`, or a row for each step. "
        "An angle in a table goes the short way round; in a list, the way that is written.",
        None,
    )
    offset_free: bool = setting(
        checks.flag, "Estimate a constant disturbance and cancel it. Needs `filter`.", False
    )
    affine: bool | str = setting(
        checks.or_word("auto", checks.flag),
        "Allow for constant offsets in the data. `auto`: with a setpoint, or if automatic "
        "penalties find one.",
        "auto",
    )
    deadline: float = setting(
        checks.number(*DEADLINE_RANGE),
        "Real time: the part of a period's spare time for which a window is awaited.",
        0.5,
    )
    late: str = setting(
        checks.choice("use", "drop"),
        "`use` takes a late window at its own step; `drop` counts it as lost, as the paper does.",
        "use",
    )
    spikes: str = setting(
        checks.choice("reject", "accept"),
        "`reject` lets the filter leave out single wrong readings; `accept` believes every one.",
        "reject",
    )
    missing: str = setting(
        checks.choice("use", "drop"),
        "`use` takes the rest of a window in which a reading is NaN; `drop` counts it as lost.",
        "use",
    )
    stuck: str = setting(
        checks.choice("reject", "accept"),
        "`reject` lets the filter leave out stuck sensors and frozen windows; `accept` believes "
        "them.",
        "reject",
    )
    no_reading: Numbers | None = setting(
        checks.limit,
        "The value that a sensor gives when it has no reading, such as 0; `.inf` for one that has "
        "none. Unset: found while the loop runs.",
        None,
    )
    warm_up: bool = setting(
        checks.flag,
        "Work out the filter's gains for short outages before the run, not in it.",
        True,
    )
    learn: bool = setting(
        checks.flag, "Go on improving the predictor from the packets. Needs `filter`.", False
    )
    probe: bool = setting(
        checks.flag, "With `learn`, pause a stalled move briefly, to see how the inputs act.", True
    )
    likelihood: str = setting(
        checks.choice("auto", "exact", "conditional"),
        "`exact` lets the fit estimate the noise before each record; `conditional` takes it as "
        "zero; `auto` is exact where that matters.",
        "auto",
    )
    cautious: bool = setting(
        checks.flag,
        "Plans and the filter allow for the fit's uncertainty.",
        True,
    )
    model: str = setting(
        checks.choice("linear", "nonlinear", "auto"),
        "`nonlinear` plans on a nonlinear model; `auto` does where that predicts clearly better. "
        "Unset: `auto` in a scenario, and `linear` in `MPCSettings`.",
        "linear",
    )
    angles: tuple[int, ...] | None = setting(
        checks.list_of(checks.integer(1)),
        "Outputs, by number from 1, whose setpoint means the nearest turn. Unset: the plant's.",
        None,
    )
    radians: tuple[int, ...] | None = setting(
        checks.list_of(checks.integer(1)),
        "Further outputs in radians, by number from 1, that a nonlinear model may take the sine "
        "of. Unset: the plant's hinges, and what wraps at 2pi.",
        None,
    )
    dead_time: Numbers | None = setting(
        checks.dead_time,
        "Steps before an input begins to act: a number, or one for each input and disturbance.",
        None,
    )
    disturbances: int | None = setting(
        checks.integer(0),
        "How many of the records' last inputs are measured, not commanded. Unset: the data's.",
        None,
    )

    def validate(self) -> None:
        """Check the settings against one another."""
        least = self.lag + self.assumed_order
        if self.horizon < least:
            raise InputError(
                f"horizon {self.horizon} is too short: it must be at least lag + order = "
                f"{self.lag} + {self.assumed_order} = {least}."
            )
        if self.solve_interval > self.horizon:
            raise InputError(f"solve_every must be at most the horizon, {self.horizon}.")
        if self.offset_free and not self.filter:
            raise InputError("offset_free takes its estimate from the filter. Set filter: true.")
        if self.learn and not (self.filter and self.lambda_g == self.lambda_h == "auto"):
            raise InputError(
                "with learn, the filter's predictor makes the plans. Set filter: true, and leave "
                "lambda_g and lambda_h at auto."
            )
        if self.disturbances and not self.lambda_g == self.lambda_h == "auto":
            raise InputError(
                "with disturbances, the predictor makes the plans. Leave lambda_g and lambda_h at "
                "auto."
            )
        if self.model == "nonlinear" and (needed := " and ".join(self.nonlinear_needs)):
            raise InputError(f"model: nonlinear needs {needed}. Set that, or model: linear.")
        if isinstance(self.input_set, Ball) and self.solver in ("daqp", "osqp"):
            raise InputError(
                f"{self.solver} cannot handle input_set if that is a ball. Set solver: auto."
            )
        if np.min(self.noise_bound, initial=np.inf) == 0 < np.max(self.noise_bound, initial=0):
            raise InputError("noise_bound must be zero on all outputs, or above zero on all.")
        steps = [change.step for change in self.setpoint_schedule or ()]
        if steps != sorted(set(steps)):
            raise InputError(f"setpoint_schedule needs its steps in rising order, not {steps}.")
        for name in ("input_weight", "output_weight"):
            value = getattr(self, name)
            weight_matrix(value, len(value) if isinstance(value, tuple) else 1, name)

    @property
    def nonlinear_needs(self) -> list[str]:
        """What to change for a nonlinear model to work with these settings, as `--set` takes it."""
        found = {
            "learn=false": self.learn,
            "terminal=soft": self.terminal != "soft",
            "lambda_g=auto": self.lambda_g != "auto",
            "lambda_h=auto": self.lambda_h != "auto",
        }
        return [f"controller.{change}" for change, is_due in found.items() if is_due]

    @property
    def angle_indices(self) -> list[int]:
        """`angles`, counted from 0."""
        return [number - 1 for number in self.angles or ()]

    @property
    def assumed_order(self) -> int:
        """The plant's order, or the lag where it is not given."""
        return self.order or self.lag

    @property
    def excitation_order(self) -> int:
        """The order of persistent excitation that the recorded inputs need."""
        if self.plans_from_predictor:
            return 2 * self.lag + 1
        return self.horizon + self.lag + max(self.assumed_order, self.lag)

    @property
    def solve_interval(self) -> int:
        """`solve_every` as a number."""
        return self.assumed_order if isinstance(self.solve_every, str) else self.solve_every

    @property
    def tracks(self) -> bool:
        """Whether a setpoint or a reference is given."""
        return self.setpoint is not None or bool(self.setpoint_schedule or self.reference)

    @property
    def plans_from_predictor(self) -> bool:
        """Whether the fitted predictor takes the place of the Hankel matrix in the plans."""
        wanted = self.learn or bool(self.disturbances) or self.terminal == "soft"
        return wanted and self.lambda_g == self.lambda_h == "auto"

    def dead_times(self, columns: int) -> Array:
        """Return the dead time of each of the records' `columns` inputs and disturbances."""
        if (loads := self.disturbances or 0) >= columns:
            raise InputError(f"disturbances must leave one of the {columns} inputs to command.")
        return per_input(self.dead_time, columns - loads, loads, "dead_time").astype(int)

    @property
    def automatic(self) -> bool:
        """Whether a penalty is to be chosen from the data."""
        return "auto" in (self.lambda_g, self.lambda_h)


def weight_matrix(value: Numbers | Matrix, count: int, name: str) -> Array:
    """Expand a weight to (count, count), refusing one that is not positive definite."""
    weight = np.asarray(value, dtype=float)
    if not count or weight.shape not in ((), (count,), (count, count)):
        raise InputError(
            f"{name} has shape {weight.shape} for {count} channels. Give a number, "
            f"a list of {count}, or a {count} x {count} matrix."
        )
    if weight.ndim < 2:
        weight = np.eye(count) * weight
    scale = np.sqrt(np.abs(np.diag(weight)))
    unit = weight / np.outer(scale, scale) if scale.all() else np.zeros_like(weight)
    if not np.allclose(unit, unit.T) or np.linalg.eigvalsh(unit)[0] <= 1e-14:
        raise InputError(
            f"{name} must be symmetric and positive definite, which {value} is not. "
            "For a channel that hardly matters, use a small positive weight."
        )
    return weight
