"""`offset_free` must cancel a load, and take nothing else for one. Judged by the true plant."""

import numpy as np
import pytest

from ddmpc_ros.identification.modes import drifting_modes
from support import outages, plants
from support.faults import rms

SOFT, OFFSET_FREE = "controller.terminal=soft", "controller.offset_free=true"


def both(plant, *changes):
    return [plants.run(plant, SOFT, *changes, *more).errors for more in ([], [OFFSET_FREE])]


@pytest.mark.slow
@pytest.mark.parametrize("link", [[], [outages(9, 2)], [outages(12)], ["attack.delay=0.2"]])
@pytest.mark.parametrize("plant", [plants.MASS, plants.INVERSE_RESPONSE], ids=["mass", "inverse"])
def test_a_load_is_cancelled(plant, link):
    load = ["plant.disturbance=0.3", "plant.disturbance_start=100", "plant.process_noise=1e-4"]
    without, errors = both(plant, *link, *load)
    assert rms(errors[200:]) < 0.1 * rms(without[200:])


@pytest.mark.slow
@pytest.mark.parametrize(
    "event",
    [
        ["plant.kick=[0.3, -0.4]", "plant.kick_step=104"],
        ["plant.jump=0.5", "plant.jump_start=104"],
        ["attack.spikes=0.01", "attack.spike_size=0.5"],
    ],
    ids=["knock", "jump", "spikes"],
)
@pytest.mark.parametrize("link", [outages(0), outages(8, 4)])
def test_what_is_no_load_is_answered_as_without_offset_free(event, link):
    without, errors = both(plants.MASS, link, "controller.spikes=accept", *event)
    assert errors[100:].max() < 1.25 * without[100:].max()


@pytest.mark.slow
@pytest.mark.parametrize(("stiffness", "link"), [(3, "attack.delay=0.3"), (4.5, outages(12, 2))])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_spring_that_weakens_is_not_chased_into_a_swing(seed, stiffness, link):
    spring = "A: [[0, 1], [-9, -1.2]], B: [[0], [9]], C: [[1, 0]]"
    later = [f"plant.later_A=[[0, 1], [-{stiffness}, -1.2]]", "plant.later_start=100"]
    without, errors = both(spring, *later, link, f"seed={seed}", "steps=700")
    assert errors[100:].max() < 1.5 * without[100:].max()
    assert rms(errors[-100:]) < 0.25 * rms(without[-100:])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_integrators_of_a_plant_whose_speed_is_read_are_no_drift(seed, unit):
    plant = plants.MASS.replace("[[1, 0]]", f"[[1, 0], [0, {unit}]]")
    noise = f"data.measurement_noise=[1e-3, {1e-3 * unit}]"
    fit = plants.scenario(plant, SOFT, OFFSET_FREE, noise, f"seed={seed}").mpc.predictor
    # A drift is seen in no output's response to the input.
    a, b, c, _, _ = fit.realisation()
    response = [
        c @ np.linalg.matrix_power(a, 20) @ m @ b for m in (drifting_modes(fit), np.eye(len(a)))
    ]
    assert (np.abs(response[0]) < 0.1 * np.abs(response[1])).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_model_that_misses_every_packet_leaves_no_steady_error(seed):
    spring = "A: [[0, 1], [-36, -2.2]], B: [[0], [33]], C: [[1, 0]]"
    later = "plant.later_A=[[0, 1], [-11, -2.2]]", "plant.later_start=170", "steps=1000"
    gentle = "controller.lag=2", "controller.horizon=25", "controller.input_weight=1"
    found = plants.run(spring, SOFT, OFFSET_FREE, *later, *gentle, outages(4), f"seed={seed}")
    assert rms(found.errors[-100:]) < 0.05
