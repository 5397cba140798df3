"""The verdict looks at the whole run. Some tests bend a sound run's outputs to a known error."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import simulate
from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.report.verdict import verdict
from ddmpc_link.yaml_text import parse_yaml
from support import outages, plants, read_summary, run
from support.bags import messages, write_bag

SOFT = "controller.terminal=soft"


def bent(rows, by, *changes, plant=plants.HEADING):
    result = plants.run(plant, SOFT, *changes)
    result.outputs[rows] += by
    return result


def accepted(result):
    """Return the verdict with the keys that the sentence names."""
    keys = re.findall(r"(\w*tolerance)=(\[.*?\]|\S*\d)", verdict(result)[1])
    assert keys
    result.scenario |= {key: parse_yaml(value) for key, value in keys}
    return verdict(result)[0]


def reference(values):
    return f"controller.reference={np.reshape(values, (-1, 1)).round(6).tolist()}"


@pytest.mark.parametrize(("by", "word"), [(0.08, "held"), (0.12, "astray"), (-0.5, "astray")])
def test_an_error_in_the_middle_of_a_run_counts_from_a_tenth_of_the_move(by, word):
    result = bent(slice(150, 250), by)
    assert verdict(result)[0] == word
    assert word == "held" or accepted(result) == "held"


def test_the_worst_error_and_its_time_are_given_and_leave_out_the_way_to_each_setpoint():
    moves = "controller.setpoint_schedule=[{step: 100, value: -2}]"
    summary = summarise(bent(223, 0.4, moves, "controller.input_weight=1"))
    worst = {"output": "y1", "error": 0.4, "bound": None, "step": 223, "time": 22.3}
    assert (summary["verdict"], summary["worst"]) == ("held", pytest.approx(worst, abs=0.01))
    assert summary["peak"] > 2.9


@pytest.mark.parametrize(("most", "word"), [("0.41", "held"), ("0.39", "astray")])
@pytest.mark.parametrize("rows", [223, slice(150, 250)])
def test_a_peak_tolerance_decides_either_way(rows, most, word):
    result = bent(rows, 0.4, f"peak_tolerance={most}")
    assert verdict(result)[0] == word
    assert word == "held" or "(the peak tolerance)" in verdict(result)[1]
    assert word == "held" or accepted(result) == "held"


def test_a_peak_tolerance_is_for_each_output_and_may_be_far_below_the_move():
    def word(most):
        return verdict(bent((300, 1), 0.3, f"peak_tolerance={most}", plant=plants.TANKS))[0]

    assert [word("[0.02, 0.4]"), word("[0.02, .inf]"), word("[0.4, 0.02]")] == [
        "held",
        "held",
        "astray",
    ]


def test_a_knock_may_be_recovered_from_but_counts_against_a_peak_tolerance():
    knocked = plants.HEADING, SOFT, "plant.kick=[1.5, 0]", "plant.kick_step=200"
    assert verdict(plants.run(*knocked))[0] == "held"
    assert verdict(plants.run(*knocked, "peak_tolerance=1"))[0] == "astray"
    assert verdict(plants.run(*knocked, "controller.setpoint=0"))[0] == "held"


@pytest.mark.parametrize(("decay", "word"), [(60, "held"), (300, "astray"), (np.inf, "astray")])
def test_the_way_back_from_an_event_lasts_while_the_swings_halve(decay, word):
    k = np.arange(150)[:, None]
    swings = 0.8 * np.sin(np.pi * k / 4) * np.exp(-k / decay)
    result = bent(slice(100, 250), swings, "plant.kick=[1e-3, 0]", "plant.kick_step=100")
    assert verdict(result)[0] == word


def test_a_knock_is_no_excuse_for_any_error():
    result = bent(slice(203, 208), 4, "plant.kick=[0.1, 0]", "plant.kick_step=200")
    assert (verdict(result)[0], accepted(result)) == ("astray", "held")


def test_a_plant_that_starts_at_its_setpoint_is_on_no_way():
    later = "controller.setpoint=0", "controller.setpoint_schedule=[{step: 100, value: 1}]"
    assert verdict(bent(slice(5, 30), 0.0, *later))[0] == "held"
    assert verdict(bent(slice(5, 30), 0.3, *later))[0] == "astray"


def test_a_move_is_no_excuse_for_any_error_on_the_way():
    result = bent(slice(8, 12), 4)
    assert (verdict(result)[0], accepted(result)) == ("astray", "held")


@pytest.mark.parametrize("step", [5, 50, 297])
def test_a_setpoint_that_the_plant_never_went_to_is_no_move(step):
    spike = f"{{step: {step}, setpoint: [65, 77]}}, {{step: {step + 1}, setpoint: [0.65, 0.77]}}"
    assert verdict(run("plant.gain=0", f"changes=[{spike}]", name="four_tank"))[0] == "astray"
    assert verdict(run(f"changes=[{spike}]", name="four_tank"))[0] == "held"


@pytest.mark.parametrize("step", [90, 250])
def test_a_setpoint_that_is_never_reached_counts_although_a_later_one_is(step):
    moves = f"controller.setpoint_schedule=[{{step: {step}, value: 0.4}}]"
    lag = "A: [[-1]], B: [[1]], C: [[1]]"
    assert verdict(plants.run(lag, SOFT, moves, "controller.u_max=2"))[0] == "held"
    summary = summarise(plants.run(lag, SOFT, moves, "controller.u_max=0.5"))
    assert (summary["verdict"], summary["worst"]["error"] > 0.45) == ("astray", True)
    assert "An input was on its limit around" in summary["to_try"][0]


def test_a_new_setpoint_excuses_no_motion_the_wrong_way():
    lag, safe = "A: [[-1]], B: [[1]], C: [[1]]", "plant.safe_input=0"
    moves = "controller.setpoint_schedule=[{step: 100, value: 1.3}, {step: 140, value: 1}]"
    jam = "attack.command={kind: intervals, intervals: [[85, 135]]}"
    assert verdict(plants.run(lag, SOFT, safe, moves, "peak_tolerance=0.1"))[0] == "held"
    summary = summarise(plants.run(lag, SOFT, safe, moves, jam))
    assert (summary["verdict"], summary["worst"]["error"] > 0.9) == ("astray", True)
    assert "the plant got its safe input" in summary["to_try"][0]


def test_a_long_move_is_on_its_way_for_as_long_as_it_gets_nearer():
    slow = plants.run(plants.HEADING, SOFT, "controller.u_max=0.04")
    assert (slow.errors[200] > 0.1, verdict(slow)[0]) == (True, "held")


def test_the_range_of_a_long_reference_excuses_no_lag_and_the_cure_is_named():
    ramp = plants.HEADING, SOFT, reference(np.arange(900) * 0.04), "steps=1500"
    ramp += ("controller.offset_free=true",)
    summary = summarise(plants.run(*ramp, "controller.input_weight=25"))
    assert summary["worst"]["error"] < 0.05 * 36
    assert (summary["verdict"], summary["end"]["error"] < summary["end"]["bound"]) == (
        "astray",
        True,
    )
    assert "Lower controller.input_weight" in summary["to_try"][0]
    assert verdict(plants.run(*ramp, "controller.input_weight=0.5"))[0] == "held"


def test_a_tolerance_holds_along_a_reference():
    swing = reference(1 - np.cos(np.arange(252) / 20)), "tolerance=0.03"
    assert verdict(bent(slice(100, 200), 0.0, *swing))[0] == "held"
    result = bent(slice(100, 200), 0.05, *swing)
    assert "from its reference" in verdict(result)[1]
    assert (verdict(result)[0], accepted(result)) == ("astray", "held")


def test_a_tolerance_on_a_reference_is_not_lifted_by_a_knock():
    knocked = reference(1 - np.cos(np.arange(252) / 20)), "plant.kick=[1, 0]", "plant.kick_step=99"
    assert verdict(plants.run(plants.HEADING, SOFT, *knocked))[0] == "held"
    result = plants.run(plants.HEADING, SOFT, *knocked, "tolerance=0.03")
    assert (verdict(result)[0], accepted(result)) == ("astray", "held")


def test_a_step_in_a_reference_is_a_move_that_the_plant_may_set_out_for_early():
    result = plants.run(
        plants.HEADING, SOFT, reference(1.0 * (np.arange(300) > 150)), "tolerance=0.02"
    )
    assert (result.errors[150] > 0.2, verdict(result)[0]) == (True, "held")


@pytest.mark.parametrize("risk", ["none", "0.1"])
@pytest.mark.parametrize("more", ["seed=0", "tolerance=5", "peak_tolerance=5"])
def test_how_far_a_limit_was_passed_counts(risk, more):
    limited = "controller.y_max=1.1", f"controller.risk={risk}", more
    assert verdict(bent(200, 0.15, *limited))[0] == "held"
    word, sentence = verdict(bent(200, 0.5, *limited))
    excess = re.search(r"passed its y_max by (\S+) at 20 s", sentence)[1]
    assert (word, float(excess)) == ("astray", pytest.approx(0.4, abs=0.01))


@pytest.mark.parametrize(("short", "word"), [(0.04, "held"), (0.08, "astray")])
def test_a_back_off_excuses_an_error_at_the_end_but_only_at_its_limit_and_not_far(short, word):
    def backed_off(limit):
        result = bent(slice(100, None), -short, f"controller.y_max={limit}")
        result.per_output = lambda field, of=result.per_output: (
            of(field) + short * (field == "backoff")
        )
        return verdict(result)[0]

    assert (backed_off(1), backed_off(1.5)) == (word, "astray")


def test_a_long_move_does_not_excuse_a_speed_beyond_its_limit():
    with_speed = plants.HEADING.replace("[[1, 0]]", "[[1, 0], [0, 1]]")
    limited = "controller.setpoint=[20, 0]", "controller.y_max=[.inf, 0.9]", "controller.risk=0.1"
    assert verdict(bent((100, 1), 0.0, *limited, plant=with_speed))[0] == "held"
    assert verdict(bent((100, 1), 1.0, *limited, plant=with_speed))[0] == "astray"


@pytest.mark.parametrize("seed", range(3))
def test_with_no_move_noise_explains_what_outages_make_of_it_but_no_offset(seed):
    assert verdict(run("plant.x0=0", outages(8), f"seed={seed}"))[0] == "held"
    assert verdict(bent(slice(None), 0.02, "controller.setpoint=0", outages(8)))[0] == "astray"


@pytest.mark.slow
def test_a_sweep_does_not_count_a_pole_that_swung_far_out_and_came_back(ddmpc):
    jam = "attack={kind: intervals, intervals: [[60, 130]], network_noise: 1e-4}"
    knock = "plant.diverged_above=1e3", "controller.u_min=-200", "controller.u_max=200"
    grid = "--grid", "seed=0,1,2", "--workers", 1
    ddmpc("sweep", "pendulum", "--set", jam, *knock, *grid, "--out", "out")
    rows = [*csv.DictReader(Path("out/sweep.csv").read_text().splitlines())]
    far = [row for row in rows if float(row["peak"]) > 1]
    assert {row["survived"] for row in far} == {"0"}


@pytest.mark.slow
def test_a_bag_with_another_controller_gets_no_error_from_a_setpoint_that_it_lacks(ddmpc):
    theirs = [entry for entry in messages() if not entry[0].startswith("/controller")]
    assert np.isnan(read_run(write_bag("theirs", theirs)).errors).all()
    told, summary = ddmpc("analyze", "theirs", "--out", "seen").out, read_summary("seen")
    assert [summary[key] for key in ("rms_second_half", "peak", "worst")] == [None] * 3
    assert (summary["verdict"], "does not say what the setpoint was" in told) == ("unjudged", True)


def test_with_no_word_from_the_controller_its_schedule_and_its_reference_count():
    moves = "controller.setpoint_schedule=[{step: 30, value: [1, 2]}]"
    swing = f"controller.reference={[[k / 50, None] for k in range(50)]}".replace("None", "null")
    scenario = plants.scenario(plants.TANKS, SOFT, moves, swing, "steps=80")
    told, silent = (simulate(scenario, describe=False) for _ in range(2))
    silent.series.pop("controller_status")
    assert silent.setpoints[5:] == pytest.approx(told.setpoints[5:])


@pytest.mark.parametrize(("more", "word"), [(0, "held"), (150, "astray")])
def test_a_way_lasts_as_much_longer_as_the_dead_time_and_no_more(more, word):
    late = "plant.dead_time=100", "controller.dead_time=100", "data.samples=300", "steps=600"
    result = plants.run("A: [[-1]], B: [[1]], C: [[1]]", SOFT, *late)
    assert result.outputs[:100] == pytest.approx(0, abs=0.01)
    result.outputs[100 : 100 + more] = 0
    assert verdict(result)[0] == word
