"""Runs the campaign, and prints its table and each case that fails.

CAMPAIGN_SEEDS=START:STOP chooses other seeds.
"""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from accuracy import results
from campaign.trial import Outcome, try_case, try_nonlinear_case
from ddmpc_link.yaml_text import dump_yaml
from tables import table

_SEEDS = "770000:772000"  # none of them was used to tune anything
_NONLINEAR_EVERY = 20  # these take most of a minute each
_FOLDER = Path("results/campaign")

PROPERTIES = {
    "hard limits": ("runs with an applied input or a command beyond a hard limit", 0.0),
    "no harm": ("loops that one more safeguard or limit made worse", 1 / 500),
    "bad runs": ("bad runs called held", 0.0),
    "good runs": ("good runs not called held", 0.05),
    "remedies": ("of those, runs that the tolerance in their sentence does not accept", 0.0),
    "warnings": ("runs with a false warning", None),
    "risk": ("short runs with no event that passed a limit clearly more often than `risk`", None),
    "risk, long": ("long runs that passed a limit over twice as often as `risk`", 0.0),
    "sensors": ("runs in which a working sensor was called stuck", None),
    "stuck sensors": ("stuck sensors that were far off, and never found", None),
    "units": ("runs that differ in other units", None),
    "untuned": ("loops that hold, and are bad with the experiment and the settings chosen", None),
    "nonlinear plants": ("plants far from linear that were lost, with nothing set", None),
    "good records": ("good records that gave no controller", None),
    "forecasts": ("forecasts that were false", 0.05),
    "alarms": ("forecasts' alarms that were false", None),
    "good logs": ("good logs that `check` calls unfit", None),
    "fit logs": ("logs called fit whose starter fails", None),
}
"""What each counts, and the share that it may reach where there is a target."""


def _rows(outcomes: list[Outcome]) -> Iterator[list[object]]:
    tried = Counter(name for outcome in outcomes for name in outcome.tried)
    failed = Counter(fault[0] for outcome in outcomes for fault in outcome.faults)
    for name, (label, most) in PROPERTIES.items():
        missed = most is not None and failed[name] > most * tried[name]
        target = "" if most is None else f"{most:.1%}" if most else "none"
        yield [label, f"{failed[name]} of {tried[name]:,}" + " (missed)" * missed, target]
    if ratios := [outcome.ratio for outcome in outcomes if outcome.ratio]:
        low, middle, high = np.quantile(ratios, [0.1, 0.5, 0.9], method="nearest")
        label = f"error over the best's, in {len(ratios):,} quiet runs"
        yield [label, f"{middle:.2f} ({low:.2f} to {high:.2f})", ""]


def campaign() -> None:
    """Judge every seed's case. Each that fails is written as a scenario."""
    start, stop = map(int, os.environ.get("CAMPAIGN_SEEDS", _SEEDS).split(":"))
    outcomes = results(try_case, list(range(start, stop)))
    outcomes += results(try_nonlinear_case, list(range(start, stop, _NONLINEAR_EVERY)))
    table(f"Campaign, seeds {start} to {stop - 1}", ["", "found", "target"], _rows(outcomes))
    print()
    count = Counter[int]()
    for outcome in outcomes:
        for name, fault, document in outcome.faults:
            count[outcome.seed] += 1
            path = _FOLDER / f"{outcome.seed}-{count[outcome.seed]}.yaml"
            _FOLDER.mkdir(parents=True, exist_ok=True)
            path.write_text(f"# {name}: {fault}\n{dump_yaml(document)}", encoding="utf-8")
            print(f"{name}: {fault}\n    ddmpc simulate {path}")
