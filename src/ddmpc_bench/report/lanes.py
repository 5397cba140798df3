"""What the report's time plots show: lanes of curves, one value a step."""

from typing import Any

import numpy as np

from ddmpc_bench.report.signal_lanes import Curve, Lane, input_lanes, on_steps_of, output_lanes
from ddmpc_bench.report.statistics import bounds_used
from ddmpc_bench.report.style import COLOURS
from ddmpc_bench.runs.recording import Recording
from ddmpc_ros.controller import MOVED

__all__ = ["Curve", "Lane", "lanes_of"]

_CAPTIONS = {
    "misfit": "How far recent packets were from their prediction. About 1 is right.",
    "cost": "The optimal cost of each new plan. It should fall after a move, and stay low.",
    "window age": "How many steps old the newest window was when it was used.",
    "κ needed": "By how many steps, and outages, the attack ran ahead of its average rate. "
    "The paper's guarantee needs a bound κ on each.",
}


def _inner_lanes(run: Recording, attack: dict[str, float]) -> list[Lane]:
    ages = run.window_ages if (run.window_ages > 0).any() else np.full(len(run.steps), np.nan)
    used = zip(
        bounds_used(run, attack).items() if run.lost.any() else (), COLOURS[::2], strict=False
    )
    moved = (("too high from", MOVED, COLOURS[1]),)
    lanes = [
        Lane("misfit", [Curve("misfit", run.controller("misfit"), COLOURS[0])], moved),
        Lane("cost", [Curve("cost", run.controller("cost"), COLOURS[0], "dots")], logarithmic=True),
        Lane("window age", [Curve("window age", ages, COLOURS[0], "dots")]),
        Lane("κ needed", [Curve(name, values, colour) for (name, values), colour in used]),
    ]
    return [lane._replace(caption=_CAPTIONS[lane.title]) for lane in lanes]


def _with_moments(lane: Lane, run: Recording, summary: dict[str, Any]) -> Lane:
    """Mark an output's lane if it has the worst error, or came nearest to a limit."""
    nearest = (summary.get("output_limits") or {}).get("nearest") or {}
    side = "farthest beyond" if nearest.get("margin", 0) < 0 else "nearest to"
    moments = []
    for name, found, colour in (
        ("worst error", summary.get("worst") or {}, "#222222"),
        (f"{side} {nearest.get('limit')}", nearest, COLOURS[1]),
    ):
        if found.get("output") == lane.title:
            row = int(found["step"] - run.steps[0])
            if np.isfinite(value := float(lane.curves[0].values[row])):
                moments.append((name, row, value, colour))
    return lane._replace(moments=tuple(moments), shown=lane.shown or bool(moments))


def lanes_of(
    run: Recording,
    other: Recording | None,
    attack: dict[str, float],
    judged: str = "",
    summary: dict[str, Any] | None = None,
) -> list[Lane]:
    """Return the lanes that have something to show, with the moments that `summary` names.

    `other` must have the same period.
    """
    lanes = [_with_moments(lane, run, summary or {}) for lane in output_lanes(run, other, judged)]
    lanes += input_lanes(run, other)
    for name, values in zip(run.link.disturbances, run.disturbances.T, strict=True):
        lanes.append(Lane(name, [Curve(name, values, COLOURS[0], "held")]))
    errors = [Curve("error", run.errors, "#222222")]
    if other:
        errors.append(Curve("error, second run", on_steps_of(run, other, other.errors), COLOURS[3]))
    lanes.append(Lane("‖y - setpoint‖" if run.setpoints.any() else "‖y‖", errors, logarithmic=True))
    lanes += _inner_lanes(run, attack)
    return [lane for lane in lanes if any(np.isfinite(curve.values).any() for curve in lane.curves)]
