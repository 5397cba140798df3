"""A vehicle's path in the plane."""

import numpy as np
from matplotlib.figure import Figure

from ddmpc_bench.report.sensors import true_outputs
from ddmpc_bench.report.style import COLOURS, panels
from ddmpc_bench.runs.recording import Recording
from ddmpc_link.vehicle import place_of

__all__ = ["plane_figure"]

_MOST_POINTS = 5000


def plane_figure(run: Recording) -> Figure | None:
    """Draw y against x, with the reference, if two outputs have such names."""
    if not (both := place_of(names := run.link.channels.outputs)):
        return None
    every = slice(None, None, len(run.steps) // _MOST_POINTS + 1)
    path, wanted = true_outputs(run)[every, both], run.setpoints[every, both]
    if not np.isfinite(path).all(axis=1).any():
        return None
    figure, (axes,) = panels(1, 1, 4.2)
    axes.plot(*wanted.T, color=COLOURS[6], lw=4, alpha=0.25, label="reference")
    axes.plot(*path.T, label="path")
    axes.plot(*path[~run.lost[every]].T, ".", ms=3, color=COLOURS[2], label="a packet came")
    axes.plot(*path[np.isfinite(path).all(axis=1)][0], "o", color=COLOURS[1], label="start")
    axes.set(xlabel=names[both[0]], ylabel=names[both[1]])
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=4, columnspacing=1)
    return figure
