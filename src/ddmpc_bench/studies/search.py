"""Searches the schedules within a budget for the worst, by simulation alone.

So it works against any controller. A schedule is a list of outages, each with its first step and
its length, which the budget puts off as far as it must. The search has two stages:

1. `worst_case`, random schedules, the longest outage at each time, and regular trains of outages.
2. An evolution strategy, which changes what comes before the peak of the best schedules so far.

A run's peak may be its start or a step of its setpoint, whatever the attack. So the search also
climbs on the *effect*, the largest distance from the run with no attack. And it keeps the best
schedule for each part of the run, lest one early find crowd out the rest.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from ddmpc_bench.runs.recording import MODE_NAMES, Recording
from ddmpc_bench.scenarios.outlook import rates
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.simulation.loop import simulate
from ddmpc_link.arrays import Array, Flags
from ddmpc_link.errors import InputError
from ddmpc_link.noise import Stream, generator
from dos_channel.audit import audit, outages
from dos_channel.patterns import Budgeted, Intervals, Pattern, Random, WorstCase
from dos_channel.schedule import Schedule

__all__ = ["RANDOMS", "Outages", "Score", "Scorer", "Search", "Trial", "budget_of", "under"]

Outages = tuple[tuple[int, int], ...]
"""A schedule, as `kind: intervals` takes it."""

RANDOMS = 200
"""The random schedules that the search begins with, and so never does worse than."""

_BATCH = 60
"""Schedules in a generation. It does not depend on the cores, so neither does the result."""

_PARTS, _PARENTS = 8, 4
"""The parts of a run that each keep their best schedule, and the best overall that are kept."""

_TRAINS = (1, 2, 3, 4, 6, 9, 13, 19)
"""The packets between outages, in the regular trains."""


class Score(NamedTuple):
    """What a schedule did.

    Attributes:
        lost_at: The step at which the plant diverged or was latched; infinite if it was not.
        peak, peak_at: The largest error, as in a summary, and its step.
        effect, effect_at: The largest distance from the run with no attack, and its step.
    """

    lost_at: float
    peak: float
    peak_at: int
    effect: float
    effect_at: int

    @property
    def badness(self) -> tuple[float, float, float]:
        """Orders the scores: the sooner lost, then the higher the peak, then the effect."""
        return -self.lost_at, self.peak, self.effect


class Trial(NamedTuple):
    """A schedule that was tried, and where it came from."""

    origin: str
    outages: Outages
    score: Score


def _listed(lost: Flags) -> Outages:
    return tuple((start, end) for start, end in outages(lost).tolist())


def under(scenario: Scenario, pattern: Pattern) -> Scenario:
    """Return the scenario with other losses. It shares all that has been built."""
    other = copy(scenario)
    other.attack = replace(scenario.attack, pattern=pattern)
    return other


def budget_of(scenario: Scenario, steps: int) -> WorstCase:
    """Return the scenario's budget: as it states it, or else the least that its losses keep."""
    pattern = scenario.attack.pattern
    if isinstance(pattern, Budgeted):
        return WorstCase(**{item.name: getattr(pattern, item.name) for item in fields(WorstCase)})
    lost = Schedule(pattern, scenario.general.seed).first(steps)
    if not lost.any():
        raise InputError(
            f"{scenario.name}: its attack loses no packet, so there is no budget to search. Give "
            "one, such as --set 'attack={kind: worst_case, kappa_f: 1, nu_f: 10, kappa_d: 3, "
            "nu_d: 2}'."
        )
    found = audit(lost, *rates(pattern))
    keys = {key: getattr(found, key) for key in ("kappa_f", "nu_f", "kappa_d", "nu_d")}
    return WorstCase(start=getattr(pattern, "start", int(lost.argmax())), **keys)


