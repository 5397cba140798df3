import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from ddmpc_bench.report.output import Output
from support import FIXTURES, read_trace
from support.ros import DDMPC, until

ONE_RUN = ["--grid", "outage=2", "--seeds", 1, "--workers", 1]


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def mine():
    """A folder with a scenario, its data and a bag; and all that it holds."""
    return snapshot(shutil.copytree(FIXTURES / "version_1", Path("mine")))


@pytest.mark.slow
def test_a_sweep_goes_beside_the_experiment_that_it_reads(ddmpc, mine):
    for _ in range(2):
        result = ddmpc("sweep", "mine/scenario.yaml", *ONE_RUN, "--out", "mine", "--overwrite")
        assert (result.code, "table: mine/sweep.csv" in result.out) == (0, True)
    after = snapshot("mine")
    assert mine.items() <= after.items()
    assert {path.name for path in after.keys() - mine} == {"sweep.csv", "survival.png"}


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
    result = ddmpc(*command, "--overwrite")
    assert result.code == 2
    assert "will not replace it" in result.err or "never changed" in result.err
    assert snapshot("mine") == mine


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


@pytest.mark.parametrize(
    "label", ["tanks", "tanks.yaml", "tanks/scenario.yaml", "results/tanks-20260101-120000"]
)
def test_a_new_folder_is_named_for_the_scenario(label):
    folder = Output(None, (), reads=(), overwrite=False, label=label).folder
    assert re.fullmatch(r"tanks-\d{8}-\d{6}", folder.name)
