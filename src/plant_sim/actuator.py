"""The last word on what a plant gets: a command, else its buffered plan, else the safe input."""

import json
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array, channel_limits, per_channel
from ddmpc_link.errors import InputError
from ddmpc_link.packet import BadPacketError, Packet, Receipt
from ddmpc_link.status import Source
from plant_sim.hard_limits import HardLimits
from plant_sim.settings import PlantSettings

__all__ = ["Actuator", "LimitChanges"]

LimitChanges = Sequence[tuple[int, Mapping[str, Any]]]
"""Steps in rising order, each with the hard limits that change at it."""

_MOST_AHEAD = 40  # steps by which a command may be early, to allow for the jitter of its link


class Actuator:
    """Enforces the limits, the buffer's size and the latch.

    The hard limits are the scenario's, which are `limits`. A command may bring others, that were
    set while the loop ran. Those take the place of all that the scenario has up to its step.

    Attributes:
        u: The input that the plant has.
        step: The next step to apply.
        latched: Why the safe input is being held, or None.
        late: Commands that came after their step had been applied.
        planned: How many steps the command in force had, before the buffer cut it.
        clipped: Steps at which a command was beyond the limits.
    """

    def __init__(self, plant: PlantSettings, run: int, limits: LimitChanges = ()) -> None:
        m, p = plant.sizes
        self._run, self._channels, self._buffer = run, plant.channels, plant.buffer
        self._lower, self._upper = channel_limits(plant.u_min, plant.u_max, m, "u")
        self._output_range = channel_limits(plant.output_min, plant.output_max, p, "output")
        self._changes, self._change_steps = limits, [step for step, _ in limits]
        self._limits = lru_cache(maxsize=_MOST_AHEAD)(self._merged)
        for _, change in limits:
            HardLimits(change, (self._lower, self._upper))
        self._watches_outputs = bool(np.isfinite(self._output_range).any())
        safe = plant.rest_input if plant.safe_input is None else plant.safe_input
        self.safe_input = np.clip(per_channel(safe, m, "safe_input"), self._lower, self._upper)
        self.u = self.safe_input
        self._current: tuple[int, Array, str] = (-1, np.empty((0, m)), "")  # step, inputs, limits
        self._coming: dict[int, tuple[int, Array, str]] = {}
        self._was_latched = self._owes_safe = False
        self._receipt: Receipt | None = None
        self._reported = True
        self.step = 0
        self.latched: str | None = None
        self.late = self.clipped = self.planned = 0

    @property
    def idle(self) -> bool:
        """Whether the command in force has a single step: its sender has no plan left, or rests."""
        return self.planned == 1

    def offer(self, command: Packet, left: float = 0.5) -> None:
        """Take a command, or raise BadPacketError. A late one still serves its later steps.

        `left` is the part of a period until the next step. Lockstep has no time within a step.
        """
        if command.run != self._run:
            raise BadPacketError("stale", "its stamp is not that of this run")
        if command.is_marker:
            return
        inputs = command.select(self._channels.inputs)
        if limits := command.limits:
            try:
                is_empty = self._limits(limits, 0, 0).is_empty
            except (InputError, ValueError, RecursionError) as error:
                raise BadPacketError("limits", f"its limits are not valid: {error}") from None
            if is_empty:
                raise BadPacketError("limits", "its limits are not valid: u_min is not below u_max")
        lead = command.step - self.step + min(max(left, 1e-3), 1.0)
        if self._reported or not self._receipt or lead < self._receipt.lead:
            self._receipt, self._reported = Receipt(command.step, lead), False
        if command.step > self.step + _MOST_AHEAD:
            raise BadPacketError("future", f"it is for step {command.step}, at step {self.step}")
        if command.step >= self.step:
            self._coming[command.step] = (command.step, inputs, limits)
        elif command.step > self._current[0]:
            self.late += 1
            self._current = (command.step, inputs, limits)

    def receipt(self) -> Receipt | None:
        """Return the receipt of the most belated command since the last call, or else the last."""
        self._reported = True
        return self._receipt

    def apply(self, step: int) -> tuple[Array, Source]:
        """Return the input for this step. Steps rise, and may skip."""
        u, source = self.select(step)
        return self.drive(u, safe=u is self.safe_input), source

    def select(self, step: int) -> tuple[Array, Source]:
        """Begin a step, and return what is asked for at it. `drive` must follow."""
        for start in sorted(self._coming):
            if start <= step:
                self._current = self._coming.pop(start)
        self.step = step + 1
        start, inputs, _ = self._current
        self.planned = len(inputs)
        self._was_latched, self._owes_safe = bool(self.latched) or self._owes_safe, False
        if self._was_latched:
            return self.safe_input, Source.LATCHED
        if step - start >= min(len(inputs), self._buffer or len(inputs)):
            return self.safe_input, Source.SAFE
        return inputs[step - start].copy(), Source.COMMAND if start == step else Source.BUFFER

    def drive(self, wanted: Array, *, safe: bool) -> Array:
        """Return what the plant gets for this input. Only the `safe` input comes at once."""
        self.u = wanted if safe else self.limits.kept(wanted, self.u)
        self.clipped += self.u is not wanted and self.u.tolist() != wanted.tolist()
        return self.u

    @property
    def limits(self) -> HardLimits:
        """Those of the latest step."""
        (start, _, brought), steps = self._current, self._change_steps
        first = bisect_right(steps, start) if brought else 0
        return self._limits(brought, first, bisect_right(steps, max(self.step - 1, 0)))

    def _merged(self, brought: str, first: int, stop: int) -> HardLimits:
        """Return the limits that a command has brought, after these of the scenario's changes."""
        given = json.loads(brought or "{}")
        for _, change in self._changes[first:stop]:
            given |= change
        return HardLimits(given, (self._lower, self._upper))

    def watch(self, y: Array) -> None:
        """Latch if an output is beyond its bound."""
        if self._watches_outputs and not self.latched:
            beyond = (y < self._output_range[0]) | (y > self._output_range[1])
            if beyond.any():
                index = int(beyond.argmax())
                self.latched = f"{self._channels.outputs[index]} = {y[index]:g} is beyond its bound"

    def is_unwatched(self, y: Array) -> bool:
        """Return whether an output that has a bound is NaN."""
        return bool((np.isnan(y) & np.isfinite(self._output_range)).any())

    def reset(self) -> None:
        """Release the latch. What was planned before counts no more."""
        if self.latched:
            # A rig gets the safe input between two steps. The rate limit must count from there,
            # so a latch lasts for a step at least.
            self.latched, self._owes_safe = None, not self._was_latched
            start, inputs, limits = self._current
            self._current = (start, inputs[:0], limits)
