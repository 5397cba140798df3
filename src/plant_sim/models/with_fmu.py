"""A co-simulation FMU, of FMI 2 or 3, run by FMPy.

An FMU holds a shared library, which runs in this process with the user's rights. `FmuFile` reads
only its description; `FmuModel` loads the code. An FMU keeps its state to itself, so noise and
kicks are added to its inputs for a step.
"""

import math
import shutil
import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from plant_sim.models.interface import Description, chosen, optional_module
from plant_sim.settings import FmuPlant

__all__ = ["FmuFile", "FmuModel"]

_REAL = ("Real", "Float64", "Float32")


def _number(text: Any, default: float) -> float:
    return default if text is None else float(text)


class FmuFile:
    """An FMU's description, with the variables that the settings choose."""

    def __init__(self, plant: FmuPlant) -> None:
        self.fmpy = fmpy = optional_module("fmpy", "fmu")
        try:
            self.model = model = fmpy.read_model_description(plant.file, validate=False)
        except Exception as error:  # noqa: BLE001 (FMPy raises Exception itself)
            raise InputError(f"FMPy cannot read it ({error}). Give an .fmu file.") from None
        if model.coSimulation is None or model.fmiVersion.startswith("1"):
            raise InputError("it is no co-simulation FMU of FMI 2 or 3. Export it as one.")
        scalars = {v.name: v for v in model.modelVariables if not v.dimensions}
        reals = {name: v for name, v in scalars.items() if v.type in _REAL}
        offered = {
            side: [name for name, v in reals.items() if v.causality == side]
            for side in ("input", "output")
        }
        inputs = chosen(plant.inputs or offered["input"], offered["input"], "real input variable")
        readable = dict.fromkeys([*offered["output"], *reals])
        outputs = chosen(plant.outputs or offered["output"], readable, "real output variable")
        settable = [name for name, v in scalars.items() if v.start is not None]
        if plant.parameters:
            chosen(plant.parameters, settable, "variable with a start value")
        if plant.start_variables:
            known = [name for name in settable if name in reals]
            chosen(plant.start_variables, known, "real variable with a start value")
        self.inputs, self.outputs = ([reals[name] for name in names] for names in (inputs, outputs))
        self.starts = [
            float((plant.parameters or {}).get(name, reals[name].start))
            for name in plant.start_variables or ()
        ]
        self.description = Description(
            inputs,
            outputs,
            len(self.starts),
            [_number(v.start, 0.0) for v in self.inputs],
            [(_number(v.min, -math.inf), _number(v.max, math.inf)) for v in self.inputs],
        )


def _release(instances: list[Any], folder: str | None = None) -> None:
    while instances:
        with suppress(Exception):  # an FMU that has failed may refuse this too
            instances.pop().freeInstance()
    if folder:
        shutil.rmtree(folder, ignore_errors=True)


class FmuModel:
    """Steps an FMU. Each has its own copy of the library, for some allow one instance a copy."""

    def __init__(self, plant: FmuPlant, period: float) -> None:
        self._plant, self._file = plant, FmuFile(plant)
        fmpy, model = self._file.fmpy, self._file.model
        if fmpy.platform not in (platforms := fmpy.supported_platforms(plant.file)):
            raise InputError(
                f"it has no binary for {fmpy.platform}. It has: {', '.join(platforms) or 'none'}. "
                "Export it for this platform, or build its C code with `fmpy compile`."
            )
        self._substeps, self.pushes = 1, len(self._file.inputs)
        own = _number(getattr(model.defaultExperiment, "stepSize", None), 0.0)
        if own and not model.coSimulation.canHandleVariableCommunicationStepSize:
            self._substeps = round(period / own)
            if not math.isclose(self._substeps * own, period):
                raise InputError(f"it has a fixed step of {own:g} s. Make period a multiple of it.")
        self._step_size = period / self._substeps
        try:
            self._folder = fmpy.extract(plant.file)
        except Exception as error:  # noqa: BLE001
            raise InputError(f"FMPy cannot unpack it ({error}). Export it again.") from None
        self._instance: list[Any] = []
        weakref.finalize(self, _release, self._instance, self._folder)
        self._steps, self._pushed, self._failed = 0, np.zeros(self.pushes), False

    def start(self, offset: Array) -> None:
        file, simulation = self._file, optional_module("fmpy.simulation", "fmu")
        values = dict(self._plant.parameters or {})
        values |= zip(
            self._plant.start_variables or (), (file.starts + offset).tolist(), strict=True
        )
        _release(self._instance)  # many an FMU does not reset properly
        try:
            self._instance.append(fmu := simulation.instantiate_fmu(self._folder, file.model))
            if file.model.fmiVersion.startswith("2"):
                fmu.setupExperiment(startTime=0.0)
            simulation.apply_start_values(fmu, file.model, values)
            fmu.enterInitializationMode()
            fmu.exitInitializationMode()
        except Exception as error:  # noqa: BLE001
            raise InputError(
                f"the FMU does not start ({error}). Check its parameters, and its licence."
            ) from None
        self._steps, self._pushed, self._failed = 0, np.zeros(self.pushes), False

    def output(self, u: Array) -> Array:
        y = self._call(u, self._read)
        return np.full(len(self._file.outputs), math.nan) if self._failed else np.array(y)

    def advance(self, u: Array) -> None:
        self._call(u + self._pushed, self._step)
        self._pushed = np.zeros(self.pushes)

    def push(self, change: Array) -> None:
        self._pushed = self._pushed + change

    def _read(self, fmu: Any) -> list[float]:
        return [getattr(fmu, f"get{v.type}")([v.valueReference])[0] for v in self._file.outputs]

    def _step(self, fmu: Any) -> None:
        for _ in range(self._substeps):
            # FMI 3 answers with (event needed, wants to end, returned early, time reached).
            answer = fmu.doStep(self._steps * self._step_size, self._step_size)
            self._failed |= isinstance(answer, tuple) and bool(answer[1])
            self._steps += 1

    def _call(self, u: Array, work: Callable[[Any], Any]) -> Any:
        """Set the inputs and do the work, unless the FMU has failed."""
        if self._failed:
            return None
        fmu = self._instance[0]
        try:
            for variable, value in zip(self._file.inputs, u.tolist(), strict=True):
                getattr(fmu, f"set{variable.type}")([variable.valueReference], [value])
            return work(fmu)
        except self._file.fmpy.fmi1.FMICallException as error:
            self._failed, time = True, self._steps * self._step_size
            print(f"warning: the FMU failed at {time:g} s: {error}", file=sys.stderr)
            return None
