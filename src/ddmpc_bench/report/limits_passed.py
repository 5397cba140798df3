"""Where the outputs themselves passed their limits, whatever the plans expected."""

from typing import Any

import numpy as np

from ddmpc_bench.runs.recording import Recording
from ddmpc_link.arrays import per_channel
from ddmpc_link.errors import InputError

__all__ = ["beyond_limits", "limit_notes"]


def beyond_limits(recording: Recording) -> list[dict[str, Any]]:
    """Return the entry `beyond_limits` of summary.json: one item for each limit that was passed."""
    names, found = recording.link.channels.outputs, []
    for key, sign in (("y_min", -1), ("y_max", 1)):
        try:
            limits = per_channel(getattr(recording.settings, key), len(names), key, sign * np.inf)
        except InputError:  # the settings were not recorded
            return []
        for name, limit, values in zip(names, limits, recording.outputs.T, strict=True):
            if len(excess := sign * (values[sign * values > sign * limit] - limit)):
                amounts = {"steps": len(excess), "largest": excess.max(), "mean": excess.mean()}
                found.append({"output": name, "limit": key, "value": limit} | amounts)
    return found


def limit_notes(passed: list[dict[str, Any]], steps: int) -> list[str]:
    """Return a sentence for each of those items."""
    return [
        "{output} was beyond its {limit} of {value:g} at {steps:,} of {all:,} steps: by {mean:.3g} "
        "on average, and by up to {largest:.3g}.".format(**item, all=steps)
        for item in passed
    ]
