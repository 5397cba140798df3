"""The tables of the steady state, the reference, the plan and the policy.

In C a row is (y, u), and a window is such rows. In Python's plans a point is (u, y), and a window
is all inputs and then all outputs.
"""

from typing import NamedTuple

import numpy as np

from ddmpc_bench.export.tables import Tables
from ddmpc_link.arrays import Array, per_channel
from ddmpc_ros import DataDrivenMPC
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.design.targets import MovingTargets
from ddmpc_ros.identification import growth
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.input_sets import Polytope
from ddmpc_ros.reference import Reference

__all__ = ["Layout", "Problem", "add_plans"]


class Layout(NamedTuple):
    """For each entry in C, its index in Python."""

    point: Array
    window: Array

    @classmethod
    def of(cls, mpc: DataDrivenMPC) -> "Layout":
        """Return that of a controller."""
        m, p, lag = mpc.objective.inputs, mpc.objective.outputs, mpc.objective.lag
        u, y = np.split(np.arange(lag * (m + p)), [lag * m])
        window = np.hstack([y.reshape(lag, p), u.reshape(lag, m)]).ravel()
        return cls(np.roll(np.arange(m + p), -m), window)


class Problem(NamedTuple):
    """The sizes of a problem for the solver."""

    limits: int
    unknowns: int
    soft: int


def add_plans(tables: Tables, mpc: DataDrivenMPC, *, follows: bool) -> list[Problem]:
    """Add them; those of the tracking law only if it `follows` references."""
    layout = Layout.of(mpc)
    problems = [_add_steady(tables, mpc, layout), _add_plan(tables, mpc, layout)]
    _add_reference(tables, mpc, layout, follows=follows)
    _add_outages(tables, mpc, layout)
    return problems


def _limits(limits: Limits) -> Array:
    exact = limits.offsets
    if isinstance(limits.region, Polytope):
        exact = per_channel(limits.region.offsets, len(exact), "offsets")
    return np.concatenate([limits.u_min, limits.u_max, exact, limits.offsets])


def _add_steady(tables: Tables, mpc: DataDrivenMPC, layout: Layout) -> Problem:
    steady, limits, point = mpc._steady, mpc.limits, layout.point
    m, p, room = mpc.objective.inputs, mpc.objective.outputs, steady.room
    tables.section("limits and steady states")
    tables.constants(
        FACES=len(limits.normals),
        HAS_RATE=limits.has_rate,
        HAS_INPUT_LIMITS=limits.has_inputs,
        HAS_ROOM=bool(room),
        RESTS_AT_ZERO=not (mpc.affine or limits.has_outputs) and limits.admits(np.zeros(m)),
        RECORDED_RANGE=float(np.linalg.norm(steady._weight @ room.recorded) if room else 0),
    )
    rows = np.vstack([steady._moves[point], limits.normals @ steady._moves[:m]])
    tables.reals(
        LIMITS=_limits(limits),
        ROOMY_LIMITS=_limits(room.limits if room else limits),
        RATE=limits.rate,
        NORMALS=limits.normals if len(limits.normals) else np.zeros(m),
        OUTPUT_LIMITS=[limits.y_min, limits.y_max],
        ROOM_SLACK=room.slack if room else np.zeros(m),
        AT_CENTRE=steady.unlimited(tables.rounded(mpc.predictor.output_centre))[point],
        STEADY_LENGTHS=np.linalg.norm(rows, axis=1),
        NEGLIGIBLE=steady._negligible[:p],
        INPUT_ERRORS=[qr_factor(steady._input_errors[point, i].T).T for i in range(m)],
    )
    tables.matrices(
        BY_SETPOINT=steady.by_setpoint()[point],
        BY_DISTURBANCE=steady.sensitivity()[point],
        MOVES=steady._moves[point],
        STEADY_ROWS=rows,
        WEIGHT=steady._weight,
    )
    return Problem(len(rows), m, len(rows) * limits.has_outputs)


