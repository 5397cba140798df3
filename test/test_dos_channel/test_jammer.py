import signal

import pytest
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Image
from std_msgs.msg import Int32, String
from std_srvs.srv import SetBool

from ddmpc_bench.scenarios.jamming import load_jamming
from ddmpc_link.errors import InputError
from dos_channel.jammer import Jammer
from support.ros import DDMPC, until


def jammer(attack):
    return Jammer(load_jamming(None, ["period=0.1", f"attack={attack}"])[0])


def test_messages_at_the_period_meet_the_schedule_though_their_timing_wavers():
    core = jammer("{kind: periodic, attacked: 2, free: 3, start: 1, delay: 0.2, jitter: 0.1}")
    found = [core.delays(50 + k / 10 + 0.04 * (k % 3 - 1) * bool(k)) for k in range(100)]
    assert [not delays for delays in found] == [k % 5 in (1, 2) for k in range(100)]
    delays = [delay for each in found for delay in each]
    assert 0.2 <= min(delays) < 0.22 < 0.28 < max(delays) <= 0.3


def test_a_trace_gives_each_steps_delay_to_all_its_messages():
    core = jammer("{kind: trace, delays: [0, null, 0.5]}")
    assert [core.delays(t) for t in (0, 0.04, 0.06, 0.16, 0.24, 0.3)] == [
        [0],
        [0],
        [],
        [0.5],
        [0.5],
        [0],
    ]


@pytest.mark.parametrize(
    ("overrides", "told"),
    [
        (["attack.delay=1"], "Set period=SECONDS"),
        (["period=1", "attack.network_noise=1"], "unread.*attack.network_noise=null"),
        (["period=1", "steps=5"], "only period, seed and attack"),
    ],
)
def test_what_cannot_apply_is_refused(overrides, told):
    with pytest.raises(InputError, match=told):
        load_jamming(None, overrides)


def test_topics_of_any_type_and_qos_are_relayed_on_one_schedule(graph, probe):
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    quick = QoSProfile(depth=50, reliability=ReliabilityPolicy.BEST_EFFORT)
    probe.node.create_publisher(String, "map", latched).publish(String(data="once"))
    attack = "attack={kind: periodic, attacked: 3, free: 3, start: 5, delay: 0.01}"
    node = graph.start(*DDMPC, "jam", "/count", "image", "/map", "--set", "period=0.1", attack)
    truth = probe.rows("dos_jammer/attack")
    until(lambda: truth)  # the latched message has begun the schedule
    maps = probe.watch("map_jammed", String, lambda m: m.data, latched)
    counts, images = (
        probe.watch("count_jammed", Int32, lambda m: m.data),
        probe.watch("image_jammed", Image, qos=quick),
    )
    count, image = probe.publisher("count", Int32), probe.publisher("image", Image, quick)
    picture, sent = Image(width=7, data=bytes(range(200))), []

    def send():
        count.publish(Int32(data=len(sent)))
        image.publish(picture)
        sent.append(len(sent))

    until(
        lambda: send() or (images and len(counts) > 20 and counts[-1] - counts[0] > len(counts) + 5)
    )
    assert (until(lambda: maps), images[0], counts) == (["once"], picture, sorted(counts))
    (offered,) = probe.node.get_publishers_info_by_topic("image_jammed")
    assert offered.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT
    assert all(row["attacked"] == (row["step"] >= 5 and (row["step"] - 5) % 6 < 3) for row in truth)

    probe.call("dos_jammer/jam", SetBool, data=True)
    first, step = len(sent), until(lambda: truth[-1]["manual"] and truth[-1]["step"])
    until(lambda: send() or truth[-1]["step"] > step + 7)
    assert counts[-1] < first
    node.send_signal(signal.SIGINT)
    assert node.wait(20) == 0


def test_a_topic_is_never_relayed_to_itself(graph):
    node = graph.node("dos_jammer", "period=1", topics="a b", to="b c")
    assert (node.wait(60), "/b is named twice" in node.log) == (2, True)
