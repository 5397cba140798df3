"""How long an outage the controller should survive, judged from the records alone.

It is tried on plants that the records cannot tell from the fit (`modes.py`). A plant counts as lost
if the loop's monodromy matrix (`monodromy.py`) has an eigenvalue that is too large. The forecast is
the longest outage before too many are lost.

Each length is first repeated with one packet in between. That alone is no test of a mix. An outage
multiplies the state by what the fit gets wrong, and by how much depends on the state's direction.
One packet after an outage, the plant is still drifting. A few packets later the inputs are at their
largest, and the next plan can be far more wrong. So the longest outage is also made to begin at
each stage of the recovery from the one before it.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.words import counted
from ddmpc_ros.data.records import Record
from ddmpc_ros.design.monodromy import LinearLoop
from ddmpc_ros.estimation.gains import FilterGains
from ddmpc_ros.identification.modes import plausible_plants
from ddmpc_ros.identification.predictor import Predictor
from ddmpc_ros.planning.problem import Problem

__all__ = ["Forecast", "forecast_outage", "limits_kept"]

_DRAWS = 60
"""Enough that `_RISK` lets two be lost, so that no single freak draw decides."""

_RISK = 0.04
"""The share of drawn plants that may be lost. Forecasts are to be true 95 times in 100."""

_MARGIN = 0.9
"""The eigenvalue that counts as lost where the plant runs away between two plans. There it rises
steeply with the outage's length, and the error of the fit decides; elsewhere, `_CREEP` does."""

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

_BETWEEN = (1, 2, 3, 4, 6, 10, 16)
"""The packets between two outages that are tried. A recovery changes quickly only at first."""

_DELAYS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 30)
"""The delays that are tried, in steps."""

_MOST_QUEUED = 60
"""But only while delay x inputs is at most this, for the work grows with its cube."""

_FEW_OUTAGES, _FEW_DELAYS, _FEW_FROM = (0, 2, 5, 8, 12, 20, 30, 48, 80, 200), (2, 5, 12, 30), 40
"""What is tried instead once the loop has over 40 states, for the same reason. The lengths between
the last of these that is survived and the next are then tried too."""

_SQUARINGS = 12
"""By the 4,096th power, any transient of a loop that is clearly stable is over."""


@dataclass(frozen=True)
class Forecast:
    """An estimate for the loop with no limit active. It is not a proof.

    Attributes:
        outage_steps: Any mix of outages up to this length should be survived.
        stable: False if the loop is in doubt even without an attack.
        unbounded: True if no outage that was tried loses the plant, as with a stable one.
        delay_steps: The longest round trip that should be survived without an attack.
        by_delay: For each round trip up to that, in steps, its `outage_steps`.
        delay: The round trip that the first three are for.
        without: For each output, the `outage_steps` with no delay once its sensor has failed. None
            if the loop is then in doubt even without an attack.
        limit_steps: The longest outage through which the output limits should be kept at `risk`. It
            is -1 if they are too tight even with no attack, and None with no back-off.
        peaks: On a nonlinear model, pairs of an outage's length and each output's peak error to
            expect. That is the error beyond what the plans themselves leave.
        doubt: Why it promises nothing, if the model cannot be trusted.
    """

    outage_steps: int
    stable: bool
    unbounded: bool
    delay_steps: int = 0
    by_delay: tuple[tuple[int, int], ...] = ()
    delay: int = 0
    without: tuple[int | None, ...] = ()
    limit_steps: int | None = None
    peaks: tuple[tuple[int, tuple[float, ...]], ...] = ()
    doubt: str = ""

    @classmethod
    def none(cls, outputs: int, doubt: str = "") -> "Forecast":
        """Return the forecast that promises nothing, for a plant with this many outputs."""
        return cls(0, stable=False, unbounded=False, without=(None,) * outputs, doubt=doubt)

    def delayed(self, steps: int) -> "Forecast":
        """Return the forecast for a round trip of this many steps: that of the next one tried."""
        if steps <= 0 or self.doubt:
            return self
        outage = next((outage for delay, outage in self.by_delay if delay >= steps), None)
        found = (outage or 0, outage is not None, outage == _OUTAGES[-1])
        kept = (
            None if self.limit_steps is None else max(min(self.limit_steps - steps, found[0]), -1)
        )
        peaks = tuple((length - steps, peak) for length, peak in self.peaks if length >= steps)
        return Forecast(*found, self.delay_steps, self.by_delay, steps, self.without, kept, peaks)

    def by_sensor(self, names: Sequence[str]) -> str:
        """Say what is survived without each of the sensors that have these names."""
        words = {
            None: "the plant may be lost",
            0: "the plant is held only while no packet is lost",
            _OUTAGES[-1]: "any outage tried is survived",
        }
        alike: dict[str, list[str]] = {}
        for name, steps in zip(names, self.without, strict=False):
            outcome = words.get(
                steps, f"outages of up to {counted(steps or 0, 'step')} are survived"
            )
            alike.setdefault(outcome, []).append(name)
        return "; ".join(f"without {' or '.join(group)}: {text}" for text, group in alike.items())

    def __str__(self) -> str:
        slow = f" at a delay of {counted(self.delay, 'step')}" if self.delay else ""
        if self.doubt:
            return f"is not forecast, since {self.doubt}"
        if not self.stable:
            return f"may be unstable{slow} even without an attack"
        length = f"{counted(self.outage_steps, 'step')}{', the longest tried' * self.unbounded}"
        text = f"should survive any mix of outages of up to {length}{slow}"
        if not self.outage_steps:
            text = f"should hold the plant{slow}, but only while no packet is lost"
        if peak := dict(self.peaks).get(self.outage_steps):
            rounded = (float(f"{each:.2g}") for each in peak)
            text += f", with peak errors of [{', '.join(f'{each:g}' for each in rounded)}]"
        if self.delay_steps:
            text += f"; with no attack, a delay of up to {counted(self.delay_steps, 'step')}"
        if (kept := self.limit_steps) is not None:
            how = (
                f"be kept through outages of up to {counted(kept, 'step')}"
                if kept >= 0
                else "not be kept"
            )
            text += f"; the output limits should {how}"
        return text


