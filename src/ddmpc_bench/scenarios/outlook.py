"""What can be said before a run: the controller's forecast beside the attack."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from ddmpc_bench.logs.advice import loop_advice, nonlinear_remedy
from ddmpc_bench.scenarios.coverage import coverage, stretch_met
from ddmpc_bench.scenarios.reference import long_turns
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.stages import stage
from ddmpc_link.words import counted
from ddmpc_ros import Forecast
from ddmpc_ros.design.model_choice import FAR_FROM_LINEAR
from dos_channel import audit
from dos_channel.patterns import Budgeted, NoAttack, Pattern, Periodic, Trace
from dos_channel.rounds import whole_steps
from dos_channel.schedule import Schedule

__all__ = ["Outlook", "choices", "outlook", "rates"]

_ENDLESS = 100_000  # steps looked at
_CALMER = (
    "The records are not the cause. Raise controller.input_weight, and leave the lambdas at auto."
)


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


def _brief(value: Any) -> str:
    if isinstance(value, list | tuple):
        items = [_brief(item) for item in value]
        return items[0] if len(set(items)) == 1 < len(items) else f"[{', '.join(items)}]"
    return f"{value:.3g}" if isinstance(value, float) else json.dumps(value).strip('"')


def choices(scenario: Scenario) -> list[str]:
    """Return lines that say what has been chosen, to three digits."""
    lines = [f"  {key}: {_brief(value)}" for key, value in scenario.chosen.items()]
    return ["chosen, and written into the result's scenario.yaml:", *lines] if lines else []


def _loses_windows(scenario: Scenario) -> bool:
    """Return whether the attack costs the controller whole windows, not only some readings."""
    jammed = scenario.channel_setup().jammed
    if len(jammed) == len(scenario.channels.outputs) or scenario.general.baseline != "none":
        return True
    return scenario.controller.missing == "drop" or not scenario.mpc.detects_without(jammed)


def _sensor_warnings(scenario: Scenario) -> list[str]:
    network, settings, found = scenario.attack.network, scenario.controller, []
    readings = {fault.reading for fault, _ in scenario.attack.faults}
    if settings.missing == "drop" and (network.outputs or "missing" in readings):
        found.append(
            "a window that lacks a reading is dropped, as in a scenario of format 1 or 2. "
            "Set controller.missing=use."
        )
    if readings - {"missing"} and not (settings.filter and settings.stuck == "reject"):
        found.append(
            "a stuck sensor is believed. Set controller.stuck=reject and controller.filter=true."
        )
    return found


def _forecast_warnings(
    scenario: Scenario, forecast: Forecast, delay: int, outage: int
) -> list[str]:
    """Return any warning that a round trip or an outage, in steps, is more than is forecast."""
    mpc = scenario.mpc
    if delay and scenario.controller.late == "drop":
        text = (
            f"the link delays packets by up to {counted(delay, 'step')}, and late windows are "
            "dropped, as in a scenario of format 1. Set controller.late=use."
        )
    elif not forecast.stable and mpc.forecast().stable:
        text = (
            f"the link is slower than the forecast: its round trip is up to "
            f"{counted(delay, 'step')}, and the forecast allows "
            f"{counted(forecast.delay_steps, 'step')}."
        )
    elif forecast.doubt == FAR_FROM_LINEAR:
        cause = f"the loop {forecast}."
        text = nonlinear_remedy(cause, scenario.controller, len(scenario.link.window))
    elif not forecast.stable and not mpc.nonlinear:
        remedies = loop_advice(mpc.records, scenario.controller, scenario.channels.outputs)
        text = f"the loop {forecast}. {next(remedies, _CALMER)}"
    elif not forecast.stable:  # the controller's own warnings give the remedy for any doubt
        text = f"the loop {forecast}." + " Record more, with less noise." * (not forecast.doubt)
    elif outage > forecast.outage_steps and not forecast.unbounded:
        text = (
            "the attack is stronger than the forecast: its longest outage is "
            f"{counted(outage, 'step')}, and the forecast allows "
            f"{counted(forecast.outage_steps, 'step')}"
            f"{' before learning' * scenario.controller.learn}."
        )
    else:
        return []
    return [text]


def outlook(scenario: Scenario, *, channel: bool = True) -> Outlook:
    """Build the controller, and compare its forecast with the scheduled attack.

    The controller never sees the schedule, so this is done by whatever starts the loop.
    """
    scenario.check()
    pattern = scenario.attack.pattern if channel else NoAttack()
    lost = Schedule(pattern, scenario.general.seed).first(min(scenario.steps or _ENDLESS, 10**6))
    found, whole = audit(lost, *rates(pattern)), not channel or _loses_windows(scenario)
    only = "" if whole else f" on {', '.join(scenario.attack.network.outputs or ())}"
    written = (scenario.document.get("attack") or {}) if channel else {}
    facts = [f"attack: {written.get('kind', pattern.kind)}{only}"]
    facts += [f"  {note}." for note in scenario.trace_notes * channel]
    warnings = list(scenario.logs.notes) if scenario.data.files else []
    if found.duration:
        facts[0] += f", longest outage {counted(found.longest_outage, 'step')}"
        facts[0] += f", {found.duration / len(lost):.0%} of the packets jammed in this run"
    if isinstance(pattern, Trace):
        facts.append(f"  {stretch_met(pattern, scenario.steps, scenario.general.period)}")
    if found.duration and found.load >= 1 - 1e-9 and whole:
        warnings.append(
            "too few packets get through for the paper's stability condition: "
            f"1/nu_f + 1/nu_d = {found.load:.4g} is not below 1."
        )
    if rows := scenario.controller.reference:
        given, angles = (
            scenario.document["controller"].get("reference"),
            scenario.controller.angle_indices,
        )
        warnings += long_turns(given, scenario.channels.outputs, angles)
        kept = [
            n for n, last in zip(scenario.channels.outputs, rows[-1], strict=False) if last is None
        ]
        facts.append(
            f"reference: {counted(len(rows), 'step')}"
            + f"; the setpoint holds for {', '.join(kept)}" * bool(kept)
        )
        if all(value is None for row in rows[: scenario.steps] for value in row):
            warnings.append("the run ends before its reference begins. Check the times, and steps.")
    if scenario.general.baseline != "none":
        facts.insert(0, f"controller: the baseline {Path(scenario.general.baseline).name}")
        return Outlook([*choices(scenario), *facts], warnings)

    every = scenario.controller.solve_interval
    if every > 1 and found.duration and found.load >= 1 - (every - 1) / found.nu_f:
        warnings.append(
            f"solving every {every} steps needs 1/nu_f + 1/nu_d < 1 - {every - 1}/nu_f = "
            f"{1 - (every - 1) / found.nu_f:.4g}, and this attack has {found.load:.4g}."
        )
    delay = whole_steps(scenario.attack.longest_round_trip(), scenario.general.period) * channel
    mpc, outage = scenario.mpc, found.longest_outage * whole
    with stage("forecasting"):
        if channel and any(
            isinstance(p, Trace) for p in (pattern, scenario.attack.network.command)
        ):
            sentence, delay, outage = coverage(scenario, whole=whole)
            facts.append(sentence)
        forecast = mpc.forecast(delay)
    facts = [f"controller: {mpc.describe_weights()}", f"forecast: {forecast}", *facts]
    if scenario.controller.missing == "use" and len(names := scenario.channels.outputs) > 1:
        facts.insert(2, f"if a sensor fails, {forecast.by_sensor(names)}")
    if channel:
        warnings += _sensor_warnings(scenario)
    warnings += _forecast_warnings(scenario, forecast, delay, outage)
    limits = forecast.limit_steps
    if (
        whole
        and limits is not None
        and 0 <= limits < min(found.longest_outage, forecast.outage_steps)
    ):
        warnings.append(
            f"the longest outage is {counted(found.longest_outage, 'step')}, "
            f"and the output limits leave room for {limits}. They will be passed more often than "
            "`risk` says."
        )
    return Outlook([*choices(scenario), *facts], warnings)
