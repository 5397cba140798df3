"""What the filter holds after a window."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.status import FaultKind
from ddmpc_ros.estimation.interface import Uncertainty

__all__ = ["REMEMBERED", "Fault", "StateEstimate", "newest_fault"]

REMEMBERED = 64
"""The faults that a hypothesis lists."""


class Fault(NamedTuple):
    """What has happened to the plant or to a sensor, as far as the readings show.

    Attributes:
        kind: `SPIKE`, `JUMP`, `KNOCK`, `LOAD`, `STUCK`, `MODEL` or `NO_READING`.
        channel: The output that shows it most, from 0.
        onset: The step at which it began. For a stuck sensor, that from which it has stood still.
        size: In that output's unit: how far it had put the reading from its prediction when it was
            found. For a stuck sensor, or one with no reading, it is the value that it gives.
    """

    kind: FaultKind
    channel: int
    onset: int
    size: float


def newest_fault(faults: tuple[Fault, ...]) -> Fault | None:
    """Return the last that is no spike. Spikes are too many to tell of one by one."""
    return next((fault for fault in reversed(faults) if fault.kind is not FaultKind.SPIKE), None)


@dataclass(slots=True, eq=False)
class StateEstimate:
    """The estimate at the step after a window, under one hypothesis of what has happened.

    Attributes:
        state: ξ = (x, δ, 1) of `filter_model.py`.
        samples: (lag, outputs + inputs): the window as taken, with estimates for what it lacks.
        window: The noise-free window that ends in ξ, flat: all inputs, then all outputs.
        innovations, rms: The normalised innovations of the window's new readings, and their RMS.
            That of a missing reading is zero, and does not count.
        misfit: The running mean of RMS².
        score: The logarithm of the hypothesis's prior and of the likelihood of all readings so far.
        faults: The latest that it holds to have happened, oldest first.
        spikes: The readings that it has left out in all.
        calm: The packets in a row that it has explained as noise.
        upset_at: The step of the last window that brought a fresh start, or a fault but a spike.
    """

    step: int
    state: Array
    uncertainty: Uncertainty
    samples: Array
    window: Array
    innovations: Array
    rms: float = 0.0
    misfit: float = 0.0
    score: float = 0.0
    faults: tuple[Fault, ...] = ()
    spikes: int = 0
    calm: int = 0
    upset_at: int = 0

    @property
    def covariance(self) -> Array:
        """The covariance of the error of ξ."""
        return self.uncertainty.root @ self.uncertainty.root.T

    def after(self, fault: Fault) -> "StateEstimate":
        """Return this hypothesis with one more fault on its list."""
        faults = (*self.faults, fault)[-REMEMBERED:]
        if fault.kind is FaultKind.SPIKE:
            return replace(self, faults=faults, spikes=self.spikes + 1)
        return replace(self, faults=faults, upset_at=self.step)

    def has_spike_from(self, step: float) -> bool:
        """Return whether it takes a reading from this step on for a spike."""
        return any(fault.kind is FaultKind.SPIKE and fault.onset >= step for fault in self.faults)

    def left_out(self, outputs: int) -> Flags:
        """Return which readings of the window it takes for spikes, (lag, outputs)."""
        flags = np.zeros((len(self.samples), outputs), dtype=bool)
        for kind, channel, onset, _ in self.faults:
            if kind is FaultKind.SPIKE and onset >= self.step - len(flags):
                flags[onset - self.step, channel] = True
        return flags
