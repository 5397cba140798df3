"""`controller.reference` in a scenario, and what the verdict makes of one."""

from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.verdict import verdict
from support import outages, plants, read_summary, read_trace

RIGHT = [[None, None], [1, None], [1.5, None], [2, None], [2, None]]


def rows(reference):
    return [list(row) for row in load_scenario("four_tank", [reference]).controller.reference]


@pytest.mark.parametrize(
    "text",
    [
        "time,y1,other\n0.1,1,7\n0.3,2,7\n0.4,2,7\n",
        "Zeit (ms);Y1 [m]\r\n100;1,0\r\n200;\r\n300;2,0\r\n400;2,0\r\n",
    ],
)
def test_a_table_is_read_as_logs_are_and_brought_to_the_period(text):
    Path("path.csv").write_text(text)
    found = np.array(rows("controller.reference=path.csv"), float)
    np.testing.assert_allclose(found, np.array(RIGHT, float))


@pytest.mark.parametrize("day", ["", "2024-01-01 "])
def test_a_table_with_times_of_day_begins_with_the_run(day):
    Path("path.csv").write_text(f"time,y1\n{day}12:00:00,1\n{day}12:00:01,2\n")
    assert [row[0] for row in rows("controller.reference=path.csv")] == pytest.approx(
        np.linspace(1, 2, 11)
    )


def test_a_list_may_name_its_outputs_or_give_null():
    points = (
        "[{time: 0.1, value: [1, null]}, {time: 0.3, value: {y1: 2}}, {time: 0.4, value: {y1: 2}}]"
    )
    found = np.array(rows(f"controller.reference={points}"), float)
    np.testing.assert_allclose(found, np.array(RIGHT, float))


@pytest.mark.parametrize(
    ("reference", "text", "message"),
    [
        ("path.csv", "time,a\n0,1\n1,2\n", "no column is named like an output: y1, y2"),
        ("path.csv", "y1,y2\n0,1\n1,2\n", "it has no time column"),
        ("path.csv", "time,y1\n0,1\n2,2\n1,3\n", "does not rise at row 4"),
        ("path.csv", "time,y1\n0,1\n1,inf\n", "not finite"),
        ("path.csv", "time,y1\n0,1\n1e9,2\n", "unit"),
        ("path.csv", "time,y1\n0,1\ninf,2\n", "time that is not finite"),
        ("[{time: 1e308, value: 0}]", "", "unit"),
        ("path.csv", "time,y1\n0,1\n,2\n2,3\n", "row 3 has no time"),
        ("path.csv", "time,y1\n0,1\n1,Bad Input\n2,3\n", "row 3: y1 says 'Bad Input'. Give a"),
        ("path.csv", "time,y1,y2\n0,1,1\n1,2,2\n2,3\n", "row 4 is cut short. Give a"),
        ("other.csv", "", "other.csv"),
        ("[{time: 1, value: [1, 2, 3]}]", "", "3 numbers for 2 outputs"),
        ("[{time: 1, value: {y3: 1}}]", "", "unknown key 'y3'"),
        ("[{time: 1, value: 0}, {time: 1, value: 1}]", "", "the times must rise"),
        ("[{time: 1}]", "", "needs a time and a value"),
        ("[[1, 2, 3]]", "", "has shape"),
        ("5", "", "has shape"),
    ],
)
def test_a_bad_reference_is_refused_with_its_cause(ddmpc, reference, text, message):
    Path("path.csv").write_text(text)
    result = ddmpc("simulate", "four_tank", "--set", f"controller.reference={reference}")
    assert (result.code, message in result.err) == (2, True), result.err


@pytest.mark.slow
def test_an_output_that_is_left_out_keeps_its_setpoint_and_the_result_repeats(ddmpc):
    points = "[{time: 5, value: {y1: 0.65}}, {time: 10.03, value: {y1: 0.8}}]"
    changes = f"controller.reference={points}", "controller.terminal=soft", "steps=200"
    told = ddmpc("simulate", "four_tank", "--set", *changes, "--out", "first").out
    assert "the setpoint holds for y2" in told
    last = read_trace("first")[-1]
    assert [float(last["y1"]), float(last["y2"])] == pytest.approx([0.8, 0.77], abs=0.01)
    assert read_summary("first")["verdict"] == "held"
    again = simulate(load_scenario("first"), describe=False)
    assert again.outputs[:, 0].tolist() == [float(row["y1"]) for row in read_trace("first")]


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ("seed=0", "held"),
        ("baseline=mpc", "held"),
        ("controller.u_max=0.2", "astray"),
        ("plant.gain=0.5", "astray"),
    ],
)
def test_the_verdict_measures_against_the_reference_and_its_motion_excuses_nothing(change, word):
    reference = np.sin(np.arange(450)[:, None] / 12).round(6).tolist()
    changes = f"controller.reference={reference}", "controller.terminal=soft", outages(8), change
    assert verdict(plants.run(plants.HEADING, *changes))[0] == word


@pytest.mark.slow
def test_the_quadrotor_flies_its_figure_of_eight():
    found = simulate(load_scenario("quadrotor"), describe=False)
    assert (verdict(found)[0], found.lost.mean() > 0.7) == ("held", True)
    assert np.ptp(found.outputs[:, :2], axis=0) == pytest.approx([2, 1], abs=0.05)
    assert np.abs(found.outputs - found.setpoints)[:, :3].max() < 0.06
