"""Each piece of advice is tested by following it."""

import re

import numpy as np
import pytest

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.logs.advice import records_advice
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.runs.recording import MODE_NAMES
from ddmpc_bench.scenarios.outlook import outlook
from support import plants, run

SOFT = ("controller.terminal=soft", "tolerance=0.02")
LAG = "A: [[-1]], B: [[1]], C: [[1]]"
TWINS = (
    "A: [[0, 1, 0, 0], [4, 0, 0, 0], [0, 0, 0, 1], [0, 0, 4, 0]], B: [[0], [1], [0], [1]], "
    "C: [[1, 0, 0, 0], [0, 0, 1, 0]]"
)


def told(plant, *overrides):
    """Return the verdict and the notes, for a shipped plant or for matrices."""
    shipped = plant.isidentifier()
    scenario = load_scenario(plant, overrides) if shipped else plants.scenario(plant, *overrides)
    summary = summarise(simulate(scenario))
    return summary["verdict"], " ".join(summary["notes"])


@pytest.mark.parametrize(
    ("outages", "words", "settings"),
    [
        ("attacked: 60, free: 3", "No packet had reached", []),
        ("attacked: 150, free: 3, start: 20", "forecast. Record more.", []),
        ("attacked: 40, free: 1, start: 20", "longer than the forecast", ["controller.learn=true"]),
    ],
)
def test_learning_is_advised_only_where_an_outage_was_survived(outages, words, settings):
    changes = [f"attack={{kind: periodic, {outages}}}", "steps=1500"]
    summary = summarise(simulate(load_scenario("batch_reactor", changes)))
    assert (summary["verdict"], summary["settings_to_try"]) == ("diverged", settings)
    assert words in summary["to_try"][0]


def test_a_run_that_is_too_short_is_told_how_many_steps_it_needs():
    short = summarise(simulate(load_scenario("batch_reactor", ["plant.x0=0", "steps=20"])))
    assert short["verdict"] == "untested"
    assert told("batch_reactor", "plant.x0=0", *short["settings_to_try"])[0] == "held"


def test_an_error_under_the_pilot_is_not_blamed_on_the_records_or_on_faded_inputs():
    outage = "attack={kind: intervals, intervals: [[100, 160]]}"
    recording = simulate(load_scenario("batch_reactor", [outage, "plant.diverged_above=1e9"]))
    said = " ".join(summarise(recording)["notes"])
    assert ("faded to rest" in said, "pilot" in said) == (True, False)
    recording.modes[110:160] = MODE_NAMES.index("pilot")
    summary = summarise(recording)
    assert "The pilot had the plant from 11 s to 15.9 s" in summary["to_try"][-1]
    assert "faded to rest" not in " ".join(summary["notes"])


def test_a_loop_that_is_only_slow_is_told_how_many_steps_it_needs():
    slow = [plants.HEADING, *SOFT, "controller.input_weight=30", "steps=100"]
    word, notes = told(*slow)
    assert (word, "only slow" in notes) == ("astray", True)
    assert told(*slow, re.search(r"steps=\d+", notes)[0]) == ("held", "")
    assert told(*slow, "controller.input_weight=1") == ("held", "")


@pytest.mark.parametrize("cause", ["plant.disturbance=0.2", "plant.gain=0.8"])
def test_a_steady_error_is_told_to_set_offset_free(cause):
    loop = [LAG, *SOFT, cause, "controller.input_weight=1"]
    word, notes = told(*loop)
    assert (word, "error is steady" in notes) == ("astray", True)
    assert told(*loop, re.search(r"controller.offset_free=\w+", notes)[0])[0] == "held"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_records_that_are_too_large_are_told_to_shrink(seed):
    loop = ["data={samples: 30, records: 60, output_bound: [50, 3]}", f"{seed=}", "tolerance=0.02"]
    word, notes = told("pendulum", *loop, "data.amplitude=9", "controller.model=linear")
    assert (word != "held", "too large for a linear model" in notes) == (True, True)
    assert "controller.model=nonlinear" in notes
    assert told("pendulum", *loop, "data.amplitude=9")[0] == "held"
    assert "larger" not in notes
    assert told("pendulum", *loop, "data.amplitude=3", "data.output_bound=[50, 0.3]")[0] == "held"


@pytest.mark.parametrize("seed", [0, 1])
def test_records_that_are_too_small_are_told_to_grow(seed):
    loop = [plants.two_masses(4, 0.1), *SOFT, "controller.lag=5", f"{seed=}"]
    word, notes = told(*loop, "data.amplitude=0.01")
    assert (word != "held", "larger inputs" in notes) == (True, True)
    assert told(*loop, "data.amplitude=1")[0] == "held"


