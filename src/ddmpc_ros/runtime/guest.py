"""A user's class in the controller's place. It gets the windows and the timing that ours gets."""

import inspect
import math
import reprlib
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.packet import LARGEST_VALUE, Packet
from ddmpc_link.status import CONTROLLER_FIELDS, WINDOW_FIELDS, Mode, checksum, window_fields
from ddmpc_link.user_code import UserClass, as_numbers
from ddmpc_ros.runtime.follower import Decision, Follower
from ddmpc_ros.runtime.inbox import News
from ddmpc_ros.runtime.setup import ControllerSetup

__all__ = ["GuestSession", "GuestSetup"]


@dataclass(frozen=True)
class GuestSetup:
    """What ours would be given, the class as FILE.py:CLASS, and what that is built with."""

    given: ControllerSetup
    name: str
    scenario: object

    def code(self) -> UserClass:
        """Load the class."""
        return UserClass(self.name, ["step(step, window)"])

    def description(self) -> dict[str, Any]:
        """Return what the setup topic carries."""
        found = self.given.given()
        return found | {"scenario": found["scenario"] | {"baseline": self.name}, "affine": True}


class GuestSession(Follower):
    """Asks an instance for each step's inputs. Each run has an instance of its own."""

    columns = CONTROLLER_FIELDS + WINDOW_FIELDS

    def __init__(self, setup: GuestSetup, *, lockstep: bool) -> None:
        self._code, self._scenario = setup.code(), setup.scenario
        self._instance, self._used = self._code.build(self._scenario), False
        self._takes_age = False
        with suppress(TypeError, ValueError):  # compiled code may have no signature
            self._takes_age = "age" in inspect.signature(self._instance.step).parameters
        self._taken: list[int] = []
        super().__init__(setup.given.settings, setup.given.link, lockstep=lockstep)

    def decide(self, step: int, news: News) -> Decision:
        """Have the user's class decide a step."""
        fresh = self.last is None or step <= self.last.command.step
        if fresh and self._used:
            self._instance = self._code.build(self._scenario)
        self._used, self._taken = True, [end for end, _ in news.windows]
        end, window = news.windows[-1] if news.windows else (step, None)
        ask = (
            partial(self._instance.step, age=step - end) if self._takes_age else self._instance.step
        )
        started = time.perf_counter()
        given = self._code.call(ask, step, None if window is None else window.copy())
        seconds = time.perf_counter() - started
        command = Packet(self.run or 0, step, self._link.channels.inputs, self._rows(given, step))
        if not isinstance(mode := getattr(self._instance, "mode", None), Mode):
            mode = Mode.REPLAY if window is None else Mode.SOLVE
        self.last = Decision(command, mode, window, fresh, seconds)
        return self.last

    def _rows(self, given: Any, step: int) -> Array:
        """Return what `step` has returned, as (steps, inputs)."""
        names, rows = self._link.channels.inputs, as_numbers(given)
        if rows is not None and rows.ndim < 2:
            rows = rows.reshape(-1, 1) if len(names) == 1 else rows.reshape(1, -1)
        if rows is None or rows.shape[1:] != (len(names),) or not len(rows):
            remedy = f"Return a number for each of {', '.join(names)}, or several such rows."
            remedy += "" if rows is None else f" It has the shape {np.shape(given)}."
        elif not (np.abs(rows) < LARGEST_VALUE).all():
            remedy = (
                "Return finite numbers. A window has NaN for a reading that is missing, unless you "
                "set controller.missing=drop."
            )
        else:
            return rows
        raise self._code.fault(f"gives {reprlib.repr(given)} at step {step}. {remedy}")

    def status_row(self, decision: Decision) -> list[float]:
        """Return the values of `status`: NaN for what only the class could know."""
        window = decision.window
        known = {
            "mode": decision.mode,
            "accepted": window is not None,
            "checksum": 0 if window is None else checksum(window),
            "fresh": decision.fresh,
            "solve_time": decision.seconds,
            "rejected": self.rejected.total(),
            "reason": self._reason,
        }
        row = [known.get(name, math.nan) for name in CONTROLLER_FIELDS]
        return [*row, *window_fields(decision.command.step, self._taken)]
