"""How long an outage the controller should survive, judged from the records alone.

The outage is repeated, with one packet in between, on plants that the records cannot tell from
the fit (`modes.py`). A plant counts as lost if the loop's monodromy matrix (`monodromy.py`)
has an eigenvalue that is too large. The forecast is the longest outage before too many are lost.
"""

from dataclasses import dataclass

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.data.records import Record
from ddmpc_ros.design.monodromy import LinearLoop
from ddmpc_ros.estimation.filter_gains import FilterGains
from ddmpc_ros.estimation.modes import plausible_plants
from ddmpc_ros.estimation.predictor import Predictor
from ddmpc_ros.planning.problem import Problem

__all__ = ["Forecast", "forecast_outage"]

_DRAWS = 60
"""Enough that `_RISK` lets two be lost, so that no single freak draw decides."""

_RISK = 0.04
"""The share of drawn plants that may be lost. Forecasts are to be true 95 times in 100."""

_MARGIN = 0.9
"""The eigenvalue that counts as lost where the plant runs away between two plans. There it rises
steeply with the outage's length, and the error of the fit decides; elsewhere the bound is 1."""

_CREEP = 1.0002
"""Growth a step that counts as none: it takes 3,500 steps to double. With `offset_free`, a drift
in the records gives the filter two constants that it cannot tell apart, and so an eigenvalue of 1
that no signal shows. Rounding must not decide on that."""

_RUNS_AWAY = 2.0
"""A plant runs away if it grows by this factor over one cycle."""

_NEUTRAL = 0.003
"""A pole this close to the unit circle takes over 230 steps to double. Records of the usual
length cannot tell it from an integrator."""

_OUTAGES = (*range(41), *range(44, 61, 4), 70, 80, 100, 120, 150, 200)
"""The lengths that are tried, in steps."""


@dataclass(frozen=True)
class Forecast:
    """An estimate for the linear loop with no limit active. It is not a proof.

    Attributes:
        outage_steps: The longest outage, repeated with one packet in between, that should
            be survived.
        stable: False if the loop is in doubt even without an attack.
        unbounded: True if no outage that was tried loses the plant, as with a stable one.
    """

    outage_steps: int
    stable: bool
    unbounded: bool

    def __str__(self) -> str:
        if not self.stable:
            return "may be unstable even without an attack"
        length = "any length tried, up to " if self.unbounded else "up to "
        return f"should survive repeated outages of {length}{self.outage_steps} steps"


def _lost(loop: LinearLoop, length: int) -> Flags:
    """Return, for each draw, whether one solve every `length` steps loses it."""
    poles = np.linalg.eigvals(loop.plants.a)  # λ: (draws, states)
    with np.errstate(all="ignore"):
        matrix = np.nan_to_num(loop.monodromy(length), nan=1e100).clip(-1e100, 1e100)
        multipliers = np.linalg.eigvals(matrix)  # μ: (draws, size of the loop's state)
        open_loop = poles**length

        # An integrator that the controller leaves alone, such as the angle of a wheel whose
        # speed is controlled, keeps μ = λ^length. It does not settle, but nor is it lost.
        neutral = np.abs(np.abs(poles) - 1) < _NEUTRAL
        unmoved = np.abs(multipliers[:, :, None] - open_loop[:, None]) < _NEUTRAL
        sizes = np.where((unmoved & neutral[:, None]).any(axis=2), 0, np.abs(multipliers))

    beyond_plan = length > loop.problem.objective.horizon
    runs_away = beyond_plan & (np.abs(open_loop).max(axis=1) > _RUNS_AWAY)
    return np.asarray(sizes.max(axis=1) >= np.where(runs_away, _MARGIN, _CREEP**length))


def forecast_outage(
    problem: Problem,
    predictor: Predictor,
    gains: FilterGains | None,
    solve_interval: int,
    *,
    records: list[Record] | None = None,
    retarget: Array | None = None,
) -> Forecast:
    """Lengthen the outage until too many plants are lost.

    Args:
        problem: Gives the plans.
        predictor: The fit that the plants are drawn from.
        gains: The filter's; None if there is no filter.
        solve_interval: The steps for which a plan is followed at least.
        records: Those of the fit. Without them, the draws keep the modes of the noise.
        retarget: See `LinearLoop`.
    """
    plants = plausible_plants(predictor, records, _DRAWS) if records else predictor.draws(_DRAWS)
    noise, lag = predictor.noise_size, problem.objective.lag
    model = gains or FilterGains(predictor, noise, lag, offset_free=False)
    # A filter that is surprised starts again, so the loop must hold without it too.
    loops = [LinearLoop(plants, problem, model, filtered=False)]
    if gains:
        loops.append(LinearLoop(plants, problem, gains, filtered=True, retarget=retarget))
    held = None
    for outage in _OUTAGES:
        # A packet that comes before the next solve is due does not end the cycle.
        length = (outage + 1) * -(-solve_interval // (outage + 1))
        if np.any([_lost(loop, length) for loop in loops], axis=0).mean() > _RISK:
            break
        held = outage
    return Forecast(held or 0, stable=held is not None, unbounded=held == _OUTAGES[-1])
