"""Puts one seed's case through every property."""

from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from campaign.cases import LONG, SWITCHES, Case, Document, draw_case, input_set, output_limit
from campaign.judge import (
    broken_limit,
    false_alarm,
    false_warning,
    harm,
    missed_sensor,
    moved_in,
    no_remedy,
    too_often,
    truth,
)
from campaign.nonlinear import try_nonlinear
from campaign.promises import try_check, try_forecast
from campaign.runs import Best, Run, best_error, run_case
from campaign.units import Units, draw_units
from ddmpc_bench.report.verdict import verdict
from ddmpc_ros import InputError
from ddmpc_ros.design.suggestion import CHOSEN

_HOLDS = 0.1
"""A loop holds if it is not judged bad, and each output ends within this."""

_FORECAST_EVERY, _CHECK_EVERY = 20, 50
"""These take seconds, so only some cases have them."""

_UNTUNED_EVERY = 10
"""Every tenth case that holds is run again with its experiment and its settings left out."""

_UNITS_EVERY, _SAME = 8, 1e-3
"""Every eighth case is run in other units too, and may differ by this much of a move."""


@dataclass
class Outcome:
    """What one case showed.

    Attributes:
        tried: The properties that were put to the test, once for each time.
        faults: For each that failed: the property, what happened, and the scenario that shows it.
        ratio: The error over the best's, where the records were good and nothing happened.
    """

    seed: int
    tried: list[str] = field(default_factory=list)
    faults: list[tuple[str, str, Document]] = field(default_factory=list)
    ratio: float | None = None

    def note(self, name: str, fault: str, document: Document) -> None:
        """Count one test of a property, which failed unless `fault` is empty."""
        self.tried.append(name)
        if fault:
            self.faults.append((name, fault, document))


