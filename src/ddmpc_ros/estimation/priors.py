"""How likely each kind of fault is taken to be, before any reading."""

from collections.abc import Sequence
from itertools import count

from ddmpc_link.status import FaultKind
from ddmpc_ros.estimation.estimate import Fault

__all__ = ["EVENTS", "log_prior"]

EVENTS = (FaultKind.JUMP, FaultKind.KNOCK, FaultKind.LOAD)
"""The faults that happen once, and leave the model right."""

_LOG_PRIOR = {
    FaultKind.MODEL: -2.0,
    FaultKind.SPIKE: -4.0,
    FaultKind.KNOCK: -10.0,
    FaultKind.LOAD: -10.0,
    FaultKind.JUMP: -12.0,
    FaultKind.STUCK: -15.0,
}
"""For each kind, the natural logarithm of its chance at a step."""

_PAIR = -1.0
"""That of a spike straight after a first. A glitch often spoils two readings."""

_APART = 32
"""The steps that events of one kind are usually apart, at least: about the loop's settling time."""


def log_prior(kind: FaultKind, channel: int, step: int, earlier: Sequence[Fault]) -> float:
    """Return the logarithm of the chance of a fault at a step, after the `earlier` ones.

    From the fourth on, each further spike in a row is rarer, so no sensor is left out for good. An
    event that has just happened k times is as rare as k + 1 of it, so a model that is off cannot be
    chased as one load after another.
    """
    if kind is FaultKind.SPIKE:
        spikes = {fault.onset for fault in earlier if fault[:2] == (kind, channel)}
        in_a_row = next(k for k in count() if step - k - 1 not in spikes)
        return _PAIR if in_a_row == 1 else _LOG_PRIOR[kind] * max(in_a_row - 1, 1)
    lately = sum(fault.kind is kind and fault.onset > step - _APART for fault in earlier)
    return _LOG_PRIOR[kind] * (1 + lately if kind in EVENTS else 1)
