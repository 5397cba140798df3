"""What can be said of the loop on a linear model: its forecast, its proof and its error bounds."""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.records import column_count
from ddmpc_ros.design.backoff import BackOff
from ddmpc_ros.design.error_band import error_band
from ddmpc_ros.design.error_bound import ErrorBound, ErrorBounds, Hankel
from ddmpc_ros.design.fitted import Fitted
from ddmpc_ros.design.forecast import Forecast, forecast_outage
from ddmpc_ros.design.proof import Proof, prove, switched_loop
from ddmpc_ros.planning.plan import Plan
from ddmpc_ros.planning.problem import Penalties, Problem
from ddmpc_ros.planning.target import SteadyStates

__all__ = ["bounds_of", "forecast_of", "proof_of", "room_needed"]


def forecast_of(fit: Fitted, problem: Problem, steady: SteadyStates) -> Forecast:
    """Return the forecast with no limit active."""
    settings = fit.data.settings
    return forecast_outage(
        problem,
        fit.commanded,
        fit.new_gains(fit.commanded) if settings.filter else None,
        settings.solve_interval,
        records=fit.data.commanded,
        dead_time=fit.data.longest_dead_time,
        retarget=steady.sensitivity() if settings.offset_free else None,
        with_delay=settings.late == "use",
        detects_without=fit.detects_without if settings.missing == "use" else None,
    )


def proof_of(fit: Fitted, problem: Problem, outage: int) -> Proof | str:
    """Prove the loop stable under every mix of outages up to this length, or say why not."""
    gaps = range(every := fit.data.settings.solve_interval, outage + every + 1)
    return prove(switched_loop(fit.commanded.realisation(), fit.observer, problem, gaps), gaps)


def room_needed(fit: Fitted, backoff: BackOff, outage: int) -> Array:
    """Return the back-off that the end of a repeated outage asks for, over the room for it."""
    gains = fit.new_gains()
    root = (gains.settled(outage + 1) if fit.data.settings.filter else gains.first).node.root
    return backoff.share_of_room(backoff.wanted(root, outage + 1 + fit.data.longest_dead_time))


def bounds_of(fit: Fitted, plan: Plan, noise: Array, penalties: Penalties | None) -> ErrorBounds:
    """Return the bounds on a plan's miss at each of its ages. A Hankel plan has `penalties`."""
    settings, records, hankel = fit.data.settings, fit.data.records, None
    lag, ages = settings.lag, np.arange(settings.horizon)
    if penalties:
        columns = column_count(records, lag + settings.horizon)
        hankel = Hankel(penalties, columns, max(len(u) for u, _ in records))
    bound = ErrorBound(fit.commanded, noise, lag, settings.horizon, hankel)(ages, plan.cost)
    network = fit.commanded.network_noise(settings.noise_bound)
    band = error_band(fit.commanded, network, lag, plan.trajectory, np.append(np.arange(lag), ages))
    return ErrorBounds(bound, band[lag:])
