"""What is too large is refused before any slow work."""

from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import load_scenario, read_records, simulate
from ddmpc_bench.scenarios import scenario as module
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.studies import sweep
from ddmpc_link.errors import InputError

GIVEN = {"horizon": 4, "lag": 1, "noise_bound": 0}


def square(size, **document):
    one = np.eye(size).tolist()
    plant = {"A": (np.eye(size) / 2).tolist(), "B": one, "C": one, "time": "discrete", "x0": 1}
    return Scenario({"format": 4, "period": 1, "plant": plant} | document, Path(), "square")


@pytest.fixture
def no_slow_work(monkeypatch):
    for name in ("design_experiment", "run_experiment", "choose_for_model"):
        monkeypatch.setattr(module, name, lambda *_, name=name: pytest.fail(f"{name} was begun"))


@pytest.mark.parametrize(
    "use", [simulate, Scenario.check, Scenario.resolved, lambda s: s.mpc, lambda s: s.controller]
)
def test_a_linear_plant_is_refused_before_its_experiment(no_slow_work, use):
    with pytest.raises(InputError, match=r"plant: too many channels: .* 66 or more"):
        use(square(33))
    with pytest.raises(InputError, match="x channels is 4,010"):
        use(square(5, controller={"horizon": 400}))


@pytest.mark.slow
def test_a_model_is_refused_before_its_outputs_are_chosen(no_slow_work, ddmpc):
    body = '<body><joint name="j" type="slide"/><geom size=".1" contype="0"/></body>'
    Path("many.xml").write_text(
        f'<mujoco><worldbody><replicate count="64">{body}</replicate></worldbody>'
        '<actuator><motor joint="j"/></actuator></mujoco>'
    )
    for command in ("simulate", "run", "collect"):
        result = ddmpc(command, "many.xml", "--set", "period=0.02")
        assert (result.code, "too many channels" in result.err) == (2, True)
    few = load_scenario("many.xml", ["period=1", "choose=false", "plant.inputs=actuator1"])
    with pytest.raises(InputError, match="65 or more"):
        few.check()


def test_what_needs_no_controller_of_ours_takes_any_size():
    assert square(33, steps=5, controller={"lag": 1}).plant_setup().plant.sizes == (33, 33)
    fixed = {"choose": False, "steps": 5, "controller": GIVEN}
    assert square(33, **fixed).resolved()["steps"] == 5
    assert len(simulate(square(33, baseline="kalman_lqr", **fixed)).steps) == 5


def test_a_log_is_refused_before_it_is_opened(ddmpc):
    with pytest.raises(InputError, match="too many channels"):
        read_records("absent.csv", [*range(1, 34)], [*range(34, 66)])
    columns = "--inputs", "1,2,3,4,5", "--outputs", "6,7,8,9,10"
    assert "x channels is 4,010" in ddmpc("check", "absent.csv", *columns, "--horizon", 400).err
    assert "from 1 to 50" in ddmpc("check", "absent.csv", *columns, "--lag", 51).err


def test_a_sweep_is_refused_once_for_all_cases_unless_its_grid_changes_the_size(monkeypatch):
    long = square(5, choose=False, controller=GIVEN | {"horizon": 400})
    assert len(sweep.grid_cases(long, {"controller.horizon": [400, 4]}, [0])) == 2
    monkeypatch.setattr(sweep, "variant", lambda _: pytest.fail("a case was begun"))
    with pytest.raises(InputError, match="x channels is 4,010"):
        sweep.grid_cases(long, {"outage": [1, 2]}, [0])


@pytest.mark.parametrize("command", ["sweep", "paper"])
def test_too_many_runs_are_refused_before_they_are_listed(ddmpc, command):
    code, _, err = ddmpc(command, "--seeds", 40_000)
    assert (code, "runs, and the limit is 1,000,000" in err, [*Path().iterdir()]) == (2, True, [])
