import re
import signal
from collections import Counter
from pathlib import Path

import yaml
from mcap.reader import make_reader
from std_msgs.msg import Float64MultiArray

from ddmpc_bench.bags.contents import Contents
from ddmpc_bench.bags.reader import read_messages
from ddmpc_bench.bags.writer import BagWriter
from support.ros import until

BAG = Path("bag")
METADATA = BAG / "metadata.yaml"
STRING = "std_msgs/msg/String"


def information():
    return yaml.safe_load(METADATA.read_text(encoding="utf-8"))["rosbag2_bagfile_information"]


def promised():
    topics = information()["topics_with_message_count"]
    return Counter({topic["topic_metadata"]["name"]: topic["message_count"] for topic in topics})


def contents():
    list(read_messages(BAG, found := Contents()))
    return found


def test_a_killed_recorder_leaves_true_metadata_and_a_bag_that_is_reported_as_cut_off(graph, probe):
    recorder = graph.node("ddmpc_recorder", bag=str(BAG))
    publisher = probe.publisher("setpoint", Float64MultiArray)

    def publish_and_count():
        publisher.publish(Float64MultiArray(data=[1.0]))
        return promised()["/setpoint"]

    first = until(publish_and_count)
    until(lambda: publish_and_count() > first)
    recorder.kill()
    assert recorder.wait(60) == -signal.SIGKILL

    found = contents()
    assert promised() <= found.counts
    assert information()["message_count"] == promised().total()
    (note,) = found.damage
    assert "bag_0.mcap was cut off" in note
    numbered = [path.name for path in BAG.iterdir() if re.fullmatch(r".+_\d+\.\w+", path.name)]
    assert numbered == information()["relative_file_paths"] == ["bag_0.mcap"]


def test_a_recorder_that_is_asked_to_end_finishes_its_bag(graph, probe):
    recorder = graph.node("ddmpc_recorder", bag=str(BAG))
    publisher = probe.publisher("setpoint", Float64MultiArray)
    until(lambda: publisher.publish(Float64MultiArray(data=[1.0])) or promised()["/setpoint"])
    recorder.end()
    assert sorted(path.name for path in BAG.iterdir()) == ["bag_0.mcap", "metadata.yaml"]
    assert (contents().damage, contents().counts) == ([], promised())
    with (BAG / "bag_0.mcap").open("rb") as file:  # the copy that `ros2 bag reindex` starts from
        (inner,) = make_reader(file).iter_metadata()
    assert yaml.safe_load(inner.metadata["serialized_metadata"]) == information()


def test_metadata_is_there_from_the_start_and_counts_only_what_is_in_the_file():
    writer = BagWriter(BAG)
    assert information()["message_count"] == 0
    assert "cut off" in contents().damage[0]
    writer.add_topic("/first", STRING)
    writer.write("/first", 5, b"one")
    assert dict(promised()) == {"/first": 0}
    writer.add_topic("/second", STRING)
    writer.write("/second", 6, b"two")
    assert list(promised()) == ["/first", "/second"]
    assert promised() <= contents().counts
    writer.flush()
    assert promised() == contents().counts == {"/first": 1, "/second": 1}
    writer.close()


def test_metadata_after_a_flush_says_all_that_the_final_one_does():
    writer = BagWriter(BAG)
    writer.add_topic("/latched", STRING, latched=True)
    writer.add_topic("/lossy", STRING, reliable=False)
    for time in (20, 10, 45):
        writer.write("/lossy", time, b"data")
    writer.flush()
    flushed = information()
    writer.close()
    assert flushed == information()


def test_metadata_is_replaced_whole_and_a_failure_to_do_so_loses_no_message():
    writer = BagWriter(BAG)
    writer.add_topic("/topic", STRING)
    before = METADATA.read_bytes()
    with METADATA.open("rb") as opened_earlier:
        writer.write("/topic", 1, b"one")
        writer.flush()
        assert opened_earlier.read() == before != METADATA.read_bytes()

    (obstacle := BAG / "metadata.yaml.tmp").mkdir()
    writer.write("/topic", 2, b"two")
    writer.flush()
    assert (promised().total(), contents().counts.total()) == (1, 2)
    obstacle.rmdir()
    writer.flush()
    assert promised().total() == 2
    writer.close()
