"""Runs the controller again on the packets that a recording says it accepted."""

import math
from collections.abc import Iterator, Sequence
from copy import deepcopy
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.scenarios.document import apply_override
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.stages import stage
from ddmpc_link import topics
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.packet import BadPacketError, Packet
from ddmpc_link.status import FORMAT_VERSION, checksum, windows_taken
from ddmpc_ros import ResilientController
from ddmpc_ros.runtime.changes import Script
from ddmpc_ros.runtime.inbox import News
from ddmpc_ros.runtime.learned import unpack_learned
from ddmpc_ros.runtime.session import window_of
from ddmpc_ros.runtime.setup import fingerprint, unpack_records

__all__ = [
    "Comparison",
    "Replayed",
    "Turn",
    "compare",
    "decisions",
    "rebuild",
    "recorded_scenario",
    "replay",
    "same_build",
    "turns",
]

_ROUNDING = 1e-4  # of the largest command, where the libraries or the processor differ


class Turn(NamedTuple):
    """One step that the controller decided: with which window, and whether it began afresh."""

    step: int
    window: Array | None
    fresh: bool


class Comparison(NamedTuple):
    """`first_difference` is a step; None if the commands agree."""

    first_difference: int | None
    largest: float
    sentence: str


class Replayed(NamedTuple):
    """`inputs` (steps, inputs) and `modes` (steps,) by the recording's steps; NaN if unknown."""

    inputs: Array
    modes: Array


def _live_setpoints(recording: Recording, schedule: list[Any]) -> list[Any]:
    """Continue a schedule with the setpoints that were sent while the loop ran."""
    setpoints, live = recording.per_output("setpoint"), recording.controller("live_setpoint") == 1
    known = np.flatnonzero(~np.isnan(setpoints[:, 0]) & (np.cumsum(live) > 0))
    if not len(known):
        return schedule
    changes = known[np.append(True, np.diff(setpoints[known], axis=0).any(axis=1))]
    earlier = [entry for entry in schedule if entry["step"] < recording.steps[known[0]]]
    return earlier + [
        {"step": int(recording.steps[i]), "value": setpoints[i].tolist()} for i in changes
    ]


def recorded_scenario(recording: Recording, overrides: Sequence[str], name: str) -> Scenario:
    """Return the scenario of a recording, with overrides of the controller's settings."""
    return rebuild(recording, overrides, name)[0]


def rebuild(recording: Recording, overrides: Sequence[str], name: str) -> tuple[Scenario, bool]:
    """Return `recorded_scenario`, and whether its commands are to be compared bit for bit."""
    setup = recording.setups.get(topics.CONTROLLER_SETUP)
    if recording.baseline:
        raise InputError(
            f"{name}: it was recorded with the baseline {recording.baseline!r:.200}. Only our own "
            "controller is run again, and code that a bag names is never run. To run it again, use "
            "`ddmpc simulate` on the scenario.yaml that `analyze` writes."
        )
    if setup is None or "controller" not in setup["scenario"]:
        raise InputError(
            f"{name}: the controller's settings and data were not recorded. Record the topic "
            f"{topics.CONTROLLER_SETUP} too, as `ros2 bag record -a` does."
        )
    channels = recording.link.channels
    controller = deepcopy(setup["scenario"]["controller"])
    changes = recording.changes
    if any("setpoint" in override or "reference" in override for override in overrides):
        changes = [{k: c[k] for k in ("step", "limits")} for c in changes if "limits" in c]
    elif not changes:  # a recording from before there were `changes`, or without that topic
        schedule = _live_setpoints(recording, controller.get("setpoint_schedule", []))
        if schedule != controller.get("setpoint_schedule", []):
            controller |= {"setpoint_schedule": schedule, "affine": bool(setup.get("affine"))}
    document: dict[str, Any] = {
        "format": FORMAT_VERSION,
        "choose": False,
        "period": recording.link.period,
        "plant": {"inputs": list(channels.inputs), "outputs": list(channels.outputs)},
        "controller": controller,
    }
    if changes:
        document["changes"] = changes
    if recording.link.disturbances:
        document["plant"]["disturbances"] = list(recording.link.disturbances)
    for override in overrides:
        if not override.strip().startswith(("controller.", "controller=")):
            raise InputError(
                f"override '{override}': the packets are recorded, so only controller.* can "
                "change. For anything else, use `ddmpc simulate` on the scenario.yaml that "
                "`analyze` writes."
            )
        apply_override(document, override)
    learned = unpack_learned(setup["learned"], recording.link) if setup.get("learned") else None
    scenario = Scenario(document, Path(), name, unpack_records(setup), learned=learned)
    if scenario.controller.lag > recording.link.lag:
        raise InputError(
            f"the windows were recorded with lag {recording.link.lag}, and a longer lag needs "
            "longer windows. Keep to that, or use `ddmpc simulate`."
        )
    exact = bool(overrides) or same_build(recording, scenario)
    if exact or not setup.get("lambda_g"):
        return scenario, exact
    # Other libraries, or another release, may choose other weights than the recorded run had.
    controller |= {key: setup.get(key) for key in ("lambda_g", "lambda_h", "affine")}
    return Scenario(document, Path(), name, scenario.records), False


