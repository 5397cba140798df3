import json
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from ddmpc_bench.report.manifest import MANIFEST
from ddmpc_bench.report.output import BAG, REPORT, SCENARIO, SWEEP, Output
from ddmpc_link.errors import InputError
from support import FIXTURES, read_trace
from support.ros import DDMPC, until

ONE_RUN = ["--grid", "outage=2", "--seeds", 1, "--workers", 1]


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def put(folder, *names, text="the user's"):
    for name in names:
        (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


def output(writes=REPORT + SCENARIO, out="mine", reads=()):
    return Output(Path(out), writes, reads=map(Path, reads), overwrite=True)


def replace(**options):
    """Write a small result to mine/, as with --overwrite."""
    new = output(**options)
    put(new.folder, "scenario.yaml", "trace.csv", "data/record_001.csv", text="new")
    return new.finish()


@pytest.fixture
def mine():
    """A result of ours with a scenario, its data and a bag; and all that it holds."""
    result = output(REPORT + SCENARIO + BAG)
    shutil.copytree(FIXTURES / "version_1", result.folder, dirs_exist_ok=True)
    (recording,) = result.folder.glob("bag/*.mcap")
    recording.rename(result.folder / BAG[0])
    files = snapshot(result.finish())
    del files[Path("mine", MANIFEST)]
    return files


@pytest.mark.slow
def test_a_sweep_goes_beside_the_experiment_that_it_reads(ddmpc, mine):
    for _ in range(2):
        result = ddmpc("sweep", "mine/scenario.yaml", *ONE_RUN, "--out", "mine", "--overwrite")
        assert (result.code, "table: mine/sweep.csv" in result.out) == (0, True)
    after = snapshot("mine")
    assert mine.items() <= after.items()
    tables = {f"sweep.{kind}" for kind in ("csv", "md", "tex", "png")}
    assert {path.name for path in after.keys() - mine} == {*tables, "survival.png", MANIFEST}


RECORD, COLUMNS = "mine/data/record_001.csv", ["--inputs", "u1,u2", "--outputs", "y1,y2"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ["simulate", "mine", "--out", "mine"],
        ["simulate", "link", "--out", "mine/../mine"],
        [
            "simulate",
            "--set",
            f"data={{files: [{RECORD}], inputs: [2, 3], outputs: [4, 5]}}",
            "--out",
            "mine",
        ],
        ["simulate", "--set", "data={files: [mine/bag]}", "--out", "mine/bag/deeper"],
        ["run", "mine", "--out", "mine"],
        ["run", "--set", "data={files: [mine/bag]}", "--out", "mine"],
        ["collect", "mine", "--out", "mine"],
        ["check", RECORD, *COLUMNS, "--scenario", RECORD],
        ["check", "mine", "--out", "mine/bag"],
        ["replay", "mine", "--out", "mine/bag"],
    ],
    ids=" ".join,
)
def test_no_command_replaces_what_it_reads(ddmpc, mine, command):
    Path("link").symlink_to("mine")
    before = snapshot("mine")
    result = ddmpc(*command, "--overwrite")
    assert result.code == 2
    assert "will not replace it" in result.err or "never changed" in result.err
    assert snapshot("mine") == before


@pytest.mark.parametrize(
    "source",
    [
        ["--set", "attack={kind: file, file: out/sweep.csv}"],
        ["--grid", "attack.file=out/sweep.csv"],
    ],
)
def test_a_schedule_file_counts_as_read_also_in_a_grid(ddmpc, source):
    Path("out").mkdir()
    Path("out/sweep.csv").write_text("3, 7")
    options = ["--set", "attack={kind: file}", *source, "--grid", "seed=1", "--out", "out"]
    assert "will not replace it" in ddmpc("sweep", *options, "--overwrite").err
    assert Path("out/sweep.csv").read_text() == "3, 7"


@pytest.mark.slow
def test_an_earlier_result_is_replaced_only_when_asked_and_other_files_stay(ddmpc, mine):
    Path("mine/notes.txt").write_text("mine")
    assert ddmpc("simulate", "--out", "mine").code == 2
    assert mine.items() <= snapshot("mine").items()
    result = ddmpc("simulate", "--set", "steps=1", "--out", "mine", "--overwrite")
    assert (result.code, result.out.splitlines()[-1]) == (0, "report: mine/report.html")
    assert (len(read_trace("mine")), Path("mine/notes.txt").read_text()) == (1, "mine")
    assert {path.name for path in Path("mine").iterdir() if path.is_dir()} == {"data"}