def guarded(case: Case, run: Run, rng: np.random.Generator) -> Case:
    """Return the case with its safeguard, or with a limit that this run shows it can keep.

    An input limit binds only if the plant cannot run away and nothing knocks it about.
    """
    if case.safeguard in SWITCHES:
        return case.changed(**{case.safeguard: SWITCHES[case.safeguard][1]})
    if case.safeguard == "output limit":
        output = int(rng.integers(len(case.plant.c)))
        gap = rng.choice([0, 0.003, 0.01, 0.05])
        if not case.plant.steered[output]:  # a limit on a rate, which makes the move slower
            gap = rng.uniform(0.5, 1) * np.abs(run.outputs[:, output]).max()
        return case.changed(**output_limit(rng, case.setpoints, output, gap))
    free = case.plant.growth <= 0 and not case.events
    share, end = rng.uniform(0.4, 1) if free else 1.0, run.inputs[-len(run.inputs) // 2 :]
    if case.safeguard == "rate limit":
        whole, calm = (np.abs(np.diff(u, axis=0)).max(axis=0) for u in (run.inputs, end))
        return case.changed(rate_limit=np.maximum(share * whole, 1.2 * calm + 1e-3).tolist())
    needed = np.vstack([share * run.inputs, 1.2 * end])
    if case.safeguard == "input set":
        return case.changed(input_set=input_set(rng, needed))
    room = np.abs(needed).max(axis=0)
    return case.changed(u_min=(-room).tolist(), u_max=room.tolist())


def untuned(case: Case) -> Case:
    """Return the case with only what its user wants, and how noisy the sensors are."""
    document = deepcopy(case.document)
    document["data"] = {"measurement_noise": document["data"].get("measurement_noise", 0)}
    for key in (*CHOSEN, "learn", "filter", "cautious", "likelihood", "solve_every"):
        del document["controller"][key]
    return case._replace(document=document | {"choose": True})


def _just_inside(case: Case, free: Run, shift: np.ndarray, units: Units) -> Run:
    """Return the run whose farthest setpoint is moved by `shift`. Its errors are from the old."""
    if not shift.any():
        return free
    settings, farthest = case.document["controller"], case.setpoints[-1] + shift
    low, high = np.where(shift > 0, farthest, -np.inf), np.where(shift < 0, farthest, np.inf)
    moves = settings["setpoint_schedule"]
    keys = {
        "setpoint_schedule": [m | {"value": np.clip(m["value"], low, high).tolist()} for m in moves]
    }
    if "reference" in settings:
        keys["reference"] = np.clip(settings["reference"], low, high).tolist()
    run = run_case(case.changed(**keys), units)
    return run._replace(errors=run.outputs - case.wanted()[: len(run.outputs)])


def _judge(outcome: Outcome, case: Case, units: Units, best: Best) -> tuple[Run, str]:
    """Run a case, and judge its commands and its verdict."""
    run, document = run_case(case, units), units.of(case)
    outcome.note("hard limits", broken_limit(case, run), document)
    outcome.note("warnings", false_warning(case, run), document)
    if run.scenario.controller.filter and run.scenario.controller.stuck == "reject":
        outcome.note("sensors", false_alarm(case, run), document)
    if (missed := missed_sensor(case, run)) is not None:
        outcome.note("stuck sensors", missed, document)
    settings = case.document["controller"]
    if settings.keys() & {"y_min", "y_max"} and settings["risk"] != "none":
        if case.steps == LONG:
            outcome.note("risk, long", too_often(case, run), document)
        elif not case.events:
            outcome.note("risk", too_often(case, run), document)
    really, (word, sentence) = truth(case, run, best), verdict(run.recording)
    wrong = f"it ends {run.rms().max():.3g} out, and the best {best.rms.max():.3g}. {sentence}"
    if really != "fair":
        outcome.note(f"{really} runs", wrong * ((word == "held") != (really == "good")), document)
    if really == "good" and word != "held":
        outcome.note("remedies", no_remedy(run), document)
    return run, really


def try_nonlinear_case(seed: int) -> Outcome:
    """Draw the nonlinear case of a seed, and judge it."""
    outcome = Outcome(seed)
    for finding in try_nonlinear(seed):
        outcome.note(*finding)
    return outcome


def try_case(seed: int) -> Outcome:
    """Draw the case of a seed, and judge it."""
    case, outcome, rng = draw_case(seed), Outcome(seed), np.random.default_rng([seed, 22])
    units, other_units, best = draw_units(case, rng), draw_units(case, rng), best_error(case)
    if seed % _CHECK_EVERY == 1:
        for finding in try_check(case, units):
            outcome.note(*finding)
    try:
        run, really = _judge(outcome, case, units, best)
    except InputError as error:
        outcome.note("good records", str(error) * case.careful, units.of(case))
        return outcome
    if seed % _FORECAST_EVERY == 2:
        outcome.note(*try_forecast(case, units))
    if case.careful:
        outcome.note("good records", "", {})
        spiked = "spikes" in case.document["attack"]
        if (
            not (case.events or spiked or run.scenario.controller.reference)
            and run.scenario.controller.filter
        ):
            outcome.ratio = float(np.linalg.norm(run.rms()) / np.linalg.norm(best.rms))
    if really == "bad" or run.rms().max() > _HOLDS:
        return outcome

    safer = guarded(case, run, rng)
    try:
        after = _judge(outcome, safer, units, best)[0]
        if case.safeguard == "output limit":
            fault = harm(case, _just_inside(case, run, moved_in(safer, run), units), after, best)
        else:
            slowed = case.safeguard not in SWITCHES and run.scenario.controller.reference
            move = float(np.linalg.norm(np.ptp(run.outputs, axis=0))) if slowed else 0.0
            fault = harm(case, run, after, best, move)
    except InputError as error:
        fault = str(error)
    outcome.note("no harm", fault and f"{case.safeguard}: {fault}", units.of(safer))
    if seed % _UNTUNED_EVERY == 3:
        try:
            left, really = _judge(outcome, untuned(case), units, best)
            fault = f"it ends {left.rms().max():.3g} out" * (really == "bad")
        except InputError as error:
            fault = str(error)
        outcome.note("untuned", fault, units.of(untuned(case)))
    if seed % _UNITS_EVERY == 0:
        again = run_case(case, other_units).outputs
        apart = np.abs(again - run.outputs).max() if len(again) == len(run.outputs) else np.inf
        outcome.note("units", f"they differ by {apart:.3g}" * (not apart < _SAME), units.of(case))
    return outcome
