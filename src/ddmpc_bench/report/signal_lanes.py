"""A plot for each output and input: the signal, and what it was to follow and to keep."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ddmpc_bench.report.style import COLOURS
from ddmpc_bench.runs.recording import Recording
from ddmpc_link import checks
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError

__all__ = ["Curve", "Lane", "input_lanes", "on_steps_of", "output_lanes"]

_SIGNAL, _LIMIT, _TOLERANCE, _SECOND, _BACKOFF = COLOURS[:5]
_WANTED = "#222222"

_MOST_SHOWN = 6
"""Outputs, and inputs, that are plotted until the reader asks for more: about a screenful."""


class Curve(NamedTuple):
    """`style` is `line`, `held`, `dashed`, `dotted` or `dots`. Unknown values are NaN."""

    name: str
    values: Array
    colour: str
    style: str = "line"


class Lane(NamedTuple):
    """One plot.

    Attributes:
        marks: Levels such as limits, each with its name and colour.
        shown: Whether it is drawn before the reader asks for it.
        caption: What it means. A lane that has one is not among the signals, but comes later.
        moments: Points of the first curve to ring, each with its name, row, value and colour.
    """

    title: str
    curves: list[Curve]
    marks: tuple[tuple[str, float, str], ...] = ()
    logarithmic: bool = False
    shown: bool = True
    caption: str = ""
    moments: tuple[tuple[str, int, float, str], ...] = ()


def on_steps_of(run: Recording, other: Recording, values: Array) -> Array:
    """Return another run's values at this run's steps."""
    rows, found = run.steps - other.steps[0], np.full(len(run.steps), np.nan)
    shared = (rows >= 0) & (rows < len(values))
    found[shared] = values[rows[shared]]
    return found


def _lane(title: str, curves: list[Curve], levels: list[Curve], *, shown: bool) -> Lane:
    """Add the levels that exist: as marks, or as curves if they change."""
    marks = []
    for level in levels:
        values = np.where(np.isfinite(level.values), level.values, np.nan)
        if (values == values[0]).all():
            marks.append((level.name, float(values[0]), level.colour))
        elif not np.isnan(values).all():
            curves.append(level._replace(values=values))
    return Lane(title, curves, tuple(marks), shown=shown)


def _second(run: Recording, other: Recording | None, side: str, name: str) -> list[Curve]:
    if not other or name not in (theirs := getattr(other.link.channels, side)):
        return []
    values = on_steps_of(run, other, getattr(other, side)[:, theirs.index(name)])
    return [Curve(f"{name}, second run", values, _SECOND, "line" if side == "outputs" else "held")]


def _given(value: object, count: int) -> Array:
    """Return a setting for each channel; NaN where it is absent, or damaged."""
    with suppress(InputError):
        return per_channel(None if value is None else checks.limit(value), count, "", np.nan)
    return np.full(count, np.nan)


def output_lanes(run: Recording, other: Recording | None = None, judged: str = "") -> list[Lane]:
    """Return a lane for each output. The `judged` one is shown, however many there are."""
    names, lanes = run.link.channels.outputs, []
    wanted = "reference" if (run.controller("following") == 1).any() else "setpoint"
    left_out, backoffs = run.sensor_use.left_out, run.per_output("backoff")
    limits = {key: run.limits(key) for key in ("y_max", "y_min")}
    tolerances = [
        (key.replace("_", " "), _given(run.scenario.get(key), len(names)), colour)
        for key, colour in (("tolerance", f"{_TOLERANCE}88"), ("peak_tolerance", _TOLERANCE))
    ]
    for index, name in enumerate(names):
        values, setpoints = run.outputs[:, index], run.setpoints[:, index]
        curves = [Curve(name, values, _SIGNAL)]
        if not np.isnan(setpoints).all():
            curves.append(Curve(wanted, setpoints, _WANTED, "dashed"))
        if left_out[:, index].any():
            where = np.where(left_out[:, index], values, np.nan)
            curves.append(Curve("left out", where, _WANTED, "dots"))
        levels = []
        for (key, limit), sign in zip(limits.items(), (1, -1), strict=True):
            levels.append(Curve(key, limit[:, index], _LIMIT, "dotted"))
            if (backoffs[:, index] > 0).any():
                inner = limit[:, index] - sign * backoffs[:, index]
                levels.append(Curve(f"back-off from {key}", inner, _BACKOFF, "held"))
        for label, sizes, colour in tolerances:
            for word, sign in (("above", 1), ("below", -1)):
                edge = setpoints + sign * sizes[index]
                levels.append(Curve(f"{label} {word}", edge, colour, "dotted"))
        curves += _second(run, other, "outputs", name)
        lanes.append(_lane(name, curves, levels, shown=index < _MOST_SHOWN or name == judged))
    return lanes


def input_lanes(run: Recording, other: Recording | None = None) -> list[Lane]:
    """Return a lane for each input, with the controller's limits and any others of the plant."""
    names, lanes, plant = run.link.channels.inputs, [], run.scenario.get("plant", {})
    limits = {key: run.limits(key) for key in ("u_max", "u_min")}
    for index, name in enumerate(names):
        levels = []
        for key, limit in limits.items():
            levels.append(Curve(key, limit[:, index], _LIMIT, "dotted"))
            own = np.full(len(limit), _given(plant.get(key), len(names))[index])
            if (own != limit[:, index]).any():
                levels.append(Curve(f"the plant's {key}", own, _WANTED, "dotted"))
        curves = [Curve(name, run.inputs[:, index], _SIGNAL, "held")]
        curves += _second(run, other, "inputs", name)
        lanes.append(_lane(name, curves, levels, shown=index < _MOST_SHOWN))
    return lanes
