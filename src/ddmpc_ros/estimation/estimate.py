"""What the filter holds after a window."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.estimation.detection.outliers import SuspectedOutliers
from ddmpc_ros.estimation.gains import Layout, Uncertainty

__all__ = ["NO_OUTLIERS", "Alternative", "Fallback", "Outputs", "StateEstimate"]

NO_OUTLIERS = SuspectedOutliers({})


class Outputs(NamedTuple):
    """The outputs at one step.

    Attributes:
        estimated: (outputs,).
        residual: (outputs,): each reading less its estimate; NaN if its sensor gave none to go by.
        deviation: (outputs,): the standard deviation of the estimate's error; zero with no filter.
        surprised: Whether the filter had to start again from that window.
    """

    step: int
    estimated: Array
    residual: Array
    deviation: Array
    surprised: bool


class Alternative(NamedTuple):
    """The hypothesis that the disturbance has changed; see `detection/new_disturbance.py`.

    Attributes:
        win: The step at which it predicted far better than the filter, and its Δδ at that step.
        calm: The packets in a row that have been within the filter's gate.
        gain, move: γ, and the Δδ of the last move before it was scaled by γ.
    """

    estimate: "StateEstimate"
    win: tuple[int, Array] | None = None
    calm: int = 0
    gain: float = 1.0
    move: Array | None = None


class Fallback(NamedTuple):
    """The estimate from before a disturbance that was taken up at once; see the same module.

    Attributes:
        patience: The packets that may still bring it back.
        huge, unsteady: Whether δ has changed hugely since, and much with the last packet alone.
    """

    estimate: "StateEstimate"
    patience: int
    huge: bool = False
    unsteady: bool = False


@dataclass(slots=True, eq=False)
class StateEstimate:
    """The estimate at the step after a window. Its arrays lie in `values`, as `layout` says.

    Attributes:
        uncertainty: Holds a root of the state's covariance.
        innovations, rms: The normalised innovations of the window's new readings, and their RMS.
            That of a missing reading is zero, and does not count.
        misfit: The running mean of RMS².
        pending: Set while a change of the disturbance is being decided.
    """

    layout: Layout
    step: int
    values: Array
    uncertainty: Uncertainty
    innovations: Sequence[float]
    rms: float
    outliers: SuspectedOutliers = NO_OUTLIERS
    misfit: float = 0.0
    pending: Alternative | Fallback | None = None

    @property
    def state(self) -> Array:
        """The filter's state ξ = (x, δ, 1) of `filter_model.py`."""
        return self.values[self.layout.state]

    @property
    def covariance(self) -> Array:
        """The covariance of the error of ξ."""
        return self.uncertainty.root @ self.uncertainty.root.T

    @property
    def samples(self) -> Array:
        """The window as it was taken, with estimates for outliers and for missing readings."""
        return self.values[self.layout.samples].reshape(self.layout.shape)

    def outliers_in(self, window: Array, noise: Array) -> Flags:
        """Return which readings of the window as it was given are not those that were taken."""
        return np.asarray(np.abs(self.samples - window)[:, : len(noise)] > noise)

    @property
    def window(self) -> Array:
        """The cleaned window, flat: all inputs, then all outputs."""
        return self.values[self.layout.window]
