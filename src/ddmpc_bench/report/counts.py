"""How a run kept time, and how often what went wrong."""

from typing import Any

import numpy as np

from ddmpc_bench.runs.recording import MODE_NAMES, Recording, known
from ddmpc_link import topics
from ddmpc_link.arrays import Array
from ddmpc_link.status import REASONS

__all__ = ["counts"]


def _spread(values: Array, factor: float = 1e3) -> dict[str, float] | None:
    times = known(values) * factor
    if not len(times):
        return None
    return dict(zip(("median", "p99", "max"), np.quantile(times, [0.5, 0.99, 1]), strict=True))


def _increments(totals: Array) -> Array:
    """Return by how much a running count rose at each row. After a restart it counts from zero."""
    added = np.diff(totals, prepend=0)
    return np.where(added < 0, totals, added)


def _rejections(recording: Recording) -> dict[str, int]:
    """Count by reason. A step reports only its last one, which stands for all of that step."""
    totals, reasons = recording.controller("rejected"), recording.controller("reason")
    told = ~np.isnan(totals)
    added = _increments(totals[told])
    found = {name: int(added[reasons[told] == code].sum()) for code, name in enumerate(REASONS)}
    return _without_zeros(found)


def _without_zeros(numbers: dict[str, int]) -> dict[str, int]:
    return {name: number for name, number in numbers.items() if number}


def counts(recording: Recording) -> dict[str, Any]:
    """Return the entries of summary.json that count or time something."""
    steps = np.bincount(recording.modes, minlength=len(MODE_NAMES))
    modes = dict(zip(MODE_NAMES, steps, strict=True))
    late = recording.column(topics.PLANT_STATUS, "late_commands")
    passed = (np.nan_to_num(np.abs(recording.per_output("violation"))) > 0).sum(axis=0)
    violations = dict(zip(recording.link.channels.outputs, passed, strict=True))
    return {
        "missing_steps": np.isnan(recording.outputs).all(axis=1).sum(),
        "modes": _without_zeros(modes),
        "latency_ms": _spread(recording.latencies),
        "solve_time_ms": _spread(recording.controller("solve_time")[recording.window_ages >= 0]),
        "window_age": _spread(recording.window_ages, 1),
        "late_commands": int(known(late).max(initial=0)),
        "missed_deadlines": modes["buffer"] + modes["safe"],
        "rejected_packets": _rejections(recording),
        "rejected_readings": int(
            _increments(known(recording.controller("rejected_readings"))).sum()
        ),
        "solver_failures": int(known(recording.controller("failures")).max(initial=0)),
        "output_limit_violations": _without_zeros(violations),
    }
