"""An outage in which the prediction of an unstable plant becomes worthless."""

import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_ros import Mode, ResilientController
from support import built_once, outages, plants, run
from support.faults import drive

WAVE = [[0.3 * np.sin(step / 20).item(), 0] for step in range(400)]
REFERENCE = f"changes=[{{step: 20, reference: {WAVE}}}]"
KNOCKED = "plant.kick=3", "plant.kick_step=50", "plant.diverged_above=1e80", "steps=250"


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        [REFERENCE],
        ["controller.y_max=[5, 5]"],
        [],
        [REFERENCE, "controller.rate_limit=0.5"],
        [REFERENCE, "plant.dead_time=2", "controller.dead_time=2"],
        [REFERENCE, "controller.filter=false"],
    ],
    ids=["reference", "back-off", "LQR tail", "rate", "dead time", "no filter"],
)
def test_after_a_knock_and_with_no_packet_the_input_fades_to_rest(changes):
    found = run(*KNOCKED, outages(999, start=56, noise=1e-4), *changes, name="pendulum")
    u, lost = found.inputs[:, 0], found.controller("prediction_lost") == 1
    first = int(lost.argmax())
    assert 56 + 19 <= first <= 56 + 40
    assert lost[first:].all()
    assert np.abs(u[56:first]).max() > 5
    assert np.abs(np.diff(u[first - 1 :])).max() <= (0.5 if "rate" in str(changes) else 1.01) + 1e-9
    assert np.ptp(u[first + 45 :]) == 0
    assert abs(u[-1]) < 0.01
    assert np.isnan(found.per_output("predicted")[first + 2 :]).all()
    assert found.controller("failures")[-1] == 0


def test_it_is_given_up_when_the_true_plant_has_left_it_and_not_before():
    changes = REFERENCE, outages(999, start=60, noise=1e-4), "steps=200", "plant.diverged_above=99"
    found = run(*changes, name="pendulum")
    first = int(np.nanargmax(found.controller("prediction_lost")))
    fallen = int(np.argmax(np.abs(found.outputs[:, 1]) > 1))
    assert 60 + 30 < first <= fallen


@pytest.mark.parametrize("outage", [80, 300])
def test_control_is_taken_up_again_when_packets_return(outage):
    scenario, seen = built_once(load_scenario("pendulum", ["controller.y_max=[5, 5]"])), []
    controller, fresh = ResilientController(scenario.mpc), ResilientController(scenario.mpc)
    controller.step(2, np.array([[0, 0.5, 0], [0, 0.9, 0]]))
    for step in range(3, outage):
        seen.append((controller.step(step, None)[1][0, 0], controller.prediction_lost))
    assert seen[-1] == (pytest.approx(0, abs=1e-9), True)
    upright = np.array([[0, 0.02, 0], [0, 0.02, 0]])  # somebody has put it back
    mode, inputs = controller.step(outage, upright)
    assert (mode, controller.prediction_lost) == (Mode.SOLVE, False)
    np.testing.assert_allclose(inputs, fresh.step(outage, upright)[1], atol=0.05)


def test_a_plant_that_is_held_by_hand_through_the_outage_is_balanced_afterwards():
    def hold(step, _window, plant):
        if 30 < step < 150:
            plant._model.start(np.zeros(4))

    jam = "attack={kind: intervals, intervals: [[30, 160]], network_noise: 1e-4}"
    errors, _ = drive([jam, "controller.y_max=[5, 5]", "steps=260"], hold, "pendulum")
    assert errors[-10:].max() < 0.01


@pytest.mark.parametrize("matrices", [plants.HEADING, plants.INVERSE_RESPONSE])
def test_an_integrator_or_a_stable_plant_follows_its_reference_blind(matrices):
    rows = np.sin(np.arange(400) / 40)[:, None]
    changes = "controller.terminal=soft", f"controller.reference={rows.tolist()}"
    found = plants.run(matrices, *changes, outages(999, start=40))
    assert not np.nanmax(found.controller("prediction_lost"))
    np.testing.assert_allclose(found.outputs[60:350], rows[60:350], atol=0.3)
