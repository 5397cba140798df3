"""The report's top card: which run it was, its verdict, and what to do next."""

from datetime import datetime, timedelta
from html import escape
from typing import Any

from ddmpc_bench.report.facts import card_facts
from ddmpc_bench.report.verdict import FAILED
from ddmpc_bench.runs.recording import Recording
from ddmpc_link import topics
from ddmpc_link.words import counted

__all__ = ["card"]

_GOOD, _BAD = ("held", "identical"), (*FAILED, "differs")
_DATE = "%Y-%m-%d at %H:%M %Z"


def _origin(run: Recording) -> str:
    """Return how the run was made, when, and how long it was."""
    seconds = len(run.steps) * run.link.period
    lasted = f"{seconds:.4g} s" if seconds < 600 else f"{timedelta(seconds=round(seconds))}"
    length = f"{lasted} ({counted(len(run.steps), 'step')} of {run.link.period:g} s)"
    if run.recorded_at is None:
        return f"Simulated on {datetime.now().astimezone():{_DATE}}, for {length}."
    how = "Recorded live"
    if any(setup.get("lockstep") for setup in run.setups.values()):
        how = "Recorded in lockstep"
    if topics.PLANT_SETUP in run.setups:
        is_rig = run.scenario.get("plant", {}).get("kind") == "rig"
        how += " from a rig" if is_rig else " from a simulated plant"
    when = datetime.fromtimestamp(run.recorded_at).astimezone()
    return f"{how} on {when:{_DATE}}, for {length}."


def _remarks(title: str, kind: str, texts: list[str]) -> str:
    lines = "".join(
        f'<p class="{kind}">{escape(text[:1].upper() + text[1:])}</p>' for text in texts
    )
    return f"<h3>{title}</h3>{lines}" if lines else ""


def card(run: Recording, summary: dict[str, Any]) -> str:
    """Return the card as HTML."""
    word, to_try = summary["verdict"], summary.get("to_try", [])
    tone = "good" if word in _GOOD else "bad" if word in _BAD else "open"
    figures = "".join(
        f"<div><dt>{escape(label)}</dt><dd>{escape(value)}</dd></div>"
        for label, value in card_facts(summary)
    )
    command = summary.get("command_to_try", "")
    others = [text for text in summary["notes"] + summary.get("warnings", []) if text not in to_try]
    return (
        f'<header class="{tone}"><p class="subject">{escape(summary.get("name", ""))}</p>'
        f'<p class="origin">{escape(_origin(run))}</p>'
        f"<h1>{escape(word)}</h1><p>{escape(summary['headline'])}</p><dl>{figures}</dl>"
        f"{_remarks('What to try', 'try', to_try)}"
        + f'<pre class="command">{escape(command)}</pre>' * bool(command)
        + f"{_remarks('Warnings and notes', 'note', others)}</header>\n"
    )
