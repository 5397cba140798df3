"""Whether the plant still behaves as it was recorded, and what was learned of it."""

from contextlib import suppress
from typing import Any

import numpy as np

from ddmpc_bench.runs.recording import Recording, known
from ddmpc_link.errors import InputError
from ddmpc_link.words import counted
from ddmpc_ros.controller import MOVED
from ddmpc_ros.runtime.response import Response

__all__ = ["drift", "drift_notes", "no_response"]


def no_response(recording: Recording) -> str | None:
    """Return a sentence if the plant never responded to its inputs."""
    with suppress(InputError, np.linalg.LinAlgError):  # the controller's data was not recorded
        response = Response(recording.predictor, recording.settings)
        inputs = np.hstack([recording.inputs, recording.disturbances])
        response.take(inputs, recording.outputs, recording.setpoints)
        if response.absent:
            return f"T{Response.sentence(recording.link.channels.outputs)[1:]}."
    return None


def drift(recording: Recording) -> dict[str, Any] | None:
    """Return the entry `model` of summary.json; None if the controller did not say."""
    misfit, changes = recording.controller("misfit"), recording.controller("plant_changes")
    if not len(known(misfit)):
        return None
    steps, mispredicted = recording.steps[~np.isnan(misfit)], known(misfit) > MOVED
    since = (
        steps[np.flatnonzero(np.append(True, ~mispredicted[:-1]))[-1]] if mispredicted[-1] else None
    )
    changed = recording.steps[changes > 0]
    return {
        "moved": bool(mispredicted[-1] or len(changed)),
        "misfit": known(misfit)[-1],
        "mispredicted_steps": mispredicted.sum(),
        "mispredicted_since": since,
        "changes": int(known(changes).max(initial=0)),
        "first_change": changed[0] if len(changed) else None,
        "updates": int(known(recording.controller("updates")).max(initial=0)),
    }


def drift_notes(
    model: dict[str, Any] | None, *, learns: bool, nonlinear: bool = False, outside: str = ""
) -> list[str]:
    """Return what a reader must know of that entry. `outside` is a remedy."""
    notes = []
    if model and model["changes"]:
        notes.append(
            "The plant has moved away from its records. The controller has switched to a new "
            f"model {counted(model['changes'], 'time')}, first at step {model['first_change']:,}."
        )
    if model and model["mispredicted_since"] is not None:
        remedy = outside or f"Record again{', or set controller.learn=true' * (not nonlinear)}."
        notes.append(
            f"Since step {model['mispredicted_since']:,}, the plant has moved away from "
            + (
                "what was learned of it. Check its sensors."
                if learns
                else f"what its records predict, so the forecast does not hold. {remedy}"
            )
        )
    return notes
