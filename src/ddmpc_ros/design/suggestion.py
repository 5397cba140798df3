"""The settings that records suggest. No choice depends on a channel's unit or offset."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from ddmpc_link import checks
from ddmpc_link.arrays import Array, channel_limits, per_channel
from ddmpc_link.errors import located
from ddmpc_link.schema import refuse_unknown
from ddmpc_ros.data import records as data
from ddmpc_ros.data.records import Record, column_count
from ddmpc_ros.design.model_choice import nonlinear_fit
from ddmpc_ros.identification import diagnosis
from ddmpc_ros.identification.clarity import shortest_clear_lag
from ddmpc_ros.identification.dead_time import find_dead_time
from ddmpc_ros.identification.feedback import answers_at_once
from ddmpc_ros.identification.fitting import fit_predictor, sample_of
from ddmpc_ros.identification.modes import without_false_gain
from ddmpc_ros.identification.nonlinear.fitting import MOST_LAG as NONLINEAR_LAG
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.settings import MOST_HORIZON, MOST_LAG, MPCSettings
from ddmpc_ros.planning.trajectory import reference_rows

__all__ = [
    "CHOSEN",
    "LEAST_EXCITATION",
    "MOST_FITTED",
    "Shape",
    "affordable_lag",
    "all_setpoints",
    "has_room",
    "least_depth",
    "quick_fit",
    "suggest_horizon",
    "suggest_settings",
    "suggest_shape",
    "with_weights",
]

CHOSEN = (
    "horizon",
    "lag",
    "noise_bound",
    "input_weight",
    "output_weight",
    "terminal",
    "offset_free",
)
"""The settings that are always chosen if they are not given."""

LEAST_EXCITATION, _MOST_EXCITATION = 11, 30
"""The order that the inputs need, which five sines do not have, and the highest that is sought."""

_SHORTEST_HORIZON, _LONGEST_HORIZON = 10, 50
_MOST_SAMPLES, MOST_FITTED = 20_000, 3000
"""The samples that are looked at, and those that are fitted. The controller is built from all."""

_SPARE_LAG = 2
"""Samples that a window gets beyond the predictor's lag. They steady what a lone window says."""

_EFFORT = 0.01
"""The cost of an input of the recorded size, where an error of the recorded size costs 1. So a move
may take ten times the recorded input. That was random, and moved the plant less than a push."""

_BEYOND = 30.0
"""How many times its recorded RMS change an output may go. Feedback bears ten times the error that
a clear fit has, and a record's peak is some three times its RMS."""

_SETTLES = 0.995
"""A plant with a larger pole does not settle by itself within a few hundred steps."""

_SATURATION = 2.0
"""A move may ask for this many times the input limits. LQR stays stable down to half its gain."""

_SWAMPED = 100.0
"""The growth of an unstable mode after which a record shows little else."""

_QUIETEST = 1e-6
"""The least noise, as a share of an output's typical change: about that of single precision."""

_NOISE_ALONE = 10.0
"""No output's size is under this many one-step errors, lest one with only noise count most."""

_NONLINEAR_HORIZON = 20
"""On a nonlinear model, the work of a step grows with the cube of the horizon."""

_GENTLE = 30.0
"""There, an output's size is at least its typical change, and this many times its noise. So noise
alone moves the inputs by a few hundredths of their recorded size."""

_BOLD = 3.0
"""And a jump of a reference moves them by at most this many times that size. A harder answer would
drive the plant at speeds that the records do not hold."""


class Shape(NamedTuple):
    """What needs no fit.

    Attributes:
        records: With the inputs moved on by their dead time.
        sample: Enough of those to judge by.
        settings: Those given, with a dead time, an order, the longest lag and the shortest horizon.
        excitation: The order of persistent excitation that the inputs have.
    """

    records: list[Record]
    sample: list[Record]
    settings: MPCSettings
    excitation: int


