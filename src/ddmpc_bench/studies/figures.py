"""The figures of `ddmpc sweep` and `ddmpc paper`."""

import json
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np

from ddmpc_bench.report.style import COLOURS, legend, log_scale, panels, styled
from ddmpc_bench.report.timeline import shade
from ddmpc_bench.stages import stage
from ddmpc_bench.studies.paper import LOADS, METHODS, NOISES, STUDIES, Outcome, Point
from ddmpc_bench.studies.tables import Cell

__all__ = ["save_comparison", "save_paper_figures", "save_survival_map"]

_METHOD_COLOURS = dict(
    zip(METHODS, (COLOURS[1], COLOURS[0], *COLOURS[2:5], COLOURS[6]), strict=True)
)


@stage("drawing the map")
def save_survival_map(path: Path, rows: list[dict[str, Any]], keys: list[str]) -> None:
    """Draw the share of runs that survived over the first two keys, or over noise and outage."""
    noise = [key for key in keys if "noise" in key]
    outage = [key for key in keys if key in ("outage", "attack.attacked")]
    down, across = [*dict.fromkeys([*noise[:1], *outage[:1], *keys]), None, None][:2]
    if across is None:
        down, across = None, down

    def label(row: dict[str, Any], key: str | None) -> str:
        value = row.get(key or "", "")
        return f"{value:g}" if isinstance(value, float) else json.dumps(value).strip('"')

    ys, xs = ([*dict.fromkeys(label(row, key) for row in rows)] for key in (down, across))
    survived, runs = np.zeros((2, len(ys), len(xs)))
    for row in rows:
        cell = ys.index(label(row, down)), xs.index(label(row, across))
        survived[cell] += row["survived"]
        runs[cell] += 1
    with styled():
        figure, (axes,) = panels(1, 1, min(1.6 + 0.6 * len(ys), 10))
        image = axes.imshow(
            100 * survived / runs, cmap="RdYlBu", vmin=0, vmax=100, aspect="auto", origin="lower"
        )
        for (y, x), count in np.ndenumerate(runs if runs.size <= 300 else runs[:0]):
            if count:
                colour = "white" if abs(survived[y, x] / count - 0.5) > 0.3 else "black"
                axes.text(
                    x,
                    y,
                    f"{survived[y, x]:.0f}/{count:.0f}",
                    ha="center",
                    va="center",
                    color=colour,
                )
        axes.set_xticks(range(len(xs)), [text[:24] for text in xs])
        axes.set_yticks(range(len(ys)), [text[:24] for text in ys])
        axes.set(title="Runs held", xlabel=across or "", ylabel=down or "")
        figure.colorbar(image, label="%")
        figure.savefig(path, dpi=130)


