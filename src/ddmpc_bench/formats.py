"""The versions of scenarios and bags. No other module knows of any but today's.

Format 1 dropped every late window, and believed every reading, in the loop and in logs. It
worked out each of the filter's gains when it was needed. Format 2 has a setting for each. Both
took the noise before a record to be zero, acted on the fit and on a new disturbance as if those
were certain, and never probed. They dropped a window that lacked a reading, believed a stuck
sensor, kept no distance from an output limit, and chose nothing that was left out.
Format 3 has a setting for each of those. All three had a linear model alone.
"""

from collections.abc import Sequence
from typing import Any

from ddmpc_link.errors import InputError
from ddmpc_link.status import FORMAT_VERSION

__all__ = ["corrections", "in_todays_format"]

_CONTROLLER_3: dict[str, Any] = {"model": "linear"}
_CONTROLLER_2 = {"likelihood": "conditional", "cautious": False, "probe": False}
_CONTROLLER_2 |= {"missing": "drop", "stuck": "accept", "risk": "none"} | _CONTROLLER_3
_CONTROLLER: dict[str, dict[str, Any]] = {
    "1": {"late": "drop", "spikes": "accept", "warm_up": False} | _CONTROLLER_2,
    "2": _CONTROLLER_2,
    "3": _CONTROLLER_3,
}
"""What the controller's settings were in each earlier format, where the default is now another."""


def corrections(
    version: Any,
    controller: dict[str, Any],
    changes: Sequence[dict[str, Any]] = (),
    *,
    unstable: bool = False,
    surprised: bool = False,
) -> list[str]:
    """Return the faults that the release of this format had, and that this run could meet.

    They are corrected in every format, so a bag that met one no longer replays as it was recorded.
    `changes` are those made in the run, and `unstable` is said of the fitted plant. A run is
    `surprised` if noise could not explain one of its packets.
    """
    if version not in (1, 2, 3):
        return []
    limits = [change.get("limits") or {} for change in changes]
    given = {key for part in (controller, *limits) for key in part if part[key] is not None}
    steered = any(limits) or any("reference" in change for change in changes)
    soft = controller.get("terminal") == "soft"
    dead_time = controller.get("dead_time") or 0
    dead_times = set(dead_time) if isinstance(dead_time, list | tuple) else {dead_time}
    until_2 = {
        "inputs with different dead times could pass a hard limit": len(dead_times) > 1,
        "the rate limit could be passed after a step with no command": controller.get("rate_limit"),
        "inputs that the plant had not applied went unnoticed": any(dead_times)
        or controller.get("disturbances"),
        "a jump of a reading was taken for a motion or a disturbance": controller.get("spikes")
        == "reject",
        "`offset_free` could take the plant's own integrator for a drift": controller.get(
            "offset_free"
        ),
        "`learn` could take up wrong dynamics, or undo `offset_free`": controller.get("learn"),
    }
    until_3 = {
        "a late command could pass the rate limit at the plant": "rate_limit" in given,
        "an unstable plant was steered so near its input limits that feedback had no room": (
            unstable and given & {"u_min", "u_max", "input_set"}
        ),
        "in a long outage, an unstable plant was steered by a prediction that was worthless": (
            unstable and (steered or given & {"reference", "y_min", "y_max"} or soft)
        ),
        "an output limit acted inside the feedback, and could lose the plant": given
        & {"y_min", "y_max"},
        "to set limits or a reference changed what was sent in all later outages": steered,
        "separate rules, and no filter bank, dealt with packets that noise cannot explain": (
            surprised
        ),
        "a model from `learn` steered even where it did worse": controller.get("learn"),
    }
    met = until_3 if version == 3 else until_2 | until_3
    return [fault for fault, applies in met.items() if applies]


def in_todays_format(
    document: dict[str, Any], version: Any, *, whole: bool = False
) -> dict[str, Any]:
    """Return a `whole` scenario, or a part of one, with the values that its format implied.

    A version of None is format 1. One that is no version is left for the settings to refuse.
    """
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise InputError(
            f"it has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade ddmpc_ros."
        )
    number = "1" if version is None else str(version).strip().removesuffix(".0")
    if number not in _CONTROLLER:
        return document
    upgraded = {"choose": number == "3"} | document | {"format": FORMAT_VERSION}
    controller = document.get("controller")
    if whole and upgraded["choose"] is True and controller is None:
        upgraded["controller"] = dict(_CONTROLLER_3)
    elif isinstance(controller, dict):
        upgraded["controller"] = controller | {
            key: controller.get(key, value) for key, value in _CONTROLLER[number].items()
        }
    if number == "1" and isinstance(data := document.get("data"), dict) and data.get("files"):
        upgraded["data"] = {"outliers": "keep"} | data
    return upgraded
