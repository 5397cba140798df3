"""What a scenario leaves out is chosen: the outputs, the experiment, the settings and the steps."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import load_scenario, simulate
from ddmpc_link.errors import InputError
from support import ROOT, read_summary, read_trace

CART_POLE = ROOT / "test/support/cart_pole.xml"
JAMMED = "attack={kind: periodic, start: 20, attacked: 5, free: 5, network_noise: 1e-4}"
ASKED = ("period=0.02", "tolerance=0.03", JAMMED)


def error_at_the_end(scenario):
    run = simulate(scenario, describe=False)
    assert len(run.steps) == scenario.steps
    return np.abs(run.outputs - run.setpoints)[-30:].max()


@pytest.mark.slow
def test_a_model_file_is_held_in_one_command_and_its_result_repeats(ddmpc):
    asked = [*ASKED, "controller.setpoint=[0.3, 0]"]
    first = ddmpc("simulate", CART_POLE, "--set", *asked, "--out", "first")
    assert (first.code, first.err, read_summary("first")["verdict"]) == (0, "", "held")
    assert "plant.outputs: [rail, pivot]" in first.out  # nothing moves the shelf
    assert all(f"  {key}: " in first.out for key in ("data.amplitude", "controller.lag", "steps"))
    assert float(read_trace("first")[-1]["rail"]) == pytest.approx(0.3, abs=0.01)
    again = ddmpc("simulate", "first", "--out", "again")
    assert "chosen" not in again.out
    assert read_trace("again") == read_trace("first")


@pytest.mark.slow
def test_a_model_file_can_be_collected_from(ddmpc):
    asked = [*ASKED, "controller.setpoint=[0.3, 0]"]
    assert ddmpc("collect", CART_POLE, "--set", *asked, "--out", "data").code == 0
    assert error_at_the_end(load_scenario("data")) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_two_poles_on_top_of_each_other_are_held(seed):
    upper = """<body pos="0 0 0.7"><joint name="knee" axis="0 1 0"/>
        <geom type="capsule" fromto="0 0 0 0 0 0.7" size="0.02" mass="0.2"/></body><site"""
    Path("two.xml").write_text(CART_POLE.read_text().replace("<site", upper))
    scenario = load_scenario("two.xml", [*ASKED, "controller.setpoint=[0.3, 0, 0]", f"{seed=}"])
    assert error_at_the_end(scenario) < 0.03


@pytest.mark.slow
def test_a_quadrotor_with_no_keyframe_and_weak_motors_finds_its_hover_and_moves():
    Path("drone.xml").write_text("""<mujoco><worldbody><body name="drone"><freejoint/>
      <inertial pos="0 0 0" mass="0.05" diaginertia="4e-5 4e-5 6e-5"/><site name="hub"/>
    </body></worldbody><actuator>
      <motor name="lift" site="hub" gear="0 0 1 0 0 0" ctrlrange="0 0.7"/>
      <motor name="roll" site="hub" gear="0 0 0 1 0 0" ctrlrange="-2e-5 2e-5"/>
      <motor name="pitch" site="hub" gear="0 0 0 0 1 0" ctrlrange="-2e-5 2e-5"/>
      <motor name="yaw" site="hub" gear="0 0 0 0 0 1" ctrlrange="-2e-5 2e-5"/>
    </actuator></mujoco>""")
    scenario = load_scenario("drone.xml", [*ASKED, "controller.setpoint=[0.3, 0.3, 0.3, 0, 0, 0]"])
    assert scenario.plant.input_offset == pytest.approx([0.05 * 9.81, 0, 0, 0])
    assert error_at_the_end(scenario) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["batch_reactor", "four_tank", "pendulum"])
def test_a_shipped_plant_is_held_with_no_data_and_no_controller_given(name):
    setpoint = load_scenario(name).controller.setpoint or [0, 0]
    chosen = ["data=null", "steps=null", f"controller={{setpoint: {np.ravel(setpoint).tolist()}}}"]
    assert error_at_the_end(load_scenario(name, [*chosen, JAMMED])) < 0.03


@pytest.mark.slow
def test_a_servo_with_no_range_is_not_driven_hard_for_its_faint_effect_on_the_move():
    Path("arm.xml").write_text("""<mujoco><option integrator="implicitfast"/><worldbody><body>
      <joint name="base" type="slide" axis="1 0 0"/><geom size="0.2" mass="60"/><body pos="0 0 0.5">
        <joint name="wrist" axis="0 1 0"/><geom size="0.1" pos="0 0 -1e-3" mass="0.5"/>
    </body></body></worldbody><actuator>
      <position joint="base" kp="1e6" kv="5e4"/>
      <position joint="wrist" kp="500" kv="50" forcerange="-52 52"/>
    </actuator></mujoco>""")
    scenario = load_scenario("arm.xml", [*ASKED, "controller.setpoint=[0.3, 0]"])
    assert max(scenario.data.amplitude) < 10
    assert error_at_the_end(scenario) < 0.01


@pytest.mark.parametrize("unit", [1, 1e3, 1e6])
def test_a_deadband_is_passed_in_any_unit(unit):
    plant = f"time: discrete, A: [[0.9]], B: [[{0.1 / unit}]], C: [[1]], deadband: {0.05 * unit}"
    asked = [f"plant={{{plant}}}", "data=null", "controller={setpoint: 1}", JAMMED]
    assert error_at_the_end(load_scenario("four_tank", asked)) < 0.02


def test_what_is_given_is_kept():
    given = ["data={amplitude: 0.5}", "controller={horizon: 17, offset_free: false}"]
    scenario = load_scenario("four_tank", given)
    settings = scenario.controller
    assert (scenario.data.amplitude, settings.horizon, settings.offset_free) == (0.5, 17, False)
    assert {"data.samples", "controller.lag"} <= scenario.chosen.keys()
    assert not {"data.amplitude", "controller.horizon", "steps"} & scenario.chosen.keys()


@pytest.mark.parametrize("name", ["batch_reactor", "four_tank", "pendulum", "stirred_tank"])
def test_a_shipped_scenario_leaves_nothing_to_choose(name):
    scenario = load_scenario(name)
    scenario.resolved()
    assert scenario.chosen == {}


@pytest.mark.parametrize("older", ["format=2", "choose=false"])
def test_an_older_format_chooses_nothing(older):
    bare = [older, "data=null", "steps=null", "controller={horizon: 10, lag: 2, noise_bound: 0.01}"]
    scenario = load_scenario("four_tank", bare)
    settings = scenario.controller
    assert (settings.terminal, settings.output_weight, scenario.steps) == ("equality", 1, 200)
    assert (scenario.data.amplitude, scenario.chosen) == (1, {})
    with pytest.raises(InputError, match="section 'controller' is missing"):
        load_scenario("four_tank", [older, "controller=null"]).check()


def test_a_rig_is_driven_only_as_its_owner_has_said():
    scenario = load_scenario("pendulum_rig", ["data={amplitude: 0.2}", "controller.lag=null"])
    assert (scenario.data.amplitude, scenario.data.output_bound, scenario.chosen) == (0.2, None, {})


def test_a_model_that_nothing_moves_is_refused_with_the_cause(ddmpc):
    shutil.copy(CART_POLE, "model.xml")
    result = ddmpc("simulate", "model.xml", "--set", "period=0.02", "plant.outputs=[shelf]")
    assert (result.code, "no input moves any output" in result.err) == (2, True)


def test_a_file_with_no_format_is_told_how_to_have_its_settings_chosen(ddmpc):
    plant = "plant: {kind: linear, time: discrete, A: [[0.5]], B: [[1]], C: [[1]]}"
    Path("new.yaml").write_text(f"period: 0.1\n{plant}\ncontroller: {{setpoint: 1}}\n")
    result = ddmpc("simulate", "new.yaml")
    assert (result.code, "begin the file with `format: 4`" in result.err) == (2, True)


def test_an_input_that_rests_on_its_limit_is_excited_inside_it_and_the_result_repeats(ddmpc):
    plant = "{time: continuous, A: [[-1]], B: [[1]], C: [[1]], u_min: 0, u_max: 5}"
    Path("s.yaml").write_text(
        f"format: 4\nperiod: 0.1\nplant: {plant}\ncontroller: {{setpoint: 1}}"
    )
    first = ddmpc("simulate", "s.yaml", "--out", "first")
    assert (first.code, "data.center: [" in first.out) == (0, True)
    assert min(u.min() for u, _ in load_scenario("first").records) >= 0
    ddmpc("simulate", "first", "--out", "again")
    assert read_trace("again") == read_trace("first")
