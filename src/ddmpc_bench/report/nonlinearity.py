"""Notes on a run that left its records, or whose model was linear where its plant is not."""

from contextlib import suppress
from typing import Any

import numpy as np

from ddmpc_bench.logs.advice import nonlinear_remedy
from ddmpc_bench.runs.recording import Recording
from ddmpc_link import topics
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.words import counted
from ddmpc_ros.design.model_choice import FAR_FROM_LINEAR
from ddmpc_ros.runtime.setup import unpack_records

__all__ = ["beyond_records", "far_from_linear", "left_the_range"]


def far_from_linear(recording: Recording, forecast: dict[str, Any] | None) -> list[str]:
    """Return a note if the records belie the linear model. All that rests on it is then void."""
    if not forecast or forecast.get("doubt") != FAR_FROM_LINEAR:
        return []
    cause = "The plant is far from linear: its recorded motions are too large for a linear model."
    return [nonlinear_remedy(cause, recording.settings, len(recording.link.window))]


def beyond_records(recording: Recording) -> list[str]:
    """Return a note for each output that was beyond a nonlinear model's records."""
    bits = np.nan_to_num(recording.controller("beyond_records")).clip(0, 2**53).astype(np.int64)
    return [
        f"{name} was beyond the records at {counted(len(rows), 'step')}, from "
        f"{recording.time[rows[0]]:g} s on. The model is a guess there, so the controller went "
        "slowly. Record there too."
        for output, name in enumerate(recording.link.channels.outputs)
        if len(rows := np.flatnonzero(bits >> output & 1))
    ]


def left_the_range(recording: Recording, wanted: Array) -> str:
    """Return a sentence if these outputs lay farther outside the records than those are wide."""
    with suppress(InputError):  # the controller's data was not recorded
        records = unpack_records(recording.setups.get(topics.CONTROLLER_SETUP, {}))
        recorded = np.vstack([y for _, y in records])
        low, high = recorded.min(axis=0), recorded.max(axis=0)
        outside = np.nan_to_num(np.maximum(low - wanted, wanted - high)).max(axis=0)
        auto = ", and set controller.model=auto" * (recording.settings.model == "linear")
        for i in np.flatnonzero(outside > high - low)[:1]:
            return (
                f"The records cover {recording.link.channels.outputs[i]} only from {low[i]:.3g} to "
                f"{high[i]:.3g}, and far from there a nonlinear plant behaves differently. "
                f"Record over the whole range of the run{auto}."
            )
    return ""
