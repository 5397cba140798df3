import re
import shlex
import shutil
from pathlib import Path

import pytest

from ddmpc_bench.commands.cli import build_parser
from support import ROOT, api, read_summary, read_trace, reference

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    headings = re.findall("^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("ddmpc ")]


@pytest.mark.parametrize("made", [reference, api], ids=["scenario", "api"])
def test_the_references_are_in_step_with_the_code(made):
    assert made.PAGE.read_text(encoding="utf-8") == made.page(), f"run python {made.__file__}"


@pytest.mark.slow
def test_the_first_run_goes_as_told(ddmpc):
    """test_examples.py takes the model, and test_run.py the nodes."""
    held, lost = (ddmpc(*step) for step in commands(ROOT / "docs/first-run.md")[:2])
    assert (held.code, lost.code) == (0, 1)
    assert read_summary("first")["forecast"]["outage_steps"] == pytest.approx(22, abs=2)
    assert "stronger than the forecast" in lost.err
    assert "diverged" in lost.out
    assert (
        "not held" in ddmpc(*shlex.split(lost.out.partition("try: ddmpc ")[2].split("\n")[0])).out
    )


@pytest.mark.slow
def test_the_tutorial_leads_from_a_log_to_a_closed_loop(ddmpc):
    steps = commands(ROOT / "docs/your-plant.md")[:4]  # test_robots.py takes the rest
    assert [step[0] for step in steps] == ["collect", "check", "run", "simulate"]
    for step in steps:
        result = ddmpc(*step)
        assert result.code == 0, result
        if report := re.search("report: (.*)/report.html", result.out):
            summary = read_summary(report[1])
            assert summary["attack"]["duration"] > 0
            assert summary["rms_second_half"] < 0.1 * summary["peak"]


@pytest.mark.slow
def test_the_guide_to_comparing_runs_as_written(ddmpc):
    """test_jammer.py and test_guest.py take the commands that wait for a second terminal."""
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    page = ROOT / "docs/compare.md"
    for step in commands(page):
        if step[0] != "jam" and "baseline=external" not in step:
            result = ddmpc(*step)
            assert result.code == 0, result
    exec("".join(blocks(page, "python")), {})
    assert read_trace("pid") == read_trace("pid_nodes")
    assert read_trace("worst") == read_trace("again")
    peaks = {
        name: found["peak"] for name, found in read_summary("worst")["search"]["attacks"].items()
    }
    assert read_summary("worst")["peak"] == peaks["found"] >= peaks["random_worst"]
    assert peaks["found"] > 1.5 * peaks["worst_case"]
    assert Path("table/sweep.md").read_text().count("/6 |") == 6


@pytest.mark.slow
def test_the_guide_to_exporting_runs_as_written(ddmpc):
    for step in commands(ROOT / "docs/export.md"):
        result = ddmpc(*step)
        assert result.code == 0, result
    assert "The plant was held" in result.out


def test_the_python_example_runs():
    exec("".join(blocks(ROOT / "docs/method.md", "python")), names := {})
    assert names["plan"].inputs.shape == (10, 2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_have_known_options(page):
    for link, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / link if link else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), f"{link}#{anchor}"
    for command in commands(page):
        assert build_parser().parse_args(command).command == command[0]
