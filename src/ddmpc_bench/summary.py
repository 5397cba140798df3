"""A run in numbers: the verdict, and everything else in summary.json."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.outlook import rates
from ddmpc_bench.recording import MODE_NAMES, Recording, known
from ddmpc_bench.verdict import SURVIVED, rms_second_half, verdict
from ddmpc_link import __version__, topics
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.status import FORMAT_VERSION, REASONS
from dos_channel import audit, gap_bound
from dos_channel.patterns import Budgeted, NoAttack, Pattern
from dos_channel.settings import Attack

__all__ = ["SURVIVED", "jsonable", "prediction_errors", "rms_second_half", "summarise", "verdict"]


def jsonable(value: Any) -> Any:
    """Return plain Python values, with null for what is not finite."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _shortfall(recording: Recording) -> list[str]:
    """Return a note if much of the error is that the setpoint cannot be reached."""
    misses = np.hypot.reduce(np.abs(recording.per_output("target") - recording.setpoints), axis=1)
    last = known(misses)[-1:].sum()
    if last > max(rms_second_half(recording) / 2, 1e-6 * math.hypot(*recording.setpoints[-1])):
        return ["The setpoint is out of reach, so the nearest reachable one was steered to."]
    return []


def prediction_errors(recording: Recording) -> tuple[Array, Array]:
    """Return each step's plan age, and how far the outputs were from that plan's."""
    errors = np.hypot.reduce(np.abs(recording.outputs - recording.per_output("predicted")), axis=1)
    ages = recording.controller("plan_age")
    known = np.isfinite(errors) & np.isfinite(ages)
    return ages[known].astype(int), errors[known]


def _pattern(recording: Recording) -> Pattern:
    section = recording.scenario.get("attack", {})
    try:
        # A channel publishes the intervals of a schedule file. A path from a bag is never opened.
        named_file = "file" in section or "file" in (section.get("command") or ())
        return NoAttack() if named_file else Attack.from_section(section, Path()).pattern
    except InputError:
        return NoAttack()


def _attack(recording: Recording) -> dict[str, Any]:
    pattern, lost = _pattern(recording), recording.lost
    found = audit(lost[recording.expected], *rates(pattern))
    jammed, manual = (recording.column(topics.ATTACK, name) == 1 for name in ("attacked", "manual"))
    result = asdict(found) | {
        "scheduled_losses": (lost & jammed & ~manual).sum(),
        "manual_losses": (lost & manual).sum(),
        "other_losses": (lost & ~jammed).sum(),
        "ground_truth": recording.has(topics.ATTACK),
        "commands_lost": (recording.column(topics.ATTACK, "command_attacked") == 1).sum(),
    }
    if isinstance(pattern, Budgeted):
        result["budget"] = {
            "kappa_f": pattern.kappa_f,
            "kappa_d": pattern.kappa_d,
            "gap_bound": gap_bound(pattern.kappa_f, pattern.nu_f, pattern.kappa_d, pattern.nu_d),
            "kept": found.kappa_f <= pattern.kappa_f + 1e-6
            and found.kappa_d <= pattern.kappa_d + 1e-6,
        }
    return result


def _spread(seconds: Array) -> dict[str, float] | None:
    times = known(seconds) * 1e3
    if not len(times):
        return None
    return dict(zip(("median", "p99", "max"), np.quantile(times, [0.5, 0.99, 1]), strict=True))


def _rejections(recording: Recording) -> dict[str, int]:
    """Count by reason. A step reports only its last one, which stands for all of that step."""
    totals, reasons = recording.controller("rejected"), recording.controller("reason")
    known = ~np.isnan(totals)
    added = np.diff(totals[known], prepend=0)
    added = np.where(added < 0, totals[known], added)  # a restarted controller counts from zero
    counts = {name: int(added[reasons[known] == code].sum()) for code, name in enumerate(REASONS)}
    return {name: count for name, count in counts.items() if count}


def summarise(recording: Recording) -> dict[str, Any]:
    """Return the contents of summary.json."""
    word, sentence = verdict(recording)
    controller = recording.setups.get(topics.CONTROLLER_SETUP, {})
    modes = dict(
        zip(MODE_NAMES, np.bincount(recording.modes, minlength=len(MODE_NAMES)), strict=True)
    )
    late = recording.column(topics.PLANT_STATUS, "late_commands")
    violations = np.nan_to_num(np.abs(recording.per_output("violation"))) > 0
    summary = {
        "format": FORMAT_VERSION,
        "verdict": word,
        "headline": sentence,
        "diverged": word == "diverged",
        "steps": len(recording.steps),
        "first_step": recording.steps[0],
        "missing_steps": np.isnan(recording.outputs).all(axis=1).sum(),
        "period": recording.link.period,
        "rms_second_half": rms_second_half(recording),
        "peak": known(recording.errors).max(initial=0),
        "modes": {name: count for name, count in modes.items() if count},
        "attack": _attack(recording),
        "forecast": controller.get("forecast"),
        "lambda_g": controller.get("lambda_g"),
        "lambda_h": controller.get("lambda_h"),
        "latency_ms": _spread(recording.latencies),
        "solve_time_ms": _spread(recording.controller("solve_time")[recording.received]),
        "late_commands": int(known(late).max(initial=0)),
        "missed_deadlines": modes["buffer"] + modes["safe"],
        "rejected_packets": _rejections(recording),
        "solver_failures": int(known(recording.controller("failures")).max(initial=0)),
        "output_limit_violations": {
            name: count
            for name, count in zip(
                recording.link.channels.outputs, violations.sum(axis=0), strict=True
            )
            if count
        },
        "versions": {"ddmpc_ros": controller.get("ddmpc_version", __version__)}
        | controller.get("versions", {}),
        "notes": recording.notes + _shortfall(recording),
    }
    return dict(jsonable(summary))
