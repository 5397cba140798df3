"""The last word on what a plant gets: a command, else its buffered plan, else the safe input."""

import numpy as np

from ddmpc_link.arrays import Array, channel_limits, per_channel
from ddmpc_link.packet import BadPacketError, Packet, Receipt
from ddmpc_link.status import Source
from plant_sim.settings import PlantSettings

__all__ = ["Actuator"]

_MOST_AHEAD = 40  # steps by which a command may be early, to allow for the jitter of its link


class Actuator:
    """Enforces the limits, the buffer's size and the latch.

    Attributes:
        step: The next step to apply.
        latched: Why the safe input is being held, or None.
        late: Commands that came after their step had been applied.
        planned: How many steps the command in force had, before the buffer cut it.
        clipped: Steps at which a command was beyond the limits.
    """

    def __init__(self, plant: PlantSettings, run: int) -> None:
        m, p = plant.sizes
        self._run, self._channels, self._buffer = run, plant.channels, plant.buffer
        self._lower, self._upper = channel_limits(plant.u_min, plant.u_max, m, "u")
        self._output_range = channel_limits(plant.output_min, plant.output_max, p, "output")
        self._has_limits = bool(np.isfinite([self._lower, self._upper]).any())
        self._watches_outputs = bool(np.isfinite(self._output_range).any())
        safe = plant.rest_input if plant.safe_input is None else plant.safe_input
        self.safe_input = np.clip(per_channel(safe, m, "safe_input"), self._lower, self._upper)
        self._current: tuple[int, Array] = (-1, np.empty((0, m)))
        self._coming: dict[int, Array] = {}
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
        lead = command.step - self.step + min(max(left, 1e-3), 1.0)
        if self._reported or not self._receipt or lead < self._receipt.lead:
            self._receipt, self._reported = Receipt(command.step, lead), False
        if command.step > self.step + _MOST_AHEAD:
            raise BadPacketError("future", f"it is for step {command.step}, at step {self.step}")
        if command.step >= self.step:
            self._coming[command.step] = inputs
        elif command.step > self._current[0]:
            self.late += 1
            self._current = (command.step, inputs)

    def receipt(self) -> Receipt | None:
        """Return the receipt of the most belated command since the last call, or else the last."""
        self._reported = True
        return self._receipt

    def apply(self, step: int) -> tuple[Array, Source]:
        """Return the input for this step. Steps rise, and may skip."""
        for start in sorted(self._coming):
            if start <= step:
                self._current = (start, self._coming.pop(start))
        self.step = step + 1
        start, inputs = self._current
        self.planned = len(inputs)
        if self.latched:
            return self.safe_input, Source.LATCHED
        if step - start >= min(len(inputs), self._buffer or len(inputs)):
            return self.safe_input, Source.SAFE
        wanted = inputs[step - start]
        if self._has_limits:
            u = np.minimum(np.maximum(wanted, self._lower), self._upper)
            self.clipped += u.tolist() != wanted.tolist()
        else:
            u = wanted.copy()
        return u, Source.COMMAND if start == step else Source.BUFFER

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
            self.latched = None
            self._current = (self._current[0], self._current[1][:0])
