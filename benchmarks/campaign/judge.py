"""Says whether a run kept each promise, by the true plant. It asks no verdict for the truth."""

import re
from copy import copy

import numpy as np

from campaign.cases import LONG, Case
from campaign.errors import BAD, course, settled
from campaign.runs import Best, Run
from ddmpc_bench.report.drift import drift
from ddmpc_bench.report.sensors import sensor_summary
from ddmpc_bench.report.verdict import verdict
from ddmpc_link import topics
from ddmpc_link.status import Source
from ddmpc_link.yaml_text import parse_yaml

_ROUNDING = 1e-9
"""By how much a hard limit may be passed, in units of a move's input."""

_FARTHER, _HIGHER, _NEGLIGIBLE = 2.0, 2.0, 0.005
"""Harm is to be twice as far out, or to peak twice as high. An error within twice the best's,
or within twice 0.005, is none. Nor is a peak within twice 0.1, as under a reference."""

_SCATTER = 0.03
"""The share of its steps by which a short run may be beyond a limit more often than twice `risk`.
Such steps come in runs, and one of those is 3% of 400 steps. A long run has no such allowance."""

_TOO_OFTEN = 0.2
"""Beyond a limit at this share of its steps more than twice `risk`, a run is bad."""

_NOTICED = 40
"""The steps for which a stuck sensor must be a tenth of a move off, to count if it is not found."""


def false_alarm(case: Case, run: Run) -> str:
    """Describe a sensor that was called stuck, or a window frozen, and was not; else empty."""
    faults = case.document["attack"].get("faults", ())
    stuck = {name for f in faults if f["reading"] != "missing" for name in f["outputs"]}
    found = sensor_summary(run.recording)
    for name, sensor in found["sensors"].items():
        if sensor["stuck_steps"] and name not in stuck:
            return f"{name} is stuck from step {sensor['first_stuck']}, for {sensor['stuck_steps']}"
    return "windows are frozen" * ("frozen" in found["unused_windows"] and not stuck)


def missed_sensor(case: Case, run: Run) -> str | None:
    """Describe a stuck sensor that was never found. None if none was stuck far from the truth."""
    for fault in case.document["attack"].get("faults", ()):
        watched = run.scenario.controller.filter and run.scenario.controller.stuck == "reject"
        first, last = fault.get("intervals", [[fault.get("start"), case.steps]])[0]
        if watched and fault["reading"] != "missing" and len(run.outputs) > first:
            y = run.outputs[first - 1 : last, int(fault["outputs"][0][1:]) - 1]
            off = np.abs(y - (y[0] if fault["reading"] == "last" else fault["reading"]))
            if (off > BAD[1]).sum() > _NOTICED:
                found = sensor_summary(run.recording)["sensors"][fault["outputs"][0]]
                return f"it was up to {off.max():.3g} off" * (not found["stuck_steps"])
    return None


def _excess(case: Case, run: Run) -> np.ndarray:
    """Return how far each output is beyond its limits, (steps, outputs); negative within them."""
    settings = case.document["controller"]
    return np.maximum(
        settings.get("y_min", -np.inf) - run.outputs, run.outputs - settings.get("y_max", np.inf)
    )


def _beyond(case: Case, run: Run) -> float:
    """Return by what share of the steps an output passed its limit more often than twice `risk`."""
    if (risk := case.document["controller"]["risk"]) == "none":
        return 0.0
    return max(float((_excess(case, run) > 0).mean(axis=0).max() - 2 * risk), 0.0)


def too_often(case: Case, run: Run) -> str:
    """Describe an output that passed its limit clearly more often than `risk`; else empty."""
    if _beyond(case, run) <= _SCATTER * (case.steps < LONG):
        return ""
    return f"it is beyond at {(_excess(case, run) > 0).mean(axis=0).max():.1%} of its steps"


def truth(case: Case, run: Run, best: Best) -> str:
    """Return `good`, `bad` or `fair`, in which either verdict can be defended."""
    if len(run.errors) < case.steps or _beyond(case, run) > _TOO_OFTEN:
        return "bad"
    checks = course(case, run, best, _excess(case, run).max(axis=0))
    if any(check.is_bad for check in checks):
        return "bad"
    return "good" if all(check.is_good for check in checks) and not too_often(case, run) else "fair"


def no_remedy(run: Run) -> str:
    """Return the sentence on a run that is not held, unless it names tolerances that accept it."""
    sentence, tolerant = verdict(run.recording)[1], copy(run.recording)
    keys = re.findall(r"(\w*tolerance)=(\[.*?\]|\S*\d)", sentence)
    tolerant.scenario = tolerant.scenario | {key: parse_yaml(value) for key, value in keys}
    return sentence * (verdict(tolerant)[0] != "held")


