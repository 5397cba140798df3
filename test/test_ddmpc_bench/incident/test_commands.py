"""`analyze --at` and `replay --closed-loop`, on real bags."""

import math
import re
import shlex
from pathlib import Path

import pytest

from ddmpc_bench.commands.closed_loop import _sentences
from ddmpc_bench.incident.what_if import WhatIf
from ddmpc_bench.runs.recording import MODE_NAMES
from support import FIXTURES, ROOT, read_summary, read_trace, run
from support.ros import DDMPC

OLD = FIXTURES / "version_3"


def test_the_guide_works_to_the_letter(graph, ddmpc):
    lines = re.findall(r"^ddmpc (.*)", (ROOT / "docs/incident.md").read_text("utf-8"), re.MULTILINE)
    record, ask, same, other = map(shlex.split, lines)
    graph.start(*DDMPC, *record).wait(200)

    told = ddmpc(*ask, "--out", "why", "--figures", "png").out
    assert re.search(
        r"The main cause, with \d+% of it, was a knock to y1, first seen at 40.1 s", told
    )
    assert "Why, at 40.8 s" in Path("why/report.html").read_text("utf-8")
    assert Path("why/figures/incident.png").exists()

    assert "from 35 s to 49.9 s exactly" in ddmpc(*same, "--out", "same").out
    assert [row["y1"] for row in read_trace("same")] == [
        row["y1"] for row in read_trace("knocked")[350:]
    ]
    told = ddmpc(*other, "--out", "other").out
    assert "With the new ones, its RMS error is" in told
    assert f"steps to {read_summary('other')['forecast']['outage_steps']}." in told
    assert read_summary("other")["stand_in"]["changed"] > 0
    assert "offset_free: true" in Path("other/scenario.yaml").read_text("utf-8")


def test_a_stand_in_that_is_lost_where_the_plant_was_not_says_nothing_of_other_settings():
    held, lost = run("steps=60"), run("attack={kind: periodic, attacked: 100, free: 1}")
    assert "says nothing" not in str(_sentences(WhatIf(lost, lost, math.inf, 0, 0), is_new=True))
    (said,) = _sentences(WhatIf(lost, held, math.inf, 0, 0), is_new=True)
    assert "the real plant did not. So this run says nothing of other settings" in said
    held.modes[20:31] = MODE_NAMES.index("pilot")
    assert "--from after 3 s" in _sentences(WhatIf(lost, held, math.inf, 0, 0), is_new=True)[0]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_bag_of_an_earlier_format_is_asked_too(ddmpc, version):
    bag = FIXTURES / f"version_{version}"
    assert "At 3 s, y" in ddmpc("analyze", bag, "--at", 3).out
    ddmpc("replay", bag, "--closed-loop", "--from", 2, "--out", "again")
    assert read_summary("again")["stand_in"]["missed"] < 1e-3


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["analyze", "--at", "1e9"], "which goes from 0 s to"),
        (["analyze", "--at", "nan"], "is outside the recording"),
        (["replay", "--from", "1"], "Add --closed-loop"),
        (["replay", "--closed-loop", "--from", "3", "--to", "2"], "a later --to"),
        (["replay", "--closed-loop", "--set", "plant.gain=2"], "only controller.*"),
    ],
)
def test_a_question_that_cannot_be_answered_gets_its_remedy(ddmpc, arguments, reason):
    result = ddmpc(arguments[0], OLD, *arguments[1:])
    assert (result.code, reason in result.err, Path("results").exists()) == (2, True, False)
