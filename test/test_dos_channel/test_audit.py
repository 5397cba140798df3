import math
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dos_channel import audit, gap_bound
from dos_channel.patterns import Random, WorstCase
from dos_channel.schedule import Schedule

rates = st.floats(1.05, 20)


def brute_kappa(events, nu):
    spans = combinations(range(len(events) + 1), 2)
    return max([0, *(sum(events[a:b]) - (b - a) / nu for a, b in spans)])


def starts(lost):
    return [now and not before for before, now in zip([False, *lost], lost, strict=False)]


@given(st.lists(st.booleans(), max_size=40), rates, rates)
def test_the_audit_equals_brute_force(lost, nu_f, nu_d):
    found = audit(lost, nu_f, nu_d)
    runs = "".join("x" if flag else " " for flag in lost).split()
    assert (found.duration, found.frequency) == (sum(lost), len(runs))
    assert found.longest_outage == max(map(len, runs), default=0)
    assert found.kappa_f == pytest.approx(brute_kappa(starts(lost), nu_f))
    assert found.kappa_d == pytest.approx(brute_kappa(lost, nu_d))
    assert found.load == pytest.approx(1 / nu_f + 1 / nu_d)
    assert found.longest_gap <= found.gap_bound + 1e-9


def test_the_bound_on_gaps_is_the_papers():
    assert gap_bound(1, 10, 3, 2) == pytest.approx(4 / 0.4 + 1)
    assert gap_bound(1, 2, 3, 2) == math.inf


budgets = st.fixed_dictionaries(
    {"kappa_f": st.floats(1, 3), "nu_f": rates, "kappa_d": st.floats(1, 6), "nu_d": rates}
)


@given(st.sampled_from([Random, WorstCase]), budgets, st.integers(0, 99))
def test_generators_keep_their_budget_on_every_sub_interval(kind, budget, seed):
    lost = Schedule(kind(**budget), seed).first(70).tolist()
    assert any(lost)
    assert brute_kappa(starts(lost), budget["nu_f"]) <= budget["kappa_f"] + 1e-8
    assert brute_kappa(lost, budget["nu_d"]) <= budget["kappa_d"] + 1e-8


@given(budgets)
def test_no_outage_within_the_budget_is_longer_than_the_worst_case(budget):
    longest = audit(Schedule(WorstCase(**budget), 0).first(200)).longest_outage
    assert (longest + 1) * (1 - 1 / budget["nu_d"]) > budget["kappa_d"]


def test_a_million_steps_are_audited():
    found = audit(np.arange(10**6) % 10 < 3)
    assert (found.frequency, found.nu_f, found.longest_outage) == (10**5, 10, 3)
    assert found.kappa_d == pytest.approx(2.1)
