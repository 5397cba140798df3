"""What the C does not do. Each is refused by its name."""

import numpy as np

from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.errors import InputError
from dos_channel.rounds import whole_steps

__all__ = ["refuse"]

_MOST_OUTPUTS = 10
"""Some tables have an entry for each set of silent sensors."""


def refuse(scenario: Scenario) -> None:
    """Raise InputError, with all that this scenario has and an export would lack."""
    if (baseline := scenario.general.baseline) != "none":
        raise InputError(
            f"{scenario.name}: only our controller is exported, and not the baseline {baseline}. "
            "Set baseline=none."
        )
    settings, attack = scenario.controller, scenario.attack
    is_slow = whole_steps(attack.longest_round_trip(), scenario.general.period)
    lacking = {
        "learning. Set controller.learn=false, and give what a run has learned as data.learned": (
            settings.learn
        ),
        "a slow link, on which windows or commands come a period late or more. Take the delay "
        "out of `attack`, or count such windows as lost with controller.late=drop": (
            (is_slow or attack.network.reorder) and settings.late == "use"
        ),
        "controller.dead_time. Set it to 0, and lengthen the lag by as many steps": np.any(
            settings.dead_time
        ),
        "measured disturbances. Leave them out, and set controller.offset_free=true": (
            settings.disturbances
        ),
        "an input_set that is a ball. Give a polytope": (
            settings.input_set and settings.input_set.kind == "ball"
        ),
        "`changes` of the limits. Give the limits under `controller`": any(
            change.limits for change in scenario.changes
        ),
        f"over {_MOST_OUTPUTS} outputs. Measure fewer": (
            len(scenario.channels.outputs) > _MOST_OUTPUTS
        ),
    }
    found = [text for text, is_there in lacking.items() if is_there]
    if settings.model == "nonlinear" or (not found and scenario.mpc.nonlinear):
        found.append("a nonlinear model. Near one setpoint, controller.model=linear may do")
    if found:
        lines = "".join(f"\n  {text}." for text in found)
        raise InputError(f"{scenario.name}: it cannot be exported, for the C does not have{lines}")
