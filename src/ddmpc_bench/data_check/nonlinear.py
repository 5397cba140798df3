"""What `ddmpc check` does otherwise for a nonlinear model: its predictions, and its example."""

import numpy as np
import scipy

from ddmpc_link.arrays import Array
from ddmpc_ros import DataDrivenMPC
from ddmpc_ros.design.iterated import IteratedPlans
from ddmpc_ros.identification.diagnosis import Prediction
from ddmpc_ros.identification.nonlinear.fitting import NonlinearFit

__all__ = ["example_path", "prediction_of"]

_REPLAYED, _SLOWER = 3, 2
"""The example repeats this many horizons of the log, and takes this many times as long."""

_SHARES = (1, 0.7, 0.4)

_NEAR = 0.05
"""It starts from one of this share of the samples that are nearest to the setpoint."""


def prediction_of(fit: NonlinearFit, steps: int) -> Prediction:
    """Return the predictions of the held-out records, up to so many steps ahead."""
    with np.errstate(all="ignore"):
        predicted = fit.held_out.predicted(fit.tested)[:, :steps]
    return Prediction.of(fit.held_out.measured[:, :steps], predicted)


def example_path(mpc: DataDrivenMPC, fit: NonlinearFit, plans: IteratedPlans) -> Array:
    """Return outputs that the plant can follow from rest at the setpoint, (steps, outputs).

    A vehicle cannot go to every setpoint, but any plant can go where it has been. So this is the
    model's own answer to a lively stretch of the log, which is eased in and out.
    """
    start, horizon = mpc.default_target, mpc.settings.horizon
    length = min(_REPLAYED * horizon, max(len(y) for _, y in mpc.records))
    stretches = [y[k : k + length] for _, y in mpc.records for k in range(len(y) - length + 1)]
    first, last = (np.array([each[k] for each in stretches]) for k in (0, -1))
    size = np.maximum(fit.high - fit.low, np.finfo(float).tiny)
    apart = np.linalg.norm((first - start.y) / size * fit.model.places, axis=1)
    moved = np.linalg.norm((last - first) / size, axis=1) * (apart <= np.quantile(apart, _NEAR))
    stretch = stretches[moved.argmax()]
    eased = (1 - np.cos(np.linspace(0, np.pi, _SLOWER * length))) / 2
    wanted = scipy.interpolate.make_interp_spline(
        np.linspace(0, 1, length), stretch - stretch[0], k=1
    )(eased)
    wanted = np.pad(wanted, ((horizon, 2 * horizon), (0, 0)), "edge")
    for share in _SHARES:  # it starts a little apart from that stretch, and so may leave the log
        if not fit.beyond(path := plans.follow(start, start.y + share * wanted)[1]).any():
            break
    return path
