"""A summary as labelled lines of text, for the report and the terminal."""

import math
from typing import Any

from ddmpc_bench.report.bounds import RULES
from ddmpc_link.words import counted

__all__ = [
    "attack_facts",
    "bound_facts",
    "card_facts",
    "forecast_facts",
    "headline_facts",
    "model_facts",
    "number",
    "search_rows",
    "sensor_rows",
    "timing_facts",
]

Facts = list[tuple[str, str]]

_ATTACKS = {
    "none": "no attack",
    "scenario": "the scenario's own",
    "random_median": "random, the median",
    "random_worst": "random, the worst",
    "worst_case": "worst_case",
    "found": "the worst found",
}


def number(value: Any) -> str:
    """Format a figure to three digits. JSON has null for infinity."""
    if isinstance(value, list):
        return ", ".join(dict.fromkeys(map(number, value)))
    if value is None:
        return "none"
    return f"{value:,}" if isinstance(value, int) else f"{value:.3g}"


def _error(value: float | None) -> str:
    return "unknown" if value is None else number(value)


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.items()) or "none"


def _forecast(forecast: dict[str, Any] | None) -> str:
    if not forecast:
        return "no forecast"
    if not forecast["stable"]:
        return "no forecast" if forecast.get("doubt") else "unstable"
    return counted(forecast["outage_steps"], "step") + " or more" * bool(forecast["unbounded"])


def _forecasts(summary: dict[str, Any]) -> Facts:
    last, first = summary["forecast"], summary.get("forecast_before_learning")
    if not first:
        return [("Longest outage forecast to be survived", _forecast(last))]
    return [
        ("Outage forecast, before learning", _forecast(first)),
        ("Outage forecast, after learning", _forecast(last)),
    ]


def _ending_facts(summary: dict[str, Any]) -> Facts:
    """Return the error that was judged, and its bound."""
    if not (end := summary.get("end")):
        return []
    return [
        (f"Error of {end['output']} at the end (RMS)", number(end["error"])),
        (f"Its bound: {RULES.get(end['rule'], end['rule'])}", number(end["bound"])),
    ]


def _worst_facts(summary: dict[str, Any]) -> Facts:
    if not (worst := summary.get("worst")):
        return []
    text = f"{number(worst['error'])} ({worst['output']}, at {worst['time']:g} s)"
    return [("Worst error after reaching the setpoint", text)]


def headline_facts(summary: dict[str, Any], *, whole: bool = True) -> Facts:
    """Return the few figures that go with the verdict; unless `whole`, only those that apply."""
    attack, age = summary["attack"], summary.get("window_age")
    outage = [("Longest outage", counted(attack["longest_outage"], "step"))]
    is_forecast = summary["forecast"] and not summary["forecast"].get("doubt")
    return [
        ("RMS error of all outputs, second half", _error(summary["rms_second_half"])),
        ("Peak error of all outputs", _error(summary["peak"])),
        *_worst_facts(summary),
        ("Packets lost", f"{attack['duration']:,} of {attack['steps']:,}"),
        *outage * bool(whole or attack["longest_outage"]),
        *(
            [("Window age, median", counted(age["median"], "step"))]
            if age and age["median"]
            else []
        ),
        *_forecasts(summary) * bool(whole or is_forecast),
    ]


def _limit_facts(summary: dict[str, Any]) -> Facts:
    if not (limits := summary.get("output_limits")):
        return []
    parts = [f"{k} at {counted(limits[k], 'step')}" for k in ("passed", "unknown") if limits[k]]
    facts = [("Output limits", ", ".join(parts) or "kept")]
    if nearest := limits.get("nearest"):
        label = "Farthest beyond a limit" if nearest["margin"] < 0 else "Nearest to a limit"
        where = "{output} from {limit} = {value:g}, at {time:g} s".format(**nearest)
        facts.append((label, f"{number(abs(nearest['margin']))} ({where})"))
    return facts


def card_facts(summary: dict[str, Any]) -> Facts:
    """Return the figures of the report's top card."""
    return _ending_facts(summary) + _limit_facts(summary) + headline_facts(summary, whole=False)


def attack_facts(summary: dict[str, Any]) -> Facts:
    """Return the audit of the losses."""
    attack = summary["attack"]
    causes = {key: attack[f"{key}_losses"] for key in ("scheduled", "manual", "other")}
    facts = [("Losses", _counts(causes) if attack["ground_truth"] else number(attack["duration"]))]
    if attack["duration"]:
        load = f"{attack['load']:.4g} ({'below 1' if attack['load'] < 1 - 1e-9 else 'not below 1'})"
        facts += [
            ("Outages", number(attack["frequency"])),
            (
                "Frequency bound",
                f"ν_f = {number(attack['nu_f'])}, met with κ_f = {number(attack['kappa_f'])}",
            ),
            (
                "Duration bound",
                f"ν_d = {number(attack['nu_d'])}, met with κ_d = {number(attack['kappa_d'])}",
            ),
            ("1/ν_f + 1/ν_d", load),
            ("Longest gap between packets", counted(attack["longest_gap"], "step")),
            ("Longest gap that these bounds allow", number(attack["gap_bound"])),
        ]
    if budget := attack.get("budget"):
        limits = ", ".join(
            f"{name} = {number(budget[key])}"
            for name, key in (("κ_f", "kappa_f"), ("κ_d", "kappa_d"), ("T", "gap_bound"))
        )
        facts.append(
            ("The scenario's budget", f"{'kept' if budget['kept'] else 'exceeded'} ({limits})")
        )
    if attack["commands_lost"]:
        facts.append(("Commands jammed", number(attack["commands_lost"])))
    return facts


