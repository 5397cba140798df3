"""An incident in sentences, and as the entry `incident` of summary.json."""

from typing import Any

import numpy as np

from ddmpc_bench.incident.causes import Incident, Share
from ddmpc_bench.incident.signs import FIT
from ddmpc_bench.incident.stretch import Cause

__all__ = ["account"]

_FOLLOWS = 0.2
"""A stand-in that misses by more than this share of the error makes the shares rough."""

_WORTH_SAYING = 0.05


def _phrase(incident: Incident, share: Share) -> str:
    time = incident.stretch.run.time
    if share.row is not None:
        return f"{share.text}, first seen at {time[share.row]:g} s"
    return share.text + f", there already at {time[0]:g} s" * bool(time[0] and share.text != FIT)


def _rest(incident: Incident) -> str:
    run, row = incident.stretch.run, incident.row
    others = ["noise"]
    if np.ptp(run.setpoints[: row + 1], axis=0).any() or not incident.stretch.first:
        others.append("the way to the setpoint or along the reference")
    if any(np.isfinite(run.limits(key)[row]).any() for key in ("y_min", "y_max")):
        others.append("the distance that is kept from an output limit")
    return ", or ".join(others)


def _sentences(incident: Incident, rest: float) -> list[str]:
    run, row, output = incident.stretch.run, incident.row, incident.output
    name, apart = run.link.channels.outputs[output], incident.found.outputs - run.setpoints
    side = "above" if apart[row, output] > 0 else "below"
    found = [
        f"At {run.time[row]:g} s, {name} was {abs(apart[row, output]):.3g} {side} its setpoint."
    ]
    if incident.found.estimated[row, output]:
        found.append("That is an estimate, for the recording has no sound reading of it then.")
    if not incident.error:
        return [f"At {run.time[row]:g} s, the outputs were at their setpoints."]
    said = [share for share in incident.causes if share.part >= _WORTH_SAYING]
    if not said or rest > said[0].part:
        found.append(f"{rest:.0%} of that error had no fault behind it: it is {_rest(incident)}.")
    for share in said:
        is_main = share is said[0] and rest <= share.part
        lead = (
            f"The main cause, with {share.part:.0%} of it, was"
            if is_main
            else f"{share.part:.0%} came from"
        )
        found.append(f"{lead} {_phrase(incident, share)}.")
        if (
            is_main
            and share.row is None
            and share.cause in (Cause.LOAD, Cause.MODEL)
            and run.time[0]
        ):
            found.append(
                "A steady load and a wrong model look alike once the plant rests. To see how it "
                f"began, ask about {run.time[0]:g} s."
            )
    if said and _WORTH_SAYING <= rest <= said[0].part:
        found.append(f"The other {rest:.0%} is {_rest(incident)}.")
    if not incident.missed <= _FOLLOWS * incident.error:
        found.append(
            "These shares are rough. They come from runs of a stand-in, which itself misses the "
            f"recording by {incident.missed:.2g}, where the error is {incident.error:.2g}."
        )
    return found


def account(incident: Incident) -> dict[str, Any]:
    """Return the sentences, and the figures in them."""
    run, rest = incident.stretch.run, 1 - sum(share.part for share in incident.causes)
    causes = [
        {"cause": share.cause.value, "share": share.part, "what": share.text}
        | {"first_sign": None if share.row is None else run.time[share.row]}
        for share in incident.causes
    ]
    return {
        "time": run.time[incident.row],
        "output": run.link.channels.outputs[incident.output],
        "error": incident.error,
        "causes": causes,
        "no_fault": rest,
        "stand_in_miss": incident.missed,
        "sentences": _sentences(incident, rest),
    }
