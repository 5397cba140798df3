"""One fault at a time, in a recording of each kind."""

from dataclasses import replace

import numpy as np
import pytest

from campaign.incidents import as_from_a_rig, as_in_a_bag, controllers_side
from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.incident.account import account
from ddmpc_bench.incident.causes import explain, shapley
from ddmpc_bench.incident.stretch import Cause
from ddmpc_bench.incident.what_if import what_if
from support import built_once

SERVO = (
    "steps=700",
    "plant={time: continuous, A: [[-1, 1], [0, -4]], B: [[0], [6]], C: [[1, 0]]}",
    "plant.process_noise=1.0e-4",
    "data={samples: 500, measurement_noise: 1.0e-3}",
    "controller={horizon: 15, lag: 2, noise_bound: 1.0e-3, input_weight: 0.02, terminal: soft}",
    "controller.setpoint_schedule=[{step: 10, value: 0.5}, {step: 560, value: 1.5}]",
    "attack={kind: periodic, attacked: 2, free: 6, start: 10, network_noise: 1.0e-3}",
    "choose=false",
)
STUCK = "attack.faults=[{outputs: [y1], reading: last, start: 550}]"
# Each fault: its cause, what is said of it, the step of its first sign, and the step asked about.
FAULTS = {
    "plant.disturbance=0.3; plant.disturbance_start=500": (Cause.LOAD, "load on u1", 501, 530),
    "plant.kick=[0.2, 1]; plant.kick_step=500": (Cause.LOAD, "knock", 500, 502),
    "plant.gain=0.6; plant.gain_start=500": (Cause.MODEL, "gain of u1", 501, 620),
    "plant.jump=0.4; plant.jump_start=500": (Cause.SENSOR, "jump of the reading", 500, 501),
    f"{STUCK}; controller.stuck=accept": (Cause.SENSOR, "stuck", 550, 590),
    "controller.u_max=0.8": (Cause.LIMITS, "limits", 560, 620),
    "attack={kind: intervals, intervals: [[555, 600]]}": (Cause.OUTAGE, "4.5 s", 555, 590),
}
VIEWS = {
    "simulated": lambda recording, _: recording,
    "rig": as_from_a_rig,
    "controller": lambda recording, _: controllers_side(recording),
}


def servo(*more):
    return built_once(load_scenario("four_tank", [*SERVO, *more]))


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_dated(fault, view):
    (cause, words, onset, step), scenario = FAULTS[fault], servo(*fault.split("; "))
    found = explain(VIEWS[view](as_in_a_bag(scenario), scenario), scenario, step)
    main = found.causes[0]
    assert (main.cause, words in main.text, main.part > 0.7) == (cause, True, True), main[:4]
    assert found.stretch.first + main.row == pytest.approx(onset, abs=3)
    assert found.missed < 0.1 * found.error
    assert cause is Cause.SENSOR or Cause.SENSOR not in [share.cause for share in found.causes]


def test_a_slow_link_is_told_from_an_outage_and_from_the_knock_that_it_makes_worse():
    scenario = servo(
        "attack={kind: none, delay: 0.8}", "plant.kick=[0.5, 0]", "plant.kick_step=500"
    )
    found = explain(as_in_a_bag(scenario), scenario, 508)
    assert [share.cause for share in found.causes] == [Cause.LOAD, Cause.LATE]


def test_a_cause_is_never_dated_after_the_error_and_a_latch_is_one():
    scenario = servo("plant.disturbance=0.5", "plant.disturbance_start=500", "plant.output_max=1.2")
    recording = as_in_a_bag(scenario)
    assert Cause.LOAD not in [
        s.cause for s in explain(recording, scenario, 499).causes if s.part > 0.3
    ]
    main = explain(recording, scenario, 650).causes[0]
    assert (main.cause, main.text) == (Cause.OVERRULED, "the latched safe input")


def test_a_new_output_limit_is_not_kept_at_a_distance_for_what_the_recording_did():
    recorded, other = servo(), servo("controller.y_max=0.4")
    recording = as_in_a_bag(recorded)
    recording.setups["controller_setup"] = {"scenario": {"tolerance": 0.2}}
    found = what_if(recording, recorded, other, range(300, 500))
    assert found.run.outputs[50:].mean() == pytest.approx(0.4, abs=0.01)
    assert found.run.scenario["tolerance"] == 0.2


def test_a_move_with_nothing_wrong_is_blamed_on_nothing():
    scenario = servo()
    told = account(explain(as_in_a_bag(scenario), scenario, 561))
    assert told["no_fault"] > 0.9
    assert "no fault behind it: it is noise, or the way to the setpoint" in told["sentences"][1]


def test_causes_that_harm_only_together_share_alike_and_a_harmless_or_helpful_one_gets_nothing():
    def error(without):
        return (
            1.0 + 8 * (not without & {"a", "b"}) + 2 * ("a" not in without) + 50 * ("d" in without)
        )

    assert shapley("abcd", error) == pytest.approx({"a": 6, "b": 4})


@pytest.mark.parametrize(
    "trouble",
    [
        "attack.delay=0.25; attack.jitter=0.2",
        "attack.command={kind: bernoulli, probability: 0.3, jitter: 0.15}",
        "plant.dead_time=3; controller.dead_time=3; controller.rate_limit=0.2",
        "changes=[{step: 100, limits: {u_max: 0.9}}, {step: 450, setpoint: 2}]",
        "attack.spikes=0.02; attack.spike_size=1; controller.offset_free=true",
    ],
)
def test_with_the_recorded_settings_the_stand_in_follows_a_whole_bag_and_a_cut_one(trouble):
    scenario = servo(*trouble.split("; "), "plant.disturbance=0.1", "plant.disturbance_start=520")
    whole = as_in_a_bag(scenario)
    whole.setups["controller_setup"] = {"scenario": {}}
    for recording, most in ((whole, 1e-9), (replace(whole.between(400, 700)), 2e-3)):
        found = what_if(recording, scenario, scenario, range(500, 700))
        np.testing.assert_allclose(found.run.outputs, whole.outputs[500:], atol=most)


def test_other_settings_do_on_the_stand_in_what_they_do_on_a_plant_that_is_not_the_model():
    trouble = (
        "plant.gain=0.6",
        "plant.disturbance=0.2",
        "plant.disturbance_start=300",
        STUCK.replace("550", "650"),
    )
    recorded, other = servo(*trouble), servo(*trouble, "controller.offset_free=true")
    recording, truth = (
        as_from_a_rig(as_in_a_bag(recorded), recorded),
        simulate(other, describe=False),
    )
    recording.setups["controller_setup"] = {"scenario": {}}
    found = what_if(recording, recorded, other, range(700))
    assert np.sqrt(np.mean((found.run.outputs - truth.outputs) ** 2)) < found.doubt
    assert found.is_trusted, found[2:]