class Scorer:
    """Simulates a scenario under one schedule after another."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario.check()
        if scenario.general.baseline == "none":
            _ = scenario.mpc  # built once, for all its copies
        self._calm = self._run(()).outputs

    def _run(self, schedule: Outages) -> Recording:
        return simulate(under(self._scenario, Intervals(intervals=schedule)), describe=False)

    def __call__(self, schedule: Outages) -> Score:
        """Return what a schedule does."""
        run = self._run(schedule)
        ended = run.column("plant_status", "diverged") == 1
        ended |= run.modes == MODE_NAMES.index("latched")
        both = min(len(run.outputs), len(self._calm))
        with np.errstate(all="ignore"):
            apart = np.linalg.norm(run.outputs[:both] - self._calm[:both], axis=1)
            errors, effects = np.nan_to_num(run.errors), np.nan_to_num(apart)
        lost_at = float(ended.argmax()) if ended.any() else math.inf
        return Score(lost_at, *_largest(errors), *_largest(effects))


def _largest(values: Array) -> tuple[float, int]:
    return float(values.max()), int(values.argmax())


class Search:
    """Keeps what has been tried.

    Args:
        score: From some schedules to their scores. It gives fewer once it is to stop.

    Attributes:
        trials: In the order in which they were tried.
    """

    def __init__(
        self,
        budget: WorstCase,
        steps: int,
        seed: int,
        score: Callable[[list[Outages]], Sequence[Score]],
    ) -> None:
        self._budget, self._steps, self._seed, self._score = budget, steps, seed, score
        self._longest, self._rng = min(budget.longest, steps), generator(seed, Stream.SEARCH)
        # The steps in which the budget recovers from the longest outage.
        self._rest = math.ceil(max(budget.kappa_d * budget.nu_d, budget.kappa_f * budget.nu_f))
        self._known: dict[Outages, Score] = {}
        self.trials: list[Trial] = []

    @property
    def worst(self) -> Trial:
        """The worst so far; of equals, the first."""
        return max(self.trials, key=lambda trial: trial.score.badness)

    def run(self, runs: int, own: Pattern | None = None, randoms: int = RANDOMS) -> None:
        """Try the schedules that are there to compare with, and then up to `runs` more."""
        budget, seed = self._budget, self._seed
        random = Random(**vars(budget))
        patterns = [("none", Intervals(intervals=()), seed), ("worst_case", budget, seed)]
        patterns += [("scenario", own, seed)] if own else []
        patterns += [("random", random, seed + 1 + index) for index in range(randoms)]
        named = [(name, _listed(Schedule(p, s).first(self._steps))) for name, p, s in patterns]
        goal = len(named) + runs
        went_on = self._try(named) and self._try_new(self._openings(runs // 4), runs)
        while went_on and len(self.trials) < goal:
            parents = self._parents()
            # Many changes come to a schedule that was tried. If all do, few are left to find.
            children = (self._changed(parents[i % len(parents)]) for i in range(20 * _BATCH))
            went_on = self._try_new(children, min(_BATCH, goal - len(self.trials)))

    def _try(self, named: list[tuple[str, Outages]]) -> bool:
        """Return whether the search may go on."""
        new = [*dict.fromkeys(schedule for _, schedule in named if schedule not in self._known)]
        self._known.update(zip(new, scores := self._score(new), strict=False))
        self.trials += [Trial(name, s, self._known[s]) for name, s in named if s in self._known]
        return bool(new) and len(scores) == len(new)

    def _try_new(self, wishes: Iterator[list[tuple[int, int]]], most: int) -> bool:
        new: dict[Outages, None] = {}
        for wish in wishes:
            if len(new) == most:
                break
            if (schedule := _listed(self._budget.granted(wish, self._steps))) not in self._known:
                new[schedule] = None
        return self._try([("search", schedule) for schedule in new])

    def _train(self, start: int, length: int, between: int) -> list[tuple[int, int]]:
        return [(first, length) for first in range(start, self._steps, length + between)]

    def _openings(self, count: int) -> Iterator[list[tuple[int, int]]]:
        """Yield the wishes of the first stage, each outage as (its first step, its length)."""
        start, longest = self._budget.start, self._longest
        for between in _TRAINS:
            yield self._train(start, longest, between)
        times = np.linspace(start, self._steps - 1, max(count, 1)).round().astype(int)
        for time in dict.fromkeys(times.tolist()):
            yield self._train(time, longest, 1)
        for length in dict.fromkeys(np.geomspace(1, longest, 8).round().astype(int).tolist()):
            for between in _TRAINS[:3]:
                yield self._train(start, length, between)

    def _parents(self) -> list[tuple[Outages, int]]:
        """Return schedules to change, each with the step before which to do so."""
        ranked = sorted(self._known.items(), key=lambda item: item[1].badness, reverse=True)
        worst = [(s, int(min(score.lost_at, score.peak_at))) for s, score in ranked[:_PARENTS]]
        by_part: dict[int, tuple[Outages, int]] = {}
        for schedule, score in sorted(ranked, key=lambda item: -item[1].effect):
            by_part.setdefault(_PARTS * score.effect_at // self._steps, (schedule, score.effect_at))
        # Half of the children go to the worst, by either measure.
        parts = [*by_part.values()]
        return [*worst, *parts[:1] * _PARENTS, *parts]

    def _changed(self, parent: tuple[Outages, int]) -> list[tuple[int, int]]:
        """Return a wish that differs from a schedule in one way or a few."""
        (schedule, peak), rng = parent, self._rng
        wish = [(start, end - start) for start, end in schedule]
        for _ in range(rng.geometric(0.6)):
            # What lies just before the peak counts most, but on a slow plant all of the past does.
            back = (
                rng.exponential(self._longest + self._rest)
                if rng.random() < 0.8
                else rng.uniform(0, peak)
            )
            wish = self._changed_at(sorted(wish), max(peak - int(back), self._budget.start))
        return sorted(wish)

    def _changed_at(self, wish: list[tuple[int, int]], time: int) -> list[tuple[int, int]]:
        rng, way = self._rng, self._rng.integers(7) if wish else 0
        length = self._longest if rng.random() < 0.6 else int(rng.integers(1, self._longest + 1))
        if way == 0:  # a new outage, with some of the budget saved up for it
            clear = time - int(rng.integers(self._rest + 1))
            kept = [(first, n) for first, n in wish if first + n < clear or first > time + length]
            return [*kept, (time, length)]
        at = min(range(len(wish)), key=lambda index: abs(wish[index][0] - time))
        (first, old), before, after = wish[at], wish[:at], wish[at + 1 :]
        change = int(rng.choice([-1, 1]) * rng.geometric(0.4))
        motif = wish[max(at - int(rng.integers(3)), 0) : at + 1]
        cycle = first + old - motif[0][0] + int(rng.geometric(0.3))
        ways = [
            [*before, *after],  # gone
            [*before, (first + change, old), *after],  # moved
            [*before, (first, min(max(old + change, 1), self._longest)), *after],  # longer, shorter
            [*before, (first + old - length, length), *after],  # begun sooner or later
            [*((s + change, n) for s, n in wish[: at + 1]), *after],  # moved with all before it
            # repeated to the end, with up to two before it
            [
                *before,
                (first, old),
                *(
                    (s + k, n)
                    for k in range(cycle, self._steps - motif[0][0], cycle)
                    for s, n in motif
                ),
            ],
        ]
        return ways[way - 1]
