"""What the settings ask of the outputs at each step. It needs no model."""

import numpy as np

from ddmpc_link.arrays import Array, per_channel
from ddmpc_ros.planning.settings import MPCSettings
from ddmpc_ros.planning.trajectory import reference_rows

__all__ = ["Setpoints"]


class Setpoints:
    """The reference, which holds its last row, and the setpoints where that has no value.

    Attributes:
        values: The first setpoint and those of the schedule, as rows.
    """

    def __init__(self, settings: MPCSettings, outputs: int) -> None:
        later = settings.setpoint_schedule or ()
        values = [settings.setpoint, *(change.value for change in later)]
        self._starts = np.array([change.step for change in later], dtype=int)
        self.values = np.array([per_channel(value, outputs, "setpoint") for value in values])
        self._rows = reference_rows(settings.reference, outputs) if settings.reference else None

    def scheduled(self, steps: Array) -> Array:
        """Return the setpoints alone, (steps, outputs)."""
        return np.asarray(self.values[self._starts.searchsorted(steps, "right")])

    def at(self, steps: Array) -> Array:
        """Return (steps, outputs)."""
        found = self.scheduled(steps)
        if self._rows is None:
            return found
        rows = self._rows.take(steps, axis=0, mode="clip")
        return np.where(np.isnan(rows), found, rows)