def turns(recording: Recording) -> Iterator[Turn]:
    """Yield the controller's steps, each with its own window if that came in time."""
    for step, news, fresh in decisions(recording):
        yield Turn(step, dict(news.windows).get(step), fresh)


def decisions(recording: Recording) -> Iterator[tuple[int, News, bool]]:
    """Yield each step that was decided, in order, with its news and whether it began afresh."""
    link, parts = recording.link, recording.series.get(topics.RECEIVED, [])
    stores, partial = [], recording.scenario.get("controller", {}).get("missing") != "drop"
    for series in parts:
        ends = series.steps(link.period) + series.rows
        order = np.argsort(ends, kind="stable")
        stores.append((series.names, series.values(), ends[order], order))

    def candidates(step: int) -> Iterator[Array]:
        for names, values, ends, order in stores:
            for index in order[ends.searchsorted(step) : ends.searchsorted(step + 1)]:
                try:
                    yield window_of(Packet(0, 0, names, values[index]), link, partial=partial)
                except BadPacketError:
                    continue

    if not recording.has(topics.CONTROLLER_STATUS):
        for step in recording.steps[~np.isnan(recording.commands[:, 0])].tolist():
            yield step, News([(step, window) for window in islice(candidates(step), 1)]), False
        return
    status = recording.series[topics.CONTROLLER_STATUS][0]
    for step, values in zip(status.steps(link.period).tolist(), status.values(), strict=True):
        row = dict(zip(status.names, values[0].tolist(), strict=True))
        windows = []
        for end in windows_taken(
            step, row.get("window_age", 0), row.get("windows", row["accepted"])
        ):
            found = list(candidates(end))
            matching = [window for window in found if checksum(window) == row["checksum"]]
            windows += [(end, window) for window in (matching or found)[:1]]
        told = (row.get("receipt", math.nan), row.get("receipt_late", math.nan))
        lateness = (int(told[0]), int(told[1])) if math.isfinite(sum(told)) else None
        yield (
            step,
            News(windows, lateness, int(np.nan_to_num(row.get("put_off", 0)))),
            bool(row["fresh"]),
        )


@stage("replaying")
def replay(
    recording: Recording, scenario: Scenario, *, what_if: bool, surprises: set[int] | None = None
) -> Replayed:
    """Recompute the commands. With `what_if`, the history holds what the plant really got.

    The steps of the windows that noise could not explain are added to `surprises`.
    """
    controller, lag = ResilientController(scenario.mpc), scenario.controller.lag
    recorded, first = recording.commands, int(recording.steps[0])
    inputs, modes = np.full_like(recorded, np.nan), np.full(len(recorded), np.nan)
    applied, told = np.where(np.isnan(recording.inputs), recorded, recording.inputs), first
    script = Script(controller, scenario.changes)
    for step, (windows, lateness, put_off), fresh in decisions(recording):
        if fresh:
            controller.reset()
        script.before(step)
        if what_if:  # also at the steps whose commands came late, or that were never decided
            for earlier in range(step if fresh else told, min(step, first + len(applied))):
                if not np.isnan(u := applied[earlier - first]).any():
                    controller.history.send(earlier, u[None])
            told = max(step, first)
        mode, command = controller.decide(
            step, [(end, w[-lag:]) for end, w in windows], None if what_if else lateness, put_off
        )
        if surprises is not None and (now := controller.estimator.estimate) and not now.calm:
            surprises.add(now.step)
        if 0 <= (row := step - first) < len(inputs):
            inputs[row], modes[row] = command[0], mode
    return Replayed(inputs, modes)


def same_build(recording: Recording, scenario: Scenario) -> bool:
    """Return whether the controller built here equals the recorded one to the last bit."""
    recorded = recording.setups[topics.CONTROLLER_SETUP].get("fingerprint")
    return bool(fingerprint(scenario.mpc) == recorded)


def compare(recording: Recording, inputs: Array, *, exact: bool) -> Comparison:
    """Compare recomputed commands with the recorded ones: bit for bit, or else to rounding."""
    recorded = recording.commands
    known = ~np.isnan(recorded[:, 0])
    if not known.any():
        raise InputError("the recording holds no commands to compare with. Record `command` too.")
    # The two topics of a recording that was cut off end a few steps apart.
    decided = np.flatnonzero(~np.isnan(inputs[:, 0]))
    known[decided[-1] + 1 if len(decided) else len(known) :] = False
    difference = np.abs(inputs - recorded)[known]
    allowed = 0 if exact else _ROUNDING * np.abs(recorded[known]).max(axis=0, initial=0)
    differs = ~(difference <= allowed).all(axis=1)
    largest, count = float(np.nan_to_num(difference).max(initial=0)), int(known.sum())
    if differs.any():
        step = int(recording.steps[known][differs.argmax()])
        sentence = (
            f"The commands first differ at step {step}: {differs.sum():,} of {count:,} steps, "
            f"by up to {largest:.3g}."
        )
        return Comparison(step, largest, sentence)
    sentence = f"All {count:,} commands are identical."
    if largest:
        sentence = (
            f"All {count:,} commands are identical up to rounding ({largest:.1g}); the recording "
            "was made with another release, other libraries or another processor."
        )
    return Comparison(None, largest, sentence)
