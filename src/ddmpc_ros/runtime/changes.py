"""What is set while the loop runs, as data: so it can be scripted, kept, recorded and replayed."""

import base64
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ddmpc_link import checks
from ddmpc_link.arrays import Array
from ddmpc_link.checks import Numbers
from ddmpc_link.errors import InputError, located
from ddmpc_link.packet import HARD_LIMITS
from ddmpc_link.schema import Section, plain, refuse_unknown, setting
from ddmpc_ros.controller import ResilientController
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.settings import LIMITS, MPCSettings
from ddmpc_ros.planning.trajectory import reference_rows, spliced
from ddmpc_ros.reference import PAST

__all__ = ["Change", "Script", "check_changes", "in_force"]


def _limits(value: Any) -> dict[str, Any]:
    refuse_unknown(value, list(LIMITS))
    given = {name: plain(item) for name, item in value.items()}
    for item in fields(MPCSettings):
        if given.get(item.name) is not None:
            with located(item.name):
                given[item.name] = plain(item.metadata["check"](given[item.name]))
    return given


def _rows(value: Any) -> Array:
    """Accept rows, or what `Change.entry` packs them into."""
    if isinstance(value, dict):
        try:
            flat = np.frombuffer(base64.b64decode(value["doubles"], validate=True), "<f8")
            value = flat.reshape(-1, value["outputs"])
        except (KeyError, TypeError, ValueError):
            raise InputError("needs a list of rows, one for each step.") from None
    return reference_rows(value)


@dataclass(frozen=True, kw_only=True, eq=False)
class Change(Section):
    """One entry of a scenario's `changes`. The controller does not see it coming."""

    step: int = setting(checks.integer(0), "The first step that is decided with it.", 0)
    limits: dict[str, Any] | None = setting(
        _limits,
        f"New values for any of {', '.join(f'`{n}`' for n in LIMITS)}; null lifts one.",
        None,
    )
    setpoint: Numbers | None = setting(checks.numbers(), "Ends any schedule or reference.", None)
    reference: Array | None = setting(_rows, "A row of outputs for each step.", None)
    start: int | None = setting(
        checks.integer(0), "The step of the reference's first row. Unset: `step`.", None
    )

    def validate(self) -> None:
        """Insist that something changes."""
        if not self.limits and self.setpoint is None and self.reference is None:
            raise InputError("each entry needs limits, a setpoint or a reference.")

    def apply(self, controller: ResilientController) -> None:
        """Make the calls that it stands for. Raises InputError."""
        if self.limits:
            controller.set_limits(**self.limits)
        if self.setpoint is not None:
            controller.set_setpoint(self.setpoint)
        if self.reference is not None:
            controller.set_reference(self.reference, self.first)

    @property
    def first(self) -> int:
        """The step of the reference's first row."""
        return self.step if self.start is None else self.start

    def entry(self, *, packed: bool = False) -> dict[str, Any]:
        """Return it as plain values. If `packed`, a reference is base64, which is far quicker."""
        found: dict[str, Any] = plain(self)
        if (rows := self.reference) is not None and packed:
            doubles = base64.b64encode(rows.astype("<f8").tobytes()).decode()
            found["reference"] = {"outputs": rows.shape[1], "doubles": doubles}
        elif rows is not None:
            found["reference"] = np.where(np.isnan(rows), np.array(None), rows).tolist()
        return found


def check_changes(mpc: DataDrivenMPC, changes: Iterable[Change]) -> None:
    """Refuse, before the run, changes that this controller would refuse in it."""
    for change in changes:
        with located(f"step {change.step}"):
            mpc = mpc.with_limits(**change.limits) if change.limits else mpc
            mpc.target(change.setpoint)
            if change.reference is not None:
                reference_rows(change.reference, mpc.objective.outputs, whole_columns=True)


def in_force(changes: Sequence[Change]) -> list[Change]:
    """Return a few changes that leave a controller in the same state, at the last one's step."""
    limits = {name: value for change in changes for name, value in (change.limits or {}).items()}
    now, setpoint, pieces = (
        max((c.step for c in changes), default=0),
        None,
        list[tuple[int, Array]](),
    )
    for change in changes:
        if change.setpoint is not None:
            setpoint, pieces = change.setpoint, []
        if change.reference is not None:
            pieces = spliced(pieces, change.first, change.reference, now - PAST)
    found = [Change(step=now, start=start, reference=rows) for start, rows in pieces]
    if limits or setpoint is not None:
        found.insert(0, Change(step=now, limits=limits or None, setpoint=setpoint))
    return found


class Script:
    """Makes a controller's changes, each before the first decision at its step or later.

    Attributes:
        done: The changes made, each with the step of that decision. The caller may take them out.
        on_change: Is told of each change as it is made, scripted or not.
        hard_limits: What commands tell the actuator of them; empty until one has been changed.
    """

    def __init__(self, controller: ResilientController, changes: Sequence[Change] = ()) -> None:
        self._controller, self._changes, self._next = controller, changes, 0
        self._live: list[Change] = []
        self.done: list[Change] = []
        self.hard_limits = ""
        self.on_change: Callable[[Change], None] = lambda _: None

    def make(self, change: Change) -> None:
        """Make a change now, outside the script. Raises InputError."""
        change.apply(self._controller)
        if {*HARD_LIMITS} & {*(change.limits or ())}:
            settings = self._controller.mpc.settings
            self.hard_limits = json.dumps(
                {key: plain(getattr(settings, key)) for key in HARD_LIMITS}
            )
        self._live.append(
            change if change.reference is None else replace(change, start=change.first)
        )
        self.on_change(change)

    def go_on_from(self, step: int) -> None:
        """Take the script to have been followed before this step, and no further."""
        self._next = sum(change.step < step for change in self._changes)

    def before(self, step: int) -> None:
        """Make the changes that are due at this step."""
        while self._next < len(self._changes) and self._changes[self._next].step <= step:
            self.make(self._changes[self._next])
            self._next += 1
        if self._live:
            self.done += [replace(change, step=step) for change in self._live]
            self._live = []
