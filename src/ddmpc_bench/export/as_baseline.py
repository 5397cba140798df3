"""An exported controller in the place of ours, as a class that `baseline` can name."""

import json
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ddmpc_bench.export.compiled import Compiled, Program
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.schema import plain
from ddmpc_link.status import Mode

__all__ = ["ExportedController", "baseline_text"]

_SETPOINTS = "setpoints, whose checksum is"


def _facts(scenario: Scenario) -> dict[str, Any]:
    """Return what a scenario must share with an export. It judges the run by its own setpoints."""
    link, settings = scenario.link, plain(scenario.controller)
    inputs, outputs = link.channels
    wanted = [settings.get(key) for key in ("setpoint", "setpoint_schedule", "reference")]
    found = {"period": link.period, "lag": link.lag, "inputs": [*inputs], "outputs": [*outputs]}
    return found | {_SETPOINTS: zlib.crc32(json.dumps(wanted).encode())}


def baseline_text(name: str, scenario: Scenario) -> str:
    """Return the file `baseline.py` of an export."""
    return f'''"""Runs the C of this folder: --set baseline=FOLDER/baseline.py:Controller"""

from ddmpc_bench import ExportedController


class Controller(ExportedController):
    file, name, horizon = __file__, {name!a}, {scenario.controller.horizon}
    link = {_facts(scenario)!a}
'''


@lru_cache(maxsize=8)
def _program(folder: Path, name: str, shape: tuple[int, int, int], _written: float) -> Program:
    return Program(folder, name, shape)


class ExportedController:
    """The base of the class in an export's `baseline.py`. It builds and runs that folder's C."""

    file: ClassVar[str]
    name: ClassVar[str]
    horizon: ClassVar[int]
    link: ClassVar[dict[str, Any]]

    def __init__(self, scenario: Scenario) -> None:
        for key, value in _facts(scenario).items():
            if value != self.link[key]:
                raise InputError(
                    f"it was exported with the {key} {self.link[key]}, and this scenario has "
                    f"{value}. Export this scenario."
                )
        folder, m = Path(self.file).parent, len(self.link["inputs"])
        written = max((path.stat().st_mtime for path in folder.rglob("*.[ch]")), default=0)
        self._run = Compiled(
            _program(folder, self.name, (self.horizon, m, self.link["lag"]), written)
        )
        self._width, self.mode = m + len(self.link["outputs"]), Mode.ZERO

    def step(self, step: int, window: Array | None, age: int = 0) -> Array:
        """Return the inputs from `step` on. A window that comes late counts as lost."""
        if window is not None:  # with no inputs, they were as commanded
            lacking = self._width - window.shape[1]
            window = np.pad(window, ((0, 0), (0, lacking)), constant_values=np.nan)
        self.mode, inputs = self._run.step(step, None if age else window)
        return inputs
