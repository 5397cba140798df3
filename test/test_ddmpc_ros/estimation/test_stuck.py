"""Stuck sensors in the loop: found, left out and taken back; and working ones left alone."""

import numpy as np
import pytest

from ddmpc_ros.estimation.repeats import chance_of_repeats, resolution
from support import outages, plants, run
from support.faults import drive, rms

FAR, NEAR = "outputs: [y2], reading: 1", "outputs: [y1], reading: last"
LAG = "A: [[-1]], B: [[1]], C: [[1]]"
SOFT = "controller.terminal=soft"


def sticks(fault, outage=0, when="start: 50"):
    return outages(outage), f"attack.faults=[{{{fault}, {when}}}]", "steps=300"


@pytest.mark.slow
@pytest.mark.parametrize("noisy", ["false", "true"])
@pytest.mark.parametrize("outage", [0, 4])
@pytest.mark.parametrize("fault", [FAR, NEAR], ids=["far", "near"])
def test_the_reactor_is_held_nearly_as_by_a_filter_that_is_told(fault, outage, noisy):
    ratios, output = [], int(fault == FAR)
    for seed in ("seed=0", "seed=1", "seed=2"):
        ours = run(*sticks(f"{fault}, noisy: {noisy}", outage), seed)
        told = run(*sticks(fault.partition(",")[0], outage), seed, "baseline=kalman_lqr")
        # Readings with no noise are found so soon that the fault's beginning counts too.
        judged = slice(150 if noisy == "true" else 50, None)
        ratios.append(rms(ours.errors[judged]) / rms(told.errors[judged]))
        assert ours.sensor_use.stuck.any(axis=0).tolist() == [not output, output]
    assert np.median(ratios) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("learn", ["false", "true"])
@pytest.mark.parametrize("fault", [FAR, NEAR, f"{NEAR}, noisy: true"])
def test_a_sensor_is_taken_back_when_it_recovers(fault, learn):
    when = "kind: intervals, intervals: [[50, 150]]"
    found = run(*sticks(fault, 0, when), f"controller.learn={learn}")
    stuck = found.sensor_use.stuck.any(axis=1)
    assert (stuck[:50].any(), stuck[100:150].all(), stuck[160:].any()) == (False, True, False)
    assert rms(found.errors[200:]) < 1.5 * rms(run(outages(0), "steps=300").errors[200:])
    assert np.nanmax(found.controller("plant_changes")[160:]) == 0


@pytest.mark.parametrize("change", ["format=2", "controller.stuck=accept"])
def test_earlier_formats_believe_a_stuck_sensor(change):
    found = run(*sticks(NEAR), change)
    assert (found.sensor_use.stuck.any(), found.errors.max() > 100) == (False, True)


@pytest.mark.parametrize("noisy", ["false", "true"])
def test_an_integrator_is_not_driven_for_ever_by_a_sensor_that_stops_in_mid_move(noisy):
    move = SOFT, "controller.setpoint=10", "controller.u_max=0.5", "steps=300"
    fault = f"attack.faults=[{{outputs: [y1], reading: last, start: 40, noisy: {noisy}}}]"
    found, believed = (
        plants.run(plants.HEADING, *move, fault, f"controller.stuck={way}")
        for way in ("reject", "accept")
    )
    assert found.sensor_use.stuck[60, 0]
    assert (found.errors[-1] < 1, believed.errors[-1] > 4) == (True, True)


@pytest.mark.parametrize("link", ["{network_noise: 1e-3}", "{resolution: 5e-3}"])
def test_a_loop_goes_on_once_its_dead_actuator_works_again(link):
    def meddle(step, _window, plant):
        plant._gain[:], plant._gain_start = step >= 60, 0

    changes = [f"attack={link}", "steps=400", "plant.process_noise=1e-4"]
    scenario = plants.scenario(
        plants.HEADING,
        SOFT,
        "controller.setpoint_schedule=[{step: 20, value: 1}]",
        "controller.setpoint=0",
        *changes,
    )
    errors, controller = drive([], meddle, scenario)
    assert (errors[59] > 0.9, rms(errors[-100:]) < 0.02, controller.sensors.stuck) == (
        True,
        True,
        (),
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [3e-4, 2e-3, 1e-2])
@pytest.mark.parametrize(
    ("plant", "more"),
    [
        (plants.MASS, ["plant.disturbance=0.2", "plant.disturbance_start=150"]),
        (plants.HEADING, ["plant.friction=0.03", "controller.offset_free=true"]),
        (LAG, ["plant.deadband=0.03", "controller.offset_free=true"]),
        (LAG, ["plant.jump=0.5", "plant.jump_start=150"]),
    ],
    ids=["load", "friction", "deadband", "jump"],
)
def test_an_encoder_on_a_plant_at_rest_is_not_stuck(plant, more, count):
    link = f"attack={{resolution: {count}}}", "plant.process_noise=1e-5"
    for outage in ([], [outages(4, noise=0), f"attack.resolution={count}"]):
        found = plants.run(plant, SOFT, *link, *more, *outage)
        assert (np.diff(np.round(found.outputs[:, 0] / count)) == 0).mean() > 0.2
        assert not found.sensor_use.stuck.any()
        assert not (found.controller("unused") > 0).any()


@pytest.mark.parametrize("offset", [0, 300])
def test_the_resolution_is_found_from_readings_that_are_far_apart(offset):
    counts = np.random.default_rng(0).integers(0, 3000, 30)
    assert resolution(offset + 0.01 * counts, 0.01) == pytest.approx(0.01, rel=1e-6)
    assert resolution(offset + 30 * np.random.default_rng(0).random(30), 0.01) < 1e-4


def test_repeats_are_unlikely_after_noise_but_not_after_coming_to_rest():
    steps, noise = np.arange(30), 1e-3 * np.random.default_rng(0).standard_normal(30)
    slowing = 1 - 0.6**steps
    assert chance_of_repeats(steps, 5 + noise, 1e-3, 5) < 1e-9
    assert chance_of_repeats(steps, 0.1 * steps + noise, 1e-3, 5) < 1e-9
    assert chance_of_repeats(steps, slowing, 1e-3, 100) == 1
    assert chance_of_repeats(steps, np.round(noise / 2e-3) * 2e-3, 1e-3, 100) == 1
