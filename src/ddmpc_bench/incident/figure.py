"""The picture of an incident: its stretch, and how it would have gone without each main cause."""

import numpy as np
from matplotlib.figure import Figure

from ddmpc_bench.incident.causes import Incident
from ddmpc_bench.incident.stretch import Cause
from ddmpc_bench.report.signal_lanes import input_lanes
from ddmpc_bench.report.style import COLOURS, legend, panels
from ddmpc_bench.report.timeline import draw_lane, draw_modes, shade_losses

__all__ = ["incident_figure"]

_NAMES = {
    Cause.OUTAGE: "with no outage",
    Cause.LATE: "with nothing late",
    Cause.LIMITS: "with no input limits",
    Cause.LOAD: "with no load or knock",
    Cause.SENSOR: "with sound sensors",
    Cause.MODEL: "with a right model",
    Cause.OVERRULED: "with no latch or pilot",
}
_MOST_CAUSES, _MOST_INPUTS = 3, 4

_BEFORE = 2
"""Horizons that are shown before the earliest sign."""


def incident_figure(incident: Incident) -> Figure:
    """Draw the output that was asked about, the inputs and the mode."""
    whole, output, causes = incident.stretch.run, incident.output, incident.causes[:_MOST_CAUSES]
    horizon, signs = whole.settings.horizon, [share.row or 0 for share in causes[:1]]
    start = max(min([*signs, incident.row - horizon]) - _BEFORE * horizon, 0)
    stop = min(incident.row + horizon + 1, len(whole.steps))
    run = whole.between(int(whole.steps[start]), int(whole.steps[stop - 1]) + 1)
    lanes = input_lanes(run)[:_MOST_INPUTS]
    heights = [2.6] + [1.0] * len(lanes) + [0.35]
    figure, axes = panels(len(heights), 1, sum(heights) + 0.8, sharex=True, height_ratios=heights)

    top, name = axes[0], run.link.channels.outputs[output]
    entries = [(top.plot(run.time, run.outputs[:, output], color=COLOURS[0], lw=1.8)[0], name)]
    if (guessed := incident.found.estimated[start:stop, output]).any():
        guess = np.where(guessed, incident.found.outputs[start:stop, output], np.nan)
        entries.append((top.plot(run.time, guess, ":", color=COLOURS[0])[0], "estimated"))
    wanted = top.plot(
        run.time, run.setpoints[:, output], "--", color="#222222", drawstyle="steps-post"
    )
    entries.append((wanted[0], "setpoint"))
    top.set_ylim(top.get_ylim())  # a rerun that is lost must not flatten the rest
    for share, colour in zip(causes, COLOURS[1:], strict=False):
        values = share.without[start:]
        entries.append(
            (top.plot(run.time[: len(values)], values, color=colour)[0], _NAMES[share.cause])
        )
        if share.row is not None and share.row >= start:
            mark = top.axvline(whole.time[share.row], color=colour, ls=":")
            entries.append((mark, "its first sign"))
    entries.append((top.axvline(whole.time[incident.row], color="#222222", lw=0.8), "asked about"))
    legend(top, entries + shade_losses(top, run))
    top.set_ylabel(name)
    for panel, lane in zip(axes[1:], lanes, strict=False):
        draw_lane(panel, run.time, lane)
        shade_losses(panel, run)
    draw_modes(axes[-1], run)
    axes[-1].set_xlim(run.time[0], run.time[-1] + run.link.period)
    return figure
