"""The figure of `ddmpc check`."""

from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.logs.reading import Logs
from ddmpc_bench.report.style import COLOURS, legend, panels, styled, thinned
from ddmpc_ros.identification.diagnosis import Prediction

__all__ = ["save_prediction_figure"]

_MOST_OUTPUTS = 6
_MOST_CHANNELS = 10
_MOST_SAMPLES = 600
_MOST_MARKS = 2000


def _draw_log(axes: Any, logs: Logs) -> None:
    """Draw the records end to end. What was left out is marked, at the edge if it lies beyond."""
    values = np.vstack([np.hstack(record) for record in logs.records])
    splits = np.cumsum([len(u) for u, _ in logs.records])[:-1][:_MOST_MARKS] - 0.5
    names = logs.channels.inputs + logs.disturbances + logs.channels.outputs
    for index, (panel, name) in enumerate(zip(axes, names, strict=False)):
        entries = [
            (panel.plot(*thinned(np.arange(len(values)), values[:, index]), lw=0.8)[0], "kept")
        ]
        low, high = panel.get_ylim()
        if len(splits):
            entries.append((panel.vlines(splits, low, high, COLOURS[-1], ":", lw=1), "split"))
        if out := [(k - 0.5, v) for k, channel, v in logs.left_out if channel == index][
            :_MOST_MARKS
        ]:
            places, found = np.transpose(out)
            marks = panel.plot(places, found.clip(low, high), "x", color=COLOURS[1], clip_on=False)
            entries.append((marks[0], "left out"))
        panel.set(title=name, ylim=(low, high))
        legend(panel, entries)
    axes[-1].set(xlabel="sample")


def save_prediction_figure(
    path: Path, prediction: Prediction | None, names: tuple[str, ...], logs: Logs | None = None
) -> None:
    """Draw the log as it was read, held-out outputs with their predictions, and the fit."""
    channels = min(sum(s.shape[1] for s in logs.records[0]), _MOST_CHANNELS) if logs else 0
    heights = [1.0] * channels + [1.5] * (len(names[:_MOST_OUTPUTS]) + 1) * bool(prediction)
    with styled():
        figure, axes = panels(len(heights), 1, 1.4 * sum(heights), height_ratios=heights)
        if logs:
            _draw_log(axes[:channels], logs)
        if prediction:
            _draw_prediction(axes[channels:], prediction, names[:_MOST_OUTPUTS])
        figure.savefig(path, dpi=120)


def _draw_prediction(axes: Any, prediction: Prediction, shown: tuple[str, ...]) -> None:
    ahead = len(prediction.fits)
    fits = []
    for index, (panel, name) in enumerate(zip(axes, shown, strict=False)):
        lines = [
            panel.plot(series[:_MOST_SAMPLES, index], style)[0]
            for series, style in ((prediction.measured, "-"), (prediction.predicted, "--"))
        ]
        legend(panel, list(zip(lines, ("measured", f"{ahead} steps ahead"), strict=True)))
        panel.set(
            title=f"{name}: fit {prediction.fits[-1, index]:.1f}%",
            xlabel="held-out pieces, end to end",
        )
        line = axes[-1].plot(np.arange(ahead) + 1, prediction.fits[:, index], "o-", ms=3)[0]
        fits.append((line, name))
    axes[-1].set(title="Fit on held-out data", xlabel="steps ahead", ylabel="%", ylim=(0, 102))
    legend(axes[-1], fits)
