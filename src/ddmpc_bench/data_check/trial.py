"""Tries settings on the stand-in until some work, so that the starter is known to."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ddmpc_bench.data_check.starter import recorded_range, starter_document
from ddmpc_bench.logs.reading import Logs
from ddmpc_bench.report.verdict import verdict
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.simulation.loop import simulate
from ddmpc_bench.stages import stage
from ddmpc_link.errors import InputError
from ddmpc_link.packet import Channels
from ddmpc_ros import DataDrivenMPC, MPCSettings

__all__ = ["Trial", "working_controller"]

_CALMER = (1, 10, 100)
"""Factors on the input weight. Calmer inputs ask less of the fit."""

_PATIENCE = (1, 5)
"""Factors on the run's length. A plant that first moves the wrong way takes far longer."""

_FAR = (1, 0.5, 0.25)
"""The moves for a loop that wanders, as shares of the longest. That one may swing too far."""

_OUTSIDE, _WITHIN = "it leaves the range of the log", 0.6
"""Of the log's range, from its middle: the range itself, and a tenth for overshoot."""

_ARRIVED = 0.25
"""The share of the move that the mean error over the last quarter of the run may be."""


class Trial(NamedTuple):
    """A controller, and what went wrong when its starter ran; empty if nothing did.

    The other two say which starter that was, as `starter_document` takes them.
    """

    mpc: DataDrivenMPC
    failure: str
    patience: int = 1
    wanders: float = 0


def _candidates(settings: MPCSettings) -> Iterator[MPCSettings]:
    for offset_free in (settings.offset_free, False)[: 1 + settings.offset_free]:
        for factor in _CALMER:
            weight = tuple(float(f"{w * factor:.2g}") for w in np.ravel(settings.input_weight))
            yield replace(settings, input_weight=weight, offset_free=offset_free)


def _failure(mpc: DataDrivenMPC, logs: Logs, patience: int, *, wanders: float) -> str:
    inputs, outputs = (
        tuple(f"{kind}{k}" for k in range(len(side)))
        for kind, side in zip("uy", logs.channels, strict=True)
    )
    loads = tuple(f"d{k}" for k in range(len(logs.disturbances)))
    names = Channels(inputs, outputs)
    document = starter_document(mpc, names, loads, 1.0, patience, wanders=wanders)
    scenario = Scenario(document, Path(), "the starter", logs.records)
    if not mpc.nonlinear:  # whose fit is kept, and whose example is a reference
        scenario.mpc = mpc.with_schedule(scenario.controller.setpoint_schedule)
    run = simulate(scenario, describe=False)
    if (word := verdict(run)[0]) != "held":
        return f"its verdict is {word}"
    low, high = recorded_range(mpc)
    if (
        not mpc.nonlinear
        and (np.abs(run.outputs - (low + high) / 2) > _WITHIN * (high - low)).any()
    ):
        return _OUTSIDE
    if "kick" in document["plant"]:
        return ""
    weight = np.diag(mpc.objective.output_weight) ** 0.5
    errors = (run.outputs - run.setpoints) * weight
    move = np.linalg.norm((run.setpoints[-1] - run.setpoints[0]) * weight)
    if move < np.linalg.norm(mpc.predictor.noise_size * weight):
        return "no setpoint that the inputs can hold stands out from the noise"
    left = np.linalg.norm(errors[-len(errors) // 4 :].mean(axis=0))
    return f"it ends {left / move:.0%} of its move away" if left > _ARRIVED * move else ""


def _tried(mpc: DataDrivenMPC, logs: Logs, *, wanders: float = 0) -> Trial:
    for patience in _PATIENCE:
        if (failure := _failure(mpc, logs, patience, wanders=wanders)) in ("", _OUTSIDE):
            break
    return Trial(mpc, failure, patience, wanders)


@stage("trying settings")
def working_controller(logs: Logs, settings: MPCSettings) -> Trial:
    """Return the first candidate that works and is forecast to be stable, or else the best.

    Raises:
        InputError: The records give no controller at all.
    """
    trials: list[Trial] = []
    stable = []
    first = DataDrivenMPC(logs.records, settings)
    for candidate in _candidates(settings):
        try:
            mpc = first if candidate == settings else DataDrivenMPC(logs.records, candidate)
            trials.append(_tried(mpc, logs))
        except InputError as error:
            trials.append(Trial(first, str(error)))
            continue
        if mpc.forecast().stable:
            if not trials[-1].failure:
                return trials[-1]
            stable.append(mpc)
    # A stable loop may have failed only because it amplifies the noise, as that of a very unstable
    # plant must. Then the example is at fault, and not the data.
    for mpc, far in product(stable, _FAR):
        if not (trial := _tried(mpc, logs, wanders=far)).failure:
            return trial
    return min(trials, key=lambda trial: bool(trial.failure))
