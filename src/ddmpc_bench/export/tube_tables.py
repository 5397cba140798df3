"""The tables of the nominal path, and of its margin."""

import numpy as np

from ddmpc_bench.export.plan_tables import Layout, Problem
from ddmpc_bench.export.tables import Tables
from ddmpc_link.arrays import Array
from ddmpc_ros import DataDrivenMPC
from ddmpc_ros.data.hankel import qr_factor

__all__ = ["add_tube", "limited_outputs"]

_DRIFT_LEVELS = 21
"""A silent sensor's drift is added up for a million steps at most."""


def limited_outputs(mpc: DataDrivenMPC) -> Array:
    """Return the indices of the outputs that have a limit."""
    return np.flatnonzero(np.isfinite([mpc.limits.y_min, mpc.limits.y_max]).any(axis=0))


def add_tube(tables: Tables, mpc: DataDrivenMPC) -> Problem:
    """Add them, for a controller with output limits."""
    nominal, layout = mpc.nominal, Layout.of(mpc)
    limits, size = nominal._limits, len(layout.window)
    now, before, bounds = limits._now[0], limits._before, limits._bounds[0]
    # Python's limits are all upper ones. Two that are opposite share a row here.
    lower, upper = _opposites(np.hstack([now, before]))
    margins = np.where(limits.drawn_in.any(axis=1), limits.drawn_in.argmax(axis=1), -1)
    checks, knots = len(limits.checks), nominal._path.shape[2] - size
    by_move = -nominal._correction._rows.reshape(checks, -1, knots)[:, upper].reshape(-1, knots)
    known = np.append(layout.window, size + np.arange(knots))

    tables.section("the nominal path")
    tables.constants(CHECKS=checks, PATH_KINDS=len(upper), KNOTS=knots)
    tables.integers(
        "short",
        CHECKED=limits.checks,
        PATH_MARGINS=[np.where(lower < 0, -1, margins[lower]), margins[upper]],
    )
    tables.reals(
        PATH_BOUNDS=[np.where(lower < 0, -np.inf, -bounds[lower]), bounds[upper]],
        PATH_EASE=nominal._correction._ease[:, upper],
        PATH_LENGTHS=np.linalg.norm(by_move, axis=1),
    )
    tables.matrices(
        PATH_NOW=now[upper][:, layout.point],
        PATH_BEFORE=before[upper][:, layout.point],
        PATH_BY_WINDOW=nominal._by_window[:, upper].reshape(-1, size)[:, layout.window],
        PATH_BY_MOVE=by_move,
        PATH_INPUTS=nominal._inputs.reshape(-1, len(known))[:, known],
        PATH=nominal._path[:, layout.point].reshape(-1, len(known))[:, known],
    )
    _add_margin(tables, mpc, layout)
    return Problem(len(by_move), knots, len(by_move))


def _opposites(rows: Array) -> tuple[Array, Array]:
    """Return the index of each kept row's opposite, or -1, and the indices of the kept rows."""
    pairs: dict[int, int] = {}
    for index, row in enumerate(rows):
        lone = (kept for kept, other in pairs.items() if other < 0 and (rows[kept] == -row).all())
        pairs |= {index: -1} if (kept := next(lone, None)) is None else {kept: index}
    return np.array([*pairs.values()]), np.array([*pairs])


def _add_margin(tables: Tables, mpc: DataDrivenMPC, layout: Layout) -> None:
    backoff, limited, fit = mpc.backoff, limited_outputs(mpc), mpc.predictor
    tables.section("its margin")
    tables.integers("short", LIMITED=limited)
    tables.constants(
        BACKS_OFF=bool(backoff),
        QUANTILE=backoff.quantile if backoff else 0,
        AGES=len(backoff.variances) if backoff else 1,
        DRIFT_LEVELS=_DRIFT_LEVELS,
    )
    if not backoff:
        tables.absent("VARIANCES", "MARGIN_ROOM", "LINK_NOISE", "STEP_ERROR")
    else:
        tables.reals(LINK_NOISE=backoff.link_noise[limited], STEP_ERROR=backoff.step_error[limited])
        tables.matrices(
            VARIANCES=backoff.variances[:, limited], MARGIN_ROOM=backoff.room[:, limited]
        )
    if not backoff or backoff.integral:
        tables.absent("DRIFT", "BIAS_ROOT")
        return
    m, p = fit.inputs, fit.outputs
    read = ~(np.arange(2**p)[:, None] >> np.arange(p) & 1).astype(bool)
    levels = range(_DRIFT_LEVELS)
    tables.reals(DRIFT=[[backoff.drift(each, 2**k)[limited] for k in levels] for each in read])
    # The root of the bias is affine in the point: its slopes, and then its value at the centre.
    centre = np.append(fit.input_centre, fit.output_centre)
    sizes = np.append(fit.input_scale, fit.output_scale)
    at_centre = fit.bias_root(*np.split(centre, [m]))
    slopes = [
        (fit.bias_root(*np.split(centre + move, [m])) - at_centre) / move.max()
        for move in np.diag(sizes)[layout.point]
    ]
    tables.matrices(BIAS_ROOT=qr_factor(np.vstack([*slopes, at_centre]).T))
