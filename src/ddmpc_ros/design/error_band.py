"""The band within which a prediction's error stays 95 times in 100, by the fit's own uncertainty.

The error x̃ of the predicted state has two parts. The noise gives it the Kalman filter's
covariance P. And an error Δ of the coefficients acts on it through the signals themselves:

    x̃⁺ = (A - L C) x̃ + (what Δ adds to x⁺) - L (what Δ adds to y),    with L = 0 in an outage.

With Δ = spread · w for a standard normal w, that part is a matrix T times w. So the outputs' error
has the covariance Σ = C P Cᵀ + E + (C T + ΔD u) (C T + ΔD u)ᵀ.
"""

import numpy as np
import scipy

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.design.covariance import CovarianceSteps
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["SHARE", "error_band"]

SHARE = 0.95


def _radius(covariance: Array) -> float:
    """Return the SHARE quantile of the norm of a Gaussian error, by Satterthwaite's approximation.

    |e|² is taken as a χ² of k degrees of freedom times s, with the true mean and variance.
    """
    mean, half_variance = np.trace(covariance), (covariance**2).sum()
    return float(
        np.sqrt(half_variance / mean * scipy.special.chdtri(mean**2 / half_variance, 1 - SHARE))
    )


def error_band(
    predictor: Predictor,
    network: Array,
    lag: int,
    signals: tuple[Array, Array],
    ages: Array,
    missing: Flags | None = None,
) -> Array:
    """Return the band's radius at each step, (steps,); NaN before the first window.

    Args:
        predictor: The fit.
        network: (outputs,): the standard deviation of the noise that the link adds.
        lag: The samples in a window.
        signals: The inputs and the outputs, one row a step.
        ages: (steps,): how old the newest window behind each step's prediction was.
        missing: (steps, outputs): the readings that the filter went without.
    """
    steps, radii = CovarianceSteps(predictor, network), np.full(len(ages), np.nan)
    if not (found := np.flatnonzero(np.arange(len(ages)) - ages >= lag)).size:
        return radii
    c, start = steps.plant.c, int(found[0])
    u, y = signals[0] - predictor.input_centre, signals[1] - predictor.output_centre
    by_signals = predictor.signal_sensitivity()  # from (y, u, 1) to what Δ adds to (x⁺, y)

    def added(step: int) -> Array:
        return np.asarray(np.concatenate([y[start + step], u[start + step], [1.0]]) @ by_signals)

    unknown = steps.unknown, np.zeros((c.shape[1], by_signals.shape[2]))
    missing = missing[start:] if missing is not None and missing.any() else None
    errors = steps.follow(unknown, -int(ages[start]) - lag, ages[start:], lag, added, missing)
    for step, (_, (p, t)) in enumerate(errors):
        bias = c @ t + added(step)[-len(c) :]
        radii[start + step] = _radius(c @ p @ c.T + steps.noise + bias @ bias.T)
    return radii
