"""How long an outage the controller should survive, judged from the records alone."""

from dataclasses import dataclass

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.cycle import Noises, cycles
from ddmpc_ros.filter_gains import FilterGains
from ddmpc_ros.predictor import Predictor
from ddmpc_ros.problem import Problem

__all__ = ["Forecast", "forecast_outage"]

_DRAWS = 60
_RISK = 0.04  # the share of drawn plants that may be lost
_RADIUS = 0.9  # the growth per cycle that counts as lost, once outages are long
_DRIFT = 0.003  # growth per step
_OUTAGES = (*range(41), *range(44, 61, 4), 70, 80, 100, 120, 150, 200)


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


def _with_filter(transition: Array, plan: Array, gains: FilterGains, length: int) -> Array:
    """Extend a cycle's transition by the settled filter, whose state goes last.

    `transition` must come from the plan's gain on the filtered window, which is kept in
    the place of the measured one.
    """
    update = gains.first
    for _ in range(min(30, 2 + 200 // length)):
        update = gains.after(update[1], length) or gains.first
    size, n = transition.shape[1], len(gains.a)
    window = plan.shape[2]
    m, p, lag = gains.inputs, gains.outputs, gains.lag

    state = np.eye(n, size + n, size)
    for age in range(length - lag):
        state = gains.a @ state
        if age < len(plan):
            state[:, size - window : size] += gains.b @ plan[age]
    moved = np.pad(transition, ((0, 0), (0, 0), (0, n)))
    u, y = np.split(moved[:, size - window :], [lag * m], axis=1)
    rows = np.concatenate([y.reshape(len(y), lag, p, -1), u.reshape(len(u), lag, m, -1)], axis=2)
    result = update[0][:, :n] @ state + update[0][:, n:] @ rows.reshape(len(y), window, -1)
    kept = n - 1  # all but the one that carries the constant
    whole = np.concatenate(
        [moved[:, : size - window], result[:, n : n + window], result[:, :kept]], axis=1
    )
    return np.asarray(whole[:, :, : size + kept])


def forecast_outage(
    problem: Problem, predictor: Predictor, gains: FilterGains | None, solve_interval: int
) -> Forecast:
    """Lengthen the outage until too many drawn plants are lost, with the filter or without."""
    objective = problem.objective
    plants = predictor.draws(_DRAWS)
    noises = Noises(predictor.noise_root, np.zeros(objective.outputs))
    plan = problem.gain.reshape(objective.horizon, objective.inputs, -1)
    # A packet that comes before the next solve is due does not end the cycle.
    length_of = {q: (q + 1) * -(-solve_interval // (q + 1)) for q in _OUTAGES}
    lengths = sorted(set(length_of.values()))
    open_loop = np.abs(np.linalg.eigvals(plants.a)).max(axis=1)
    # A log that drifts gives a mode just inside the unit circle which no input moves. That some
    # draws put it just outside says nothing of the loop.
    fit_is_stable = np.abs(np.linalg.eigvals(predictor.realisation().a)).max() < 1
    drifts = fit_is_stable & (open_loop > 1 - _DRIFT) & (open_loop < 1 + _DRIFT)

    lost_at = np.inf
    with np.errstate(all="ignore"):
        loops = cycles(plants, problem.gain, objective, noises, lengths)
        for length, cycle in zip(lengths, loops, strict=True):
            variants = [cycle.transition]
            if gains:
                variants.append(_with_filter(cycle.transition, plan, gains, length))
            radius = np.max(
                [np.abs(np.linalg.eigvals(np.nan_to_num(v))).max(axis=1) for v in variants], axis=0
            )
            limit = np.where((open_loop > 1) & (length > objective.horizon), _RADIUS, 1.0)
            limit = np.where(drifts, (1 + _DRIFT) ** length, limit)
            if np.mean(~(radius < limit)) > _RISK:
                lost_at = length
                break
    failing = [q for q in _OUTAGES if length_of[q] >= lost_at]
    held = [q for q in _OUTAGES if not failing or q < failing[0]]
    return Forecast(held[-1] if held else 0, stable=bool(held), unbounded=not failing)
