from pathlib import Path

import pytest
import yaml

from ddmpc_bench import load_scenario
from ddmpc_bench.scenarios.outlook import outlook
from support import ROOT


@pytest.mark.parametrize(
    ("attack", "kind"), [(None, "none"), ({"kind": "file", "file": "lost.txt"}, "file")]
)
def test_an_attack_is_named_as_it_was_written_and_may_be_empty(attack, kind):
    document = yaml.safe_load((ROOT / "config/batch_reactor.yaml").read_text())
    Path("lost.txt").write_text("0\n0\n0\n1\n0\n")
    Path("own.yaml").write_text(yaml.safe_dump(document | {"attack": attack}))
    facts = outlook(load_scenario("own.yaml")).facts
    assert f"attack: {kind}" in [fact.partition(",")[0] for fact in facts]
