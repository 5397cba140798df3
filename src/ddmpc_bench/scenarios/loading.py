"""From a name or a path to a scenario."""

from collections.abc import Iterable
from pathlib import Path

from ddmpc_bench.scenarios.document import apply_override, find_scenario, read_document
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.stages import stage

__all__ = ["load_scenario"]


@stage("reading the scenario")
def load_scenario(name: str | Path = "batch_reactor", overrides: Iterable[str] = ()) -> Scenario:
    """Read a scenario file, or a shipped scenario, with overrides of the form 'a.b=VALUE'."""
    path = find_scenario(name)
    document = read_document(path)
    for override in overrides:
        apply_override(document, override)
    return Scenario(document, path.parent, str(name), path=path)
