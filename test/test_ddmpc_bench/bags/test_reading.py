import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from mcap.records import MessageIndex
from mcap.writer import CompressionType, Writer

from ddmpc_bench import read_records
from ddmpc_bench.bags import mcap_file
from ddmpc_bench.bags.contents import Contents
from ddmpc_bench.bags.reader import read_messages
from ddmpc_bench.bags.runs import read_run, read_runs
from ddmpc_link.errors import InputError
from ddmpc_link.status import FORMAT_VERSION
from support import read_summary, read_trace
from support.bags import STORED, changed, each_source, messages, write_bag  # noqa: F401 (a fixture)


def assert_same(source, found):
    for name in ("steps", "inputs", "outputs", "received", "modes"):
        assert np.array_equal(getattr(found, name), getattr(source.run, name)), name


def write_mcap(path, entries, compression=CompressionType.ZSTD):
    with path.open("wb") as file:
        writer, channels = Writer(file, chunk_size=4096, compression=compression), {}
        writer.start("ros2")
        for topic, kind, time, data in entries:
            if topic not in channels:
                schema = writer.register_schema(kind, "ros2msg", b"")
                channels[topic] = writer.register_channel(topic, "cdr", schema)
            writer.add_message(channels[topic], time, data, time)
        writer.finish()


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_bag_gives_the_trace_stored_with_it_and_replays(source, ddmpc):
    assert ddmpc("analyze", source.bag, "--out", "seen").code == 0
    assert read_trace("seen") == read_trace(source.folder)
    assert ddmpc("replay", source.bag, "--out", "again").code == 0


@pytest.mark.slow
def test_a_version_1_scenario_gives_its_stored_trace(ddmpc):
    # A later release may choose better weights.
    chosen = read_run(STORED / "bag").setups["controller_setup"]
    weights = [f"controller.{key}={chosen[key]}" for key in ("lambda_g", "lambda_h")]
    assert ddmpc("simulate", STORED, "--set", *weights, "--out", "again").code == 0
    for found, stored in zip(read_trace("again"), read_trace(STORED), strict=True):
        assert found.pop("mode") == stored.pop("mode")
        assert [*map(float, found.values())] == pytest.approx(
            [*map(float, stored.values())], abs=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    ["MCAP NONE", "MCAP FILE", "MCAP MESSAGE", "SQLITE3 NONE", "SQLITE3 FILE", "SQLITE3 MESSAGE"],
)
def test_each_storage_reads_the_same_as_a_folder_a_bare_file_and_without_metadata(source, form):
    bag = write_bag("copy", source.entries, *form.split())
    before = snapshot(bag)
    assert_same(source, read_run(bag))
    assert snapshot(bag) == before
    (bag / "metadata.yaml").unlink()
    assert_same(source, read_run(bag))
    assert_same(source, read_run(next(bag.iterdir())))


@pytest.mark.parametrize("compression", list(CompressionType))
def test_chunks_from_the_mcap_library_are_read(source, compression):
    write_mcap(Path("other.mcap"), source.entries, compression)
    assert_same(source, read_run(Path("other.mcap")))


@pytest.mark.parametrize("group", [1, 20_000, 10**9])
@pytest.mark.parametrize("fault", ["none", "shifted", "doubled", "negative", "huge", "unindexed"])
def test_a_message_index_changes_nothing_that_is_read_however_wrong(monkeypatch, fault, group):
    def write_index(self, stream):
        (time, offset), *rest = self.records
        wrong = {"shifted": offset + 1, "negative": 2**64 - 9, "huge": 2**62}.get(fault, offset)
        self.records = [(time, wrong)] * {"doubled": 2, "unindexed": 0}.get(fault, 1) + rest
        write(self, stream)

    write, entries = MessageIndex.write, messages()
    monkeypatch.setattr(MessageIndex, "write", write_index)
    monkeypatch.setattr(mcap_file, "_GROUP", group)
    walks, walk = [], mcap_file._by_walking
    monkeypatch.setattr(mcap_file, "_by_walking", lambda some: walks.append(some) or walk(some))
    write_mcap(Path("indexed.mcap"), entries)
    found = [*read_messages(Path("indexed.mcap"), contents := Contents())]
    assert (found, contents.damage) == ([(t, time, data) for t, _, time, data in entries], [])
    if group == 1:  # a chunk that defines a topic is walked through in any case
        walked = sum(bool(piece.entries) for some in walks for piece in some)
        assert (walked < 10) == (fault == "none")


@pytest.mark.slow
def test_the_mcap_library_reads_our_recording_with_its_schemas(source):
    with next(source.bag.glob("*.mcap")).open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        found = list(reader.iter_messages())
    assert len(found) == len(source.entries)
    assert {(s.encoding, c.message_encoding) for s, c, _ in found} == {("ros2msg", "cdr")}
    offers = {c.topic: yaml.safe_load(c.metadata["offered_qos_profiles"]) for _, c, _ in found}
    latched = {topic for topic, (qos,) in offers.items() if qos["durability"] == 1}
    assert latched == {"/plant_setup", "/channel_setup", "/controller_setup"}


