"""A few dozen cases of benchmarks/campaign, and whether its judge can find a fault at all."""

from pathlib import Path

import numpy as np
import pytest

from campaign.cases import LONG, draw_case
from campaign.judge import broken_limit, false_warning, harm, moved_in, no_remedy, too_often, truth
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
def test_a_new_model_at_every_step_does_not_blow_up_the_path_along_a_limit():
    plain, learning = (run(draw_case(780123).changed(learn=on)).recording for on in (False, True))
    assert learning.controller("updates")[40] > 3
    assert len(learning.steps) == len(plain.steps)
    assert np.abs(learning.inputs[:60]).max() < 2 * np.abs(plain.inputs[:60]).max()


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
    assert (harm(PLAIN, before, before, best), harm(PLAIN, after, before, best)) == ("", "")
    assert "it ends" in harm(PLAIN, before, after, best)


def bent(result, rows, by):
    """Return the run with its true outputs moved at some steps."""
    change = np.zeros_like(result.outputs)
    change[rows] = by
    return result._replace(outputs=result.outputs + change, errors=result.errors + change)


@pytest.mark.slow
def test_the_judge_sees_an_input_that_was_applied_and_never_commanded():
    result = run(PLAIN)
    boxed = PLAIN.changed(u_max=np.abs([row for _, u in result.commands for row in u]).max())
    assert broken_limit(boxed, result) == ""
    result.inputs[200] += 1e3
    assert "an applied input passes u_max" in broken_limit(boxed, result)


@pytest.mark.slow
def test_the_judge_looks_at_the_whole_run():
    result, best = run(PLAIN), best_error(PLAIN)
    assert truth(PLAIN, bent(result, slice(250, 300), 0.5), best) == "bad"
    assert truth(PLAIN, bent(result, 20, 50), best) == "bad"
    assert "RMS error" in harm(PLAIN, result, bent(result, slice(250, 290), 0.09), best)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "share", "fails"), [(LONG, 0.019, 0), (LONG, 0.021, 1), (400, 0.06, 1)]
)
def test_the_judge_counts_the_steps_beyond_a_limit(steps, share, fails):
    case = PLAIN.changed(y_max=1, y_min=-1, risk=0.01)
    case.document["steps"] = steps
    outputs = 2.0 * (np.arange(steps) < share * steps)[:, None]
    assert bool(too_often(case, run(PLAIN)._replace(outputs=outputs))) == fails


@pytest.mark.slow
def test_a_setpoint_is_moved_in_by_just_enough():
    free = run(PLAIN)
    end = free.outputs[-100:]
    shift = moved_in(PLAIN.changed(y_max=end.mean(axis=0).tolist(), risk=0.1), free)
    beyond = (end + shift > end.mean(axis=0)).mean(axis=0)
    assert beyond[PLAIN.plant.steered.astype(bool)] == pytest.approx(0.1, abs=0.011)


@pytest.mark.slow
def test_the_judge_tries_the_tolerance_that_a_sentence_names():
    result = run(PLAIN)
    result.recording.scenario["tolerance"] = 1e-12
    assert (verdict(result.recording)[0], no_remedy(result)) == ("astray", "")
    result.recording.scenario["steps"] += 1
    assert "The recording ends" in no_remedy(result)


def test_the_draw_has_what_users_met():
    cases = [draw_case(seed) for seed in range(200)]
    kinds = [
        [case.steps == LONG for case in cases],
        ["swinging load" in case.events for case in cases],
        [case.records == "designed" for case in cases],
    ]
    assert np.mean(kinds, axis=1) == pytest.approx(0.1, abs=0.05)


@pytest.mark.slow
def test_a_case_is_a_scenario_that_simulate_repeats(ddmpc):
    units = draw_units(PLAIN, np.random.default_rng(0))
    Path("case.yaml").write_text(dump_yaml(units.of(PLAIN)))
    ddmpc("simulate", "case.yaml", "--out", "again")
    again = [float(row["y1"]) for row in read_trace("again")]
    assert again == run_case(PLAIN, units).recording.outputs[:, 0].tolist()
