"""Values that stand for "no reading", as the 0 of a range finder that has had no echo.

The user may name one for each sensor. Otherwise the last reading that the filter left out as a
spike is a suspect. A working sensor hardly ever gives exactly that value again, with a leap, after
others in between. One that moves there in ordinary steps, as a drone that lands does, is believed.
"""

import math
from dataclasses import dataclass

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.status import FaultKind
from ddmpc_ros.estimation.estimate import Fault
from ddmpc_ros.estimation.thresholds import GATE

__all__ = ["NoReadings"]

_PATIENCE = 50
"""Steps with no other reading, after which the value is believed again: the plant may have got
there unseen. If it has not, the sensor is then found stuck."""


@dataclass
class _Suspect:
    """A spike's value, size and step.

    Attributes:
        other, other_at: The newest reading of another value, and its step.
        left_at: The step of the first of those after the spike.
    """

    value: float
    size: float
    other: float
    other_at: int
    left_at: float = math.inf
    is_named: bool = False


class NoReadings:
    """`given` and `noise` are (outputs,): the user's values, infinite for none, and each σ.

    Attributes:
        is_active: Whether `leave_out` may have anything to do.
        found: Each value that has proved to be one. The caller may take them out.
    """

    def __init__(self, given: Array, noise: Array) -> None:
        self._given, self._noise, self._suspects = given, noise, dict[int, _Suspect]()
        self.is_active, self.found = bool(np.isfinite(given).any()), list[Fault]()

    def suspect(self, spike: Fault, value: float) -> None:
        """Note a reading that was left out."""
        known, size = self._suspects.get(spike.channel), abs(spike.size)
        if math.isnan(value) or size < 2 * GATE * self._noise[spike.channel]:
            return
        if known and value == known.value:
            known.size = min(known.size, size)
        # After a run of the value, the filter may take the first true reading for the spike.
        elif not known or not (known.is_named or spike.onset <= known.left_at + 1):
            self._suspects[spike.channel] = _Suspect(value, size, value - spike.size, spike.onset)
            self.is_active = True

    def leave_out(self, step: int, outputs: Array) -> None:
        """Put NaN in their place, in the outputs of the window for a step."""
        outputs[(outputs == self._given) & np.isfinite(self._given)] = np.nan
        for output, known in [*self._suspects.items()]:
            for row, value in enumerate(outputs[:, output].tolist()):
                sample = step - len(outputs) + row
                if value != known.value:
                    if sample > known.other_at and not math.isnan(value):
                        known.other, known.other_at = value, sample
                        known.left_at = min(known.left_at, sample)
                elif (
                    known.left_at < sample < known.other_at + _PATIENCE
                    and abs(known.other - value) > known.size / 2
                ):
                    outputs[row, output] = np.nan
                    self.found += [Fault(FaultKind.NO_READING, output, sample, value)] * (
                        not known.is_named
                    )
                    known.is_named = True
            if not known.is_named and abs(known.other - known.value) <= known.size / 2:
                del self._suspects[output]  # it is a value like any other
        self.is_active = bool(self._suspects or np.isfinite(self._given).any())
