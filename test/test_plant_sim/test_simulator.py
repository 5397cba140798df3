import numpy as np
import pytest
from scipy.signal import cont2discrete

from ddmpc_bench import load_scenario
from ddmpc_ros.data.records import Record, excitation_found
from plant_sim.dynamics import LinearDynamics, PendulumDynamics
from plant_sim.excitation import design_inputs
from plant_sim.settings import LinearPlant, Pendulum
from support import outages, run


def test_discretisation_is_exact():
    plant = load_scenario().plant
    matrices = [np.array(m) for m in (plant.A, plant.B, plant.C, np.zeros((2, 2)))]
    a, b, *_ = cont2discrete(matrices, 0.1)
    ours = LinearDynamics(plant, 0.1)
    np.testing.assert_allclose(np.hstack([ours.a, ours.b]), np.hstack([a, b]), atol=1e-13)


def test_the_pendulum_keeps_its_energy_through_a_full_swing():
    dynamics, states = PendulumDynamics(Pendulum(friction=0), 0.05), [np.array([0, 0.3, 0, 0])]
    for _ in range(60):
        states.append(dynamics.advance(states[-1], np.zeros(1)))
    _, angle, speed, turn = np.transpose(states)
    energy = 0.6 * speed**2 + 0.2 * (np.cos(angle) * (speed * turn + 9.81) + turn**2 / 2)
    assert angle.max() > 5
    assert np.ptp(energy) < 1e-5


def test_process_noise_fills_its_ball_and_does_not_depend_on_the_attack():
    identity = "[[1, 0], [0, 1]]"
    plant = f"{{time: discrete, A: [[0, 0], [0, 0]], B: {identity}, C: {identity}}}"

    def noise(attack):
        result = run(f"plant={plant}", "plant.process_noise=0.1", "steps=900", attack)
        return result.outputs[1:] - result.inputs[:-1]

    first = noise(outages(0))
    np.testing.assert_allclose(first, noise(outages(7)), atol=1e-15)
    lengths = np.linalg.norm(first, axis=1)
    assert 0.099 < lengths.max() <= 0.1 + 1e-15
    assert np.mean(lengths < 0.05) == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize("signal", ["uniform", "prbs", "multisine"])
def test_each_signal_is_exciting_and_keeps_to_the_limits(signal):
    changes = [f"data.signal={signal}", "data.center=[3, 0]", "data.amplitude=2"]
    scenario = load_scenario("four_tank", changes)
    u = design_inputs(scenario.data, scenario.plant, 0, 0, limited=True)
    np.testing.assert_allclose(np.abs(u - [3, 0]).max(axis=0), [1, 2], rtol=0.02)
    assert u.max() <= 4
    assert excitation_found([Record(u, u)], 40, centred=True) == 40


def test_records_start_at_rest_differ_and_end_before_the_bound():
    changes = ["data.records=3", "data.output_bound=5"]
    records = load_scenario("batch_reactor", changes).records
    assert len({u[0, 0] for u, _ in records}) == 3
    assert all(not y[0].any() and 3 < np.abs(y).max() <= 5 for _, y in records)


def test_a_record_begins_once_the_plant_has_settled_at_the_centre():
    ((u, y),) = load_scenario("four_tank", ["data.center=1", "data.settle=200"]).records
    assert len(u) == 400
    np.testing.assert_allclose(y[0], [0.65, 0.75], atol=0.02)


def test_measurement_noise_is_added_to_the_recorded_outputs_alone():
    ((u, y),), ((noisy_u, noisy_y),) = (
        load_scenario("four_tank", [f"data.measurement_noise={size}"]).records for size in (0, 0.1)
    )
    assert (u == noisy_u).all()
    assert 0.09 < np.linalg.norm(noisy_y - y, axis=1).max() <= 0.1


def linear(**keys):
    matrices = {"A": [[0, 1], [0, 0]], "B": [[0], [2]], "C": [[1, 0]], "time": "continuous"}
    return LinearDynamics(LinearPlant(**matrices, input_offset=5, **keys), 0.1)


@pytest.mark.parametrize(
    ("keys", "speed", "push", "after"),
    [
        ({"deadband": 0.3}, 0, 0.2, 0),
        ({"deadband": 0.3}, 0, -1, -0.14),
        ({"curvature": 0.5}, 0, 1, 0.25),
        ({"curvature": 0.5}, 0, -1, -0.15),
        ({"friction": 0.4}, 0, 0.3, 0),
        ({"friction": 0.4}, 0, 1, 0.12),
        ({"friction": 0.4}, -1, 0, -0.92),
        ({"friction": 0.4}, 0.05, 0, 0),
    ],
)
def test_the_flaws_of_a_linear_plant_act_on_its_speed_as_described(keys, speed, push, after):
    state = linear(**keys).advance(np.array([0, speed]), np.array([5.0 + push]))
    assert state[1] == pytest.approx(after)


def test_a_jump_and_a_later_matrix_act_from_their_steps_and_not_in_the_data():
    plant = "plant={time: discrete, A: [[0.5]], B: [[1]], C: [[1]], x0: 1, gain: 0}"
    later = ["plant.later_A=[[2]]", "plant.later_start=2", "plant.jump=9", "plant.jump_start=4"]
    assert run(plant, *later, "steps=5").outputs[:, 0].tolist() == [1, 0.5, 0.25, 0.5, 10]
    records = (load_scenario("batch_reactor", [plant, *more]).records for more in ([], later))
    np.testing.assert_array_equal(*records)


def test_each_output_may_have_noise_of_its_own_size():
    clean, noisy = (
        load_scenario("four_tank", [f"data.measurement_noise={size}"]).records[0].y
        for size in (0, [1e-3, 1])
    )
    assert np.abs(noisy - clean).max(axis=0) == pytest.approx([1e-3, 1], rel=0.1)
