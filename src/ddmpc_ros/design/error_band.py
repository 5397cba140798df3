"""The band within which a prediction's error stays 95 times in 100, by the fit's own uncertainty.

The error x̃ of the predicted state has two parts. The noise gives it the Kalman filter's
covariance P. And an error Δ of the coefficients acts on it through the signals themselves:

    x̃⁺ = (A - L C) x̃ + (what Δ adds to x⁺) - L (what Δ adds to y),    with L = 0 in an outage.

With Δ = spread · w for a standard normal w, that part is a matrix T times w. So the outputs' error
has the covariance Σ = C P Cᵀ + E + (C T + ΔD u) (C T + ΔD u)ᵀ.
"""

import numpy as np
from scipy.special import chdtri

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.covariance import CovarianceSteps
from ddmpc_ros.estimation.predictor import Predictor

__all__ = ["SHARE", "error_band"]

SHARE = 0.95

_UNKNOWN = 1e4
"""The standard deviation of the state before the first window, in units of the noise."""


def _radius(covariance: Array) -> float:
    """Return the SHARE quantile of the norm of a Gaussian error, by Satterthwaite's approximation.

    |e|² is taken as a χ² of k degrees of freedom times s, with the true mean and variance.
    """
    mean, half_variance = np.trace(covariance), (covariance**2).sum()
    return float(np.sqrt(half_variance / mean * chdtri(mean**2 / half_variance, 1 - SHARE)))


def error_band(
    predictor: Predictor, network: Array, lag: int, signals: tuple[Array, Array], ages: Array
) -> Array:
    """Return the band's radius at each step, (steps,); NaN before the first window.

    Args:
        predictor: The fit.
        network: (outputs,): the standard deviation of the noise that the link adds.
        lag: The samples in a window.
        signals: The inputs and the outputs, one row a step.
        ages: (steps,): how old the newest window behind each step's prediction was.
    """
    steps = CovarianceSteps(predictor, network)
    a, _, c, _, _ = steps.plant
    u, y = signals[0] - predictor.input_centre, signals[1] - predictor.output_centre
    by_signals = predictor.signal_sensitivity()  # from (y, u, 1) to what Δ adds to (x⁺, y)

    def drift(step: int) -> tuple[Array, Array]:
        added = np.concatenate([y[step], u[step], [1.0]]) @ by_signals
        return added[: len(a)], added[len(a) :]

    def go_on(error: tuple[Array, Array], step: int, *, seen: bool) -> tuple[Array, Array]:
        (noise, bias), (on_state, on_output) = error, drift(step)
        if not seen:
            return steps.predict(noise), a @ bias + on_state
        noise, gain = steps.update(noise)
        return noise, a @ bias + on_state - gain @ (c @ bias + on_output)

    sizes = np.tile(np.hypot(predictor.noise_size, network), predictor.lag)
    start = np.diag(_UNKNOWN * sizes) ** 2, np.zeros((len(a), by_signals.shape[2]))
    radii, taken, filtered, error = np.full(len(ages), np.nan), 0, start, start
    for step, age in enumerate(ages.tolist()):
        if step - age > max(taken, lag - 1):
            first = taken or step - age - lag
            for sample in range(first, step - age):
                filtered = go_on(filtered, sample, seen=sample >= step - age - lag)
            taken, error = step - age, filtered
            for sample in range(taken, step):
                error = go_on(error, sample, seen=False)
        if taken:
            bias = c @ error[1] + drift(step)[1]
            radii[step] = _radius(c @ error[0] @ c.T + steps.noise + bias @ bias.T)
            error = go_on(error, step, seen=False)
    return radii
