"""What can be said before a run: the controller's forecast beside the attack."""

from typing import NamedTuple

from ddmpc_bench.scenarios.scenario import Scenario
from dos_channel import audit
from dos_channel.patterns import Budgeted, NoAttack, Pattern, Periodic
from dos_channel.rounds import whole_steps
from dos_channel.schedule import Schedule

__all__ = ["Outlook", "outlook", "rates"]

_ENDLESS = 100_000  # steps looked at


class Outlook(NamedTuple):
    """Lines for the user."""

    facts: list[str]
    warnings: list[str]


def rates(pattern: Pattern) -> tuple[float | None, float | None]:
    """Return the nu_f and nu_d that a pattern states or implies; None where they are measured."""
    if isinstance(pattern, Budgeted):
        return pattern.nu_f, pattern.nu_d
    if isinstance(pattern, Periodic) and pattern.attacked and pattern.free:
        cycle = pattern.attacked + pattern.free
        return cycle, cycle / pattern.attacked
    return None, None


def outlook(scenario: Scenario, *, channel: bool = True) -> Outlook:
    """Build the controller, and compare its forecast with the scheduled attack.

    The controller never sees the schedule, so this is done by whatever starts the loop.
    """
    scenario.check()
    pattern = scenario.attack.pattern if channel else NoAttack()
    lost = Schedule(pattern, scenario.general.seed).first(min(scenario.steps or _ENDLESS, 10**6))
    found = audit(lost, *rates(pattern))
    facts = [f"attack: {pattern.kind}, longest outage {found.longest_outage} steps"]
    warnings = list(scenario.logs.notes) if scenario.data.files else []
    if found.duration:
        facts[0] += f", 1/nu_f + 1/nu_d = {found.load:.4g}"
    if found.duration and found.load >= 1 - 1e-9:
        warnings.append(
            f"1/nu_f + 1/nu_d = {found.load:.4g} is not below 1, so the paper's stability "
            "condition does not cover this attack."
        )
    if scenario.general.baseline != "none":
        return Outlook([f"controller: the baseline {scenario.general.baseline}", *facts], warnings)

    every = scenario.controller.solve_interval
    if every > 1 and found.duration and found.load >= 1 - (every - 1) / found.nu_f:
        warnings.append(
            f"solving every {every} steps needs 1/nu_f + 1/nu_d < 1 - {every - 1}/nu_f = "
            f"{1 - (every - 1) / found.nu_f:.4g}, and this attack has {found.load:.4g}."
        )
    delay = whole_steps(scenario.attack.longest_round_trip(), scenario.general.period) * channel
    forecast = scenario.mpc.forecast(delay)
    facts = [f"controller: {scenario.mpc.describe_weights()}", f"forecast: {forecast}", *facts]
    if delay and scenario.controller.late == "drop":
        warnings.append(
            f"the link delays packets by up to {delay} steps, and late windows are dropped, as in "
            "a scenario of format 1. Set controller.late=use."
        )
    elif not forecast.stable and scenario.mpc.forecast().stable:
        warnings.append(
            f"the link is slower than the forecast: its round trip is up to {delay} steps, and the "
            f"controller should survive {forecast.delay_steps}."
        )
    elif not forecast.stable:
        warnings.append(
            f"the loop {forecast}. Record more data, try a shorter lag, "
            "or leave the weights at auto."
        )
    elif found.longest_outage > forecast.outage_steps and not forecast.unbounded:
        warnings.append(
            f"the attack is stronger than the forecast: its longest outage is "
            f"{found.longest_outage} steps, and the controller should survive "
            f"{forecast.outage_steps}{' until it has learned more' * scenario.controller.learn}."
        )
    return Outlook(facts, warnings)
