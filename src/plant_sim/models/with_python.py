"""A plant that is a class in the user's own file, with `start()`, `output()` and `advance(u)`.

Like an FMU, it runs in this process with the user's rights, and keeps its state to itself. So noise
and kicks are added to its inputs for a step, and a start other than at rest changes its parameters.
"""

import inspect
import math
import reprlib
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np

from ddmpc_link import checks
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, located
from ddmpc_link.user_code import UserClass, as_numbers
from plant_sim.models.interface import Description
from plant_sim.settings import PythonPlant

__all__ = ["PythonModel"]


class PythonModel:
    """Steps the user's class. One instance serves for as long as its parameters stay the same."""

    def __init__(self, plant: PythonPlant) -> None:
        self._code = UserClass(plant.file, ("start()", "output()", "advance(u)"))
        self._parameters = plant.parameters or {}
        inputs, outputs = (self._names(plant, key) for key in ("inputs", "outputs"))
        self._starts = {name: self._start_value(name) for name in plant.start_variables or ()}
        self.states = sum(value.size for value in self._starts.values())
        self.pushes, self._outputs = len(inputs), np.full(len(outputs), math.nan)
        unlimited = [(-math.inf, math.inf)] * self.pushes
        self.description = Description(inputs, outputs, self.states, [0.0] * self.pushes, unlimited)
        self._instance: Any = None
        self._offset, self._pushed = np.zeros(self.states), np.zeros(self.pushes)

    def _names(self, plant: PythonPlant, key: str) -> tuple[str, ...]:
        names = getattr(plant, key) or getattr(self._code.kind, key, None)
        if not isinstance(names, list | tuple):
            raise InputError(f"the key '{key}' is missing. List the names of the class's {key}.")
        with located(key):
            return checks.names(names)

    def _start_value(self, name: str) -> Array:
        """Return the value of a parameter: as given, or else its default."""
        value = self._parameters.get(name)
        with suppress(KeyError, TypeError, ValueError):
            value = (
                inspect.signature(self._code.kind).parameters[name].default
                if value is None
                else value
            )
        if (found := as_numbers(value)) is None:
            raise InputError(
                f"start_variables: '{name}' has no number to add to. Give it one in parameters."
            )
        return found

    def start(self, offset: Array) -> None:
        if self._instance is None or (offset != self._offset).any():
            parameters, self._offset = deepcopy(self._parameters), offset.copy()
            for name, value in self._starts.items():
                own, offset = np.split(offset, [value.size])
                parameters[name] = (value + own.reshape(value.shape)).tolist()
            self._instance = self._code.build(**parameters)
        self._code.call(self._instance.start)
        self._pushed, self._outputs = np.zeros(self.pushes), self._code_output()

    def output(self, u: Array) -> Array:  # noqa: ARG002
        return self._outputs.copy()

    def advance(self, u: Array) -> None:
        u, self._pushed = u + self._pushed, np.zeros(self.pushes)
        if np.isfinite(self._outputs).all():  # else it has run away, and stays so
            self._outputs = (
                self._code_output() if self._code.call(self._step, u) else self._outputs * math.nan
            )

    def push(self, change: Array) -> None:
        self._pushed = self._pushed + change

    def _step(self, u: Array) -> bool:
        """Return whether the state is still a number. Where NumPy gives infinity, Python raises."""
        try:
            self._instance.advance(u)
        except OverflowError:
            return False
        return True

    def _code_output(self) -> Array:
        given = self._code.call(self._instance.output)
        if (found := as_numbers(given)) is None or found.size != self._outputs.size:
            raise self._code.fault(
                f"gives {reprlib.repr(given)} from output(). Return one number for each of "
                f"{', '.join(self.description.outputs)}."
            )
        return found.ravel()
