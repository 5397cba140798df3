"""What several commands share: where they write, what they print, and their exit code."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ddmpc_bench.report.facts import headline_facts, number
from ddmpc_bench.report.output import Output
from ddmpc_bench.report.verdict import FAILED
from ddmpc_bench.scenarios.outlook import Outlook
from ddmpc_link.process import StopRequest

__all__ = [
    "exit_code",
    "output_of",
    "tell_outlook",
    "tell_result",
    "tell_summary",
    "warn",
    "with_command",
]


def output_of(options: Namespace, writes: Sequence[str], reads: list[Path], label: str) -> Output:
    """Return the place that --out and --overwrite ask for."""
    if not getattr(options, "figures", None):
        writes = [pattern for pattern in writes if not pattern.startswith("figures/")]
    return Output(options.out, writes, reads=reads, overwrite=options.overwrite, label=label)


def warn(warnings: Iterable[str]) -> None:
    """Print warnings on standard error."""
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def tell_outlook(outlook: Outlook) -> None:
    """Print what is known before a run."""
    print("\n".join(outlook.facts))
    warn(outlook.warnings)


def with_command(
    summary: dict[str, Any], *words: object, overrides: Sequence[str] = ()
) -> dict[str, Any]:
    """Add `command_to_try`: these words and overrides, with the first settings that are advised."""
    if not (settings := summary["settings_to_try"]):
        return summary
    keys = {setting.partition("=")[0] for setting in settings}
    kept = [setting for setting in overrides if setting.partition("=")[0] not in keys]
    command = shlex.join(["ddmpc", *map(str, words), "--set", *kept, *settings])
    return summary | {"command_to_try": command}


def tell_summary(summary: dict[str, Any]) -> None:
    """Print the verdict and a few figures."""
    print(summary["headline"])
    facts = [*headline_facts(summary), ("Missed deadlines", number(summary["missed_deadlines"]))]
    if spikes := summary.get("rejected_readings"):
        facts.append(("Rejected readings", number(spikes)))
    for label, value in facts:
        print(f"  {label + ':':<41}{value}")
    for note in summary["notes"]:
        print(f"note: {note}")
    for remedy in summary.get("to_try", ()):
        if remedy not in summary["notes"]:
            print(f"try: {remedy}")
    if command := summary.get("command_to_try"):
        print(f"try: {command}")
    if incident := summary.get("incident"):
        print("", *incident["sentences"], sep="\n")


def tell_result(summary: dict[str, Any], report: Path) -> None:
    """Print the summary, and where the report is."""
    tell_summary(summary)
    print(f"report: {report}")


def exit_code(summary: dict[str, Any], stop: StopRequest | None = None) -> int:
    """Return 0 if nothing went wrong, the shell's code for a signal that ended the run, or 1."""
    if stop and summary["verdict"] not in FAILED:
        return 128 + stop.signal
    return int(summary["verdict"] not in ("held", "untested"))