def test_an_experiment_that_fails_leaves_the_earlier_one(ddmpc, mine):
    result = ddmpc("collect", "four_tank", "--samples", 20, "--out", "mine", "--overwrite")
    assert (result.code, "earlier result in mine is kept" in result.err) == (1, True)
    assert mine.items() <= snapshot("mine").items()
    assert len(list(Path("mine").glob("unfinished-*/data/record_001.csv"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_command_that_is_cut_short_leaves_the_earlier_result(mine, number):
    command = [*DDMPC, "simulate", "--set", "steps=9000000", "--out", "mine", "--overwrite"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        until(lambda: list(Path("mine").glob("unfinished-*/scenario.yaml")))
        process.send_signal(number)
    assert process.returncode
    assert mine.items() <= snapshot("mine").items()


@pytest.mark.slow
def test_files_that_only_lie_where_ours_would_are_not_removed(ddmpc):
    for name in ("project/figures/mine.png", "project/bag/notes.txt"):
        Path(name).parent.mkdir(parents=True)
        Path(name).write_text("mine")
    before = snapshot("project")
    assert ddmpc("simulate", "--set", "steps=9", "--out", "project", "--overwrite").code == 0
    assert before.items() <= snapshot("project").items()


OLD_BAG = FIXTURES / "version_1/bag"


@pytest.mark.parametrize(
    "command",
    [
        ["simulate", "pendulum"],
        ["run", "pendulum"],
        ["collect", "pendulum"],
        ["analyze", OLD_BAG],
        ["replay", OLD_BAG],
        ["check", OLD_BAG],
        ["sweep", *ONE_RUN],
        ["paper"],
    ],
    ids=lambda command: command[0],
)
def test_no_command_replaces_a_users_files(ddmpc, command):
    put(".", "scenario.yaml", "bag/my_robot.mcap", "data/record_2024_rig.csv")
    put(".", "sweep.csv", "figure_1.png")
    before = snapshot(".")
    code, out, err = ddmpc(*command, "--out", ".", "--overwrite")
    assert (code, out, "move that away" in err, snapshot(".")) == (2, "", True, before)


def test_a_result_from_before_the_manifest_is_in_doubt():
    before = snapshot(shutil.copytree(FIXTURES / "version_1", "mine"))
    with pytest.raises(InputError, match=r"mine/scenario\.yaml.* move that away"):
        replace()
    assert snapshot("mine") == before


@pytest.mark.parametrize("meanwhile", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        "scenario.yaml",
        "data/record_001.csv",
        BAG[0],
        "bag/my.db3",
        "figures/model.png",
        "trace.csv",
    ],
)
def test_a_file_that_was_edited_or_added_stops_the_replacement(mine, name, meanwhile):
    if meanwhile:
        put((new := output()).folder, "scenario.yaml", "trace.csv", text="new")
    size = len(mine.get(Path("mine", name), "new"))
    put("mine", name, text="x" * size)
    before = snapshot("mine")
    with pytest.raises(InputError, match=name):
        new.finish() if meanwhile else replace()
    assert before.items() <= snapshot("mine").items()


def test_other_files_stay_also_inside_our_folders_and_the_earlier_bag_goes(mine):
    others = ["bag/notes.txt", "data/record_2024_rig.csv", "figures/mine.png"]
    put("mine", *others)
    for _ in range(2):
        files = {str(path.relative_to("mine")): text for path, text in snapshot(replace()).items()}
        ours = json.loads(files.pop(MANIFEST))["files"]
        assert files == dict.fromkeys(others, b"the user's") | dict.fromkeys(ours, b"new")


def test_a_bag_of_which_one_file_is_read_stays_whole(mine, capsys):
    replace(reads=[f"mine/{BAG[0]}"])
    assert snapshot("mine/bag") == {p: b for p, b in mine.items() if p.parent.name == "bag"}
    assert "mine/bag/metadata.yaml: kept from before" in capsys.readouterr().err


@pytest.mark.parametrize("broken", [False, True])
@pytest.mark.parametrize("name", ["scenario.yaml", "data"])
def test_nothing_is_replaced_through_a_link(mine, name, broken):
    Path("mine", name).rename("moved")
    Path("mine", name).symlink_to("../nowhere" if broken else "../moved")
    before = snapshot(".")
    with pytest.raises(InputError, match=f"mine/{name}"):
        replace()
    assert (snapshot("."), Path("mine", name).is_symlink()) == (before, True)


def test_a_result_may_be_moved_and_its_folder_may_be_a_link(mine):
    Path("mine").rename("moved")
    Path("mine").symlink_to("moved")
    replace()
    assert Path("moved/scenario.yaml").read_text() == "new"


@pytest.mark.parametrize(
    "text",
    ["", '{"version": 1, "fi', "[]", '{"version": 1, "files": 3}', '{"version": 2, "files": {}}'],
)
def test_a_damaged_manifest_is_named(mine, text):
    put("mine", MANIFEST, text=text)
    with pytest.raises(InputError, match="damaged or from a later release"):
        replace()
    assert mine.items() <= snapshot("mine").items()


def test_a_manifest_cannot_have_other_files_removed(mine):
    content = json.loads(Path("mine", MANIFEST).read_text())
    copies = ["../outside.yaml", str(Path("absolute.yaml").absolute()), "notes.yaml"]
    for name in copies:
        shutil.copy("mine/scenario.yaml", Path("mine", name))
        content["files"][name] = content["files"]["scenario.yaml"]
    put("mine", MANIFEST, text=json.dumps(content))
    replace()
    assert all(Path("mine", name).exists() for name in copies)


@pytest.mark.parametrize("name", ["scenario.yaml", "trace.csv", "learned.json", "bag/my.mcap"])
def test_what_a_user_writes_during_a_first_run_never_becomes_ours(name):
    put((first := output()).folder, "scenario.yaml", text="first")
    put(first.begin(), name)
    put(first.folder, "trace.csv", text="first")
    with pytest.raises(InputError, match=name):  # noqa: PT012
        first.finish()
        replace()
    assert Path("mine", name).read_text() == "the user's"


def test_a_single_file_is_replaced_only_while_it_is_ours():
    def write(text):
        plot = Output.file(Path("plot [1].png"), reads=(), overwrite=True)
        put(plot.folder, "plot [1].png", text=text)
        plot.finish()

    write("first")
    write("second")
    assert Path("plot [1].png").read_text() == "second"
    put(".", "plot [1].png")
    with pytest.raises(InputError, match="move that away"):
        write("third")
    assert {path.name for path in Path().iterdir()} == {"plot [1].png", MANIFEST}


def test_a_starter_does_not_become_the_scenario_of_an_earlier_run(mine):
    with pytest.raises(InputError, match="scenario of the run in mine"):
        Output.file(Path("mine/scenario.yaml"), reads=(), overwrite=True)


def test_of_two_commands_that_found_a_place_free_one_gets_it():
    first, second, third = output(), output(), output()
    put(first.folder, "scenario.yaml", text="first")
    with pytest.raises(InputError, match="another ddmpc command is writing"):
        second.begin()
    first.finish()
    with pytest.raises(InputError, match="appeared or changed"):
        third.begin()
    assert {path.name for path in Path("mine").iterdir()} == {"scenario.yaml", MANIFEST}


@pytest.mark.slow
def test_a_running_command_keeps_others_out_and_a_killed_one_does_not(ddmpc, graph):
    first = graph.start(*DDMPC, "simulate", "--set", "steps=9000000", "--out", "mine")
    until(Path("mine/scenario.yaml").exists)
    again = ["simulate", "--set", "steps=1", "--out", "mine", "--overwrite"]
    code, _, err = ddmpc(*again)
    assert (code, "another ddmpc command is writing to mine" in err) == (2, True)
    first.kill()
    first.wait()
    assert (ddmpc(*again).code, len(read_trace("mine"))) == (0, 1)


@pytest.mark.parametrize(("writes", "name"), [(SCENARIO + BAG, BAG[0]), (SWEEP, "sweep.csv")])
@pytest.mark.parametrize("killed", [False, True])
def test_what_a_killed_command_was_writing_is_set_aside(writes, name, killed):
    first = output(writes)
    put(first.begin([name]), name, text="so far")
    if not killed:
        first.finish()
    del first
    output(writes).finish()
    assert not Path("mine", name).exists()
    assert [p.read_text() for p in Path("mine").glob(f"unfinished-*/{name}")] == ["so far"] * killed


@pytest.mark.parametrize(
    "label", ["tanks", "tanks.yaml", "tanks/scenario.yaml", "results/tanks-20260101-120000"]
)
def test_a_new_folder_is_named_for_the_scenario(label):
    folder = Output(None, (), reads=(), overwrite=False, label=label).folder
    assert re.fullmatch(r"tanks-\d{8}-\d{6}", folder.name)
