"""`ddmpc attack`."""

import sys
from argparse import Namespace
from functools import lru_cache, partial
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory

from ddmpc_bench.commands.simulate import expectations, judged
from ddmpc_bench.commands.telling import exit_code, output_of, tell_outlook, tell_result, warn
from ddmpc_bench.progress import Progress
from ddmpc_bench.report.facts import search_rows
from ddmpc_bench.report.output import REPORT, SCENARIO, SEARCH
from ddmpc_bench.report.results import save_scenario, write_results
from ddmpc_bench.scenarios.loading import load_scenario
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.simulation.loop import check_simulation, simulate
from ddmpc_bench.studies.search import RANDOMS, Outages, Score, Scorer, Search, budget_of, under
from ddmpc_bench.studies.search_result import (
    budget_line,
    comparison,
    greatest_effect,
    write_proof,
    write_trials,
)
from ddmpc_bench.studies.workers import Workers
from ddmpc_link.process import StopRequest
from dos_channel.patterns import Budgeted, Intervals, WorstCase


@lru_cache(maxsize=1)
def _scorer(path: Path) -> Scorer:
    return Scorer(load_scenario(path))


def _score(path: Path, schedule: Outages) -> Score:
    """In a worker, which builds the scenario once."""
    return _scorer(path)(schedule)


def _search(scenario: Scenario, budget: WorstCase, options: Namespace, stop: object) -> Search:
    own = None if scenario.attack.pattern == budget else scenario.attack.pattern
    with (
        TemporaryDirectory(prefix="ddmpc-") as scratch,
        Workers(options.workers) as pool,
        Progress(options.runs + RANDOMS + 2 + bool(own), "run") as bar,
    ):
        work = partial(_score, save_scenario(Path(scratch), scenario))

        def score(schedules: list[Outages]) -> list[Score]:
            done = dict(pool.each(work, schedules, bar, stop))
            return [done[i] for i in takewhile(done.__contains__, range(len(schedules)))]

        search = Search(budget, scenario.steps or 0, scenario.general.seed, score)
        search.run(options.runs, own)
    return search


def main(options: Namespace) -> int:
    """Search for the worst schedule, and write the result of the run under it."""
    scenario = load_scenario(options.scenario, options.overrides)
    check_simulation(scenario)
    budget, pattern = budget_of(scenario, scenario.steps or 0), scenario.attack.pattern
    output = output_of(options, REPORT + SCENARIO + SEARCH, scenario.files(), "attack")
    expected = expectations(under(scenario, budget))
    line = budget_line(budget, stated=isinstance(pattern, Budgeted))
    expected.facts[:] = [line if fact.startswith("attack:") else fact for fact in expected.facts]
    tell_outlook(expected)
    warn(
        ["the trace's delays are left out: only losses are searched."] * bool(pattern.longest_delay)
    )
    search = _search(scenario, budget, options, stop := StopRequest())
    if not search.trials:
        print("interrupted", file=sys.stderr)
        return 128 + stop.signal

    worst, found = under(scenario, Intervals(intervals=search.worst.outages)), comparison(search)
    recording = simulate(worst)
    recording.notes += greatest_effect(search)
    if stop:
        recording.notes.append("The search was stopped early.")
    entries: dict[str, object] = {"search": found}
    if scenario.general.baseline == "none":
        entries["proof"] = proof = write_proof(output.folder, scenario)
        recording.notes.append(proof["sentence"])
    summary = judged(recording, expected) | entries
    save_scenario(output.folder, worst)
    write_trials(output.folder, search.trials)
    report = write_results(
        output.folder,
        recording,
        summary,
        other=simulate(under(scenario, budget)),
        labels=("the worst found", "worst_case"),
        figures=options.figures,
    )
    print(f"Of {found['schedules']:,} schedules, {found['random']} of them random:")
    for row in search_rows(found):
        print("  {:<20}{:<24}{:<24}{}".format(*row))
    tell_result(summary, output.finish(whole=not stop) / report.name)
    return exit_code(summary, stop)
