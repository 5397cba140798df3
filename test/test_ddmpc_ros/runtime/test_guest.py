"""A user's class, or node, in the controller's place."""

import sys
from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.summary import summarise
from ddmpc_link.errors import InputError
from support import ROOT, outages, read_summary, read_trace, run

OURS = """\
from ddmpc_ros import ResilientController

class Mine:
    def __init__(self, scenario):
        self.ours = ResilientController(scenario.mpc)

    def step(self, step, window):
        return self.ours.step(step, window)[1]
"""
TELLING = """\
class Mine:
    def __init__(self, scenario):
        self.rows = scenario.general.baseline_parameters["rows"]

    def step(self, step, window, age):
        return [[step + k, -1 if window is None else age] for k in range(self.rows)]
"""


def with_class(source, *overrides, name="batch_reactor"):
    Path("mine.py").write_text(source)
    return simulate(load_scenario(name, ["baseline=mine.py:Mine", *overrides]), describe=False)


@pytest.mark.parametrize(
    "changes",
    [
        ["controller.setpoint_schedule=[{step: 90, value: [0.5, 0]}]"],
        ["controller.reference=[{time: 3, value: 0}, {time: 9, value: [1, 0]}]", "tolerance=1e-3"],
    ],
)
def test_our_controller_as_a_class_is_run_and_judged_as_it_is_itself(changes):
    theirs, ours = with_class(OURS, *changes), run(*changes)
    assert (theirs.inputs == ours.inputs).all()
    assert (theirs.following[2:] == ours.following[2:]).all()
    for key in ("verdict", "headline", "end", "worst", "peak", "attack"):
        assert summarise(theirs)[key] == summarise(ours)[key]


def test_it_is_told_of_each_loss_and_each_age_and_its_later_rows_are_buffered():
    free = ["controller.u_min=null", "controller.u_max=null", "steps=40"]
    rows = "baseline_parameters.rows=4"
    lossy = with_class(TELLING, *free, rows, outages(3, 2), name="four_tank")
    assert (lossy.inputs[4:] == np.column_stack([lossy.steps, -1.0 * lossy.lost])[4:]).all()
    slow = with_class(TELLING, *free, rows, "attack={delay: 0.25}", name="four_tank")
    assert (slow.inputs[20:] == [[step, 2] for step in range(20, 40)]).all()
    jammed = "attack={command: {kind: periodic, attacked: 3, start: 10}}"
    buffered = with_class(TELLING, *free, rows, jammed, name="four_tank")
    assert (buffered.inputs[4:, 0] == buffered.steps[4:]).all()
    assert not buffered.steered[10:13].any()


@pytest.mark.parametrize(
    ("returned", "told"),
    [
        ("1 / (step - 5), 0", r"mine.py, line 8, in step: ZeroDivisionError.*\n    return 1 /"),
        ("[1, 2, 3]", r"gives \[1, 2, 3\] at step 2. Return a number for each of u1, u2"),
        ("None", "gives None at step 2"),
        ("[[1, 2], [3]]", "Return a number for each"),
        ("[0, float('nan')]", "Return finite numbers"),
    ],
)
def test_a_fault_of_the_class_is_told_with_its_line(returned, told):
    with pytest.raises(InputError, match=told):
        with_class(OURS.replace("self.ours.step(step, window)[1]", returned))


def test_as_a_node_it_runs_alike_and_its_bag_never_runs_it(graph, ddmpc):
    Path("mine.py").write_text("open('ran', 'w').close()\n" + TELLING)
    changes = ["baseline=mine.py:Mine", "baseline_parameters.rows=2", "steps=40", outages(3, 2)]
    changes += ["attack.delay=0.15", "attack.jitter=0.2"]
    ddmpc("run", "four_tank", "--lockstep", "--set", *changes, "--out", "nodes")
    here = simulate(load_scenario("nodes"))
    assert [float(row["u2"]) for row in read_trace("nodes")] == here.inputs[:, 1].tolist()
    assert read_summary("nodes")["headline"] == summarise(here)["headline"]

    Path("mine.py").write_text("open('ran again', 'w').close()\n" + TELLING)
    ddmpc("analyze", "nodes/bag", "--out", "seen")
    for command in (["replay", "nodes/bag"], ["simulate", "seen"], ["attack", "seen"]):
        result = ddmpc(*command)
        assert (result.code, "never run" in result.err) == (2, True)
    assert not Path("ran again").exists()
    ours = graph.node("ddmpc_controller", scenario="nodes")
    assert (ours.wait(60), "Start ddmpc_baseline" in ours.log) == (2, True)


def test_the_examples_node_scores_as_its_class_does(graph, ddmpc):
    scenario = ROOT / "examples/pole.yaml"
    graph.start(sys.executable, ROOT / "examples/pid_node.py", scenario)
    result = ddmpc("run", scenario, "--set", "baseline=external", "--lockstep", "--out", "node")
    assert "waiting for your node: it reads /received" in result.out
    own = simulate(load_scenario("node", [f"baseline={ROOT}/examples/pid.py:PID"]))
    for key in ("verdict", "headline", "peak", "rms_second_half"):
        assert read_summary("node")[key] == summarise(own)[key]