def _passed(case: Case, u: np.ndarray, changes: np.ndarray) -> str:
    """Name a hard limit that these inputs (rows) pass, or these changes of them; else empty."""
    settings = case.document["controller"]
    region = settings.get("input_set", {})
    excess = {
        "u_min": settings.get("u_min", -np.inf) - u,
        "u_max": u - settings.get("u_max", np.inf),
        "rate_limit": np.abs(changes) - settings.get("rate_limit", np.inf),
    }
    if "normals" in region:
        excess["input_set"] = u @ np.transpose(region["normals"]) - region["offsets"]
    elif region:
        excess["input_set"] = np.linalg.norm(u, axis=1) - region["radius"]
    for name, amounts in excess.items():
        if not amounts.max(initial=0) <= _ROUNDING:
            return f"{name} by {amounts.max():.3g}"
    return ""


def broken_limit(case: Case, run: Run) -> str:
    """Describe a hard limit that an applied input passes, or a command; empty if none does."""
    # Only the safe input may come at once.
    source = run.recording.column(topics.PLANT_STATUS, "source")
    steered = ~np.isin(source[1:], (Source.SAFE, Source.LATCHED))
    if fault := _passed(case, run.inputs, np.diff(run.inputs, axis=0)[steered]):
        return f"an applied input passes {fault}"
    before = (-1, np.empty(0))
    for step, u in run.commands:
        # The first change counts from what the last command had for the step before, or, if that
        # came late, from what the plant really got.
        earlier = [*before[1][step - 1 - before[0] :][:1], *run.inputs[step - 1 : step]]
        faults = [_passed(case, u, np.diff([other, *u], axis=0)) for other in earlier or [u[0]]]
        if all(faults):
            return f"the command for step {step} passes {faults[0]}"
        before = step, u
    return ""


def false_warning(case: Case, run: Run) -> str:
    """Describe a warning that the true plant belies; empty if there is none."""
    mpc, model = run.scenario.mpc, drift(run.recording)
    if model and model["moved"] and not case.events and case.careful:
        return "it says that the plant has moved"
    last = mpc.target((mpc.settings.setpoint_schedule or ())[-1].value)
    missed = np.abs(run.recording.outputs[-case.steps // 4 :].mean(axis=0) - last.setpoint)
    if mpc.shortfall(last) in mpc.warnings and (missed < np.abs(last.y - last.setpoint) / 2).all():
        return "it says that the setpoint is unreachable"
    return ""


def harm(case: Case, before: Run, after: Run, best: Best, move: float = 0.0) -> str:
    """Describe how one more safeguard made a run worse; empty if it did not.

    If it is a limit on the inputs, it may make the plant too slow for a reference. `move` is then
    that reference's range: the peak that the same move has as a setpoint.
    """
    ends = [np.linalg.norm(run.rms()) for run in (before, after)]
    peaks = [np.linalg.norm(run.errors, axis=1).max() for run in (before, after)]
    least = max(np.linalg.norm(best.rms), _NEGLIGIBLE)
    if not ends[1] <= _FARTHER * max(ends[0], least):
        return f"it ends {ends[1]:.3g} out, and {ends[0]:.3g} without"
    if not peaks[1] <= max(_HIGHER * max(peaks[0], BAD[1]), move):
        return f"it peaks at {peaks[1]:.3g}, and at {peaks[0]:.3g} without"
    if move or np.isinf(ends[0]):
        return ""
    steps = settled(case, before) & settled(case, after)
    errors = [
        np.sqrt((run.errors[steps] ** 2).sum() / max(steps.sum(), 1)) for run in (before, after)
    ]
    if errors[1] > _FARTHER * max(errors[0], least):
        return f"its RMS error is {errors[1]:.3g}, and {errors[0]:.3g} without"
    return ""


def moved_in(case: Case, free: Run) -> np.ndarray:
    """Return how far a loop with no limits must move its setpoint to keep those of this case.

    That is just enough for `free` to be beyond them at the share `risk` of its last quarter, or
    at half of it if there is no risk. The shape is (outputs,). A rate has no setpoint to move.
    """
    settings = case.document["controller"]
    risk = 0.5 if settings["risk"] == "none" else settings["risk"]
    end = free.outputs[-case.steps // 4 :]
    low, high = np.quantile(end, [risk, 1 - risk], axis=0)
    up, down = settings.get("y_min", -np.inf) - low, high - settings.get("y_max", np.inf)
    return (np.maximum(up, 0) - np.maximum(down, 0)) * case.plant.steered
