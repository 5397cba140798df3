"""Output limits on a nominal path, judged by the true plant. benchmarks/troubles.py has figures."""

from collections import deque
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import cont2discrete

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.report.verdict import verdict
from ddmpc_ros import ResilientController
from support import outages, plants

CART = (
    "A: [[0, 1, 0, 0], [0, 0, -0.9, 0], [0, 0, 0, 1], [0, 0, 1.5, 0]], "
    "B: [[0], [2], [0], [-1]], C: [[1, 0, 0, 0], [0, 0, 1, 0]]"
)
WITH_SPEED = plants.HEADING.replace("[[1, 0]]", "[[1, 0], [0, 1]]")
SOFT = "controller.terminal=soft"


@pytest.mark.slow
def test_the_shipped_cart_is_held_just_short_of_a_wall_at_its_setpoint():
    wall = "controller.setpoint=[0.3, 0]", "controller.y_max=[0.3, .inf]"
    changes = ["period=0.02", "steps=800", "attack.network_noise=0.001", *wall]
    model = Path(__file__).parents[2] / "examples/cart_pole.xml"
    result = simulate(load_scenario(model, changes), describe=False)
    assert verdict(result)[0] == "held"
    assert (result.outputs[:, 0] > 0.3).mean() <= 0.02
    assert result.outputs[-200:, 0].mean() > 0.285


@pytest.mark.slow
@pytest.mark.parametrize("lag", [2, 3, 5])
@pytest.mark.parametrize("terminal", ["soft", "equality"])
def test_a_cart_under_a_pole_backs_up_within_one_limit_and_stops_at_another(terminal, lag):
    shared = f"controller.terminal={terminal}", f"controller.lag={lag}", "controller.horizon=24"
    shared += "controller.setpoint=[1, 0]", "data.samples=60", "data.records=24", outages(3)
    free = plants.run(CART, *shared).outputs[:, 0]
    limits = f"controller.y_min=[{free.min() / 2}, -.inf]", "controller.y_max=[1, .inf]"
    cart = plants.run(CART, *shared, *limits).outputs[:, 0]
    assert 0.7 * free.min() < cart.min() < cart.max() < 1.03
    assert cart[-100:].mean() > 0.9


@pytest.mark.parametrize("far", [20, 200])
def test_a_limit_on_the_speed_holds_however_far_the_setpoint_is(far):
    move = f"controller.setpoint=[{far}, 0]", "controller.y_max=[.inf, 0.9]", "steps=200"
    speed = plants.run(WITH_SPEED, SOFT, *move).outputs[:, 1]
    assert 0.85 < np.median(speed) < speed.max() < 0.93


def test_a_limit_on_the_speed_holds_behind_a_reference_that_is_too_fast():
    ramp = np.c_[np.linspace(0, 4, 40), np.zeros(40)].tolist()
    slow = f"controller.reference={ramp}", "controller.y_max=[.inf, 0.2]"
    result = plants.run(WITH_SPEED, SOFT, "controller.setpoint=[0, 0]", *slow)
    assert result.outputs[:, 1].max() < 0.21
    assert result.outputs[-1, 0] == pytest.approx(4, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["attack.delay=0.4", "plant.gain=1.3", "plant.gain=0.7"])
def test_the_errors_of_a_first_move_do_not_drive_the_plant_back_from_its_limit(trouble):
    shared = SOFT, trouble, "controller.offset_free=true", "steps=200"
    free, limited = (
        plants.run(plants.MASS, *shared, *limit) for limit in ([], ["controller.y_max=1"])
    )
    assert np.abs(limited.inputs).max() < 2 * np.abs(free.inputs).max()
    assert limited.outputs[30:].min() > free.outputs[30:].min() - 0.1
    assert limited.outputs[120:].min() > 0.97


@pytest.mark.parametrize("start", [2, 5, 9])
def test_the_way_back_from_beyond_a_limit_counts_on_no_input_that_the_plant_lacks(start):
    shared = SOFT, f"plant.x0=[{start}, 0]", "controller.u_min=-1", "controller.u_max=1"
    free, limited = (
        plants.run(plants.MASS, *shared, *limit) for limit in ([], ["controller.y_max=1.05"])
    )
    assert limited.outputs.min() > free.outputs.min() - 0.15 * start


