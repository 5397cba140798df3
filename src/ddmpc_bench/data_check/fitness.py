"""Is this data fit for a controller, with which settings, and what should be done about it?"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ddmpc_bench.data_check.influence import Influence
from ddmpc_bench.data_check.nonlinear import prediction_of
from ddmpc_bench.data_check.pace import suggest_thinning
from ddmpc_bench.data_check.starter import holds_a_move
from ddmpc_bench.data_check.suggestion import for_starter
from ddmpc_bench.data_check.trial import working_controller
from ddmpc_bench.logs.advice import FOR_A_LOG, records_advice
from ddmpc_bench.logs.reading import Logs
from ddmpc_bench.stages import stage
from ddmpc_link.angles import is_full_turn
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.checks import Numbers
from ddmpc_link.errors import InputError
from ddmpc_link.words import counted
from ddmpc_ros import DataDrivenMPC, Forecast, MPCSettings, suggest_settings
from ddmpc_ros.data import records as data
from ddmpc_ros.design.model_choice import models_of, nonlinear_fit
from ddmpc_ros.design.suggestion import LEAST_EXCITATION, has_room, quick_fit, suggest_shape
from ddmpc_ros.identification import diagnosis
from ddmpc_ros.identification.dead_time import LONGEST_SOUGHT, find_dead_time
from ddmpc_ros.identification.fitting import sample_of
from ddmpc_ros.identification.modes import false_growth
from ddmpc_ros.identification.nonlinear.fitting import MOST_LAG, NonlinearFit
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.settings import MOST_HORIZON

__all__ = ["AHEAD", "Fitness", "assess"]

AHEAD = 10
_MOST_SEARCHED = 10_000  # samples in which a dead time is sought
_POOR, _USELESS = 70.0, 10.0  # ten-step fits, in percent

_NOT_NOISE = 3.0
"""Noise spoils the predictions of both halves alike. Held-out errors this many times larger are
those of a fit that does not carry over."""

_RECORD_AGAIN = "Record again with random or PRBS inputs (see `ddmpc collect`)"


@dataclass
class Fitness:
    """The findings. `faults` make the data unfit; `weaknesses` do not. Each gives its remedy."""

    logs: Logs
    lag: int
    order: int
    horizon: int
    excitation_found: int = 0
    excitation_needed: int = 0
    condition: float | None = None
    noise_bound: list[float] | None = None
    prediction: diagnosis.Prediction | None = None
    mpc: DataDrivenMPC | None = None
    forecast: Forecast | None = None
    faults: list[str] = field(default_factory=list)
    weaknesses: list[str] = field(default_factory=list)
    dead_time: list[int] = field(default_factory=list)
    suggested_period: float | None = None
    patience: int = 1
    wanders: float = 0
    reference_covered: bool | None = None
    seldom_changes: bool = False  # an input does, too seldom for a longer period to leave enough

    @property
    def covered(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each output."""
        outputs = np.vstack([y for _, y in self.logs.records])
        return outputs.min(axis=0), outputs.max(axis=0)

    @property
    def samples(self) -> int:
        """The number of samples in all records."""
        return sum(len(u) for u, _ in self.logs.records)

    @property
    def verdict(self) -> str:
        """`fit`, `weak` or `unfit`."""
        return "unfit" if self.faults else "weak" if self.weaknesses else "fit"


