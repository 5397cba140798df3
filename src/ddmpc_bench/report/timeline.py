"""Pictures over time: the signals, the attack and the controller's mode."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ddmpc_bench.report.signal_lanes import Lane, input_lanes, output_lanes
from ddmpc_bench.report.style import (
    ATTACK,
    COLOURS,
    MODE_COLOURS,
    legend,
    log_scale,
    panels,
    thinned,
)
from ddmpc_bench.runs.recording import MODE_NAMES, Recording
from ddmpc_link import topics
from ddmpc_link.arrays import Array, Flags
from dos_channel.audit import outages

__all__ = [
    "comparison_figure",
    "draw_lane",
    "draw_modes",
    "groups_of",
    "limits_of",
    "loss_kinds",
    "sensors_figure",
    "shade",
    "shade_losses",
    "signals_figure",
]

_MOST_SPANS = 400
_OTHER_LOSS = "#f6d5c3"
_MOST_PANELS = 4
_MOST_LANES = 24  # of outputs, and of inputs, in one picture
_LINES = {"line": "-", "held": "-", "dashed": "--", "dotted": ":", "dots": "."}


def _shares(flags: Flags, time: Array, period: float) -> tuple[Array, Array]:
    starts = np.unique(np.linspace(0, len(flags), _MOST_SPANS, endpoint=False).astype(int))
    shares = np.add.reduceat(flags.astype(float), starts) / np.diff(starts, append=len(flags))
    return np.append(time[starts], time[-1] + period), shares


def shade(axes: Any, flags: Flags, time: Array, period: float, colour: str = ATTACK) -> None:
    """Shade the flagged steps; where there are too many outages to draw, by their density."""
    spans, alpha = outages(flags), None
    boxes = np.column_stack([time[spans[:, 0]], np.diff(spans)[:, 0] * period])
    if len(spans) > _MOST_SPANS:
        edges, alpha = _shares(flags, time, period)
        boxes = np.column_stack([edges[:-1], np.diff(edges)])
    if len(boxes):
        place = axes.get_xaxis_transform()
        axes.broken_barh(boxes, (0, 1), transform=place, color=colour, alpha=alpha, lw=0, zorder=0)


def loss_kinds(run: Recording) -> list[tuple[Flags, str, str]]:
    """Return the steps that were jammed and those lost otherwise, with a colour and a name."""
    jammed = run.lost
    if run.has(topics.ATTACK):
        jammed = run.column(topics.ATTACK, "attacked") == 1
    return [(jammed, ATTACK, "attack"), (run.lost & ~jammed, _OTHER_LOSS, "other loss")]


def shade_losses(axes: Any, run: Recording) -> list[tuple[Any, str]]:
    """Shade the steps with no window, and return the legend's entries."""
    kinds = loss_kinds(run)
    for flags, colour, _ in kinds:
        shade(axes, flags, run.time, run.link.period, colour)
    return [(Patch(color=colour), label) for flags, colour, label in kinds if flags.any()]


def groups_of(values: Array) -> list[list[int]]:
    """Put channels of like size in one panel, and others in panels of their own."""
    count = values.shape[1]
    ranges = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))
    whole = np.nan_to_num(np.fmax.reduce(values, axis=None) - np.fmin.reduce(values, axis=None))
    if count <= _MOST_PANELS and ranges.min() < whole / 10:
        return [[index] for index in range(count)]
    return [list(range(count))]


def limits_of(run: Recording, prefix: str, index: int) -> list[float]:
    """Return the finite limits of an input (`u`) or an output (`y`)."""
    found = []
    for section in ("controller", "plant") if prefix == "u" else ("controller",):
        for side in ("min", "max"):
            value = np.ravel(run.scenario.get(section, {}).get(f"{prefix}_{side}", np.nan))
            found.append(float(value[index % len(value)]))
    return [value for value in set(found) if np.isfinite(value)]


def draw_lane(axes: Any, time: Array, lane: Lane) -> None:
    """Draw a lane's curves and marks, with its legend."""
    entries = []
    for name, values, colour, style in lane.curves:
        look = {"color": colour, "drawstyle": "default" if style == "line" else "steps-post"}
        entries.append((axes.plot(*thinned(time, values), _LINES[style], **look)[0], name))
    low, high = axes.dataLim.intervaly
    for name, level, colour in lane.marks:
        if max(level - high, low - level) < 3 * (high - low):  # a far one would flatten the signal
            entries.append((axes.axhline(level, color=colour, ls=":", lw=1), name))
    legend(axes, entries)
    axes.set_ylabel(lane.title[-20:])  # the legend has more of a long name