@pytest.mark.parametrize("kick", [-1, 1])
def test_a_limit_on_the_speed_holds_again_soon_after_a_knock(kick):
    move = "controller.setpoint=[20, 0]", "controller.y_max=[.inf, 0.9]", "steps=200"
    knock = f"plant.kick=[0, {kick}]", "plant.kick_step=100"
    speed = plants.run(WITH_SPEED, SOFT, *move, *knock).outputs[:, 1]
    assert 0.8 < speed[115:].min() < speed[115:].max() < 0.93
    assert np.abs(speed).max() < 2


@pytest.mark.parametrize("pilot", [range(100), range(40, 140)], ids=["at first", "midway"])
def test_a_limit_on_the_speed_holds_after_a_pilot_has_had_the_plant(pilot):
    move = "controller.setpoint=[8, 0]", "controller.y_max=[.inf, 0.9]"
    controller = ResilientController(plants.scenario(WITH_SPEED, SOFT, *move).mpc)
    a, b, *_ = cont2discrete((np.array([[0, 1], [0, -3]]), np.array([[0], [3]]), 0, 0), 0.1)
    rng, x, window, states = np.random.default_rng(0), np.zeros(2), deque(maxlen=3), []
    for step in range(300):
        u = controller.step(step, np.array(window) if step >= 3 else None)[1][0]
        u = u * (step not in pilot)
        window.append([*x + rng.uniform(-1e-3, 1e-3, 2), *u])
        states.append(x := a @ x + b @ u)
    assert np.max(states, axis=0)[1] < 0.93
    assert x[0] == pytest.approx(8, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trouble",
    [
        ["attack.network_noise=0.02", "controller.noise_bound=0.02"],
        ["data.samples=70", "data.records=1"],
        ["plant.gain=1.3", "plant.gain_start=0"],
        ["plant.disturbance=0.05", "controller.offset_free=false"],
        ["attack.faults=[{outputs: [y1], start: 200}]", "plant.process_noise=0.01"],
    ],
    ids=lambda trouble: trouble[0],
)
def test_a_setpoint_on_a_limit_is_seldom_passed_whatever_the_trouble(trouble):
    shared = SOFT, "controller.horizon=8", "controller.lag=2", "controller.y_max=[1, .inf]"
    runs = [plants.run(plants.TANKS, *shared, *trouble, "steps=900", f"seed={s}") for s in range(3)]
    level = np.array([run.outputs[200:, 0] for run in runs])
    assert (level > 1).mean() <= 0.05  # 2,100 steps hold only a few dozen swings
    assert level.mean() > 0.92


def test_a_limit_that_excludes_the_setpoint_of_other_outputs_is_kept_and_named():
    three = "A: [[-1, 0, 0], [0, -2, 0], [0, 0, -1]], B: [[1, 0], [0, 2], [1, 1]], C: "
    three += "[[1, 0, 0], [0, 1, 0], [0, 0, 1]]"
    wishes = "controller.setpoint=[1, 1, 0]", "controller.output_weight=[1, 1, 1e-6]"
    result = plants.run(three, SOFT, *wishes, "controller.y_max=[9, 9, 1.5]")
    assert (result.outputs[:, 2] > 1.5).mean() <= 0.03
    np.testing.assert_allclose(result.outputs[-1], [0.75, 0.75, 1.5], atol=0.01)
    mpc = plants.scenario(three, SOFT, *wishes, "controller.y_max=[9, 9, 1.5]").mpc
    assert "the limit of output 3 excludes it" in mpc.warnings[0]
    assert "Record more" not in " ".join(summarise(result)["notes"])


def test_a_first_limit_that_comes_in_an_outage_counts_only_that_outage():
    def backoff(step):
        jam = f"attack={{kind: intervals, intervals: [[{step - 2}, {step + 5}]]}}"
        change = f"changes=[{{step: {step}, limits: {{y_max: 1}}}}]"
        return plants.run(plants.MASS, SOFT, jam, change).per_output("backoff")[step + 1, 0]

    assert 0 < backoff(300) == pytest.approx(backoff(40))
