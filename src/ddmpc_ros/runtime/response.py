"""Notices a plant that has not responded to its inputs at all, since a run began.

It is one whose outputs stay where they began, although the setpoint is elsewhere and the predictor,
run from rest on the change of the inputs, has moved well away:

    Δx⁺ = A Δx + B Δu,    Δy = C Δx + D Δu.
"""

from collections.abc import Sequence

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.thresholds import STILL_BAND
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.settings import MPCSettings

__all__ = ["Response"]

_SHARE = 0.05
"""An output has not moved while it has gone less than this share of the way to its setpoint."""

_CLEAR = 4.0
"""A setpoint or a prediction is well away at this many times the band in which an output rests."""

_PATIENCE = 10
"""Steps, besides any dead time, by which a move may lag its prediction: friction, a slow link."""


class Response:
    """Follows one run until its plant moves.

    Attributes:
        seen: Whether it has moved. Nothing is done from then on.
    """

    def __init__(self, fit: Predictor, settings: MPCSettings) -> None:
        self._plant = fit.realisation()
        # The difference of two readings has √2 times the noise of one.
        noise = np.hypot(fit.noise_size, fit.network_noise(settings.noise_bound))
        self._noise_band = np.sqrt(2) * STILL_BAND * noise
        self._patience = _PATIENCE + int(np.max(settings.dead_time or 0))
        self._first_output, self._asked = np.full(fit.outputs, np.nan), np.zeros(fit.outputs)
        self._first_input: Array | None = None
        self._state, self._overdue = np.zeros(len(self._plant.a)), 0
        self.seen = False

    @property
    def absent(self) -> bool:
        """Whether the plant should have moved long ago, and has not."""
        return not self.seen and self._overdue >= self._patience

    def found_stuck(self) -> None:
        """Take the estimator's finding of a stuck sensor, which is as good as an overdue move."""
        if (self._asked > _CLEAR * self._noise_band).any():
            self._overdue = self._patience

    def take(self, inputs: Array, outputs: Array, setpoints: Array) -> None:
        """Take the next steps, a row each. `inputs` end with any measured disturbances."""
        if self.seen or not len(outputs):
            return
        first = outputs[np.isnan(outputs).argmin(axis=0), np.arange(outputs.shape[1])]
        origin = self._first_output = np.where(
            np.isnan(self._first_output), first, self._first_output
        )
        way = np.broadcast_to(np.abs(setpoints - origin), outputs.shape)
        asked = np.fmax.accumulate(np.fmax(way, self._asked))
        band, self._asked = np.maximum(self._noise_band, _SHARE * asked), asked[-1]
        self.seen = bool((np.abs(outputs - origin) > band).any())
        known = ~np.isnan(inputs).any(axis=1)
        if self.seen or not known.any():
            return
        if self._first_input is None:
            self._first_input = inputs[known][0]
        # Only from when a move is asked for: an unstable predictor makes much of any noise.
        rows = known & (asked > _CLEAR * self._noise_band).any(axis=1)
        a, b, c, d, _ = self._plant
        for u, rest in zip(inputs[rows] - self._first_input, band[rows], strict=True):
            if self.absent:
                return
            if self._overdue or (np.abs(c @ self._state + d @ u) > _CLEAR * rest).any():
                self._overdue += 1
            else:
                self._state = a @ self._state + b @ u

    @staticmethod
    def sentence(outputs: Sequence[str]) -> str:
        """Return what to tell the user."""
        return (
            f"the plant does not respond to commands: {', '.join(outputs)} stayed where it began. "
            "Check that it is enabled, that its log shows no refused command, and its sensors"
        )