@stage("checking the data")
def assess(
    logs: Logs,
    *,
    lag: int | None = None,
    order: int | None = None,
    horizon: int | None = None,
    dead_time: Numbers | None = None,
    model: str = "auto",
    reference: Array | None = None,
) -> Fitness:
    """Judge the records, suggesting whichever of the first four settings is not given.

    `reference` has rows of outputs that the plant is to follow; NaN where none is given.
    """
    if dead_time is None:
        records = data.within_precision(data.as_records(logs.records), 2 * AHEAD)
        found = find_dead_time(sample_of(records, _MOST_SEARCHED))
        dead_time = tuple(found.tolist()) if found.any() else 0
    loads = len(logs.disturbances)
    given: dict[str, Any] = {"lag": lag, "order": order, "horizon": horizon, "dead_time": dead_time}
    given["disturbances"] = loads or None
    records, sample, shape, excitation = suggest_shape(logs.records, **given)
    steps = shape.dead_times(records[0].u.shape[1]).tolist()
    result = Fitness(
        logs, shape.lag, shape.assumed_order, shape.horizon, excitation, dead_time=steps
    )
    _judge_signals(result, records, sample)
    fit = None
    if not result.faults:
        predictor = quick_fit(sample, shape)
        result.prediction = diagnosis.held_out_prediction(sample, shape.lag, AHEAD, loads)
        asked = replace(shape, model=model, **_angles(logs))
        # What is wrong with the inputs explains whatever else is wrong.
        influence = Influence(sample, len(logs.channels.inputs))
        result.faults += _faults_of_inputs(result, influence)
        fit = None if result.faults else _judge_linearity(result, records, asked)
    if not (result.faults or fit):
        _judge_prediction(result, predictor, sample)
        _judge_influence(result, influence)
    if result.prediction:
        _judge_pace(result, records)
    if reference is not None:
        _judge_reference(result, reference, fit)
    given["model"] = "nonlinear" if fit else "linear"
    if fit:
        given |= _angles(logs)
        settings = suggest_settings(logs.records, **given)
        settings = replace(settings, dead_time=tuple(steps) if any(steps) else None)
        result = _try_controller(result, records, sample, for_starter(settings, predictor, records))
    elif not result.faults:

        def tried(lag: int | None) -> Fitness:
            settings = suggest_settings(logs.records, **given | {"lag": lag})
            settings = replace(settings, dead_time=tuple(steps) if any(steps) else None)
            fit = predictor if settings.lag >= predictor.lag else quick_fit(sample, settings)
            return _try_controller(result, records, sample, for_starter(settings, fit, sample))

        # On records with hardly any noise, spare lags may fit a nonlinearity with unstable poles.
        first = tried(lag)
        least = max(-(-first.order // len(logs.channels.outputs)), 1)
        second = tried(least) if first.faults and lag is None and least < first.lag else first
        result = first if second.faults else second
    if not result.faults and _in_doubt(result):
        _refuse_failed_prediction(result, "and the loop may be unstable even without an attack")
    if result.faults:
        result.forecast = None  # it rests on a fit that means nothing
    return result


def _angles(logs: Logs) -> dict[str, Any]:
    """Return the settings `angles` and `radians`."""
    turning = [name for name, period in logs.wraps.items() if is_full_turn(period)]
    names = {"angles": logs.headings, "radians": turning}
    return {k: [logs.channels.outputs.index(n) + 1 for n in v] or None for k, v in names.items()}


def _judge_linearity(
    result: Fitness, records: list[data.Record], settings: MPCSettings
) -> NonlinearFit | None:
    """Return the nonlinear fit, if that is to be used and predicts the records."""
    names, models = result.logs.channels.outputs, models_of(records, settings)
    try:
        with stage("looking for a nonlinear model"):
            fit = nonlinear_fit(records, replace(settings, lag=MOST_LAG, horizon=MOST_HORIZON))
            missed = [] if fit else models.far_from_linear
    except InputError as error:
        result.faults.append(str(error))
        return None
    remedy = (
        "Record more, and only over the range that the run needs. Name any angle with --angles."
    )
    if missed and models.linear:
        by = ", ".join(f"{names[i]} by {models.linear.shares[i]:.0%}" for i in missed)
        result.faults.append(
            f"the plant is far from linear: a linear model misses {by} of its motion. "
            + (
                "Give --model nonlinear, or record only small moves about one point."
                if settings.model == "linear" or not models.is_small
                else f"A nonlinear one does better, but not well enough. {remedy}"
            )
        )
    if not fit:
        return None
    result.prediction, shares = prediction_of(fit, AHEAD), fit.error / fit.held_out.motion
    if by := ", ".join(f"{names[i]} by {shares[i]:.0%}" for i in np.flatnonzero(fit.misfits)):
        result.faults.append(f"the nonlinear model misses {by} of its motion. {remedy}")
        return None
    fits = zip(names, result.prediction.fits.max(axis=0), strict=True)
    if poor := ", ".join(f"{name} {best:.0f}%" for name, best in fits if best < _POOR):
        result.weaknesses.append(f"the data predicts poorly (best fit: {poor}). {remedy}")
    return fit


def _judge_reference(result: Fitness, reference: Array, fit: NonlinearFit | None) -> None:
    """Say where it leaves the log, for the outputs whose place matters."""
    low, high = result.covered
    beyond = fit.beyond(reference) if fit else (reference < low) | (reference > high)
    for i in np.flatnonzero(beyond.any(axis=0)):
        result.weaknesses.append(
            f"the reference takes {result.logs.channels.outputs[i]} from "
            f"{np.nanmin(reference[:, i]):.4g} to {np.nanmax(reference[:, i]):.4g}, and so leaves "
            "the log. Record there too" + ("." if fit else ", unless the plant is linear.")
        )
    result.reference_covered = not beyond.any()


def _in_doubt(result: Fitness) -> bool:
    return not (result.forecast and result.forecast.stable)


def _remedy(result: Fitness, sample: list[data.Record], otherwise: str) -> str:
    return records_advice(sample, result.lag, result.logs.channels.outputs, FOR_A_LOG) or otherwise


def _judge_signals(result: Fitness, records: list[data.Record], sample: list[data.Record]) -> None:
    """Find what needs no fit to be seen: a dead sensor, a wrong column, too plain an input."""
    names = result.logs.channels
    result.excitation_needed = max(2 * result.lag + 1, LEAST_EXCITATION)
    m, (inputs, outputs) = len(names.inputs), (np.vstack(s) for s in zip(*sample, strict=True))
    still = np.ptp(np.hstack([outputs, inputs[:, m:]]), axis=0) == 0
    for name in np.array(names.outputs + result.logs.disturbances)[still]:
        result.faults.append(f"{name} never changes. Check its sensor, or leave it out.")
    for index, name in enumerate(names.inputs):
        if all(len(u) > AHEAD and (np.diff(u[:, index]) > 0).all() for u, _ in sample):
            result.faults.append(f"{name} only ever rises. Is it the time column? Check --inputs.")
    try:
        if result.excitation_found < result.excitation_needed:
            # A disturbance is as it comes, so it need only be varied enough for the predictor.
            commanded = [data.Record(u[:, :m], y) for u, y in records]
            data.require_excitation(commanded, result.excitation_needed, centred=True)
            data.require_excitation(records, 2 * result.lag + 1, centred=True)
    except InputError as error:
        result.faults.append(str(error))
    changes = sum((np.diff(u[:, :m], axis=0) != 0).sum(axis=0) for u, _ in records)
    for name, count in zip(names.inputs, np.asarray(changes), strict=True):
        if count < min(30, result.samples / 5) and not result.faults:
            result.seldom_changes = True
            result.weaknesses.append(
                f"{name} changes only {count} times. Use a PRBS that switches 100 times or more."
            )


def _refuse_failed_prediction(result: Fitness, why: str, among: Flags | bool = True) -> None:
    """Add a fault if any of these outputs is predicted worse than by its mean."""
    fits = result.prediction.fits[-1] if result.prediction else np.zeros(1)
    names = result.logs.channels.outputs
    if failed := [f"{names[i]} {fits[i]:.0f}%" for i in np.flatnonzero((fits < 0) & among)]:
        result.faults.append(
            f"the held-out prediction fails (ten-step fit: {', '.join(failed)}), {why}. Record "
            "more, near one operating point: of an unstable plant, many short records that end "
            "before it falls (`ddmpc collect` with data.output_bound)."
        )


def _judge_prediction(result: Fitness, predictor: Predictor, sample: list[data.Record]) -> None:
    if (prediction := result.prediction) is None:
        result.weaknesses.append(
            "there is too little data to hold any out, so its predictions are untested. "
            f"Record at least twice as much, in records of over {2 * (result.lag + AHEAD)} samples."
        )
        return
    why = "so the plant does not behave alike in both halves of the log"
    _refuse_failed_prediction(result, why, prediction.error_ratios > _NOT_NOISE)
    if result.faults:
        return
    # Feedback keeps an unstable plant near rest, whereas a prediction's error runs away.
    stable = predictor.is_stable or false_growth(predictor, sample).any()
    fits = prediction.fits[-1] if stable else prediction.fits.max(axis=0)
    named = zip(result.logs.channels.outputs, fits, strict=True)
    if poor := [f"{name} {fit:.0f}%" for name, fit in named if fit < _POOR]:
        useless = prediction.fits.max() < _USELESS or (
            fits.max() < _USELESS and 100 * np.max(prediction.gains) < _USELESS
        )
        (result.faults if useless else result.weaknesses).insert(
            0,
            f"the data predicts poorly ({'ten-step' if stable else 'best'} fit: "
            f"{', '.join(poor)}). {_remedy(result, sample, f'{_RECORD_AGAIN}.')} Check the "
            "columns, and name any logged load with --disturbances.",
        )


def _faults_of_inputs(result: Fitness, influence: Influence) -> list[str]:
    inputs = result.logs.channels.inputs
    if not influence.possible:
        return []
    # Resampling blurs a control law, which shows exactly at the times when it was worked out.
    tied, sent = {*influence.feedback_alone()}, result.logs.as_sent
    if sent and (unblurred := Influence(sample_of(sent, _MOST_SEARCHED), len(inputs))).possible:
        tied |= {*unblurred.feedback_alone()}
    return [
        f"{inputs[index]} is feedback alone: it follows from the outputs, so the log shows the "
        "controller and not the plant. Record again with a dither added to it, well above the "
        "noise (`ddmpc collect` with plant.pilot)."
        for index in sorted(tied)
    ] + [
        f"{inputs[index]} is not exciting: it is little but {counted(count, 'sine')}, "
        f"and the rest of it is lost in the noise. {_RECORD_AGAIN}."
        for index, count in influence.few_sines()
    ]


def _judge_influence(result: Fitness, influence: Influence) -> None:
    inputs, outputs = result.logs.channels
    if not influence.possible:
        return
    gains = result.prediction.gains if result.prediction else None
    unexplained = list(influence.unexplained_outputs(gains))
    for index, wholly in unexplained:
        (result.faults if wholly or len(unexplained) == len(outputs) else result.weaknesses).append(
            f"the inputs do not explain {outputs[index]}: it is predicted about as well without "
            "them. "
            "Check the columns, or leave it out. Otherwise record with larger inputs (under "
            f"feedback, a larger dither), or give a --period at which they act within "
            f"{LONGEST_SOUGHT} steps."
        )
    for index, together in () if result.faults else influence.idle_inputs():
        if together:
            result.faults.append(
                f"{inputs[index]} is not exciting: it moves with the other inputs, so its own "
                f"effect does not show. {_RECORD_AGAIN}."
            )
        else:
            result.weaknesses.append(
                f"{inputs[index]} has no effect that shows above the noise. Move it further, or "
                "leave it out."
            )


def _judge_pace(result: Fitness, records: list[data.Record]) -> None:
    if not (thinning := suggest_thinning(records)):
        return
    factor = max(n * 10**k for n in (1, 2, 5) for k in range(8) if n * 10**k <= thinning)
    remedy = f"Keep one row in {factor}, or add a time column and give --period."
    if period := result.logs.period:
        result.suggested_period = float(f"{period * factor:.3g}")
        again = "Record again, and check" if result.seldom_changes else "Check again"
        remedy = f"{again} with --period {result.suggested_period:g}."
    result.weaknesses.append(
        f"the log is sampled far faster than the plant moves, so a plan sees little of it. {remedy}"
    )


def _try_controller(
    found: Fitness, records: list[data.Record], sample: list[data.Record], settings: MPCSettings
) -> Fitness:
    """Return the findings with those of these settings added."""
    result = replace(found, faults=[*found.faults], weaknesses=[*found.weaknesses])
    result.lag, result.order, result.horizon = (
        settings.lag,
        settings.assumed_order,
        settings.horizon,
    )
    depth = settings.lag + settings.horizon
    result.noise_bound = np.ravel(settings.noise_bound).tolist()
    try:
        data.check_size(records, depth)
        result.condition = diagnosis.conditioning(sample, depth)
        result.mpc, failure, result.patience, result.wanders = working_controller(
            result.logs, settings
        )
    except InputError as error:
        result.faults.append(str(error))
        return result
    pace = "a longer --period" if result.mpc.predictor.is_stable else "a log at a shorter period"
    otherwise = f"Try {'fewer outputs, or ' * (len(result.logs.channels.outputs) > 1)}{pace}."
    if not result.mpc.nonlinear and not holds_a_move(result.mpc):
        result.weaknesses.append(
            f"a constant input has no lasting effect on {', '.join(result.logs.channels.outputs)} "
            "that stands out from the noise, so the controller can damp the plant, but hold it "
            "only at rest. The starter does that, after a knock. To move it, log an output that "
            "stays where it is put, such as a position."
        )
    if failure:
        result.faults.append(
            "no settings were found that work, even on a stand-in fitted to this data "
            f"({failure}). {_remedy(result, sample, otherwise)}"
        )
    result.forecast = result.mpc.forecast()
    result.weaknesses += result.mpc.warnings
    if result.mpc.nonlinear:  # the rest is about Hankel matrices and linear loops
        return result
    if not has_room(records, depth):
        columns, rows = (
            data.column_count(records, depth),
            depth * sum(s.shape[1] for s in records[0]),
        )
        result.weaknesses.append(
            "the data is barely enough for so long a horizon. "
            f"Record at least {2 * rows - columns} samples more."
        )
    if result.condition > 1e10 and not result.mpc.predictor.is_stable:
        result.weaknesses.append(
            "the outputs run away, which makes the data ill-conditioned and would wreck a real "
            "rig. Record several short experiments (`ddmpc collect` with data.output_bound)."
        )
    if not result.forecast.stable:
        result.weaknesses.append(
            "the loop may be unstable even without an attack. "
            + _remedy(result, sample, "Record from different states, or try another --horizon.")
        )
    return result
