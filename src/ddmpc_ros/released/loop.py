"""Classes of releases 1 and 2 around the filter, as adapters."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.inputs import LONGEST_GAP, InputHistory
from ddmpc_ros.learning import changes, joint
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.plan import Plan
from ddmpc_ros.planning.regulator import LOOK_AHEAD
from ddmpc_ros.reference import Reference

__all__ = ["Aim", "Changes", "FeltInputs", "JointFilter", "Ledger", "Sequel"]

_OLD_ARGUMENTS = {"segment": "stretch", "linear": "outlook"}


def _old_arguments(method: Callable[..., Any]) -> Any:
    """Return a method that takes its arguments by their old names."""
    new = {old: name for name, old in _OLD_ARGUMENTS.items()}

    @wraps(method)
    def adapter(*values: Any, **named: Any) -> Any:
        return method(*values, **{new.get(name, name): value for name, value in named.items()})

    found = inspect.signature(method).parameters.values()
    renamed = [p.replace(name=_OLD_ARGUMENTS.get(p.name, p.name)) for p in found]
    vars(adapter)["__signature__"] = inspect.Signature(renamed)
    return adapter


class JointFilter(joint.JointFilter):
    """`predict` was `look`."""

    look = _old_arguments(joint.JointFilter.predict)
    update = _old_arguments(joint.JointFilter.update)


class Changes(changes.Changes):
    """An argument had another name."""

    widen = _old_arguments(changes.Changes.widen)


class Aim(Reference):
    """The reference."""

    def forget_turn(self) -> None:
        """Let the next outputs say anew on which turn each angle is."""
        self._turned = None


class Sequel:
    """A plan's LQR tail. `input` and `output` are at the age reached, less the steady ones."""

    def __init__(self, plan: Plan, limits: Limits) -> None:
        self.plan, self._steps, self._age = plan, plan.tail(limits), len(plan.inputs) - 1
        self.input, self.output = plan.inputs[-1] - plan.target.u, np.zeros_like(plan.target.y)

    def advance(self, age: int) -> bool:
        """Go on to this age. Returns False if that is beyond what the regulator looks ahead."""
        if not self.plan.ending or age >= len(self.plan.inputs) + LOOK_AHEAD:
            return False
        while self._age < age:
            (self.input, self.output), self._age = next(self._steps), self._age + 1
        return True


class Ledger(InputHistory):
    """An input history with no dead time."""

    def __init__(self, memory: int = LONGEST_GAP) -> None:
        super().__init__(np.zeros(1, int), np.zeros(1), np.empty(0))
        self._memory = memory


class FeltInputs(Mapping[int, Array]):
    """The delayed inputs of an input history, whose commands are kept by the caller."""

    def __init__(self, dead_time: Array, commanded: Any, inputs: Array, load: Array) -> None:
        self._history, self._rest = InputHistory(dead_time, inputs, load), inputs
        self._history.applied, self._history.delayed = commanded, True
        self._steps: dict[int, None] = {}
        self.ahead = self._history.ahead

    def __iter__(self) -> Iterator[int]:
        return iter(self._steps)

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, step: int) -> Array:
        return self._history.between(step, step + 1, self._rest)[0]

    def window(self, end: int, outputs: Array, shown: Array) -> Array:
        """Note what a window shows, and return it with the delayed inputs."""
        self._steps = {step: None for step in self._steps if step > end - 4 * LONGEST_GAP}
        self._steps |= dict.fromkeys(range(end - len(shown) * bool(shown.size), end))
        return self._history.observe(end, outputs, shown, self._rest)

    def command(self, step: int, plan: Array) -> Array:
        """Return what to send from `step` on."""
        return self._history.schedule(step, plan)
