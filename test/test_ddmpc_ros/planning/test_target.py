import math

import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_bench.report.verdict import rms_second_half
from ddmpc_link.packet import Packet
from ddmpc_ros import Mode, ResilientController
from plant_sim.simulator import Simulator
from support import outages, plants, run

SETPOINT = np.array([0.65, 0.77])


def tank(*overrides):
    return run(*overrides, name="four_tank")


def steady_error(result, setpoint=SETPOINT):
    return np.abs(result.outputs[len(result.steps) // 2 :].mean(axis=0) - setpoint).max()


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.parametrize("seed", range(3))
def test_a_gain_that_the_fit_has_by_chance_asks_for_no_huge_input(seed, unit):
    def spring(position):  # its speed, plus this share of its position
        plant = f"A: [[0, 1], [-4, -1]], B: [[0], [{4 / unit}]], C: [[{position}, 1]]"
        return plants.scenario(plant, f"{seed=}", f"data.amplitude={unit}").mpc

    without, faint = spring(0), spring(0.02)
    asked, rest = without.target(1), without.target(0)
    assert (asked.reached, rest.reached) == (False, True)
    assert np.abs([asked.u, rest.u]).max() < unit
    assert "no lasting effect" in without.shortfall(asked)
    assert faint.target(0.1).u == pytest.approx([5 * unit], rel=0.3)


@pytest.mark.parametrize("noise", [1e-3, 3e-2])
@pytest.mark.parametrize("seed", range(3))
def test_two_inputs_that_act_alike_are_not_set_against_each_other(seed, noise):
    def tanks(second):
        plant = f"A: [[-1, 0], [0, -2]], B: [[1, 1000], [2, {second}]], C: [[1, 0], [0, 1]]"
        data = "data.amplitude=[1, 1e-3]", f"data.measurement_noise={noise}"
        return plants.scenario(plant, f"{seed=}", *data).mpc

    alike, distinct = tanks(2000), tanks(1000)
    apart, together = alike.target([1, -1]), alike.target([1, 1])
    assert (apart.reached, together.reached) == (False, True)
    assert np.abs([apart.u * [1, 1e3], together.u * [1, 1e3]]).max() < 1
    assert "independently" in alike.shortfall(apart)
    assert distinct.target([1, 0]).u == pytest.approx([-1, 2e-3], rel=0.3)


@pytest.mark.slow
def test_data_around_an_operating_point_needs_no_offsets_removed():
    offsets = ["plant.input_offset=50", "plant.output_offset=20"]
    offsets += ["controller.u_min=46", "controller.u_max=54", "controller.setpoint=[20.65, 20.77]"]
    np.testing.assert_allclose(tank(*offsets).outputs - 20, tank().outputs, atol=1e-5)


def test_the_steady_input_comes_from_the_data_and_takes_the_place_of_zero():
    scenario = load_scenario("four_tank")
    a, b, c = (np.array(getattr(scenario.plant, name)) for name in "ABC")
    right = np.linalg.solve(c @ np.linalg.solve(np.eye(4) - a, b), SETPOINT)
    result = tank("controller.offset_free=false", outages(100, start=100))
    resting = result.inputs[150:200]
    assert (result.modes[150:200] == Mode.ZERO).all()
    np.testing.assert_allclose(resting, np.tile(right, (50, 1)), atol=0.1)


def test_a_schedule_moves_the_setpoint_at_its_steps():
    result = tank("controller.setpoint_schedule=[{step: 150, value: [0.2, 0.4]}]", outages(2))
    np.testing.assert_allclose(result.outputs[[149, 299]], [SETPOINT, [0.2, 0.4]], atol=0.01)
    assert result.per_output("setpoint")[149:151].tolist() == [[0.65, 0.77], [0.2, 0.4]]


@pytest.mark.slow
def test_an_unreachable_setpoint_gives_the_nearest_and_a_warning():
    mpc = load_scenario("four_tank", ["controller.setpoint=[9, 9]"]).mpc
    assert "unreachable" in mpc.warnings[0]
    assert not mpc.default_target.reached
    assert mpc.default_target.u.tolist() == pytest.approx([4, 4])
    assert load_scenario("four_tank").mpc.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [600, 601])
@pytest.mark.parametrize("fault", ["plant.disturbance=0.3", "plant.gain=1.1", "plant.gain=0.9"])
def test_offset_free_tracking_leaves_less_than_the_noise_through_outages(fault, seed):
    shared = [fault, f"seed={seed}", "steps=600"]
    assert (
        steady_error(tank(*shared))
        < 2e-3
        < steady_error(tank(*shared, "controller.offset_free=no"))
    )
    tracking = ["controller.setpoint=[0.5, 0.2]", "controller.offset_free=true", outages(4, 2)]
    assert steady_error(run(*shared, *tracking), [0.5, 0.2]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("disturbance", [0.2, 3])
@pytest.mark.parametrize(
    "matrices",
    [
        "A: [[0.7]], B: [[0.3]], C: [[1]]",
        "A: [[0.7]], B: [[0.3, -0.1]], C: [[1]]",
        "A: [[1, 0.1], [0, 0.8]], B: [[0], [0.5]], C: [[1, 0]]",
    ],
    ids=["window longer than the order", "spare input", "integrator"],
)
def test_offset_free_tracking_on_other_plants(matrices, disturbance):
    plant = f"plant={{time: discrete, {matrices}, disturbance: {disturbance}}}"
    assert steady_error(tank(plant, "controller.setpoint=0.5", "steps=600"), 0.5) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("outlier", [0.8, 10, 1e6, 1e99])
@pytest.mark.parametrize("spikes", ["accept", "reject"])
def test_one_wrong_value_is_not_taken_for_a_disturbance(outlier, spikes):
    changes = ["attack.kind=none", "plant.disturbance=0.3", f"controller.spikes={spikes}"]
    scenario = load_scenario("four_tank", changes)
    plant, controller = Simulator(scenario.plant_setup(), 1), ResilientController(scenario.mpc)
    errors = []
    while not plant.finished:
        if window := plant.advance():
            values = window.values.copy()
            values[-1, 0] = outlier if window.end == 200 else values[-1, 0]
            inputs = controller.step(window.end, values)[1]
            plant.actuator.offer(Packet(1, window.end, ("u1", "u2"), inputs))
        errors.append(np.abs(plant.y - SETPOINT).max())
    assert (max(errors[200:]) > 0.005) == (spikes == "accept")
    assert max(errors[215:]) < 0.02


def test_a_gain_error_at_a_far_operating_point_is_cancelled():
    plant = "plant={time: discrete, A: [[0.9]], B: [[0.1, 0.05]], C: [[1]], input_offset: 50}"
    limits = ["controller.u_min=40", "controller.u_max=60", "controller.setpoint=0.5"]
    assert steady_error(tank(plant, "plant.gain=1.1", *limits, "steps=600"), 0.5) < 2e-3


def test_sending_a_setpoint_again_changes_no_command():
    mpc = load_scenario("four_tank").mpc
    once, often = ResilientController(mpc), ResilientController(mpc)
    once.set_setpoint([0.1, 0.2])
    for step, window in enumerate(np.random.default_rng(0).normal(0, 1e-3, (20, 4, 4)), 4):
        often.set_setpoint([0.1, 0.2])
        assert (once.step(step, window)[1] == often.step(step, window)[1]).all()


@pytest.mark.slow
def test_long_saturation_winds_nothing_up():
    def after(steps):
        schedule = f"controller.setpoint_schedule=[{{step: {steps}, value: [0.65, 0.77]}}]"
        changes = ["controller.setpoint=[9, 9]", "plant.disturbance=0.3", outages(3)]
        return tank(*changes, schedule, f"steps={steps + 120}").outputs[steps:]

    short, long = after(200), after(800)
    np.testing.assert_allclose(long, short, atol=0.02)
    np.testing.assert_allclose(long[-1], SETPOINT, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 700, 701])
@pytest.mark.parametrize("name", ["batch_reactor", "four_tank", "pendulum"])
def test_shipped_scenarios_are_held_under_attack(name, seed):
    result = run(f"seed={seed}", name=name)
    assert result.lost.mean() > 0.3
    assert rms_second_half(result) < 0.03 * result.errors.max()


def test_the_setpoint_of_an_angle_means_the_nearest_turn():
    wheel = "plant={time: discrete, A: [[1]], B: [[0.1]], C: [[1]], x0: 15.5, angles: y1}"
    later = "controller.setpoint_schedule=[{step: 150, value: 2.5}]"
    result = tank(wheel, "controller.setpoint=-2.9", later)
    right = [-2.9 + 3 * math.tau, 2.5 + 2 * math.tau]
    assert result.setpoints[[149, 299], 0] == pytest.approx(right)
    assert result.outputs[[149, 299], 0] == pytest.approx(right, abs=0.01)
    assert 15 < result.outputs.min() < result.outputs.max() < 16
