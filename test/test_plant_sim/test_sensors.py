import math
from types import SimpleNamespace

import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_link.errors import InputError
from plant_sim.sensors import Sensors
from plant_sim.station import Station


def state(stamp=0, name=("pole", "cart"), position=(2.0, 1.0), velocity=()):
    header = SimpleNamespace(stamp=SimpleNamespace(sec=stamp, nanosec=0))
    return SimpleNamespace(header=header, name=name, position=position, velocity=velocity)


def sensors(*overrides):
    return Sensors(load_scenario("pendulum_rig", overrides).plant, 0.05)


def test_joints_and_fields_are_found_by_name_also_over_several_messages():
    reader = sensors("plant.fields=[position, velocity]")
    reader.update(state(name=["cart"], position=[1.0]), 0)
    assert "velocity of 'pole'" in reader.missing(0)
    reader.update(state(name=["pole"], position=[2.0], velocity=[3.0]), 0)
    assert reader.sample(0.01).tolist() == [1, 3]


def test_a_reading_is_used_once_and_never_when_old():
    reader = sensors()
    reader.update(state(), 0)
    assert reader.sample(0.06) is None
    reader.update(state(), 0.1)
    assert reader.sample(0.1) is not None
    assert reader.sample(0.1) is None


@pytest.mark.parametrize(
    "again", [state(5), state(6, position=(math.nan, 1)), state(6, position=[1])]
)
def test_a_repeated_stamp_or_an_unusable_value_is_not_fresh(again):
    reader = sensors()
    reader.update(state(5), 0)
    reader.sample(0)
    reader.update(again, 0.05)
    assert reader.sample(0.05) is None


@pytest.mark.parametrize(("version", "right"), [(2, [2, 3, 6, 10]), (3, [2, 3, 5, 6, 10])])
def test_no_window_ends_on_a_missing_sample_or_spans_a_skipped_step(version, right):
    station, ends = (
        Station(load_scenario("pendulum_rig", [f"format={version}"]).plant_setup(), 1),
        [],
    )
    for step in (0, 1, 2, 3, 4, 5, 8, 9):
        station.actuate(step)
        if window := station.sense(None if step == 3 else np.zeros(2)):
            ends.append(window.end)
    assert ends == right


def test_each_topic_is_stale_by_its_own_rate_and_angles_count_on():
    changes = ["plant.read=['fast:position[cart]', 'slow:position[pole]']", "plant.angles=[angle]"]
    reader = sensors(*changes)
    for tick in range(61):
        reader.update(state(), tick / 100, "fast")
        if tick % 20 == 0:
            reader.update(
                state(position=(math.remainder(tick / 10, math.tau), 0)), tick / 100, "slow"
            )
    assert reader.sample(0.6).tolist() == pytest.approx([1, 6])
    assert reader.missing(0.7) == "a fresh fast:position[cart]"
    reader.update(state(), 1.09, "fast")
    assert reader.missing(1.09) == ""
    assert reader.missing(1.11) == "a fresh slow:position[pole]"


def test_live_angles_are_judged_by_their_message_and_held_against_the_scenario():
    def hear(*read):
        reader = sensors(f"plant.read={[*read]}")
        for now, degrees in enumerate((0.0, 30.0)):
            plain, turned = SimpleNamespace(yaw=degrees), SimpleNamespace(w=1, x=0, y=0, z=0)
            message = SimpleNamespace(pitch=degrees, orientation=plain, attitude=turned)
            values = reader.update(message, now)
        return values.tolist(), reader.check_angles()

    assert hear("g:pitch", "g:orientation[yaw]") == ([30, 30], "")
    assert "name g:attitude.yaw in plant.angles" in hear("g:pitch", "g:attitude.yaw")[1]
    with pytest.raises(InputError, match=r"Write it as g:orientation\[yaw\]"):
        hear("g:pitch", "g:orientation.yaw")


@pytest.mark.parametrize("name", ["angle", "'j:position[pole]'"])
def test_a_counter_counts_on_from_the_first_reading_and_is_no_angle(name):
    changes = [
        "plant.read=['j:position[cart]', 'j:position[pole]']",
        f"plant.wraps={{{name}: 65536}}",
    ]
    reader = sensors(*changes)
    for tick, count in enumerate(range(60_000, -200_000, -20_000)):
        values = reader.update(state(position=(count % 65536, count % 65536)), tick / 100)
        assert values.tolist() == [count % 65536, count]
    assert (reader.check_angles(), load_scenario("pendulum_rig", changes).controller.angles) == (
        "",
        None,
    )


def test_a_quaternions_angle_in_wraps_needs_a_full_turn_and_no_advice():
    def hear(signal, period):
        reader = sensors(f"plant.read=[g:x, g:{signal}]", f"plant.wraps.angle={period}")
        turned = SimpleNamespace(w=1, x=0, y=0, z=0)
        reader.update(SimpleNamespace(x=0, orientation=turned, attitude=turned), 0)
        return reader.check_angles()

    for signal in ("orientation.yaw", "attitude.yaw"):
        assert hear(signal, 6.283) == ""
        with pytest.raises(InputError, match="Give it 2pi"):
            hear(signal, 360)