def suggest_settings(records: Iterable[Any], **given: Any) -> MPCSettings:
    """Return complete settings for these records, keeping whatever is given.

    It chooses `lag`, `order`, `dead_time`, `horizon`, `noise_bound`, the weights and the switches.
    With no `setpoint` given, the plant is held where the records lie.

    Args:
        records: (u, y) pairs, as for `DataDrivenMPC`.
        given: Any fields of `MPCSettings`. Give the setpoints, so that the weights suit the moves,
            and `noise_bound` if the loop's readings are noisier than the records'.

    Raises:
        InputError: The records or the given settings cannot give a controller.
    """
    shape = suggest_shape(records, **given)
    settings, sample = shape.settings, shape.sample
    given = {key: value for key, value in given.items() if value is not None or key == "setpoint"}
    data.require_excitation(sample, 2 * settings.lag + 1, centred=True)
    p, order = sample[0].y.shape[1], settings.assumed_order
    # In records with little noise, spare states would fit a slight nonlinearity as false modes.
    # So a lag that is clear already is taken, unless it is longer only to average noise.
    shown = min(-(-order // p) + 1, settings.lag)
    lag = given.get("lag") or shortest_clear_lag(sample, shown, int(answers_at_once(sample)))
    fit = quick_fit(sample, replace(settings, lag=lag or settings.lag))
    lag = lag or min(settings.lag, max(fit.lag, -(-order // p)) + _SPARE_LAG)
    if settings.order and "order" not in given:
        settings = replace(settings, order=min(order, lag * p))
    settings = replace(settings, lag=lag)
    if "horizon" not in given:
        settings = replace(settings, horizon=suggest_horizon(fit, shape.records, settings))
    commanded = fit.without_last_inputs(settings.disturbances or 0)
    if not diagnosis.has_steady_gain(commanded):  # no input could cancel a steady error
        settings = replace(settings, offset_free=False)
    if "setpoint" not in given:
        settings = replace(settings, setpoint=tuple(commanded.operating_point(sample)[1]))
    settings = with_weights(settings, fit, sample)
    return replace(_for_nonlinear(settings, given, shape.records, fit) or settings, **given)


def _for_nonlinear(
    settings: MPCSettings, given: dict[str, Any], records: list[Record], linear: Predictor
) -> MPCSettings | None:
    """Return the settings for a nonlinear model; None if the linear one is to be used.

    An error of an output's size is worth a change of the input by its recorded size, in one step.
    """
    if settings.model == "linear" or settings.nonlinear_needs:
        return None
    room = given.get("horizon", MOST_HORIZON)  # for the lag and the order together
    lag = given.get("lag", min(NONLINEAR_LAG + 1, room - given.get("order", room // 2)))
    order = given.get("order", min(lag, room - lag))
    horizon = given.get("horizon", max(_NONLINEAR_HORIZON, lag + order, settings.solve_interval))
    settings = replace(settings, lag=lag, order=order, horizon=horizon, offset_free=settings.filter)
    if not (fit := nonlinear_fit(records, settings)):
        return None
    inputs = np.vstack([u for u, _ in records])[:, : linear.inputs - (settings.disturbances or 0)]
    errors, sensor = fit.model.noise
    jump, noise = 0 * sensor, np.hypot(errors[0].diagonal(), sensor)
    if settings.reference:
        jump = np.abs(_changes(settings, len(sensor), 1)).max(axis=0)
    sizes = np.max([linear.output_scale, _GENTLE * noise, jump / _BOLD], axis=0)
    return replace(
        settings,
        noise_bound=tuple(np.sqrt(len(sensor) + 2) * sensor),
        input_weight=tuple(1 / inputs.var(axis=0)),
        output_weight=tuple(sizes**-2.0),
    )


def suggest_shape(records: Iterable[Any], **given: Any) -> Shape:
    """Return the first part of `suggest_settings`, which takes any records that are finite."""
    refuse_unknown(given, [item.name for item in fields(MPCSettings)])
    given = {key: value for key, value in given.items() if value is not None}
    # The paper's penalties go with its terminal constraint, and `offset_free` needs the filter.
    lenient: dict[str, Any] = {"horizon": MOST_HORIZON, "lag": 1, "noise_bound": 0} | given
    linear: dict[str, Any] = lenient | {"model": "linear"}  # which needs no other switch
    settings = MPCSettings(**linear)
    automatic = settings.lambda_g == settings.lambda_h == "auto"
    switches = {"terminal": "soft" if automatic else "equality", "offset_free": settings.filter}
    lenient = switches | {"model": "auto"} | lenient
    settings = MPCSettings(**lenient)
    lag, order, horizon = (
        getattr(settings, key) if key in given else None for key in ("lag", "order", "horizon")
    )

    kept = data.within_precision(data.as_records(records), 2 * _SHORTEST_HORIZON)
    data.check_size(kept, least_depth(lag, horizon))
    if "dead_time" not in given and not lag:
        found = find_dead_time(sample_of(kept, _MOST_SAMPLES // 2))
        settings = replace(settings, dead_time=tuple(found.tolist()) if found.any() else None)
    kept = data.delay_inputs(kept, settings.dead_times(kept[0].u.shape[1]))
    sample, longest = sample_of(kept, _MOST_SAMPLES), max(len(u) for u, _ in kept)

    best_lag = lag or diagnosis.suggest_lag(sample)
    seen = order or diagnosis.suggest_order(sample, best_lag)
    window = lag or affordable_lag(kept, best_lag, seen, horizon)
    most = min(max(_MOST_EXCITATION, 2 * window + 1), longest)
    excitation = data.excitation_found(sample, most, centred=True)
    if not lag and excitation >= LEAST_EXCITATION:  # a sweep over a narrow band carries no more
        window = min(window, (excitation - 1) // 2)
    if horizon and not lag:
        window = max(min(window, horizon - (order or horizon // 2)), 1)
    if not order:
        order = max(min(seen, window * kept[0].y.shape[1], (horizon or MOST_HORIZON) - window), 1)
    horizon = horizon or max(window + order, settings.solve_interval)
    return Shape(
        kept, sample, replace(settings, horizon=horizon, lag=window, order=order), excitation
    )


def least_depth(lag: Any, horizon: Any) -> int:
    """Return the least that lag + horizon can be, if those that are None are chosen.

    Raises:
        InputError: One is out of its range.
    """
    with located("lag"):
        lag = 1 if lag is None else checks.integer(1, MOST_LAG)(lag)
    with located("horizon"):
        horizon = lag if horizon is None else checks.integer(2, MOST_HORIZON)(horizon)
    return int(lag + horizon)


def quick_fit(records: list[Record], settings: MPCSettings) -> Predictor:
    """Return the predictor of a sample of the records."""
    fit = fit_predictor(
        sample_of(records, MOST_FITTED),
        settings.lag,
        affine=True,
        loads=settings.disturbances or 0,
        likelihood=settings.likelihood,
    )
    return without_false_gain(fit, records) if fit.is_stable else fit


def has_room(records: list[Record], depth: int) -> bool:
    """Return whether a Hankel matrix of this depth has half as many columns again as rows."""
    channels = records[0].u.shape[1] + records[0].y.shape[1]
    return bool(column_count(records, depth) >= 1.5 * depth * channels)


def affordable_lag(records: list[Record], lag: int, order: int, horizon: int | None) -> int:
    """Shorten a lag that leaves short records no room for a plan, as far as the order allows."""
    while (lag - 1) * records[0].y.shape[1] >= order:
        planned = horizon or max(lag + order, _SHORTEST_HORIZON)
        if lag + order <= planned and has_room(records, planned + lag + max(lag, order)):
            break
        lag -= 1
    return lag


def suggest_horizon(predictor: Predictor, records: list[Record], shape: MPCSettings) -> int:
    """Return about one time constant, but no more than the records show with room to spare."""
    lag, least = shape.lag, max(shape.lag + shape.assumed_order, shape.solve_interval)
    if predictor.is_stable:
        wanted = float(diagnosis.response_time(predictor, 4 * _LONGEST_HORIZON))
    else:
        wanted = 1 / np.log(np.abs(predictor.poles).max())
    horizon = int(np.clip(lag + wanted, max(_SHORTEST_HORIZON, lag + least), _LONGEST_HORIZON))
    spare = 0 if shape.plans_from_predictor else least - lag  # the excitation that a Hankel needs
    while horizon > least and not has_room(records, horizon + lag + spare):
        horizon -= 1
    return max(horizon, least)


def with_weights(settings: MPCSettings, fit: Predictor, records: list[Record]) -> MPCSettings:
    """Return the settings with a noise bound, and with weights by Bryson's rule.

    Each channel's weight is 1 / size². An output's size is the range in which the records have
    shown it to be linear, or its largest move if that is more. A long move is then made slowly
    enough to keep the other outputs, such as a tilt, within their ranges. An input's size is ten
    times the recorded one. It is less if the largest move would saturate a plant that does not
    settle by itself.
    """
    inputs = np.vstack([u for u, _ in records])[:, : fit.inputs - (settings.disturbances or 0)]
    noise = np.maximum(fit.noise_size, _QUIETEST * fit.output_scale)
    moves = _moves(settings, fit.output_centre)
    sizes = [_recorded_range(records, fit), _NOISE_ALONE * noise, *moves / _BEYOND]
    output_weight, input_weight = np.max(sizes, axis=0) ** -2.0, _EFFORT / inputs.var(axis=0)
    if np.abs(fit.poles).max() > _SETTLES:
        # LQR on a chain of integrators answers a move e with an input of about √(eᵀ Q e / R).
        lower, upper = channel_limits(settings.u_min, settings.u_max, inputs.shape[1], "u")
        room = np.maximum((upper - lower) / 2, inputs.std(axis=0))
        cost = (moves**2 @ output_weight).max()
        input_weight = np.maximum(input_weight, cost / (_SATURATION * room) ** 2)
    # Noise that is uniform in a ball of radius r has the variance r² / (outputs + 2) on each axis.
    return replace(
        settings,
        noise_bound=tuple(np.sqrt(fit.outputs + 2) * noise),
        input_weight=tuple(input_weight),
        output_weight=tuple(output_weight),
    )


def _moves(settings: MPCSettings, centre: Array) -> Array:
    """Return the errors that the loop will have to answer, a row for each.

    A setpoint is a move from the records' centre. A reference starts from there or from the
    setpoint, whichever is nearer. Plans then see it coming, so only its jumps count: what it does
    within a window.
    """
    wanted = all_setpoints(settings, len(centre))
    moves = np.abs(wanted - centre)
    if not (rows := settings.reference):
        return np.asarray(moves)
    is_held = np.isnan(reference_rows(rows)).any(axis=0)
    start = np.minimum(moves[-len(rows)], np.abs(wanted[-len(rows)] - wanted[0]))
    jumps = np.abs(_changes(settings, len(centre), settings.lag))
    return np.vstack([moves[: -len(rows)] * is_held, start, jumps])


def _changes(settings: MPCSettings, outputs: int, steps: int) -> Array:
    """Return how far the reference moves within so many steps, from each of its own."""
    wanted, count = all_setpoints(settings, outputs), len(settings.reference or ())
    followed = wanted[len(wanted) - count :]
    angles = [i for i in settings.angle_indices if i < outputs]
    followed[:, angles] = np.unwrap(followed[:, angles], axis=0)
    later = followed[np.minimum(np.arange(count) + steps, count - 1)]
    return np.asarray(later - followed)


def _recorded_range(records: list[Record], fit: Predictor) -> Array:
    """Return the RMS of each output's change since its record began.

    That ignores how far apart the records start. Only samples count that no unstable mode swamps.
    """
    growth = np.log(max(np.abs(fit.poles).max(), 1 + 1e-9))
    steps = max(int(np.log(_SWAMPED) / growth), _SHORTEST_HORIZON)
    changes = np.vstack([y[:steps] - y[0] for _, y in records])
    return np.asarray(np.sqrt((changes**2).mean(axis=0)))


def all_setpoints(settings: MPCSettings, outputs: int) -> Array:
    """Return all that the outputs are to be, a row for each."""
    given = [settings.setpoint, *(change.value for change in settings.setpoint_schedule or ())]
    rows = np.array([per_channel(value, outputs, "setpoint") for value in given])
    if settings.reference:
        followed = reference_rows(settings.reference, outputs)
        rows = np.vstack([rows, np.where(np.isnan(followed), rows[0], followed)])
    return rows
