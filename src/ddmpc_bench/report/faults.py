"""The jumps, knocks and loads that the controller's filter bank has found."""

from typing import Any

import numpy as np

from ddmpc_bench.runs.recording import Recording
from ddmpc_link.status import FAULT_FIELDS, FaultKind

__all__ = ["fault_notes", "faults_found"]

_WORDS = {"jump": "a jump of a reading", "knock": "a knock", "load": "a new load"}

_NAMED = 3
"""The faults that a note names. summary.json has them all."""


def faults_found(recording: Recording) -> list[dict[str, Any]]:
    """Return the entry `faults` of summary.json. Spikes and stuck sensors have their own."""
    rows = np.column_stack([recording.controller(field) for field in FAULT_FIELDS])
    outputs, found = recording.link.channels.outputs, []
    for kind, channel, onset, size in dict.fromkeys(map(tuple, rows[np.isfinite(rows).all(1)])):
        if kind in {*FaultKind} and channel in range(len(outputs)):
            name, output = FaultKind(int(kind)).name.lower(), outputs[int(channel)]
            found.append({"kind": name, "output": output, "onset": int(onset), "size": size})
    return [fault for fault in found if fault["kind"] in _WORDS]


def fault_notes(faults: list[dict[str, Any]]) -> list[str]:
    """Return what a reader must know of them."""
    if not faults:
        return []
    named = [
        f"{_WORDS[fault['kind']]} near step {fault['onset']:,}, seen in {fault['output']}"
        for fault in faults[:_NAMED]
    ]
    more = f"; and {len(faults) - _NAMED:,} more" * (len(faults) > _NAMED)
    return [f"The controller's best explanation of what surprised it: {'; '.join(named)}{more}."]
