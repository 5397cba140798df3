"""The figure of `ddmpc check`."""

from pathlib import Path

import numpy as np

from ddmpc_bench.data_check.diagnosis import Prediction
from ddmpc_bench.report.style import legend, panels, styled

__all__ = ["save_prediction_figure"]

_MOST_OUTPUTS = 6
_MOST_SAMPLES = 600


def save_prediction_figure(path: Path, prediction: Prediction, names: tuple[str, ...]) -> None:
    """Draw held-out outputs with their predictions, and the fit against the steps ahead."""
    shown, ahead = names[:_MOST_OUTPUTS], len(prediction.fits)
    with styled():
        figure, axes = panels(len(shown) + 1, 1, 2.0 * len(shown) + 2.2)
        fits = []
        for index, (panel, name) in enumerate(zip(axes, shown, strict=False)):
            lines = [
                panel.plot(series[:_MOST_SAMPLES, index], style)[0]
                for series, style in ((prediction.measured, "-"), (prediction.predicted, "--"))
            ]
            legend(panel, list(zip(lines, ("measured", f"{ahead} steps ahead"), strict=True)))
            panel.set(
                title=f"{name}: fit {prediction.fits[-1, index]:.1f}%", xlabel="held-out sample"
            )
            line = axes[-1].plot(np.arange(ahead) + 1, prediction.fits[:, index], "o-", ms=3)[0]
            fits.append((line, name))
        axes[-1].set(title="Fit on held-out data", xlabel="steps ahead", ylabel="%", ylim=(0, 102))
        legend(axes[-1], fits)
        figure.savefig(path, dpi=120)
