"""A few dozen cases of benchmarks/campaign, and whether its judge can find a fault at all."""

from pathlib import Path

import numpy as np
import pytest

from campaign.cases import draw_case
from campaign.judge import broken_limit, false_warning, harm, moved_in, too_often, truth
from campaign.runs import best_error, run_case
from campaign.trial import try_case, untuned
from campaign.units import draw_units
from ddmpc_bench.report.verdict import verdict
from ddmpc_link.yaml_text import dump_yaml
from support import read_trace

NEVER = {"hard limits", "no harm", "bad runs", "good records"}
PLAIN = draw_case(19)


def run(case):
    return run_case(case, draw_units(case, np.random.default_rng(0)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(52, 76))
def test_a_case_keeps_its_limits_comes_to_no_harm_and_is_not_flattered(seed):
    outcome = try_case(seed)
    assert "hard limits" in outcome.tried or draw_case(seed).records != "good"
    assert [fault[:2] for fault in outcome.faults if fault[0] in NEVER] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [200369, 201022, 201766, 206524, 206547])
def test_a_fit_that_overstates_the_noise_excuses_no_offset_and_no_wandering(seed):
    case = draw_case(seed)
    result = run(case)
    assert (truth(case, result, best_error(case)), verdict(result.recording)[0]) != ("bad", "held")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [210283, 211383])
def test_a_chosen_noise_bound_excuses_no_error_near_the_size_of_the_move(seed):
    case, best = untuned(draw_case(seed)), best_error(draw_case(seed))
    result = run(case)
    assert (truth(case, result, best), verdict(result.recording)[0]) != ("bad", "held")


@pytest.mark.slow
def test_a_fresh_start_of_the_filter_does_not_fling_the_plant_from_its_limit():
    assert [fault[:2] for fault in try_case(211579).faults if fault[0] in NEVER] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("u_min", 1e3),
        ("u_max", 1e-6),
        ("rate_limit", 1e-6),
        ("input_set", {"radius": 1e-6}),
        ("input_set", {"normals": [[1] * PLAIN.plant.b.shape[1]], "offsets": [-1e3]}),
    ],
)
def test_the_judge_sees_a_limit_that_is_passed(key, value):
    result = run(PLAIN)
    assert broken_limit(PLAIN, result) == ""
    assert key in broken_limit(PLAIN.changed(**{key: value}), result)


@pytest.mark.slow
def test_the_judge_sees_a_setpoint_that_is_called_unreachable_and_is_reached():
    result = run(PLAIN)
    stuck = run(PLAIN.changed(u_min=-1e-6, u_max=1e-6))
    assert (false_warning(PLAIN, result), false_warning(PLAIN, stuck)) == ("", "")
    assert "unreachable" in false_warning(PLAIN, result._replace(scenario=stuck.scenario))


@pytest.mark.slow
def test_the_judge_tells_a_loop_that_was_spoilt():
    spoilt, best = PLAIN.changed(), best_error(PLAIN)
    spoilt.document["plant"]["gain"] = -1
    before, after = run(PLAIN), run(spoilt)
    assert (truth(PLAIN, before, best), truth(spoilt, after, best)) == ("good", "bad")
    assert (harm(before, before, best), harm(after, before, best)) == ("", "")
    assert "it ends" in harm(before, after, best)


@pytest.mark.slow
def test_a_case_is_a_scenario_that_simulate_repeats(ddmpc):
    units = draw_units(PLAIN, np.random.default_rng(0))
    Path("case.yaml").write_text(dump_yaml(units.of(PLAIN)))
    ddmpc("simulate", "case.yaml", "--out", "again")
    again = [float(row["y1"]) for row in read_trace("again")]
    assert again == run_case(PLAIN, units).recording.outputs[:, 0].tolist()
