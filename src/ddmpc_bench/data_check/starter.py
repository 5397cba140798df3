"""The scenario that `ddmpc check` writes to start from."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.logs.reading import Logs
from ddmpc_bench.logs.settings import Source
from ddmpc_link.packet import Channels
from ddmpc_link.schema import plain
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_link.yaml_text import dump_yaml
from ddmpc_ros import DataDrivenMPC

__all__ = ["rig_scenario", "starter_scenario"]

_STEPS = 200
_SHOWN = ("input_weight", "output_weight", "terminal", "offset_free")
_RIG_HEAD = """\
# Written by `ddmpc check`. It drives the real machine, on the signals of the bag.
# It does not run until you add plant.safe_input: what the machine gets when there is no command.
# Say where to go with controller.setpoint; without one, it steers to zero.
# The input limits are the range of the log. See docs/bench.md for output bounds and a pilot.
"""
_HEAD = """\
# Written by `ddmpc check`. Try it with `ddmpc simulate` or `ddmpc run`.
# The plant is a linear stand-in fitted to the same data, so it flatters the controller.
# For the rig itself, set plant.kind to rig and add safe_input and the topics (docs/bench.md).
# The setpoints and the attack are examples; any input limits are the range of the log.
"""


def _example_setpoint(mpc: DataDrivenMPC) -> list[float]:
    """Return a reachable setpoint a short way from the operating point."""
    start = mpc.default_target.y
    size = np.diag(mpc.objective.output_weight) ** -0.5
    reachable = mpc.target(start + 2 * size).y
    return [float(f"{value:.6g}") for value in (start + reachable) / 2]


def _controller(mpc: DataDrivenMPC) -> dict[str, Any]:
    """Return the settings, without those that a user need not see while they are at the default."""
    defaults = {item.name: item.default for item in fields(mpc.settings)}
    return {k: v for k, v in plain(mpc.settings).items() if k in _SHOWN or v != defaults[k]}


def _data(sources: list[Source], folder: Path) -> dict[str, Any]:
    reading: dict[str, Any] = plain(sources[0])
    del reading["file"]
    for key in reading.keys() & {"inputs", "outputs"}:
        reading[key] = [int(name) if name.isdigit() else name for name in reading[key]]
    files = [os.path.relpath(Path(source.file).resolve(), folder.resolve()) for source in sources]
    return {"files": files, **reading}


def starter_scenario(
    mpc: DataDrivenMPC, sources: list[Source], names: Channels, period: float, folder: Path
) -> str:
    """Return the YAML of a scenario to be saved in `folder`."""
    controller = _controller(mpc)
    controller["setpoint_schedule"] = [{"step": 20, "value": _example_setpoint(mpc)}]
    outage = min(mpc.forecast().outage_steps // 2, mpc.settings.horizon + 2)
    document = {
        "format": FORMAT_VERSION,
        "seed": 0,
        "period": float(f"{period:.4g}"),
        "steps": _STEPS,
        "plant": {"kind": "fitted", "inputs": list(names.inputs), "outputs": list(names.outputs)},
        "attack": {
            "kind": "periodic",
            "attacked": outage,
            "free": 10,
            "start": 30,
            "network_noise": min(controller["noise_bound"]),
        },
        "data": _data(sources, folder),
        "controller": controller,
    }
    return _HEAD + dump_yaml(document)


def rig_scenario(mpc: DataDrivenMPC, sources: list[Source], logs: Logs, folder: Path) -> str:
    """Return the YAML of a scenario that drives the signals that a bag was read by."""
    inputs = np.vstack([u for u, _ in logs.records])
    limits = {"u_min": inputs.min(axis=0).tolist(), "u_max": inputs.max(axis=0).tolist()}
    controller = _controller(mpc) | limits | {"affine": True}
    controller.pop("setpoint", None)
    plant = {"kind": "rig", "write": [*logs.channels.inputs], "read": [*logs.channels.outputs]}
    document = {
        "format": FORMAT_VERSION,
        "period": logs.period,
        "steps": "endless",
        "plant": plant | ({"angles": [*sources[0].angles]} if sources[0].angles else {}) | limits,
        "data": _data(sources, folder),
        "controller": controller,
    }
    return _RIG_HEAD + dump_yaml(document)