def draw_modes(axes: Any, run: Recording) -> None:
    """Draw a strip with the mode at each step."""
    entries = []
    floor: Any = 0.0
    busy = np.count_nonzero(np.diff(run.modes)) > _MOST_SPANS
    for code in np.unique(run.modes):
        flags, colour = run.modes == code, MODE_COLOURS[code]
        if busy:
            edges, shares = _shares(flags, run.time, run.link.period)
            axes.stairs(floor + shares, edges, baseline=floor, fill=True, color=colour, lw=0)
            floor = floor + shares
        else:
            shade(axes, flags, run.time, run.link.period, colour)
        entries.append((Patch(color=colour), MODE_NAMES[code]))
    axes.set(yticks=[], ylim=(0, 1), ylabel="mode", xlabel="time (s)")
    legend(axes, entries, ncols=1 + (len(entries) > 3), bbox_to_anchor=(1.0, 1.3))


def _draw_norm(axes: Any, run: Recording, **style: Any) -> Any:
    line = axes.plot(*thinned(run.time, np.where(run.errors > 0, run.errors, np.nan)), **style)[0]
    axes.set_ylabel("‖y - setpoint‖" if run.setpoints.any() else "‖y‖")
    if (run.errors > 0).any():
        log_scale(axes)
    return line


def signals_figure(run: Recording) -> Figure:
    """Draw outputs, inputs, the output's norm and the mode, with the attack shaded."""
    lanes = [*output_lanes(run)[:_MOST_LANES], *input_lanes(run)[:_MOST_LANES]]
    heights = [1.3] * (len(lanes) + 1) + [0.35]
    figure, axes = panels(len(heights), 1, sum(heights) + 0.8, sharex=True, height_ratios=heights)
    for panel, lane in zip(axes, lanes, strict=False):
        draw_lane(panel, run.time, lane)
        shade_losses(panel, run)
    _draw_norm(axes[-2], run, color="#222222")
    legend(axes[-2], shade_losses(axes[-2], run))
    draw_modes(axes[-1], run)
    axes[-1].set_xlim(run.time[0], run.time[-1] + run.link.period)
    return figure


def sensors_figure(run: Recording) -> Figure | None:
    """Draw a strip for each sensor, with the readings that were not used; None if all were."""
    use, names = run.sensor_use, run.link.channels.outputs
    if not (use.missing.any() or use.left_out.any()):
        return None
    kinds = {
        "stuck": (use.stuck, "#f6d5c3"),
        "missing": (use.missing, COLOURS[0]),
        "left out": (use.left_out, COLOURS[1]),
    }
    figure, axes = panels(len(names), 1, 0.35 * len(names) + 0.7, sharex=True)
    for index, panel in enumerate(axes):
        for flags, colour in kinds.values():
            shade(panel, flags[:, index], run.time, run.link.period, colour)
        panel.set(yticks=[], xlim=(run.time[0], run.time[-1] + run.link.period))
        panel.set_ylabel(names[index][-24:], rotation=0, ha="right", va="center")
    entries = [(Patch(color=c), label) for label, (flags, c) in kinds.items() if flags.any()]
    figure.legend(*zip(*entries, strict=True), loc="outside right upper", frameon=False)
    axes[-1].set_xlabel("time (s)")
    return figure


def comparison_figure(first: Recording, second: Recording, labels: tuple[str, str]) -> Figure:
    """Draw two runs over each other: the norm, and the first channels that both have."""
    shared = [
        (side, name)
        for side in ("outputs", "inputs")
        for name in getattr(first.link.channels, side)[:_MOST_PANELS]
        if name in getattr(second.link.channels, side)
    ]
    figure, axes = panels(len(shared) + 1, 1, 1.4 * len(shared) + 2, sharex=True)
    entries = []
    for run, label, colour in zip((first, second), labels, COLOURS, strict=False):
        entries.append((_draw_norm(axes[0], run, color=colour), label[-26:]))
        for panel, (side, name) in zip(axes[1:], shared, strict=True):
            column = getattr(run, side)[:, getattr(run.link.channels, side).index(name)]
            panel.plot(*thinned(run.time, column), color=colour)
            panel.set_ylabel(name[:20])
    for panel in axes:
        shading = shade_losses(panel, first)
    legend(axes[0], entries + shading)
    axes[-1].set_xlabel("time (s)")
    return figure
