"""Puts summary.json together."""

import math
from pathlib import PurePath
from typing import Any

import numpy as np

from ddmpc_bench.logs.remedy import Remedy, first_settings
from ddmpc_bench.report.advice import (
    advice,
    final_controller,
    lost_prediction,
    no_commands,
    overruled,
    planned_error,
    shortfall,
    usual_remedy,
)
from ddmpc_bench.report.bounds import Finding
from ddmpc_bench.report.counts import counts
from ddmpc_bench.report.course import steps_judged
from ddmpc_bench.report.drift import drift, drift_notes, no_response
from ddmpc_bench.report.faults import fault_notes, faults_found
from ddmpc_bench.report.limits_passed import beyond_limits, limit_notes, limit_steps
from ddmpc_bench.report.nonlinearity import beyond_records, far_from_linear, left_the_range
from ddmpc_bench.report.observed_attack import observed_attack
from ddmpc_bench.report.predictions import bounds_by_age, prediction_errors
from ddmpc_bench.report.sensors import sensor_notes, sensor_summary
from ddmpc_bench.report.verdict import full_verdict, rms_second_half
from ddmpc_bench.runs.recording import Recording, known
from ddmpc_bench.stages import stage
from ddmpc_link import __version__, topics
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_ros import Forecast

__all__ = ["jsonable", "prediction_errors", "summarise"]

_END_KEYS = ("output", "error", "bound", "rule")
_NO_PACKET = (
    "No packet had reached the controller by then, so the plant ran open loop. Let the attack "
    "begin later, or check the link."
)
_NO_SETPOINT = "The recording does not say what the setpoint was, so no error is given."


def jsonable(value: Any) -> Any:
    """Return plain Python values, with null for what is not finite."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _forecasts(recording: Recording, stated: Any) -> tuple[Any, Any]:
    """Return the forecast at the end and, if something was learned, that from the records.

    They are for the delay that nine windows in ten stayed within.
    """
    ages = known(recording.window_ages)
    delay = int(np.quantile(ages, 0.9, method="higher")) if len(ages) else 0
    try:
        first = vars(Forecast(**stated).delayed(delay))
        if recording.learned:
            return vars(final_controller(recording).forecast(delay)), first
    except (TypeError, ValueError):  # there is none, or it is damaged
        return None, None
    return first, None


def _outage_notes(attack: dict[str, Any], forecast: Any, *, can_learn: bool) -> list[str]:
    if not forecast or forecast["unbounded"] or not forecast["stable"]:
        return []
    if attack["longest_outage"] <= forecast["outage_steps"]:
        return []
    cause = "The outages were longer than the forecast."
    if not can_learn or attack["frequency"] < 2:  # learning needs an outage that is survived
        return [f"{cause} Record more."]
    return [Remedy(f"{cause} Set {{}}, or record more.", ["controller.learn=true"])]


def _forecast_failed(recording: Recording, attack: dict[str, Any], forecast: Any) -> list[str]:
    """Return a note if the outages were far longer than a plan, and the forecast allowed them."""
    longest = attack["longest_outage"]
    horizon = recording.scenario.get("controller", {}).get("horizon")
    if not (forecast and isinstance(horizon, int)) or forecast.get("peaks"):
        return []
    note = (
        f"The forecast allowed these outages of {longest} steps, and has failed: it is for a "
        f"linear plant with no limit active. Keep outages near the horizon of {horizon}, or record "
        "over the range that the plant reaches in them."
    )
    return [note] * (2 * horizon < longest <= forecast["outage_steps"])


def _worst(recording: Recording, found: Finding | None) -> dict[str, Any] | None:
    """Return the largest error once the plant had first reached its setpoint, and when it was."""
    if not found:
        return None
    when = {"step": recording.steps[found.row], "time": recording.time[found.row]}
    return {"output": found.output, "error": found.error, "bound": found.bound} | when


def _name(recording: Recording) -> str:
    """Return the scenario's name, with its model's if that is another, and any baseline's."""
    name, file = recording.scenario.get("name"), recording.scenario.get("plant", {}).get("file")
    return ", ".join(
        dict.fromkeys(PurePath(str(part)).name for part in (name, file, recording.baseline) if part)
    )