@pytest.mark.parametrize("amplitude", [0.15, 0.3])
def test_a_deadband_is_not_taken_for_records_that_are_too_large(amplitude):
    records = plants.scenario(LAG, "plant.deadband=0.1", f"data.amplitude={amplitude}").records
    assert "larger inputs" in records_advice(records, 2, ["y"])


def test_clear_records_are_not_blamed():
    assert records_advice(plants.scenario(LAG).records, 1, ["y"]) == ""


def test_outputs_that_move_as_one_are_named_in_the_place_of_more_data():
    loop = [*SOFT, "data={samples: 30, records: 30}", "controller.setpoint=0", "plant.x0=0.01"]
    (warning,) = outlook(plants.scenario(TWINS, *loop)).warnings
    assert "cannot move y1, y2 independently" in warning
    two_inputs = TWINS.replace("[[0], [1], [0], [1]]", "[[0, 0], [1, 0], [0, 0], [1, 1]]")
    assert told(two_inputs, *loop)[0] == "held"


def test_limits_are_blamed_for_an_unreachable_setpoint_only_if_they_are_the_cause():
    one_input = "A: [[-1, 0], [0, -0.5]], B: [[1], [1]], C: [[1, 0], [0, 1]]"
    apart = [*SOFT, "controller.setpoint=[1, -1]", "controller.u_max=5"]
    word, notes = told(one_input, *apart)
    assert (word, "independently" in notes, "limits" in notes) == ("astray", True, False)
    assert told(one_input, *apart, "controller.setpoint=[0.5, 1]") == ("held", "")
    for limit in ("controller.u_max=0.5", "controller.y_max=0.5"):
        (warning,) = plants.scenario(LAG, limit).mpc.warnings
        assert "unreachable within the limits" in warning


def test_check_gives_the_same_advice(ddmpc):
    u = np.random.default_rng(0).normal(0, 3, 1500)
    y = np.zeros_like(u)
    for t in range(len(u) - 1):
        y[t + 1] = 0.8 * y[t] + np.clip(u[t], -1, 1)
    np.savetxt("log.csv", np.c_[u, y], delimiter=",", header="u,y", comments="")
    assert "too large" in ddmpc("check", "log.csv", "--inputs", "u", "--outputs", "y").out


def test_a_record_that_runs_away_is_blamed_and_not_an_output():
    move = ["batch_reactor", "controller.setpoint=[0.7, 0.7]", "steps=430"]
    word, notes = told(*move)
    assert (word, "grow so far in the records" in notes, "end stop" in notes) == (
        "astray",
        True,
        False,
    )
    assert told(*move, "data.records=20", "data.output_bound=10")[0] == "held"


@pytest.mark.slow
def test_a_forecast_that_a_nonlinear_plant_belies_is_named():
    longest = load_scenario("quadrotor").mpc.forecast().outage_steps
    word, notes = told("quadrotor", f"attack.attacked={longest}", "steps=400")
    assert word != "held"
    assert ("it is for a linear plant" in notes, "independently" in notes) == (True, False)


def test_plans_that_end_too_soon_for_an_inverse_response_are_named_and_the_cure_works():
    short = plants.INVERSE_RESPONSE, "controller.horizon=6", "controller.learn=true", "steps=150"
    blind = plants.scenario(*short, "controller.terminal=none", "controller.input_weight=1e-4")
    summary, cure = summarise(simulate(blind)), "Set controller.terminal=soft."
    assert (summary["verdict"], summary["to_try"][0].endswith(cure)) == ("diverged", True)
    assert outlook(blind).warnings[-1].endswith(cure)
    assert plants.run(*short, "controller.terminal=soft").errors[-20:].max() < 0.02


def test_a_note_says_when_the_prediction_was_given_up():
    jam = "attack={kind: intervals, intervals: [[20, 200]]}", "plant.diverged_above=1e30"
    result = run(*jam, "controller.terminal=soft", "steps=150")
    first = result.time[result.controller("prediction_lost") == 1][0]
    assert f"At {first:g} s an outage had made the prediction" in " ".join(
        summarise(result)["notes"]
    )


def test_a_note_says_that_a_reference_was_cut_off():
    swing = (9 * np.sin(np.arange(300) * np.pi / 299)[:, None]).tolist()
    limits = "controller.u_min=-4", "controller.u_max=4", "controller.terminal=soft"
    found = plants.run("A: [[0.5]], B: [[1]], C: [[1]]", *limits, f"controller.reference={swing}")
    assert "The reference was cut off at" in summarise(found)["notes"][0]