def limits_kept(forecast: Forecast, has_room: Callable[[int], bool]) -> int:
    """Return the longest outage that is survived and whose back-off `has_room`; -1 if none."""
    tried = [outage for outage in _OUTAGES if outage <= forecast.outage_steps and forecast.stable]
    return [-1, *tried][bisect_left(tried, True, key=lambda outage: not has_room(outage))]


def _surely_within(matrices: Array) -> Flags:
    """Return where the spectral radius is shown to be below one, by ρ(M)ᵏ ≤ |Mᵏ|.

    This spares most draws their eigenvalues, which take ten times as long.
    """
    within, left = np.zeros(len(matrices), dtype=bool), np.arange(len(matrices))
    for _ in range(_SQUARINGS):
        matrices = matrices @ matrices
        small = np.einsum("dij,dij->d", matrices, matrices) < 1
        within[left[small]] = True
        if small.all():
            break
        matrices, left = matrices[~small], left[~small]
    return within


def _lost(matrices: Array, poles: Array, length: int, blind: int) -> Flags:
    """Return, for each draw, whether a cycle of `length` steps with this monodromy loses it.

    `poles` are the draws' own, λ: (draws, states). `blind` is the cycle's longest gap if that
    outlasts a plan, and else 0.
    """
    with np.errstate(all="ignore"):
        open_loop = poles**length
        runs_away = np.abs(poles).max(axis=1) ** blind > _RUNS_AWAY
        bound = np.where(runs_away, _MARGIN, _CREEP**length)
        if not np.abs(matrices).max() < 1e100:
            matrices = np.nan_to_num(matrices, nan=1e100).clip(-1e100, 1e100)
        lost = ~_surely_within(matrices / bound[:, None, None])
        multipliers = np.linalg.eigvals(matrices[lost])  # μ: (those draws, the loop's state)

        # An integrator that the controller leaves alone, such as the angle of a wheel whose
        # speed is controlled, keeps μ = λ^length. It does not settle, but nor is it lost.
        neutral = np.abs(np.abs(poles[lost]) - 1) < _NEUTRAL
        unmoved = np.abs(multipliers[:, :, None] - open_loop[lost, None]) < _NEUTRAL
        sizes = np.where((unmoved & neutral[:, None]).any(axis=2), 0, np.abs(multipliers))
    lost[lost.copy()] = sizes.max(axis=1) >= bound[lost]
    return lost


def _survived(
    loops: list[LinearLoop], poles: Array, length: int, short: int, delay: int, most: int
) -> bool:
    """Return whether enough draws bear a gap of `length`, with up to `most` packets in between."""
    lost, blind = (
        np.zeros(len(poles), dtype=bool),
        length * (length > loops[0].problem.objective.horizon),
    )
    for loop in loops:
        with np.errstate(all="ignore"):
            for packets, matrices in enumerate(
                islice(loop.recoveries(length, short, delay), most), 1
            ):
                if packets in _BETWEEN:
                    lost |= _lost(matrices, poles, length + (packets - 1) * short, blind)
                if lost.mean() > _RISK:
                    return False
    return True


