"""The jammer's part of a scenario, which needs no plant."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ddmpc_bench.scenarios.document import apply_override, find_scenario, read_document
from ddmpc_bench.scenarios.sections import Sections
from ddmpc_link.errors import InputError
from ddmpc_link.status import FORMAT_VERSION
from dos_channel.jammer import JammerSetup

__all__ = ["load_jamming"]


def load_jamming(name: str | None, overrides: Iterable[str]) -> tuple[JammerSetup, list[str]]:
    """Return the setup from any scenario and its overrides, and what was taken from a trace."""
    path = find_scenario(name) if name else None
    document: dict[str, Any] = read_document(path) if path else {"format": FORMAT_VERSION}
    for override in overrides:
        if override.strip().partition("=")[0].partition(".")[0] not in ("period", "seed", "attack"):
            raise InputError(
                f"override '{override[:80]}': only period, seed and attack apply here."
            )
        apply_override(document, override)
    if "period" not in document:
        raise InputError("the schedule counts steps, so it needs their length. Set period=SECONDS.")
    scenario = Sections(document, path.parent if path else Path(), name or "the jammer")
    general = scenario.general
    return JammerSetup(scenario.attack, general.period, general.seed), scenario.trace_notes