def forecast_facts(summary: dict[str, Any]) -> Facts:
    """Return what the forecast says besides the longest outage, and how the run compares."""
    if not (forecast := summary["forecast"]):
        return []
    facts = []
    if longest := summary["attack"]["longest_outage"]:
        within = forecast["unbounded"] or longest <= forecast["outage_steps"]
        relation = "within" if within and forecast["stable"] else "beyond"
        facts.append(("The longest outage of this run", f"was {relation} the forecast"))
    if most := forecast.get("delay_steps"):
        facts.append(("Delay to be survived with no attack", f"up to {counted(most, 'step')}"))
    if forecast.get("delay"):
        facts.append(("Delay that the forecast assumes", counted(forecast["delay"], "step")))
    if (kept := forecast.get("limit_steps")) is not None:
        through = f"through outages of {counted(kept, 'step')}" if kept >= 0 else "no"
        facts.append(("Output limits to be kept", through))
    return facts


def bound_facts(bounds: dict[str, Any]) -> Facts:
    """Return how often each bound on the prediction error held, and how loose it was."""
    facts = []
    for key, label in (("paper_bound", "The paper's bound"), ("band_95", "The 95% band")):
        held = (
            f"covered the error at {bounds[key]['held']:.1%} of the last {bounds['steps']:,} steps"
        )
        loose = number(bounds[key]["times_the_error"] or math.inf)
        facts.append((label, f"{held}; typically {loose} times the error"))
    return facts


def model_facts(model: dict[str, Any]) -> Facts:
    """Return how well the plant was predicted. Whether it has moved is for the notes to say."""
    learned = [
        ("Switches to a new model", number(model["changes"])),
        ("Updates of the controller", number(model["updates"])),
    ]
    misfit = ("Steps with too high a misfit", number(model["mispredicted_steps"]))
    return [misfit, *learned * bool(model["updates"])]


def sensor_rows(summary: dict[str, Any]) -> list[tuple[str, ...]]:
    """Return a table with a row for each sensor, below its headings."""
    forecast = [*(summary["forecast"] or {}).get("without", ())]
    rows: list[tuple[str, ...]] = [
        ("Sensor", "Readings missing", "Readings left out", "Steps stuck", "Forecast without it")
    ]
    for index, (name, sensor) in enumerate(summary.get("sensors", {}).items()):
        survived = "none"
        for steps in forecast[index : index + 1]:
            survived = (
                "the plant may be lost" if steps is None else f"outages of {counted(steps, 'step')}"
            )
        counts = (number(sensor[key]) for key in ("missing", "left_out", "stuck_steps"))
        rows.append((name, *counts, survived))
    return rows


def timing_facts(summary: dict[str, Any]) -> Facts:
    """Return how the loop kept time, and what went wrong."""
    facts = [("Steps by mode", _counts(summary["modes"]))]
    for label, key in (
        ("Window out to command in", "latency_ms"),
        ("Filter and solve", "solve_time_ms"),
    ):
        if summary[key]:
            facts.append((label, ", ".join(f"{k} {number(v)} ms" for k, v in summary[key].items())))
    if age := summary.get("window_age"):
        facts.append(("Window age", ", ".join(f"{k} {number(v)} steps" for k, v in age.items())))
    passed = {
        f"{p['limit']} of {p['output']}:": p["steps"] for p in summary.get("beyond_limits", ())
    }
    limits = [
        ("Plans beyond an output limit", _counts(summary["output_limit_violations"])),
        ("Steps beyond an output limit", _counts(passed)),
    ]
    return [
        *facts,
        ("Missed deadlines", f"{counted(summary['missed_deadlines'], 'step')} without a command"),
        ("Late commands", number(summary["late_commands"])),
        ("Rejected packets", _counts(summary["rejected_packets"])),
        ("Rejected readings", number(summary.get("rejected_readings", 0))),
        ("Solver failures", number(summary["solver_failures"])),
        *limits * bool(summary.get("output_limits")),
        ("Steps without a sample", number(summary["missing_steps"])),
    ]


def search_rows(found: dict[str, Any]) -> list[tuple[str, ...]]:
    """Return a table of a summary's `search`, below its headings."""
    rows: list[tuple[str, ...]] = [("Attack", "Peak error", "Largest effect", "Plant lost")]
    for key, entry in found["attacks"].items():
        peak, effect = (f"{entry[k]:.3g} at step {entry[k + '_at']}" for k in ("peak", "effect"))
        lost = "no" if entry["lost_at"] is None else f"at step {entry['lost_at']}"
        rows.append((_ATTACKS[key], peak, effect if entry["effect"] else "none", lost))
    return rows
