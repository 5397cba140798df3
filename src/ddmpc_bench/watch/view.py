"""What the page shows: the report's lanes with the plan ahead, the mode and the warnings."""

from typing import Any

import numpy as np

from ddmpc_bench.report.explorer import PLOTS, packed_lanes, plot_scripts
from ddmpc_bench.report.page import html_page
from ddmpc_bench.report.signal_lanes import Curve, Lane, input_lanes, output_lanes
from ddmpc_bench.report.style import COLOURS
from ddmpc_bench.runs.recording import MODE_NAMES, Recording
from ddmpc_bench.watch.recent import Recent
from ddmpc_link import topics
from ddmpc_link.packet import Packet

__all__ = ["Snapshot", "page"]

_MOST_VALUES = 300_000
"""In one answer. More are thinned to their lowest and highest."""

_SILENT = 3.0
"""Seconds beyond a period, after which a loop counts as silent and a warning as past."""

_BODY = f"""<header><p class="subject" id="subject"></p><h1 id="mode">waiting</h1>
<p id="state"></p><h3>Warnings of the last minute</h3><div id="warnings"></div></header>
<section><h2>The last minute</h2><p>Grey marks the attack. The plan goes on beyond the newest step.
<label><input type="checkbox" id="pause"> Pause, to zoom</label></p>{PLOTS}</section>"""


def page() -> str:
    """Return the page, which then asks for `data`."""
    return html_page("ddmpc watch", _BODY, plot_scripts("live"), asks_own_server=True)


def _with_plan(lane: Lane, run: Recording, plan: Packet | None, ahead: int) -> Lane:
    values, name = np.full(len(run.steps) + ahead, np.nan), lane.curves[0].name
    curves = [c._replace(values=np.append(c.values, [np.nan] * ahead)) for c in lane.curves]
    if plan and name in plan.names:
        rows = plan.step - run.steps[0] + _dead_time(run) + np.arange(len(plan.values))
        inside = (rows >= 0) & (rows < len(values))
        values[rows[inside]] = plan.values[inside, plan.names.index(name)]
    planned = Curve("plan", values, COLOURS[3], lane.curves[0].style)
    return lane._replace(curves=curves + [planned] * bool(plan), shown=True)


def _dead_time(run: Recording) -> int:
    """Return by how many steps a plan is due later than it says."""
    return int(np.min(run.scenario.get("controller", {}).get("dead_time") or 0))


class Snapshot:
    """A copy of what is recent. Making it is quick, so that the messages need not wait."""

    def __init__(self, recent: Recent, namespace: str, now: float) -> None:
        self._run, self._plan = recent.recording(), recent.plan
        self._namespace, self._silence = namespace, now - recent.heard
        self._warnings = [
            {"node": node, "text": text, "error": level > 1, "ago": round(now - time)}
            | {"past": now - time > _SILENT}
            for (node, text), (level, time) in sorted(recent.warnings.items())
        ]
        self._warnings.sort(key=lambda each: (each["past"] and each["ago"], not each["error"]))

    def content(self) -> dict[str, Any]:
        """Return what `scripts/live.js` draws."""
        run, plan, found = self._run, self._plan, {"warnings": self._warnings}
        if not run:
            where = f"in the namespace {self._namespace}" if self._namespace else "in this domain"
            return found | {"mode": "waiting", "state": f"No loop is running {where} yet."}
        ahead = len(plan.values) + _dead_time(run) if plan else 0
        lanes = [
            _with_plan(lane, run, plan, ahead) for lane in output_lanes(run) + input_lanes(run)
        ]
        # The topics arrive apart, so the newest step may still lack the controller's word.
        modes = run.modes[run.modes < len(MODE_NAMES) - 1]
        mode = MODE_NAMES[modes[-1] if len(modes) else -1]
        state = f"Step {run.steps[-1]:,}, at {run.time[-1]:g} s."
        if run.has(topics.CONTROLLER_STATUS):
            state += f" Of the last {run.expected.sum():,} windows, {run.lost.sum():,} were lost."
        if run.steps[-1] + 1 == run.scenario.get("steps"):
            mode, state = "ended", f"The run has had its last step. {state}"
        elif self._silence > _SILENT + run.link.period:
            mode, state = "silent", f"Nothing has come for {self._silence:.0f} s. {state}"
        return found | {
            "subject": f"{run.scenario.get('name', 'A loop')}, in the namespace {self._namespace}",
            "mode": mode,
            "state": state,
            "run": packed_lanes(run, lanes, _MOST_VALUES, ahead=ahead),
        }