def _add_plan(tables: Tables, mpc: DataDrivenMPC, layout: Layout) -> Problem:
    limited, free = mpc._limited, len(mpc.problem.root)
    bounds = limited._no_return if limited else None
    tables.section("the plan")
    tables.constants(
        FREE_STEPS=mpc.objective.free_steps,
        PLAN_LIMITS=len(limited.rows) if limited else 0,
        BOUNDED_MODES=len(bounds.by_input) if bounds else 0,
    )
    tables.matrices(
        GAIN=mpc.gain[:, layout.window],
        OUTPUT_GAIN=mpc.problem.output_gain[:, layout.window],
        OUTPUT_RESPONSE=mpc.problem.output_response,
    )
    if bounds:
        tables.reals(
            MODE_BY_INPUT=bounds.by_input, MODE_FROM_WINDOW=bounds._from_window[:, layout.window]
        )
    else:
        tables.absent("MODE_BY_INPUT", "MODE_FROM_WINDOW")
    if not limited:
        tables.absent("PLAN_USED", kind="int")
        tables.absent(
            *(f"PLAN_{n}" for n in ["LOWER", "UPPER", "SOFTNESS", "SCALE", "ROWS", "MOVES"])
        )
        return Problem(0, 0, 0)
    lower, upper = limited._bounds[:, limited._used]
    tables.integers("int", PLAN_USED=limited._used)
    tables.reals(
        PLAN_LOWER=lower,
        PLAN_UPPER=upper,
        PLAN_SOFTNESS=limited.softness,
        PLAN_SCALE=1 / np.hypot(np.linalg.norm(limited.rows, axis=1), limited.softness),
    )
    tables.matrices(PLAN_ROWS=limited.rows, PLAN_MOVES=limited._moves[:free])
    return Problem(len(limited.rows), free, int(np.count_nonzero(limited.softness)))


def _add_reference(tables: Tables, mpc: DataDrivenMPC, layout: Layout, *, follows: bool) -> None:
    reference, target, point = Reference(mpc), mpc.default_target, layout.point
    steps, pieces = reference._steps, reference.trajectory.pieces
    tables.section("the reference")
    tables.constants(
        SCHEDULED=len(steps),
        LAST_SCHEDULED=max(steps, default=0),
        GIVEN_ROWS=len(pieces[0][1]) if pieces else 0,
        HAS_ANGLES=bool(reference.angles),
    )
    tables.integers("moment", SCHEDULE_STEPS=steps)
    tables.integers("char", IS_ANGLE=np.isin(np.arange(len(target.y)), reference.angles))
    tables.reals(
        SETPOINTS=[each.setpoint for each in reference._scheduled],
        FIRST_TARGET=np.append(target.y, target.u),
    )
    if pieces:
        tables.reals(GIVEN=pieces[0][1])
    else:
        tables.absent("GIVEN")
    names = ["CLOSED", "STATE", "COST", "PULL", "BY_H", "BY_R", "BY_INPUT", "FROM_Z", "FROM_F"]
    if not (follows and isinstance(mpc.moving, MovingTargets)):
        tables.absent(*(f"TRACK_{name}" for name in names))
        return
    law = mpc.moving._law  # it keeps its matrices transposed
    transposed = [law._powers[0].T, law._state, law._state @ law._cost, law._pull, law._by_h]
    transposed += [law._by_r, law._by_input, law._from_z[:, point], law._from_f[:, point]]
    tables.reals(**{f"TRACK_{n}": matrix for n, matrix in zip(names, transposed, strict=True)})


def _add_outages(tables: Tables, mpc: DataDrivenMPC, layout: Layout) -> None:
    ending, modes = mpc.objective.ending, mpc.growth
    tables.section("after a plan has run out")
    sizes = np.abs(modes.poles) if modes else np.empty(0)
    tables.constants(
        HAS_TAIL=bool(ending),
        UNSTABLE_MODES=len(sizes),
        MOST_GROWING_STEPS=int(growth._MOST / np.log(sizes.max())) if modes else 0,
    )
    tables.reals(RECORDED_INPUTS=mpc.input_range)
    if ending:
        by_window, by_inputs = np.hsplit(ending.reach, [len(layout.window)])
        reach = np.hstack([by_window[:, layout.window], by_inputs])
        tables.matrices(REACH=reach, TAIL_FEEDBACK=ending.regulator.feedback)
    else:
        tables.absent("REACH", "TAIL_FEEDBACK")
    if not modes:
        tables.absent(
            *(f"MODE_{n}" for n in ["GROWTH", "NOISE", "FROM_STATE", "STRAY", "RECOVERABLE"])
        )
        return
    left = np.stack([modes.left.real, modes.left.imag], axis=1)
    tables.reals(
        MODE_GROWTH=sizes**2,
        MODE_NOISE=(np.abs(modes.by_noise) ** 2).sum(axis=1),
        MODE_FROM_STATE=left,
        MODE_STRAY=left @ mpc.observer[:, layout.window],
        MODE_RECOVERABLE=np.abs(modes.by_input) / (sizes - 1)[:, None],
    )
