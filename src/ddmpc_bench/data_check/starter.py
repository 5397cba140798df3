"""The scenario that `ddmpc check` writes to start from."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.logs.settings import Source
from ddmpc_link.packet import Channels
from ddmpc_link.schema import plain
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_link.yaml_text import dump_yaml
from ddmpc_ros import DataDrivenMPC

__all__ = ["starter_scenario"]

_STEPS = 200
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


def starter_scenario(
    mpc: DataDrivenMPC, sources: list[Source], names: Channels, period: float, folder: Path
) -> str:
    """Return the YAML of a scenario to be saved in `folder`."""
    controller = plain(mpc.settings)
    for key in ("solve_every", "solver", "affine", "deadline", "filter", "late", "spikes", "learn"):
        del controller[key]
    controller["setpoint_schedule"] = [{"step": 20, "value": _example_setpoint(mpc)}]
    reading: dict[str, Any] = plain(sources[0])
    del reading["file"]
    for key in ("inputs", "outputs"):
        reading[key] = [int(name) if name.isdigit() else name for name in reading[key]]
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
        "data": {
            "files": [os.path.relpath(Path(s.file).resolve(), folder.resolve()) for s in sources],
            **reading,
        },
        "controller": controller,
    }
    return _HEAD + dump_yaml(document)
