"""The scenarios that `ddmpc check` writes to start from."""

import math
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.data_check.nonlinear import example_path
from ddmpc_bench.data_check.suggestion import input_range
from ddmpc_bench.logs.no_reading import no_reading_by_output
from ddmpc_bench.logs.reading import Logs
from ddmpc_bench.logs.settings import Source
from ddmpc_link.arrays import Array
from ddmpc_link.linalg import null_space
from ddmpc_link.packet import Channels
from ddmpc_link.schema import plain
from ddmpc_link.signals import Signal
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_link.yaml_text import dump_yaml
from ddmpc_ros import DataDrivenMPC
from ddmpc_ros.design.suggestion import CHOSEN
from ddmpc_ros.identification.predictor import rollout

__all__ = ["holds_a_move", "recorded_range", "rig_scenario", "starter_document", "starter_scenario"]

_MOVE_AT = 20
_STEPS = 200

_HORIZONS = 8
"""The horizons, each about a time constant, that a starter's run gives its move."""

_CLEAR, _CLEAR_IF_UNSTABLE = 10.0, 100.0
"""The example's move is this many times the one-step error at least, if the limits allow. An
unstable plant swings by far more than that error in every outage."""

_SPARE = 0.25
"""The share of each input's range that the example setpoint leaves free at either end."""

_RIG_HEAD = """\
# Written by `ddmpc check`. It drives the real machine, on the signals of the bag.
# It does not run until you add plant.safe_input: what the machine gets when there is no command.
# Say where to go with controller.setpoint; without one, it steers to zero.
# The input limits are the range of the log. See docs/bench.md for output bounds and a pilot.
"""
_HEAD = """\
# Written by `ddmpc check`. Try it with `ddmpc simulate` or `ddmpc run`.
# The plant is a stand-in fitted to the same data, so it flatters the controller.
# For the rig itself, set plant.kind to rig and add safe_input and the signals (docs/bench.md).
# The moves and the attack are examples; the input limits are the range of the log.
"""


def recorded_range(mpc: DataDrivenMPC) -> tuple[Array, Array]:
    """Return the lowest and the highest of each output, in the records and at rest."""
    outputs = np.vstack([*(y for _, y in mpc.records), mpc.default_target.y])
    return outputs.min(axis=0), outputs.max(axis=0)


def holds_a_move(mpc: DataDrivenMPC) -> bool:
    """Return False for a plant that its inputs move clearly, but only for a while."""
    fit, weight = mpc.predictor, np.diag(mpc.objective.output_weight) ** 0.5
    move = np.linalg.norm((_example_setpoint(mpc, far=0) - mpc.default_target.y) * weight)
    # The swing that the recorded inputs alone give it within some horizons.
    sizes = np.vstack([u for u, _ in mpc.records]).std(axis=0)
    response = fit.impulse_response(sizes, _HORIZONS * mpc.settings.horizon)
    swing = np.linalg.norm(response * weight[:, None])
    noise = np.linalg.norm(fit.noise_size * weight)
    return bool(move >= noise or swing < noise)


def _example_setpoint(mpc: DataDrivenMPC, *, far: float) -> list[float]:
    """Return a steady state up to one deviation of the outputs away, where that is easiest.

    With `far`, it is up to that share of half of the range that the log covers away.
    At rest M_u Δu + M_y Δy = 0. The direction is the one with the most Δy for its Δu.
    """
    start, limits, m = mpc.default_target, mpc.limits, mpc.objective.inputs
    inputs = np.vstack([u[:, :m] for u, _ in mpc.records]).std(axis=0)
    size = np.diag(mpc.objective.output_weight) ** -0.5
    clear = _CLEAR if mpc.predictor.is_stable else _CLEAR_IF_UNSTABLE
    size *= max(1, (clear * mpc.predictor.noise_size / size).min())
    balance = mpc.predictor.balance() / size[:, None]
    steady = null_space(np.hstack([balance[:, :m] * inputs, balance[:, -len(size) :] * size]))[m:]
    direction = np.linalg.svd(steady)[0][:, 0]
    move = size * direction / direction[np.abs(direction).argmax()]
    if far:
        covered = np.ptp(np.vstack([y for _, y in mpc.records]), axis=0)
        move *= far / min(np.abs(2 * move / covered).max(), 1)
    spare = np.nan_to_num(_SPARE * (limits.u_max - limits.u_min), posinf=0)
    lowest, highest = (
        np.minimum(limits.u_min + spare, start.u),
        np.maximum(limits.u_max - spare, start.u),
    )
    low, high = recorded_range(mpc)
    for share in (0.8**k * sign for k in range(20) for sign in (1, -1)):
        target = mpc.target(start.y + share * move)
        is_covered = ((low <= target.y) & (target.y <= high)).all()
        if is_covered and ((lowest <= target.u) & (target.u <= highest)).all():
            break
    return _rounded(target.y, size)


def _knock(mpc: DataDrivenMPC) -> float:
    """Return what, added to each state of the stand-in, swings it over a part of its range."""
    plant, (low, high) = mpc.predictor.realisation(), recorded_range(mpc)
    still = [np.zeros(plant.b.shape[1])] * mpc.settings.horizon
    swing = np.abs(rollout(plant, np.ones(len(plant.a)), still)[1]).max(axis=0)
    return float(f"{_SPARE * ((high - low) / swing).min():.2g}")