def forecast_outage(
    problem: Problem,
    predictor: Predictor,
    gains: FilterGains | None,
    solve_interval: int,
    *,
    records: list[Record] | None = None,
    retarget: Array | None = None,
    with_delay: bool = False,
    dead_time: int = 0,
    detects_without: Callable[[tuple[int, ...]], bool] | None = None,
) -> Forecast:
    """Lengthen the outage until too many plants are lost; then the same for each delay.

    Args:
        problem: Gives the plans.
        predictor: The fit that the plants are drawn from.
        gains: The filter's; None if there is no filter.
        solve_interval: The steps for which a plan is followed at least.
        records: Those of the fit. Without them, the draws keep the modes of the noise.
        retarget: See `LinearLoop`.
        with_delay: Whether the controller uses late windows.
        dead_time: In steps. To the loop it is a delay that is always there.
        detects_without: That of `DataDrivenMPC`. With None, a window that lacks a sensor is lost.
    """
    plants = plausible_plants(predictor, records, _DRAWS) if records else predictor.draws(_DRAWS)
    noise, lag = predictor.noise_size, problem.objective.lag
    model = gains or FilterGains(predictor, noise, lag, offset_free=False)
    # A filter starts again after a packet beyond its gate, so the loop must hold without it.
    loops = [LinearLoop(plants, problem, model, filtered=False)]
    if gains:
        loops.append(LinearLoop(plants, problem, gains, filtered=True, retarget=retarget))

    poles = np.linalg.eigvals(plants.a)

    def repeats(outage: int) -> bool:
        # A packet that comes before the next solve is due does not end the cycle.
        length = (outage + 1) * -(-solve_interval // (outage + 1))
        return _survived(loops, poles, length, solve_interval, dead_time, 1)

    def survives(outage: int, delay: int, loops: list[LinearLoop] = loops) -> bool:
        # At worst, an outage begins just as the next solve is due.
        length, most = outage + solve_interval, _BETWEEN[-1] if outage else 1
        return _survived(loops, poles, length, solve_interval, delay + dead_time, most)

    queued, window = dead_time * predictor.inputs, lag * (predictor.inputs + predictor.outputs)
    few = plants.a.shape[1] + window + len(model.a) + queued > _FEW_FROM
    held = list(takewhile(repeats, _FEW_OUTAGES if few else _OUTAGES))
    if not held:
        return Forecast.none(predictor.outputs)
    if few:
        limit = next((outage for outage in _FEW_OUTAGES if outage > held[-1]), 0)
        between = [outage for outage in _OUTAGES if held[-1] < outage < limit]
        held += takewhile(repeats, between)
    held = [outage for outage in _OUTAGES if outage <= held[-1]]
    while held[-1] and not survives(held[-1], 0):
        held.pop()
    longest, by_delay = held[-1], []

    def without(output: int) -> int | None:
        if predictor.outputs == 1 or not (detects_without and detects_without((output,))):
            # No window counts then, and that is one outage without end.
            return (
                longest
                if longest == _OUTAGES[-1] and (np.abs(predictor.poles) < 1 - _NEUTRAL).all()
                else None
            )
        missing = np.tile(np.arange(predictor.outputs) == output, (lag, 1))
        loop = [LinearLoop(plants, problem, model, True, retarget, missing)]
        # Fewer sensors are taken to allow no longer outage, and a longer one to be no easier.
        tried = [outage for outage in _OUTAGES if outage <= longest]
        if not survives(0, 0, loop):
            return None
        if survives(longest, 0, loop):
            return longest
        return tried[
            bisect_left(tried, True, 1, len(tried) - 1, key=lambda k: not survives(k, 0, loop)) - 1
        ]

    tried = (_FEW_DELAYS if few else _DELAYS) if with_delay else ()
    delays = [delay for delay in tried if delay * predictor.inputs <= _MOST_QUEUED]
    # More delay is taken to allow no longer outage. So the search goes on from the last, and there
    # is none to do where the longest delay costs nothing, as on most stable plants.
    free = delays and longest == _OUTAGES[-1] and survives(longest, delays[-1])
    for delay in takewhile(lambda delay: survives(0, delay), delays):
        while not free and held[-1] and not survives(held[-1], delay):
            held.pop()
        by_delay.append((delay, held[-1]))
    most = by_delay[-1][0] if by_delay else 0
    sensors = tuple(map(without, range(predictor.outputs)))
    return Forecast(longest, True, longest == _OUTAGES[-1], most, tuple(by_delay), 0, sensors)
