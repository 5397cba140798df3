"""What the filter bank finds, and who is told of it."""

import numpy as np
import pytest

from ddmpc_bench.report.summary import summarise
from ddmpc_ros import Fault, FaultKind
from ddmpc_ros.estimation.priors import log_prior
from support import outages, plants
from support.faults import drive, rms

SETTINGS = "controller.terminal=soft", "controller.offset_free=true", "steps=220"
SPRING = "A: [[0, 1], [-9, -1.2]], B: [[0], [9]], C: [[1, 0]]"
EVENTS = {
    "jump": ["plant.jump=0.5", "plant.jump_start=121"],
    "knock": ["plant.kick=[0, 2]", "plant.kick_step=121"],
    "load": ["plant.disturbance=0.4", "plant.disturbance_start=121"],
}


@pytest.mark.parametrize("outage", [0, 2])
@pytest.mark.parametrize("kind", EVENTS)
def test_an_event_is_named_in_the_summary_with_its_kind_and_its_step(kind, outage):
    summary = summarise(plants.run(SPRING, *SETTINGS, outages(outage), *EVENTS[kind]))
    (fault,) = (fault for fault in summary["faults"] if fault["onset"] > 60)
    assert (fault["kind"], fault["output"]) == (kind, "y1")
    assert abs(fault["onset"] - 121) <= 3


def test_a_knock_that_spoils_a_run_is_in_the_notes_and_a_quiet_run_has_no_fault():
    resting = *SETTINGS, "controller.setpoint=0", "peak_tolerance=0.05"
    quiet, knocked = (summarise(plants.run(SPRING, *resting, *e)) for e in ([], EVENTS["knock"]))
    assert quiet["faults"] == []
    assert any("a knock near step 12" in note for note in knocked["notes"])


@pytest.mark.parametrize("spikes", ["reject", "accept"])
def test_a_spike_is_listed_with_its_size(spikes):
    def meddle(step, window, _plant):
        if 0 < step - 100 <= len(window):
            window[100 - step, 0] += 0.3

    scenario = plants.scenario(SPRING, *SETTINGS, f"controller.spikes={spikes}")
    controller = drive([], meddle, scenario)[1]
    (fault,) = (fault for fault in controller.faults if fault.onset > 60)
    assert fault == (FaultKind.SPIKE, 0, 100, pytest.approx(0.3, abs=0.02))
    assert controller.spikes == (spikes == "reject")


def test_a_fault_that_has_just_happened_is_less_likely_to_happen_again():
    def after(kind, onsets):
        return log_prior(kind, 0, 100, [Fault(kind, 0, onset, 1.0) for onset in onsets])

    runs = [after(FaultKind.SPIKE, range(100 - length, 100)) for length in range(1, 8)]
    assert runs == sorted(runs, reverse=True)
    assert runs[-1] < after(FaultKind.JUMP, [])
    assert after(FaultKind.LOAD, [90]) < after(FaultKind.LOAD, [10]) == after(FaultKind.LOAD, [])


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_in_the_first_window_leaves_no_disturbance(seed):
    def meddle(step, window, _plant):
        if step <= 4:
            window[1 - step, 0] += 5

    scenario = plants.scenario(plants.TANKS, *SETTINGS, "controller.lag=3", f"seed={seed}")
    assert rms(drive([], meddle, scenario)[0][60:]) < 0.02


@pytest.mark.slow
def test_many_false_starts_leave_a_sensor_as_quick_to_be_found():
    def steps_until_found(earlier):
        intervals = [*earlier, [900, 1000]]
        fault = f"outputs: [y1], reading: 0.5, noisy: true, kind: intervals, intervals: {intervals}"
        found = plants.run(SPRING, *SETTINGS, "steps=1000", f"attack.faults=[{{{fault}}}]")
        stuck = found.per_output("stuck")[:, 0] == 1
        assert stuck[900:].any()
        assert all(stuck[start:stop].any() for start, stop in earlier)
        return np.argmax(stuck[900:])

    brief = [[start, start + 30] for start in range(100, 800, 100)]
    assert steps_until_found(brief) <= steps_until_found([]) + 2


@pytest.mark.parametrize("seed", range(3))
def test_late_windows_do_not_take_a_stuck_sensor_off_the_list(seed):
    link = "attack={delay: 0.1, jitter: 0.6, reorder: 0.3, network_noise: 1e-3}"
    fault = "attack.faults=[{outputs: [y1], reading: last, start: 60}]"
    found = plants.run(plants.TANKS, *SETTINGS, link, fault, f"seed={seed}")
    named, kinds = found.per_output("stuck")[:, 0] == 1, found.controller("fault")
    assert named.any()
    assert (kinds[named] == FaultKind.STUCK).all()