@stage("drawing the comparison")
def save_comparison(path: Path, table: list[Cell], keys: list[str]) -> None:
    """Draw each controller's error and survival, side by side for each of the other settings."""
    own = [i for i, key in enumerate(keys) if key.startswith("baseline")]
    own = own or [*range(len(keys) - 1)]  # with one controller, the last key runs along the axis
    others = [i for i in range(len(keys)) if i not in own]

    def label(cell: Cell, which: list[int]) -> str:
        return ", ".join(cell.labels[i] for i in which)

    series, places = ([*dict.fromkeys(label(cell, i) for cell in table)] for i in (own, others))
    with styled():
        figure, (error, survival) = panels(2, 1, 6, sharex=True, height_ratios=(2, 1))
        entries = []
        for index, name in enumerate(series):
            mine = [cell for cell in table if label(cell, own) == name]
            shift = 0.7 * ((index + 0.5) / len(series) - 0.5)
            x = np.array([places.index(label(cell, others)) for cell in mine]) + shift
            style = {
                "color": COLOURS[index % len(COLOURS)],
                "marker": "osD^v<>"[index % 7 - index // 7 % 7],
                "ls": "",
            }
            median, low, high = np.array([(c.rms.median, *c.rms.quartiles) for c in mine]).T
            entries.append((error.plot(x, median, **style)[0], name))
            finite = [v for cell in table for v in cell.rms.quartiles if 0 < v < np.inf]
            error.vlines(
                x,
                low,
                np.minimum(high, 3 * max(finite, default=1)) + 0 * median,
                color=style["color"],
            )
            top = error.get_xaxis_transform()
            gone = x[np.isinf(median)]
            error.plot(gone, np.full(len(gone), 0.97), "x", color=style["color"], transform=top)
            survival.plot(x, [100 * cell.held / cell.runs for cell in mine], **style)
            survival.vlines(x, *100 * np.array([c.survival for c in mine]).T, color=style["color"])
        if finite:
            log_scale(error)
        error.set(
            title="Median and quartiles; ×: half of the runs or more were lost",
            ylabel="RMS error, second half",
        )
        survival.set(title="Runs held, with the 95% interval", ylabel="%", ylim=(-5, 105))
        survival.set(xlabel=", ".join(keys[i] for i in others), xlim=(-0.5, len(places) - 0.5))
        ticks = [fill(text, max(110 // len(places), 8), max_lines=6) for text in places]
        survival.set_xticks(range(len(places)), ticks, fontsize=8)
        if own:
            legend(error, entries[:20], title=", ".join(keys[i] for i in own))
        figure.savefig(path, dpi=200)


def _load_figure(path: Path, load: float, results: dict[Point, list[Outcome]]) -> None:
    figure, axes = panels(len(NOISES), 2, 6, width_ratios=(3, 1), sharey="row")
    for (course, spread), noise in zip(axes.reshape(-1, 2), NOISES, strict=True):
        entries = []
        for place, (method, colour) in enumerate(_METHOD_COLOURS.items()):
            runs = results[Point("load", load, noise, method)]
            if runs[0].errors is not None:
                line = course.plot(runs[0].errors, color=colour, lw=1)[0]
                entries.append((line, f"{method} {sum(run.survived for run in runs)}/{len(runs)}"))
            spread.plot(
                place + np.linspace(-0.25, 0.25, len(runs)),
                [r.rms for r in runs],
                ".",
                color=colour,
            )
        lost = results[Point("load", load, noise, "Kalman/LQR limit")][0].lost
        if lost is not None:
            shade(course, lost, np.arange(len(lost)), 1.0)
        log_scale(course)
        course.set(
            title=f"Noise {noise:g}, first seed",
            xlabel="step",
            ylabel="‖y‖",
            ylim=(noise / 10, 1e3),
        )
        spread.set(title="RMS of each seed", xticks=[])
        legend(spread, entries, title="seeds survived")
    figure.suptitle(f"1/ν_f + 1/ν_d = {load}", weight="bold")
    figure.savefig(path, dpi=130)


def _size_figure(path: Path, results: dict[Point, list[Outcome]]) -> None:
    figure, axes = panels(2, 1, 6)
    for panel, (study, values) in zip(axes, STUDIES.items(), strict=True):
        entries = []
        for method, colour in _METHOD_COLOURS.items():
            rms = np.array(
                [[run.rms for run in results[Point(study, v, NOISES[0], method)]] for v in values]
            )
            low, middle, high = np.quantile(rms, [0.25, 0.5, 0.75], axis=1, method="nearest")
            panel.fill_between(values, low, high, color=colour, alpha=0.12, lw=0)
            entries.append((panel.plot(values, middle, "o-", ms=4, color=colour)[0], method))
            gone = np.array(values)[np.isinf(middle)]
            top = panel.get_xaxis_transform()
            panel.plot(gone, np.full(len(gone), 0.97), "x", color=colour, transform=top)
        log_scale(panel)
        name = "samples N" if study == "N" else "horizon L"
        panel.set(xlabel=name, xticks=values, ylabel="RMS of ‖y‖, second half")
        legend(panel, entries)
    axes[0].set_title(
        f"Median and quartiles; load {LOADS[0]}, noise {NOISES[0]:g}; x: most seeds diverged"
    )
    figure.savefig(path, dpi=130)


@stage("drawing the figures")
def save_paper_figures(folder: Path, results: dict[Point, list[Outcome]]) -> None:
    """Write figure_1.png to figure_4.png."""
    with styled():
        for number, load in enumerate(LOADS, 1):
            _load_figure(folder / f"figure_{number}.png", load, results)
        _size_figure(folder / "figure_4.png", results)
