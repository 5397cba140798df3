import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer

from ddmpc_bench import read_records
from ddmpc_bench.bags.runs import read_run, read_runs
from ddmpc_link.errors import InputError
from support import read_summary, read_trace
from support.bags import STORED, changed, messages, write_bag

ENTRIES, RIGHT = messages(), read_run(STORED / "bag")


def assert_same(found, steps=slice(None)):
    for name in ("steps", "inputs", "outputs", "received", "modes"):
        assert np.array_equal(getattr(found, name), getattr(RIGHT, name)[steps]), name


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_version_1_bag_gives_its_stored_trace_and_replays(ddmpc):
    assert ddmpc("analyze", STORED / "bag", "--out", "seen").code == 0
    assert read_trace("seen") == read_trace(STORED)
    assert ddmpc("replay", STORED / "bag", "--out", "again").code == 0


def test_a_version_1_scenario_gives_its_stored_trace(ddmpc):
    chosen = RIGHT.setups["controller_setup"]  # a later release may choose better weights
    weights = [f"controller.{key}={chosen[key]}" for key in ("lambda_g", "lambda_h")]
    assert ddmpc("simulate", STORED, "--set", *weights, "--out", "again").code == 0
    for found, stored in zip(read_trace("again"), read_trace(STORED), strict=True):
        assert found.pop("mode") == stored.pop("mode")
        assert [*map(float, found.values())] == pytest.approx(
            [*map(float, stored.values())], abs=1e-4
        )


@pytest.mark.parametrize(
    "form",
    ["MCAP NONE", "MCAP FILE", "MCAP MESSAGE", "SQLITE3 NONE", "SQLITE3 FILE", "SQLITE3 MESSAGE"],
)
def test_each_storage_reads_the_same_as_a_folder_a_bare_file_and_without_metadata(form):
    bag = write_bag("copy", ENTRIES, *form.split())
    before = snapshot(bag)
    assert_same(read_run(bag))
    assert snapshot(bag) == before
    (bag / "metadata.yaml").unlink()
    assert_same(read_run(bag))
    assert_same(read_run(next(bag.iterdir())))


@pytest.mark.parametrize("compression", list(CompressionType))
def test_chunks_from_the_mcap_library_are_read(compression):
    with Path("other.mcap").open("wb") as file:
        writer, channels = Writer(file, chunk_size=4096, compression=compression), {}
        writer.start("ros2")
        for topic, kind, time, data in ENTRIES:
            if topic not in channels:
                schema = writer.register_schema(kind, "ros2msg", b"")
                channels[topic] = writer.register_channel(topic, "cdr", schema)
            writer.add_message(channels[topic], time, data, time)
        writer.finish()
    assert_same(read_run(Path("other.mcap")))


def test_the_mcap_library_reads_our_recording_with_its_schemas():
    with next((STORED / "bag").glob("*.mcap")).open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        found = list(reader.iter_messages())
    assert len(found) == len(ENTRIES)
    assert {(s.encoding, c.message_encoding) for s, c, _ in found} == {("ros2msg", "cdr")}
    offers = {c.topic: yaml.safe_load(c.metadata["offered_qos_profiles"]) for _, c, _ in found}
    latched = {topic for topic, (qos,) in offers.items() if qos["durability"] == 1}
    assert latched == {"/plant_setup", "/channel_setup", "/controller_setup"}


def test_a_split_bag_is_read_in_the_order_of_its_numbers():
    Path("split").mkdir()
    size = len(ENTRIES) // 11
    for index in range(12):
        part = write_bag(f"part{index}", ENTRIES[index * size :][:size], "SQLITE3")
        next(part.glob("*.db3")).rename(f"split/run_{index}.db3")
    assert_same(read_run(Path("split")))


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_a_bag_cut_off_mid_write_is_rescued_and_says_so(storage):
    bag = write_bag("cut", ENTRIES, storage)
    (bag / "metadata.yaml").unlink()
    (file,) = bag.iterdir()
    file.write_bytes(file.read_bytes()[: int(file.stat().st_size * 0.6)])
    before, found = snapshot(bag), read_run(bag)
    assert 15 < len(found.steps) < 60
    assert np.array_equal(found.outputs, RIGHT.outputs[: len(found.steps)])
    assert "cut off" in found.notes[0]
    assert snapshot(bag) == before


def test_a_bag_started_mid_run_keeps_the_true_step_numbers():
    found = read_run(write_bag("late", changed(ENTRIES, lambda _, p: p if p.end > 22 else None)))
    assert np.array_equal(found.outputs, RIGHT.outputs[22:])
    assert found.steps[0] == 22
    assert "starts mid-run" in found.notes[0]


@pytest.mark.parametrize("rename", [lambda t: f"/lab/rig{t}", lambda t: f"/t{sum(t.encode())}"])
def test_namespaced_and_remapped_topics_are_recognised_among_unknown_ones(rename):
    foreign = ("/other", "other_msgs/msg/Thing", ENTRIES[0][2], b"\xff" * 9)
    assert_same(read_run(write_bag("moved", [foreign, *((rename(t), *e) for t, *e in ENTRIES)])))


def test_the_three_topics_of_the_loop_alone_give_the_signals():
    loop = [entry for entry in ENTRIES if entry[0] in ("/measured", "/received", "/command")]
    found = read_run(write_bag("bare", loop))
    for name in ("inputs", "outputs", "received"):
        assert np.array_equal(getattr(found, name), getattr(RIGHT, name)[:-1])


def test_a_topic_that_the_recorder_joined_late_does_not_cut_the_run_short():
    late = changed(ENTRIES, lambda t, p: None if t == "/plant_status" and p.step < 57 else p)
    assert np.array_equal(read_run(write_bag("late", late)).outputs, RIGHT.outputs[:-1])


def test_several_runs_are_told_apart_and_can_be_set_side_by_side(ddmpc):
    second = changed(ENTRIES, lambda _, p: p._replace(run=p.run + 1) if p.end <= 30 else None)
    bag = write_bag("two", [*ENTRIES, *((t, k, time + 10**11, d) for t, k, time, d in second)])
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


def test_paths_in_the_metadata_are_not_followed():
    bag = shutil.copytree(STORED / "bag", Path("empty"))
    file = next(bag.glob("*.mcap"))
    metadata = (bag / "metadata.yaml").read_text().replace(file.name, f"../{file.name}")
    (bag / "metadata.yaml").write_text(metadata)
    file.rename(file.name)
    with pytest.raises(InputError, match="not a bag"):
        read_run(bag)


def test_a_newer_format_asks_for_an_upgrade():
    newer = [(*e[:3], e[3].replace(b'"ddmpc_format": 1', b'"ddmpc_format": 2')) for e in ENTRIES]
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        read_run(write_bag("newer", newer))


def test_results_are_never_written_into_a_bag(ddmpc):
    bag = shutil.copytree(STORED, Path("result")) / "bag"
    before = snapshot(bag)
    assert "never changed" in ddmpc("analyze", bag, "--out", bag / "out").err
    assert ddmpc("analyze", bag, "--out", "result", "--overwrite").code == 0
    assert snapshot(bag) == before


def test_a_bag_serves_as_data():
    ((u, y),) = read_records(STORED / "bag", ["u1", "u2"], ["y2"]).records
    assert np.array_equal(np.hstack([u, y]), np.hstack([RIGHT.inputs, RIGHT.outputs[:, 1:]]))
