"""The room between an unstable plant's steady input and its limits, judged by the true plant."""

import numpy as np
import pytest

from support import outages, plants

UNSTABLE = "A: [[0.5, 1], [0, -1]], B: [[0], [2]], C: [[1, 0]]"  # at rest, y = -4 u
STABLE = "A: [[-0.5, 1], [0, -1]], B: [[0], [2]], C: [[1, 0]]"  # y = 4 u
HALF_STABLE = "A: [[0.5, 0], [0, -1]], B: [[2, 0], [0, 4]], C: [[1, 0], [0, 1]]"  # (-4 u1, 4 u2)
COMMON = "data.samples=30", "controller.terminal=soft", "controller.setpoint=10", "steps=200"
BOX = "controller.u_min=-2", "controller.u_max=2"
RAMP = np.linspace(0, 10, 60)[:, None].tolist()


def target(matrices, *changes):
    return plants.scenario(matrices, *COMMON, *changes).mpc.default_target


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        BOX,
        [*BOX, outages(8, 2), "plant.process_noise=0.003"],
        ["controller.u_min=-2"],
        ["controller.input_set={kind: ball, radius: 2}", "steps=90"],
        ["controller.input_set={kind: polytope, normals: [[1], [-3]], offsets: [2, 6]}"],
        ["changes=[{step: 3, limits: {u_min: -2}}]"],
    ],
    ids=["box", "outages", "one side", "ball", "polytope", "live"],
)
def test_an_unstable_plant_is_held_short_of_the_edge_and_the_status_says_so(changes):
    run = plants.run(UNSTABLE, *COMMON, *changes)
    np.testing.assert_allclose(run.outputs[-10:], 0.8 * 8, atol=0.5)
    assert not run.controller("reached")[-1]


@pytest.mark.slow
@pytest.mark.parametrize("load", [0, 0.3, -0.3])
def test_a_reference_is_cut_off_where_the_room_ends_also_under_a_load(load):
    rows = [[0]] * 40 + RAMP + [[10]] * 100 + [[0]]
    loaded = "controller.offset_free=true", f"plant.disturbance={load}", "plant.disturbance_start=5"
    changes = *COMMON, *BOX, "controller.setpoint=0", f"controller.reference={rows}"
    changes += loaded * bool(load)
    run = plants.run(UNSTABLE, *changes)
    np.testing.assert_allclose(run.inputs[140:150], -0.8 * 2, atol=0.12)
    assert run.controller("reached")[[50, 145]].tolist() == [1, 0]
    assert "reference is unreachable" in " ".join(plants.scenario(UNSTABLE, *changes).mpc.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "move", ["setpoint=5", f"reference={[[-10]] * 80 + [[10]]}"], ids=["setpoint", "reference"]
)
def test_a_plan_too_short_to_see_the_braking_stays_short_of_the_point_of_no_return(move):
    hasty = "controller.horizon=6", "controller.input_weight=0.002", "steps=300"
    run = plants.run(UNSTABLE, *COMMON, *BOX, *hasty, f"controller.{move}")
    assert np.abs(run.outputs).max() < 0.92 * 8
    np.testing.assert_allclose(run.outputs[-1], run.per_output("target")[-1], atol=0.1)


def test_the_warning_names_the_room():
    [warning] = plants.scenario(UNSTABLE, *COMMON, *BOX).mpc.warnings
    assert "room that feedback needs" in warning


def test_a_setpoint_that_leaves_room_is_reached():
    assert target(UNSTABLE, *BOX, "controller.setpoint=6").reached


def test_more_noise_takes_more_room_but_half_at_most():
    found = [target(UNSTABLE, *BOX, f"controller.noise_bound={v}").u[0] for v in (1e-3, 0.06, 1)]
    assert found[::2] == pytest.approx([-1.6, -1])
    assert found[0] < found[1] < found[2]


@pytest.mark.parametrize("limits", ["u_min=-{}", "input_set={{kind: ball, radius: {}}}"])
def test_the_room_does_not_depend_on_the_unit_of_the_input(limits):
    milli = UNSTABLE.replace("[2]]", "[0.002]]"), "data.amplitude=1000"
    found = target(*milli, "controller.input_weight=2e-8", f"controller.{limits.format(2000)}")
    np.testing.assert_allclose(found.y, target(UNSTABLE, f"controller.{limits.format(2)}").y, 1e-3)


def test_a_polytope_narrower_than_the_records_gives_up_the_same_share():
    narrow = "controller.input_set={kind: polytope, normals: [[1], [-1]], offsets: 0.5}"
    assert target(UNSTABLE, narrow).u[0] == pytest.approx(-0.8 * 0.5, rel=0.02)


@pytest.mark.parametrize(
    "limit", ["u_max=2", "input_set={kind: polytope, normals: [[1]], offsets: 2}"]
)
def test_records_far_wider_than_a_one_sided_limit_do_not_widen_the_room(limit):
    found = target(UNSTABLE, "data.amplitude=30", "controller.setpoint=1", f"controller.{limit}")
    assert (found.reached, found.y[0]) == (True, pytest.approx(1))


def test_what_is_stable_keeps_its_whole_range():
    assert target(STABLE, *BOX).u[0] == pytest.approx(2)
    assert target(HALF_STABLE, *BOX).u == pytest.approx([-1.6, 2], abs=0.01)


@pytest.mark.slow
def test_an_integrator_whose_fit_is_unstable_by_chance_keeps_its_setpoint():
    changes = *COMMON, "controller.setpoint=1", "controller.u_min=-0.05", "controller.u_max=1"
    fits = [
        plants.scenario(plants.MASS, *changes, "data.measurement_noise=0.02", f"seed={seed}").mpc
        for seed in range(8)
    ]
    assert any(mpc.growth for mpc in fits)
    assert [mpc.default_target.y[0] for mpc in fits] == pytest.approx([1] * 8)
