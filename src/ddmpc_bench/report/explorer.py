"""The report's time plots, which zoom and pan together. `scripts/` draws them with Bokeh.

The page holds every step of every curve, packed. It thins what is in view to the lowest
and the highest value at each pixel, so no peak is hidden, and a zoom shows every step.
"""

import base64
import json
import zlib
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.report.lanes import Curve, Lane, lanes_of
from ddmpc_bench.report.style import MODE_COLOURS
from ddmpc_bench.report.timeline import loss_kinds
from ddmpc_bench.runs.recording import MODE_NAMES, Recording, known
from ddmpc_link.arrays import Array

__all__ = ["INNER_PLOTS", "PLOTS", "explorer", "packed_lanes", "plot_scripts"]

_MOST_VALUES = 12_000_000
"""In all curves together. More would take over a second to unpack, so they are thinned first."""

_LARGEST = 1e38  # of single precision

_CLOCK = '<p class="clock">Point at a plot, or tap it, to read its values.</p>'

INNER_PLOTS = f"""<div id="inner-plots">{_CLOCK}<div class="explorer">
<div></div><div class="readout"></div></div></div>"""
"""Where the lanes with a caption are drawn, if a page has it."""

PLOTS = f"""<div id="explorer">{_CLOCK}<div class="explorer">
<div id="plots"></div><div class="readout" id="readout"></div></div></div>"""

_MARKUP = f"""<div id="chooser" hidden></div><p id="moments" hidden>Zoom to </p>{PLOTS}
<noscript><p class="note">These plots need JavaScript, or --figures png.</p></noscript>
<div id="outages" hidden><h3>Outages</h3><div class="scroll"><table><thead><tr>
<th aria-sort="ascending"><button data-order="start">From</button></th>
<th><button data-order="length">Steps</button></th>
<th><button data-order="peak">Peak error</button></th></tr></thead><tbody></tbody></table>
<button id="more">Show more</button></div></div>
"""


def _packed(data: Array) -> str:
    return base64.b64encode(zlib.compress(data.tobytes(), 1)).decode()


def _curve(curve: Curve, stride: int, *, centred: bool) -> dict[str, Any]:
    """Pack the three high bytes of each value in single precision: four digits are right.

    A large offset is taken off first, so that it costs none. Like bytes lie together.
    """
    values = curve.values
    if stride > 1:
        starts = np.arange(0, len(values), 2 * stride)
        values = np.column_stack([f.reduceat(values, starts) for f in (np.fmin, np.fmax)]).ravel()
    finite = known(values).clip(-_LARGEST, _LARGEST)
    centre, spread = 0.0, float(finite.std()) if len(finite) else 0.0
    if centred and len(finite) and abs(middle := float(np.median(finite))) > 10 * spread:
        centre = middle
    bits = (values - centre).clip(-_LARGEST, _LARGEST).astype("<f4").view("<u4") + np.uint32(128)
    planes = bits.astype("<u4").view(np.uint8).reshape(-1, 4).T[1:]
    return curve._asdict() | {"values": _packed(planes), "centre": centre, "spread": spread}


def plot_scripts(*names: str) -> list[str]:
    """Return the scripts that draw lanes, and then these; none if Bokeh is not installed."""
    if not (spec := find_spec("bokeh")) or not spec.origin:
        return []
    folder = Path(spec.origin).parent / "server/static/js"
    scripts = [folder / "bokeh.min.js", folder / "bokeh-api.min.js"]
    scripts += [Path(__file__).parent / f"scripts/{n}.js" for n in ("curves", "plots", *names)]
    return [script.read_text(encoding="utf-8") for script in scripts]


def packed_lanes(run: Recording, lanes: list[Lane], most: int, ahead: int = 0) -> dict[str, Any]:
    """Return what the scripts draw, in at `most` values. The curves are `ahead` steps longer."""
    stride = -(-len(run.steps) * sum(len(lane.curves) for lane in lanes) // most) or 1
    kinds = [(np.pad(flags, (0, ahead)), colour, name) for flags, colour, name in loss_kinds(run)]
    colours = [MODE_COLOURS[k] * bool(n) for k, n in enumerate(np.bincount(run.modes))]
    return {
        "first": int(run.steps[0]),
        "period": run.link.period,
        "stride": stride,
        "lanes": [
            lane._asdict()
            | {"curves": [_curve(c, stride, centred=not lane.logarithmic) for c in lane.curves]}
            for lane in lanes
        ],
        "lost": _packed(np.pad(run.lost, (0, ahead))),
        "shades": [{"flags": _packed(f), "colour": c, "name": n} for f, c, n in kinds if f.any()],
        # The steps to come have a code of their own, with no name and no colour.
        "modes": _packed(np.pad(run.modes, (0, ahead), constant_values=len(colours))),
        "modeNames": [*MODE_NAMES[: len(colours)], ""],
        "modeColours": [*colours, None],
    }


def explorer(
    run: Recording,
    other: Recording | None,
    attack: dict[str, float],
    judged: str = "",
    summary: dict[str, Any] | None = None,
) -> tuple[str, list[str]] | None:
    """Return the markup, which holds the data, and the scripts; None if Bokeh is not installed."""
    if not (scripts := plot_scripts("outages", "page")):
        return None
    content = packed_lanes(run, lanes_of(run, other, attack, judged, summary), _MOST_VALUES)
    # With no < in it, nothing that a user has named can end the element.
    data = json.dumps(content, allow_nan=False).replace("<", "\\u003c")
    return f'{_MARKUP}<script type="application/json" id="run">{data}</script>', scripts
