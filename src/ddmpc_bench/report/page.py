"""Puts the report together as one file that loads nothing, and runs no script but its own."""

import base64
import hashlib
import io
from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ddmpc_bench.report import facts, statistics, timeline
from ddmpc_bench.report.card import card
from ddmpc_bench.report.explorer import INNER_PLOTS, explorer
from ddmpc_bench.report.plane import plane_figure
from ddmpc_bench.report.style import styled
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.runs.recording import Recording
from ddmpc_link import topics
from ddmpc_link.yaml_text import dump_yaml

__all__ = ["html_page", "write_report"]

_MOST_SETTINGS = 20_000  # characters; scenario.yaml has them all
_ZOOM = (
    "To zoom, drag across a plot, or hold Ctrl and scroll. On a touch screen, first choose a tool. "
    "A double click shows the whole run."
)
_NO_ZOOM = "For plots that zoom, run `pip install bokeh`."
_OURS = (
    "The controller solves on each packet, and replays its plan during an outage. The mode zero "
    "means that the plan has run out: the input goes to the one that holds the setpoint. "
)
_BASELINE = "The mode is solve at a step with a new window, and replay at one without. "
_STILL_INSIDE = "The misfit is how far recent packets were from their prediction: about 1 is right."
_Drawing = Callable[[], Figure | None]
_CSS = Path(__file__).with_name("report.css")


def _table(rows: list[Any]) -> str:
    lines = (
        f"<tr><th>{escape(label)}</th>{''.join(f'<td>{escape(str(c))}</td>' for c in cells)}</tr>"
        for label, *cells in rows
    )
    return f"<table>{''.join(lines)}</table>" if rows else ""


def _section(title: str, lead: str, *parts: str) -> str:
    body = "".join(parts)
    return f"<section><h2>{title}</h2><p>{escape(lead)}</p>{body}</section>\n" if body else ""


def _flat(value: Any, prefix: str = "") -> dict[str, str]:
    if not isinstance(value, dict):
        return {prefix[1:]: str(value)[:200]}
    return {k: v for key, item in value.items() for k, v in _flat(item, f"{prefix}.{key}").items()}


def _side_by_side(
    runs: tuple[Recording, Recording], summaries: list[dict[str, Any]], labels: tuple[str, str]
) -> str:
    left, right = (dict(facts.headline_facts(s) + facts.timing_facts(s)) for s in summaries)
    rows: list[Any] = [("Run", *labels), ("Verdict", *(s["verdict"] for s in summaries))]
    rows += [(label, left[label], right.get(label, "none")) for label in left]
    left, right = (_flat(run.scenario) for run in runs)
    changed = [key for key in left | right if left.get(key) != right.get(key)]
    return _table(
        rows + [(key, left.get(key, "unset"), right.get(key, "unset")) for key in changed]
    )


def _svg(draw: _Drawing, *, narrow: bool) -> str:
    with styled(narrow=narrow):
        if (figure := draw()) is None:
            return ""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _image(name: str, draw: _Drawing, *, wide: bool = True) -> str:
    """Return a figure that fits a narrow page and, with `wide`, another for any other page."""
    if not (narrow := _svg(draw, narrow=True)):
        return ""
    other = (
        f'<source media="(min-width: 701px)" srcset="{_svg(draw, narrow=False)}">' if wide else ""
    )
    return f'<picture>{other}<img alt="Figure: {name}" src="{narrow}"></picture>'


def _beside(name: str, draw: _Drawing, rows: list[Any]) -> str:
    both = _image(name, draw, wide=False) + _table(rows)
    return f'<div class="beside">{both}</div>' if both else ""


def _save_figures(
    folder: Path, kind: str, run: Recording, summary: dict[str, Any], extra: dict[str, Any]
) -> None:
    folder.mkdir(exist_ok=True)
    for name, figure in {
        **extra,
        "signals": timeline.signals_figure(run),
        "plane": plane_figure(run),
        "prediction": statistics.prediction_figure(run, summary.get("prediction_error")),
        "model": statistics.model_figure(run),
        "sensors": timeline.sensors_figure(run),
        "attack": statistics.attack_figure(run, summary),
        "timing": statistics.timing_figure(run),
    }.items():
        if figure:
            figure.savefig(folder / f"{name}.{kind}", dpi=200)


def html_page(title: str, body: str, scripts: list[str], *, asks_own_server: bool = False) -> str:
    """Return a page whose content security policy allows no request, and no script but these."""
    digests = (base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts)
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests) or "'none'"
    policy = "default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'"
    policy += f"; script-src {allowed}" + "; connect-src 'self'" * asks_own_server
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f'<title>{escape(title)}</title><link rel="icon" href="data:,">'
        f"<style>{_CSS.read_text(encoding='utf-8')}</style></head>\n"
        f"<body><main>\n{body}</main>{''.join(f'<script>{s}</script>' for s in scripts)}"
        "</body></html>\n"
    )


