"""The search for the worst attack. test_docs.py runs its command."""

import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddmpc_bench import load_scenario
from ddmpc_bench.studies.search import Score, Scorer, Search, budget_of
from ddmpc_bench.studies.search_result import greatest_effect
from ddmpc_link.errors import InputError
from dos_channel import audit
from dos_channel.audit import outages
from dos_channel.patterns import WorstCase
from support import built_once


def keeps(lost, budget):
    found = audit(lost, budget.nu_f, budget.nu_d)
    within = found.kappa_f <= budget.kappa_f + 1e-9 and found.kappa_d <= budget.kappa_d + 1e-9
    return within and not np.any(lost[: budget.start])


def flags(schedule, steps):
    return np.array([any(a <= step < b for a, b in schedule) for step in range(steps)])


BUDGETS = st.builds(
    WorstCase,
    start=st.integers(0, 70),
    kappa_f=st.floats(1, 3),
    nu_f=st.floats(1, 12),
    kappa_d=st.floats(1, 6),
    nu_d=st.floats(1, 4),
)


@given(BUDGETS, st.lists(st.tuples(st.integers(-5, 70), st.integers(1, 30)), max_size=12))
def test_any_wish_is_kept_within_the_budget_and_one_within_it_is_granted(budget, wish):
    lost = budget.granted(sorted(wish), 60)
    assert len(lost) == 60
    assert keeps(lost, budget)
    assert (budget.granted([(a, b - a) for a, b in outages(lost).tolist()], 60) == lost).all()


def test_it_finds_what_trying_every_schedule_finds():
    budget, steps = WorstCase(start=1, kappa_f=1.5, nu_f=4, kappa_d=1.5, nu_d=2), 14
    weights = np.random.default_rng(0).uniform(-1, 2, steps)

    def score(schedule):
        lost = flags(schedule, steps)
        assert keeps(lost, budget)
        return Score(math.inf, value := weights @ lost, steps - 1, value, steps - 1)

    search = Search(budget, steps, 0, lambda schedules: [*map(score, schedules)])
    search.run(400, randoms=20)
    every = [lost for lost in product((False, True), repeat=steps) if keeps(lost, budget)]
    assert len(every) > 2 * len(search.trials)
    assert search.worst.score.peak == pytest.approx(max(weights @ lost for lost in every))


@pytest.mark.slow
def test_an_outage_is_put_just_after_a_knock():
    knock = ["plant.x0=0", "plant.kick=[0.1, 0, 0, 0]", "plant.kick_step=33", "steps=60"]
    scenario = built_once(load_scenario("batch_reactor", knock))
    score = Scorer(scenario)
    search = Search(budget_of(scenario, 60), 60, 0, lambda schedules: [*map(score, schedules)])
    search.run(120, randoms=10)
    peaks = {trial.origin: trial.score.peak for trial in search.trials}
    assert search.worst.score.peak > 2 * peaks["worst_case"]
    assert any(abs(start - 34) <= 2 and end - start == 15 for start, end in search.worst.outages)


def test_where_the_start_sets_the_peak_the_schedule_with_the_largest_effect_is_named():
    def score(schedules):  # the peak falls a hair with each loss, and the effect grows
        losses = [sum(end - start for start, end in schedule) for schedule in schedules]
        return [Score(math.inf, 15 - 1e-6 * count, 0, count, 50) for count in losses]

    search = Search(budget_of(load_scenario("batch_reactor"), 100), 100, 0, score)
    search.run(20, randoms=5)
    most = max(search.trials, key=lambda trial: trial.score.effect)
    (note,) = greatest_effect(search)
    assert search.worst.outages == ()
    assert f"attack.intervals={[*map(list, most.outages)]}" in note


def test_a_lost_plant_is_worse_than_any_peak_and_the_sooner_the_worse():
    scenario = built_once(load_scenario("batch_reactor", ["plant.diverged_above=5", "steps=150"]))
    score = Scorer(scenario)
    calm, late, early = (score(((start, 150),)) for start in (145, 60, 10))
    assert (calm.lost_at, early.lost_at < late.lost_at < 150) == (math.inf, True)
    assert calm.badness < late.badness < early.badness


def test_an_attack_that_states_no_budget_gives_the_least_that_it_keeps():
    periodic = load_scenario("batch_reactor", ["attack={kind: periodic, attacked: 6, free: 4}"])
    budget = budget_of(periodic, 200)
    assert (budget.longest, budget.nu_f, budget.nu_d) == (6, 10, pytest.approx(10 / 6))
    with pytest.raises(InputError, match=r"no budget to search\. Give one"):
        budget_of(load_scenario("batch_reactor", ["attack={kind: none}"]), 200)
