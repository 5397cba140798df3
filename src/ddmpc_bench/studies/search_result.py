"""What a search for the worst attack has found, in words and in files."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.report.output import SEARCH
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.stages import stage
from ddmpc_bench.studies.search import Score, Search, Trial
from ddmpc_link.schema import plain
from ddmpc_link.words import counted
from dos_channel.patterns import Budgeted

__all__ = ["budget_line", "comparison", "greatest_effect", "write_proof", "write_trials"]

_SHOWN = ("none", "scenario", "random_median", "random_worst", "worst_case", "found")


def budget_line(budget: Budgeted, *, stated: bool) -> str:
    """Say which schedules are searched."""
    keys = ", ".join(
        f"{k} {v:.4g}" for k, v in plain(budget).items() if k.startswith(("kappa", "nu"))
    )
    origin = "" if stated else ", the least that the scenario's losses keep"
    longest = (
        f"outages of up to {counted(budget.longest, 'step')}" if budget.nu_d > 1 else "any outage"
    )
    return f"budget: {keys}{origin}. It allows {longest}, from step {budget.start} on"


def _entry(score: Score) -> dict[str, Any]:
    return score._asdict() | {"lost_at": None if math.isinf(score.lost_at) else int(score.lost_at)}


def comparison(search: Search) -> dict[str, Any]:
    """Return the entry `search` of summary.json."""
    first = {trial.origin: trial.score for trial in reversed(search.trials)}
    random = sorted(
        (t.score for t in search.trials if t.origin == "random"), key=lambda s: s.badness
    )
    if random:
        first |= {"random_median": random[len(random) // 2], "random_worst": random[-1]}
    scores = first | {"found": search.worst.score}
    return {
        "schedules": len(search.trials),
        "random": len(random),
        "random_lost": sum(score.lost_at < math.inf for score in random),
        "attacks": {key: _entry(scores[key]) for key in _SHOWN if key in scores},
    }


def greatest_effect(search: Search) -> list[str]:
    """Return a note if another schedule than the worst moves the plant over twice as far."""
    worst, other = search.worst.score, max(search.trials, key=lambda trial: trial.score.effect)
    if worst.lost_at < math.inf or other.score.effect <= 2 * worst.effect:
        return []
    note = (
        f"The attack hardly sets this run's peak. Another schedule has an effect of "
        f"{other.score.effect:.3g} at step {other.score.effect_at}, against {worst.effect:.3g}. To "
        f"see it, simulate this result with --set 'attack.intervals={[*map(list, other.outages)]}'."
    )
    return [note]


def write_trials(folder: Path, trials: Sequence[Trial]) -> None:
    """Write every schedule that was tried, with its score."""
    with (folder / SEARCH[0]).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["origin", *Score._fields, "intervals"])
        writer.writerows(
            [origin, *_entry(score).values(), [*map(list, schedule)]]
            for origin, schedule, score in trials
        )


@stage("proving the loop stable")
def write_proof(folder: Path, scenario: Scenario) -> dict[str, Any]:
    """Write any proof for our controller, and return the entry `proof` of summary.json."""
    if isinstance(proof := scenario.mpc.proof(), str):
        return {"outage_steps": None, "sentence": f"Stability is not proved: {proof}."}
    np.savez_compressed(folder / SEARCH[1], **proof._asdict())
    longest = int(proof.gaps[-1] - proof.gaps[0])
    sentence = (
        f"On the fitted model, with no limit active, the loop is proved stable under every mix of "
        f"outages of up to {counted(longest, 'step')} ({SEARCH[1]}). For the true plant, "
        "there is only the forecast."
    )
    return {"outage_steps": longest, "sentence": sentence}
