"""What several commands print."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ddmpc_bench.outlook import Outlook
from ddmpc_bench.report.facts import headline_facts, number
from ddmpc_link.process import StopRequest

__all__ = ["exit_code", "tell_outlook", "tell_result", "tell_summary", "warn"]


def warn(warnings: Iterable[str]) -> None:
    """Print warnings on standard error."""
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def tell_outlook(outlook: Outlook) -> None:
    """Print what is known before a run."""
    print("\n".join(outlook.facts))
    warn(outlook.warnings)


def tell_summary(summary: dict[str, Any]) -> None:
    """Print the verdict and a few figures."""
    print(summary["headline"])
    facts = [*headline_facts(summary), ("Missed deadlines", number(summary["missed_deadlines"]))]
    for label, value in facts:
        print(f"  {label + ':':<24}{value}")
    for note in summary["notes"]:
        print(f"note: {note}")


def tell_result(summary: dict[str, Any], report: Path) -> None:
    """Print the summary, and where the report is."""
    tell_summary(summary)
    print(f"report: {report}")


def exit_code(summary: dict[str, Any], stop: StopRequest | None = None) -> int:
    """Return 1 if the plant was lost, and the shell's code for a signal that cut the run short."""
    if summary["verdict"] in ("diverged", "latched"):
        return 1
    return 128 + stop.signal if stop else 0
