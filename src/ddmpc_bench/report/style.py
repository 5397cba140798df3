"""The look that all figures share, and how a million points become a few thousand."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from warnings import catch_warnings, simplefilter

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from ddmpc_link.arrays import Array

__all__ = [
    "ATTACK",
    "COLOURS",
    "MODE_COLOURS",
    "legend",
    "log_scale",
    "panels",
    "styled",
    "thinned",
]

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
MODE_COLOURS = (
    "#009e73",
    "#e69f00",
    "#d55e00",
    "#56b4e9",
    "#7b3294",
    "#000000",
    "#0072b2",
    "#dddddd",
)
ATTACK = "#d9dce1"
_BINS = 1200
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,
    "svg.hashsalt": "ddmpc",
    "text.parse_math": False,  # a channel called $x$ is text
    "axes.formatter.use_mathtext": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save figures inside this."""
    with mpl.rc_context(_STYLE), catch_warnings(), np.errstate(all="ignore"):
        simplefilter("ignore")  # of glyphs that the font lacks, and of empty log axes
        yield


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    """Return a page-wide figure and its axes, as a flat array."""
    figure = Figure(figsize=(10, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def log_scale(axes: Any, axis: str = "y") -> None:
    """Make an axis logarithmic, with labels that need no mathematical text."""
    getattr(axes, f"set_{axis}scale")("log")
    ticks = getattr(axes, f"{axis}axis")
    ticks.set_major_formatter(lambda value, _: f"{value:g}")
    low, high = ticks.get_data_interval()
    marked = "123456789" if high < 4 * low else "25" * bool(high < 40 * low)
    ticks.set_minor_formatter(lambda value, _: f"{value:g}" * (f"{value:e}"[0] in marked))


def legend(axes: Any, entries: list[tuple[Any, str]], **options: Any) -> None:
    """Add a legend to the right. Given like this, names that start with _ are kept."""
    place = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "fontsize": 8}
    labels = [text if len(text) < 28 else text[:26] + "…" for _, text in entries]
    axes.legend([handle for handle, _ in entries], labels, **place | options)


def thinned(x: Array, y: Array) -> tuple[Array, Array]:
    """Keep the lowest and highest value of each short stretch, so that no peak is lost."""
    if len(x) <= 2 * _BINS:
        return x, y
    starts = np.linspace(0, len(x), _BINS, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    return np.repeat(x[starts], 2), extremes.ravel()
