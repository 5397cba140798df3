"""The forecast on a nonlinear model: the error to expect along the reference, for each outage.

The nominal path is the loop's own, with no noise. In an outage the plant leaves it by just what the
filter does not know, so the error is that of the estimate, whatever the plans are. For drawn models
fᵢ, with the Jacobians A along the path and the filter's own gains K,

    ξ̃⁺ = A ξ̃ + (fᵢ - f) + the noise,    and at a packet    ξ̃ ← ξ̃ - K (the innovation).

The noise's part is the filter's covariance. The outage is repeated, with one packet in between:
more packets leave the filter no worse off. But the model is worse on some stretches of the path
than on others, so it matters when an outage begins, and the longest is tried at several phases.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.design.forecast import Forecast
from ddmpc_ros.design.iterated import IteratedPlans
from ddmpc_ros.estimation.extended import ExtendedGains
from ddmpc_ros.identification.nonlinear.fitting import NonlinearFit
from ddmpc_ros.planning.plan import Target
from ddmpc_ros.planning.solvers import SolverError

__all__ = ["forecast_path"]

_OUTAGES = (0, 2, 4, 6, 8, 10, 12, 15, 20, 25, 30, 40, 60, 100, 200)
"""The lengths that are tried, in steps."""

_PHASES = 4
"""Any outage then shares seven eighths of its steps with one that is tried."""

_MOST_STEPS = 1500
"""The steps of a reference that are followed. The work takes about a second."""

_DRAWS = 12
"""They give a standard deviation to 20%."""

_PEAK = 3.0
"""The peak of some hundred outages' errors, in standard deviations."""

_SURVIVED = 0.05
"""An outage is survived if each peak is within this share of its output's recorded range, or of a
whole turn. The Jacobians along the path then still hold."""


def forecast_path(
    fit: NonlinearFit,
    plans: IteratedPlans,
    gains: ExtendedGains,
    start: Target,
    wanted: Array,
    *,
    dead_time: int,
) -> Forecast:
    """Return the forecast along the outputs that are `wanted`, from rest at `start`."""
    if doubt := _doubt(fit, wanted):
        return Forecast.none(len(start.y), doubt)
    try:
        # It is held at its end for as long as the longest outage, so that each is met.
        rows = np.arange(min(len(wanted), _MOST_STEPS) + _OUTAGES[-1] + dead_time)
        u, y = plans.follow(start, wanted.take(rows, axis=0, mode="clip"))
    except SolverError:
        return Forecast.none(len(start.y))
    ranges = fit.high - fit.low
    ranges[fit.angles] = np.minimum(ranges[fit.angles], 2 * np.pi)
    errors = gains.errors_along(u, y, fit.model.drawn(_DRAWS))
    peaks: list[tuple[int, tuple[float, ...]]] = []

    def survived(outage: int, phases: range, peak: Array) -> bool:
        """Add the outage to `peaks`, if it is."""
        for early in {(outage + 1) * phase // _PHASES for phase in phases}:
            with np.errstate(all="ignore"):
                peak = np.maximum(peak, _PEAK * errors(outage + 1, dead_time, early))
            if not (peak <= _SURVIVED * ranges).all():
                return False
        peaks.append((outage, tuple(peak.tolist())))
        return True

    for outage in _OUTAGES:
        if not survived(outage, range(1), np.zeros(len(ranges))):
            break
    while peaks:
        outage, first = peaks.pop()
        if survived(outage, range(1, _PHASES), np.array(first)):
            break
    if not peaks:
        return Forecast.none(len(start.y))
    # A delay is one more stretch for which the filter must predict.
    longest = peaks[-1][0]
    by_delay = tuple(
        (delay, longest - delay) for delay in range(1, min(longest, plans.objective.horizon) + 1)
    )
    found = longest, True, longest == _OUTAGES[-1], len(by_delay), by_delay
    return Forecast(*found, without=(None,) * len(start.y), peaks=tuple(peaks))


def _doubt(fit: NonlinearFit, wanted: Array) -> str:
    if fit.misfits.any():
        return "its model does not predict the records"
    return "it is to go beyond its records" if fit.beyond(wanted).any() else ""