@pytest.mark.slow
def test_a_split_bag_is_read_in_the_order_of_its_numbers(source):
    Path("split").mkdir()
    size = len(source.entries) // 11
    for index in range(12):
        part = write_bag(f"part{index}", source.entries[index * size :][:size], "SQLITE3")
        next(part.glob("*.db3")).rename(f"split/run_{index}.db3")
    assert_same(source, read_run(Path("split")))


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_a_bag_cut_off_mid_write_is_rescued_and_says_so(source, storage):
    bag = write_bag("cut", source.entries, storage)
    (bag / "metadata.yaml").unlink()
    (file,) = bag.iterdir()
    file.write_bytes(file.read_bytes()[: int(file.stat().st_size * 0.6)])
    before, found = snapshot(bag), read_run(bag)
    assert 15 < len(found.steps) < 60
    assert np.array_equal(found.outputs, source.run.outputs[: len(found.steps)])
    assert "cut off" in found.notes[0]
    assert snapshot(bag) == before


def test_a_bag_started_mid_run_keeps_the_true_step_numbers(source):
    found = read_run(
        write_bag("late", changed(source.entries, lambda _, p: p if p.end > 22 else None))
    )
    assert np.array_equal(found.outputs, source.run.outputs[22:])
    assert found.steps[0] == 22
    assert "starts mid-run" in found.notes[0]


@pytest.mark.parametrize("rename", [lambda t: f"/lab/rig{t}", lambda t: f"/t{sum(t.encode())}"])
def test_namespaced_and_remapped_topics_are_recognised_among_unknown_ones(source, rename):
    foreign = ("/other", "other_msgs/msg/Thing", source.entries[0][2], b"\xff" * 9)
    assert_same(
        source,
        read_run(write_bag("moved", [foreign, *((rename(t), *e) for t, *e in source.entries)])),
    )


def test_the_three_topics_of_the_loop_alone_give_the_signals(source):
    loop = [entry for entry in source.entries if entry[0] in ("/measured", "/received", "/command")]
    found = read_run(write_bag("bare", loop))
    for name in ("inputs", "outputs", "received"):
        assert np.array_equal(getattr(found, name), getattr(source.run, name)[:-1])


def test_a_topic_that_the_recorder_joined_late_does_not_cut_the_run_short(source):
    late = changed(source.entries, lambda t, p: None if t == "/plant_status" and p.step < 57 else p)
    assert np.array_equal(read_run(write_bag("late", late)).outputs, source.run.outputs[:-1])


@pytest.mark.slow
def test_several_runs_are_told_apart_and_can_be_set_side_by_side(source, ddmpc):
    second = changed(
        source.entries, lambda _, p: p._replace(run=p.run + 1) if p.end <= 30 else None
    )
    bag = write_bag(
        "two", [*source.entries, *((t, k, time + 10**11, d) for t, k, time, d in second)]
    )
    assert [len(run.steps) for _, run in read_runs(bag)] == [60, 30]
    assert ddmpc("analyze", bag, "--run", 2, "--compare-run", 1, "--out", "both").code == 0
    assert read_summary("both")["steps"] == 30
    assert "Side by side" in Path("both/report.html").read_text()
    assert "has no run 3" in ddmpc("analyze", bag, "--run", 3).err


def test_a_bag_without_a_loop_lists_its_topics(ddmpc):
    bag = write_bag("other", [("/scan", "other_msgs/msg/Thing", k, b"data") for k in range(7)])
    result = ddmpc("analyze", bag)
    assert result.code == 2
    assert "holds no control loop" in result.err
    assert "/scan  7 messages  other_msgs/msg/Thing" in result.err


def test_paths_in_the_metadata_are_not_followed(source):
    bag = shutil.copytree(source.bag, Path("empty"))
    file = next(bag.glob("*.mcap"))
    metadata = (bag / "metadata.yaml").read_text().replace(file.name, f"../{file.name}")
    (bag / "metadata.yaml").write_text(metadata)
    file.rename(file.name)
    with pytest.raises(InputError, match="not a bag"):
        read_run(bag)


def test_messages_count_as_lost_only_if_promised_before_the_reading_began(source):
    bag, early, late = shutil.copytree(source.bag, Path("growing")), Contents(), Contents()
    metadata = yaml.safe_load((bag / "metadata.yaml").read_text())
    metadata["rosbag2_bagfile_information"]["message_count"] += 5
    next(reading := read_messages(bag, early))
    (bag / "metadata.yaml").write_text(yaml.safe_dump(metadata))
    assert list(reading)
    assert list(read_messages(bag, late))
    assert early.damage == []
    assert "of which 5 are lost" in late.damage[0]


def test_a_newer_format_asks_for_an_upgrade(source):
    stamp = b'"ddmpc_format": %d' % (FORMAT_VERSION + 1)
    newer = [(*e[:3], re.sub(rb'"ddmpc_format": \d+', stamp, e[3])) for e in source.entries]
    with pytest.raises(InputError, match=rf"format {FORMAT_VERSION + 1}.*Upgrade"):
        read_run(write_bag("newer", newer))


@pytest.mark.slow
def test_results_are_never_written_into_a_bag(source, ddmpc):
    bag = shutil.copytree(source.folder / "bag", Path("result/bag"))
    before = snapshot(bag)
    assert "never changed" in ddmpc("analyze", bag, "--out", bag / "out").err
    for _ in range(2):  # the second replaces the first
        assert ddmpc("analyze", bag, "--out", "result", "--overwrite").code == 0
    assert snapshot(bag) == before


def test_a_bag_serves_as_data(source):
    ((u, y),) = read_records(source.bag, ["u1", "u2"], ["y2"]).records
    assert np.array_equal(
        np.hstack([u, y]), np.hstack([source.run.inputs, source.run.outputs[:, 1:]])
    )
