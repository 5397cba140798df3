"""Which readings the controller went without, for each sensor."""

from contextlib import suppress
from typing import Any

import numpy as np

from ddmpc_bench.runs.recording import Recording
from ddmpc_link import topics
from ddmpc_link.arrays import Array, forward_filled, per_channel
from ddmpc_link.errors import InputError
from ddmpc_link.status import FaultKind, Unused

__all__ = [
    "no_reading_values",
    "sensor_notes",
    "sensor_summary",
    "true_outputs",
]

_WHY = {
    Unused.FROZEN: "were frozen",
    Unused.NO_READING: "had no working sensor",
    Unused.BLIND: "lacked a sensor that an unstable or integrating mode needs",
}


def no_reading_values(recording: Recording) -> Array:
    """Return the value by which each sensor said that it had none; infinite if it has no such."""
    count = len(recording.link.channels.outputs)
    values = np.full(count, np.inf)
    with suppress(InputError):
        values[:] = per_channel(recording.settings.no_reading, count, "no_reading", np.inf)
    if (told := recording.controller("fault") == FaultKind.NO_READING).any():
        outputs, sizes = (recording.controller(f)[told] for f in ("fault_output", "fault_size"))
        for output in range(count):
            values[output] = np.append(values[output], sizes[outputs == output])[-1]
    return np.asarray(values)


def true_outputs(recording: Recording) -> Array:
    """Return the outputs as far as they can be judged.

    A rig's recording holds what its sensors said, so a stuck or frozen reading is NaN here. A
    sensor that gives a reading only now and then keeps it for up to a horizon.
    """
    outputs, scenario = recording.outputs.copy(), recording.scenario
    plant_side = recording.has(topics.PLANT_STATUS) or recording.has(topics.MEASURED)
    if not plant_side or scenario.get("plant", {}).get("kind", "rig") == "rig":
        frozen = forward_filled(recording.controller("unused")[:, None]) == Unused.FROZEN
        faults = scenario.get("attack", {}).get("faults", ()) if plant_side else ()
        real = [all(n not in f["outputs"] for f in faults) for n in recording.link.channels.outputs]
        outputs[(recording.sensor_use.stuck | frozen) & real] = np.nan
        outputs[(outputs == no_reading_values(recording)) & real] = np.nan
    if (unknown := np.isnan(outputs)).any():
        steps = np.arange(len(outputs), dtype=float)[:, None]
        age = steps - forward_filled(np.where(unknown, np.nan, steps))
        recent = age <= scenario.get("controller", {}).get("horizon", 0)
        outputs = np.where(
            recent & ~unknown.all(axis=1, keepdims=True), forward_filled(outputs), outputs
        )
    return outputs


def sensor_summary(recording: Recording) -> dict[str, Any]:
    """Return the entries `sensors` and `unused_windows` of summary.json."""
    use, unused, sensors = recording.sensor_use, recording.controller("unused"), {}
    values = dict(zip(recording.link.channels.outputs, no_reading_values(recording), strict=True))
    for name, missing, left_out, stuck in zip(
        recording.link.channels.outputs, *(flags.T for flags in use), strict=True
    ):
        sensors[name] = {
            "missing": missing.sum(),
            "no_reading": values[name],
            "left_out": left_out.sum(),
            "stuck_steps": stuck.sum(),
            "first_stuck": recording.steps[stuck.argmax()] if stuck.any() else None,
            "stuck_at_end": stuck[-1],
        }
    counts = {why.name.lower(): (unused == why).sum() for why in _WHY}
    return {"sensors": sensors, "unused_windows": {k: n for k, n in counts.items() if n}}


def sensor_notes(summary: dict[str, Any]) -> list[str]:
    """Return what a reader must know of those entries."""
    notes = []
    for name, sensor in summary["sensors"].items():
        if sensor["stuck_steps"]:
            end = "It still was at the end" if sensor["stuck_at_end"] else "It came back"
            notes.append(
                f"The sensor of {name} was found stuck at step {sensor['first_stuck']:,}, and left "
                f"out for {sensor['stuck_steps']:,} steps. {end}."
            )
        if np.isfinite(value := sensor["no_reading"]):
            notes.append(
                f"The sensor of {name} gives {value:g} for no reading. That is left out once it is "
                "found, or from the start if it is given as controller.no_reading."
            )
        if sensor["missing"]:
            notes.append(f"{sensor['missing']:,} readings of {name} were missing.")
    for why, text in _WHY.items():
        if count := summary["unused_windows"].get(why.name.lower()):
            notes.append(f"{count:,} windows counted as lost: they {text}.")
    return notes
