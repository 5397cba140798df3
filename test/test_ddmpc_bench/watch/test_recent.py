import json
import tracemalloc

import numpy as np
from rclpy.serialization import serialize_message
from std_msgs.msg import String

from ddmpc_bench.watch.recent import Recent
from ddmpc_bench.watch.view import Snapshot
from ddmpc_link.encoding import encode
from ddmpc_link.link import Link, describe_part
from ddmpc_link.packet import Channels, Packet
from ddmpc_link.status import plant_columns

LINK = Link(0.5, 2, Channels(("u",), ("y",)))


def text(content):
    return serialize_message(String(data=content))


def described():
    recent, content = Recent(), {"scenario": {}, "topics": {}}
    recent.take("plant_setup", text(describe_part("plant_setup", LINK, content)), 0)
    return recent


def run(recent, steps, stamp=1):
    for step in steps:
        values = np.array([[0, 0, 0, 0, 1.0, step]])
        packet = Packet(stamp, step, plant_columns(LINK.channels), values)
        recent.take("plant_status", encode(packet, LINK.period), step)
        recent.warn("node", 1, f"off by {step}", step)


def test_it_holds_the_last_minute_of_hours_in_the_same_memory():
    tracemalloc.start()
    run(recent := described(), range(8000))
    before = tracemalloc.get_traced_memory()[0]
    run(recent, range(8000, 16_000))
    grown = tracemalloc.get_traced_memory()[0] - before
    tracemalloc.stop()
    assert grown < 8000 * 8
    assert recent.recording().outputs[:, 0].tolist() == [*range(15_880, 16_000)]
    assert len(recent.warnings) == 60


def test_a_new_run_starts_afresh_with_its_own_limits_and_damage_is_left_out():
    run(recent := described(), range(50))
    for stamp, limit in ((1, 7), (2, 3)):
        change = {"ddmpc_change": 4, "run": stamp, "step": stamp, "limits": {"y_max": limit}}
        recent.take("changes", text(json.dumps(change)), 0)
    run(recent, range(3), stamp=2)
    for topic in ("plant_setup", "changes", "plant_status", "plan"):
        for data in (b"", b"\0\1\0\0\xff", text('{"ddmpc_format": 4}'), text('{"ddmpc_change"')):
            recent.take(topic, data, 0)
    assert recent.recording().limits("y_max")[:, 0].tolist() == [np.inf, np.inf, 3]


def test_the_page_is_told_of_a_loop_that_has_not_begun_and_of_one_that_has_stopped():
    recent = described()
    assert Snapshot(recent, "/", 0).content()["mode"] == "waiting"
    run(recent, range(10))
    assert Snapshot(recent, "/", 29).content()["state"].startswith("Nothing has come for 20 s.")
