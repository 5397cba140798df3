import numpy as np
import pytest

from ddmpc_link.packet import BadPacketError, Packet
from ddmpc_link.status import Source
from plant_sim.actuator import Actuator
from plant_sim.settings import Rig

SAFE = 0.5


def actuator(**changes):
    keys = {"inputs": "u", "outputs": "y", "u_min": -10, "u_max": 10, "safe_input": SAFE}
    return Actuator(Rig(**keys | changes), run=1)


def command(step, *values, run=1, name="u"):
    return Packet(run, step, (name,), np.array(values, dtype=float)[:, None])


def applied(device, steps):
    return [(u[0], source) for u, source in map(device.apply, steps)]


def test_a_missing_command_falls_back_on_the_plan_and_then_on_the_safe_input():
    device = actuator()
    device.offer(command(1, 1, 2))
    assert applied(device, range(4)) == [
        (SAFE, Source.SAFE),
        (1, Source.COMMAND),
        (2, Source.BUFFER),
        (SAFE, Source.SAFE),
    ]


def test_the_buffer_keeps_only_its_size():
    device = actuator(buffer=2)
    device.offer(command(0, 1, 2, 3))
    assert [u for u, _ in applied(device, range(3))] == [1, 2, SAFE]


def test_limits_are_enforced_whatever_is_commanded():
    device = actuator()
    device.offer(command(0, 1e30, -11))
    assert [u for u, _ in applied(device, range(2))] == [10, -10]
    assert device.clipped == 2


def test_a_late_command_serves_only_its_later_steps_and_never_displaces_a_newer_one():
    device = actuator()
    applied(device, range(3))
    device.offer(command(2, 1, 2, 3))
    device.offer(command(1, 7, 7, 7, 7))
    assert applied(device, [3]) == [(2, Source.BUFFER)]
    assert device.late == 1


@pytest.mark.parametrize(
    "bad", [command(1, np.nan), command(1, 9, run=2), command(50, 9), command(1, 9, name="v")]
)
def test_a_bad_command_changes_nothing(bad):
    device = actuator()
    device.offer(command(0, 1, 2))
    with pytest.raises(BadPacketError):
        device.offer(bad)
    assert [u for u, _ in applied(device, [0, 1, 50])] == [1, 2, SAFE]


def test_an_output_bound_latches_until_reset_and_the_old_plan_does_not_come_back():
    device = actuator(output_max=3)
    device.offer(command(0, 1, 2, 3, 4))
    device.watch(np.array([3.1]))
    device.watch(np.array([0.0]))
    assert applied(device, [0]) == [(SAFE, Source.LATCHED)]
    device.reset()
    device.offer(command(2, 9))
    assert applied(device, [1, 2]) == [(SAFE, Source.SAFE), (9, Source.COMMAND)]


def test_a_receipt_tells_of_the_most_belated_command_since_the_last():
    device = actuator()
    assert device.receipt() is None
    applied(device, range(5))
    device.offer(command(6, 1), 0.25)
    device.offer(command(3, 1, 2, 3), 0.75)
    device.offer(command(5, 1), 0.5)
    assert device.receipt() == device.receipt() == (3, -1.25)
    assert device.receipt().late == 2
    device.offer(command(7, 1), 0.25)
    assert (device.receipt(), device.receipt().late) == ((7, 2.25), 0)


def rate_limited(*later):
    keys = {"inputs": "u", "outputs": "y", "u_min": -10, "u_max": 10, "safe_input": SAFE}
    return Actuator(Rig(**keys), 1, [(0, {"rate_limit": 1}), *later])


def test_only_the_safe_input_comes_at_once():
    device = rate_limited()
    device.offer(command(0, 3, 3, 3))
    device.offer(command(4, -3))
    assert [u for u, _ in applied(device, range(5))] == [1.5, 2.5, 3, SAFE, -0.5]


def test_a_latch_between_two_steps_lasts_for_a_step_so_that_the_rate_counts_from_it():
    device = rate_limited()
    device.offer(command(0, 1, 2))
    applied(device, range(2))
    device.latched = "the test"
    device.reset()
    device.offer(command(2, 3, 3))
    assert applied(device, [2, 3]) == [(SAFE, Source.LATCHED), (1.5, Source.BUFFER)]


def test_a_command_brings_limits_that_hold_until_the_scenario_changes_them_within_the_own_box():
    device = rate_limited((3, {"rate_limit": 2}))
    device.offer(command(0, 5, 50, 5, -5).with_limits('{"rate_limit": null, "u_max": 99}'))
    assert [u for u, _ in applied(device, range(4))] == [5, 10, 5, 3]


@pytest.mark.parametrize(
    "limits",
    ["{", "[1]", '{"rate_limit": -1}', '{"u_max": [1, 2]}', "[" * 9999, '{"u_min": Infinity}'],
)
def test_a_command_with_bad_limits_is_refused(limits):
    with pytest.raises(BadPacketError, match="its limits"):
        rate_limited().offer(command(0, 1).with_limits(limits))