@stage("judging the run")
def summarise(recording: Recording) -> dict[str, Any]:
    """Return the contents of summary.json."""
    word, sentence, ending, bounds, remedy = full_verdict(recording)
    controller = recording.setups.get(topics.CONTROLLER_SETUP, {})
    model, learns = drift(recording), recording.scenario.get("controller", {}).get("learn") is True
    passed, sensors = beyond_limits(recording), sensor_summary(recording)
    causes, rms = sensor_notes(sensors), rms_second_half(recording)
    causes += shortfall(recording, rms)
    attack = observed_attack(recording)
    forecast, before_learning = _forecasts(recording, controller.get("forecast"))
    nonlinear = bool(controller.get("nonlinear"))
    mispredicted = bool(model and model["mispredicted_steps"])
    is_fixed = mispredicted and not (nonlinear or learns)
    outside = left_the_range(recording, recording.setpoints) if is_fixed else ""
    moves = drift_notes(model, learns=learns, nonlinear=nonlinear, outside=outside)
    causes += beyond_records(recording)
    remedies = [remedy or usual_remedy(recording, word)]
    if word != "held" and (cause := far_from_linear(recording, forecast)):
        causes, moves = cause, []
    elif word != "held" and (inert := no_response(recording)):
        as_sensor_fault = word in ("astray", "unjudged") and not ending
        remedies = []
        sentence, causes, moves = inert if as_sensor_fault else f"{sentence} {inert}", [], []
        model = model and model | {"moved": False}
    elif word == "diverged" and recording.is_unheard:
        causes = [_NO_PACKET]
    elif word == "diverged" or (ending and bounds and bounds.failed):
        # The error's course says nothing more where a sensor or the setpoint explains it.
        lost = word == "diverged" or mispredicted or left_the_range(recording, recording.outputs)
        row = bounds.failed[0].row if bounds and bounds.failed else len(recording.steps)
        taken = overruled(recording, row - 2 * steps_judged(recording), row)
        unexplained = ending if ending and ending.fails and not causes else None
        causes += (_forecast_failed(recording, attack, forecast) if lost else []) or (
            _outage_notes(attack, forecast, can_learn=not (learns or nonlinear or outside))
            + no_commands(recording)
            + (planned_error(recording, bounds.along) if ending and bounds else [])
            + (taken or advice(recording, unexplained))
        )
        if outside:
            causes, moves = [outside, *causes], [note for note in moves if outside not in note]
    notes = causes + [note for note in no_commands(recording) if note not in causes]
    notes += lost_prediction(recording) + limit_notes(passed, len(recording.steps))
    notes += [_NO_SETPOINT] * bool(np.isnan(recording.setpoints).all())
    faults = faults_found(recording)
    notes += fault_notes(faults) if word != "held" else []
    summary = {
        "format": FORMAT_VERSION,
        "name": _name(recording),
        "verdict": word,
        "headline": sentence,
        "end": ending and {key: getattr(ending, key) for key in _END_KEYS},
        "worst": _worst(recording, bounds.worst if bounds else None),
        "diverged": word == "diverged",
        "steps": len(recording.steps),
        "first_step": recording.steps[0],
        "period": recording.link.period,
        "rms_second_half": rms,
        "peak": np.fmax.reduce(recording.errors),
        "attack": attack,
        "forecast": forecast,
        "forecast_before_learning": before_learning,
        "lambda_g": controller.get("lambda_g"),
        "lambda_h": controller.get("lambda_h"),
        "model": model,
        **counts(recording),
        **sensors,
        "faults": faults,
        "output_limits": limit_steps(recording),
        "beyond_limits": passed,
        "prediction_error": bounds_by_age(recording),
        "versions": {"ddmpc_ros": controller.get("ddmpc_version", __version__)}
        | controller.get("versions", {}),
        "notes": recording.notes + notes + moves,
        "warnings": recording.warnings,
        "to_try": (to_try := [] if word == "held" else causes or remedies),
        "settings_to_try": first_settings(to_try),
    }
    return dict(jsonable(summary))