def _later_sections(run: Recording, summary: dict[str, Any], *, still: bool) -> str:
    """Return what explains a run. If the page is `still`, its pictures include those over time."""
    bounds, model = summary.get("prediction_error"), summary.get("model")
    inside = _section(
        "Inside the controller",
        "Whether the plant is still the one that was recorded, and how hard the controller "
        "worked. " + _STILL_INSIDE * still,
        _image("model", partial(statistics.model_figure, run)) if still else INNER_PLOTS,
        _table(facts.model_facts(model)) if model else "",
    )
    return "".join(
        [
            _section(
                "The path in the plane",
                "Both axes have the same scale.",
                _image("plane", partial(plane_figure, run)),
            ),
            _section(
                "Sensors",
                "A reading is missing if its window came without it. One that is left out was not "
                "believed: a spike, or from a sensor that is stuck.",
                _image("sensors", partial(timeline.sensors_figure, run)),
                _table(facts.sensor_rows(summary)),
            ),
            _section(
                "Timing and faults",
                f"The period is {run.link.period:g} s.",
                _beside(
                    "timing",
                    partial(statistics.timing_figure, run, over_time=still),
                    facts.timing_facts(summary),
                ),
            ),
            _section(
                "The attack, as observed",
                "From the packets that the controller went without. On average an outage begins "
                "every ν_f steps, and one step in ν_d is lost; κ is how far the attack ran ahead "
                "of that.",
                _beside(
                    "attack",
                    partial(statistics.attack_figure, run, summary, over_time=still),
                    facts.attack_facts(summary),
                )
                if summary["attack"]["duration"] or summary["attack"]["commands_lost"]
                else "",
            ),
            _section(
                "The forecast",
                "It is an estimate from the fitted model"
                + ", as learned by the end" * bool(summary.get("forecast_before_learning"))
                + ".",
                _table(facts.forecast_facts(summary)),
            ),
            _section(
                "How far the plans missed",
                "The error grows with the age of the plan, and each packet resets it. The bound of "
                "the paper, Data-Driven Resilient Predictive Control under Denial-of-Service, "
                "is for the worst noise, and the band is where the fit expects 95% of the "
                "errors; each is drawn as its median at that age.",
                _beside(
                    "prediction",
                    partial(statistics.prediction_figure, run, bounds, over_time=still),
                    facts.bound_facts(bounds) if bounds else [],
                ),
            ),
            inside * (run.has(topics.CONTROLLER_STATUS) and not run.baseline),
        ]
    )


def write_report(
    folder: Path,
    run: Recording,
    summary: dict[str, Any],
    other: Recording | None,
    labels: tuple[str, str],
    figures: str | None,
    other_summary: dict[str, Any] | None = None,
    *,
    incident: _Drawing | None = None,
) -> Path:
    """Write report.html and, with `figures` (png or pdf), each figure as a file."""
    channels = run.link.channels
    settings = [("Inputs", ", ".join(channels.inputs)), ("Outputs", ", ".join(channels.outputs))]
    settings += [
        (key, facts.number(summary[key])) for key in ("lambda_g", "lambda_h") if summary[key]
    ]
    settings.append(("Versions", ", ".join(f"{k} {v}" for k, v in summary["versions"].items())))
    document = escape(dump_yaml(run.scenario)[:_MOST_SETTINGS])
    overlaid = other if other and other.link.period == run.link.period else None
    judged = (summary.get("end") or {}).get("output", "")
    plots, scripts = explorer(run, overlaid, summary["attack"], judged, summary) or ("", [])
    if figures:
        with styled():
            comparison = timeline.comparison_figure(run, other, labels) if other else None
            extra = {"comparison": comparison, "incident": incident() if incident else None}
            _save_figures(folder / "figures", figures, run, summary, extra)
    body = card(run, summary)
    if incident:
        told = summary["incident"]
        lead, picture = " ".join(told["sentences"]), _image("incident", incident)
        body += _section(f"Why, at {told['time']:g} s", lead, picture)
    if search := summary.get("search"):
        body += _section(
            "The search",
            f"This run is the worst of {search['schedules']:,} schedules within the budget, "
            f"{search['random']} of them random. A worse one may exist. An attack's effect is the "
            "distance from the run with no attack.",
            _table(facts.search_rows(search)),
        )
    if other:
        body += _section(
            "Side by side",
            "The shading is that of the first run. Settings that differ end the table.",
            _image("comparison", partial(timeline.comparison_figure, run, other, labels)),
            _side_by_side((run, other), [summary, other_summary or summarise(other)], labels),
        )
    body += _section(
        "Signals",
        "Grey marks the attack. " * bool(run.lost.any())
        + (_BASELINE if run.baseline else _OURS)
        + (_ZOOM if plots else _NO_ZOOM),
        plots or _image("signals", partial(timeline.signals_figure, run)),
    )
    body += _later_sections(run, summary, still=not plots)
    body += _section(
        "To repeat this run",
        "scenario.yaml beside this report holds these settings and the controller's data.",
        _table(settings),
        f"<details><summary>Settings</summary><pre>{document}</pre></details>",
    )
    path, title = folder / "report.html", f"{summary.get('name') or 'ddmpc'}: {summary['verdict']}"
    path.write_text(html_page(title, body, scripts), encoding="utf-8")
    return path