def _rounded(outputs: Array, size: Array) -> list[float]:
    """Return six digits of the outputs' size, wherever their zero is."""
    pairs = zip(outputs.tolist(), size, strict=True)
    return [round(y, 5 - math.floor(math.log10(s))) for y, s in pairs]


def _controller(mpc: DataDrivenMPC) -> dict[str, Any]:
    """Return the settings, without those that a user need not see while they are at the default."""
    defaults = {item.name: item.default for item in fields(mpc.settings)}
    shown = (*CHOSEN, "model")
    return {k: v for k, v in plain(mpc.settings).items() if k in shown or v != defaults[k]}


def _data(sources: list[Source], folder: Path) -> dict[str, Any]:
    reading: dict[str, Any] = plain(sources[0])
    del reading["file"]
    for key in reading.keys() & {"inputs", "outputs", "disturbances"}:
        reading[key] = [int(name) if name.isdigit() else name for name in reading[key]]

    def relative(path: str) -> str:
        return os.path.relpath(Path(path).resolve(), folder.resolve())

    if "definitions" in reading:
        reading["definitions"] = relative(reading["definitions"])
    return {"files": [relative(source.file) for source in sources], **reading}


def _no_reading(source: Source, outputs: tuple[str, ...]) -> dict[str, Any]:
    """Return the controller's key for the values that the user has named in the log."""
    named = no_reading_by_output(source, outputs)
    return {"no_reading": [named.get(k, math.inf) for k in range(len(outputs))]} if named else {}


def starter_document(
    mpc: DataDrivenMPC,
    names: Channels,
    disturbances: tuple[str, ...],
    period: float,
    patience: int,
    *,
    wanders: float = 0,
) -> dict[str, Any]:
    """Return the starter without its `data`: a move under attack, `patience` times as long.

    If noise makes the loop wander by much of the usual move, it gets outages of half the length,
    and a move of its own size: `wanders` is the `far` of `_example_setpoint`.
    """
    controller, horizon, knock = _controller(mpc), mpc.settings.horizon, {}
    if mpc.nonlinear and mpc.iterated:
        size = np.diag(mpc.objective.output_weight) ** -0.5
        controller["reference"] = [
            _rounded(y, size) for y in example_path(mpc, mpc.nonlinear, mpc.iterated)
        ]
    elif holds_a_move(mpc):
        setpoint = _example_setpoint(mpc, far=wanders)
        controller["setpoint_schedule"] = [{"step": _MOVE_AT, "value": setpoint}]
    else:
        knock = {"kick": _knock(mpc), "kick_step": _MOVE_AT}
    outage = min(mpc.forecast().outage_steps // 2, horizon + 2)
    plant = {"kind": "fitted", "inputs": list(names.inputs), "outputs": list(names.outputs)}
    return {
        "format": FORMAT_VERSION,
        "seed": 0,
        "period": float(f"{period:.4g}"),
        "steps": patience * max(_STEPS, _HORIZONS * horizon, len(controller.get("reference", ())))
        + 3 * int(mpc.dead_time.max()),
        "plant": plant | knock | ({"disturbances": list(disturbances)} if disturbances else {}),
        "attack": {
            "kind": "periodic",
            "attacked": outage // 2 if wanders else outage,
            "free": 10,
            "start": 30,
            "network_noise": min(controller["noise_bound"]),
        },
        "data": {},
        "controller": controller,
    }


def starter_scenario(
    mpc: DataDrivenMPC,
    sources: list[Source],
    names: Channels,
    period: float,
    folder: Path,
    disturbances: tuple[str, ...] = (),
    patience: int = 1,
    *,
    wanders: float = 0,
    wraps: dict[str, float] | None = None,
) -> str:
    """Return the YAML of a scenario to be saved in `folder`."""
    document = starter_document(mpc, names, disturbances, period, patience, wanders=wanders)
    document["plant"] |= {"wraps": wraps} if wraps else {}  # for when it is made a rig
    document["controller"] |= _no_reading(sources[0], names.outputs)
    return _HEAD + dump_yaml(document | {"data": _data(sources, folder)})


def rig_scenario(
    mpc: DataDrivenMPC,
    sources: list[Source],
    logs: Logs,
    folder: Path,
    constants: dict[str, float] | None = None,
) -> str:
    """Return the YAML of a scenario that drives the signals that a bag was read by."""
    limits = {k: [*v] for k, v in input_range(logs.records, mpc.objective.inputs).items()}
    controller = _controller(mpc) | limits | {"affine": True}
    controller |= _no_reading(sources[0], logs.channels.outputs)
    for key in ("setpoint", "angles"):  # the plant names its angles
        controller.pop(key, None)
    plant: dict[str, Any] = {
        "kind": "rig",
        "write": [*logs.channels.inputs],
        "read": [*logs.channels.outputs],
    }
    plant |= {"constants": constants} if constants else {}
    signals = {name: Signal.parse(name) for name in logs.channels.outputs}
    read = [name if name in logs.angles else signal.as_plain() for name, signal in signals.items()]
    plant |= {"outputs": [*signals], "read": read} if read != [*signals] else {}
    named = [name for name in logs.headings if sources[0].angles or not signals[name].is_angle]
    optional = {"disturbances": [*logs.disturbances], "angles": named, "wraps": logs.wraps}
    document = {
        "format": FORMAT_VERSION,
        "period": logs.period,
        "steps": "endless",
        "plant": plant | {key: names for key, names in optional.items() if names} | limits,
        "data": _data(sources, folder),
        "controller": controller,
    }
    return _RIG_HEAD + dump_yaml(document)
