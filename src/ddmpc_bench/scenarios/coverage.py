"""Whether the forecast covers a measured link.

The forecast gives an outage for each delay. A link is covered if, for one of those delays, its
outages are no longer than that, where a window whose round trip takes longer counts as lost.
"""

import math
from typing import NamedTuple

import numpy as np

from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.arrays import Array
from ddmpc_link.noise import Stream
from ddmpc_link.words import counted
from dos_channel import audit
from dos_channel.patterns import NoAttack, Pattern, Trace
from dos_channel.schedule import Schedule

__all__ = ["Coverage", "coverage", "stretch_met"]


class Coverage(NamedTuple):
    """A line for the user, the delay that suits the link best, and the longest outage then."""

    sentence: str
    delay: int
    outage: int


def stretch_met(trace: Trace, steps: int | None, period: float) -> str:
    """Say how much of a trace a run meets."""
    length, run = len(trace.delays or ()), max((steps or math.inf) - trace.start, 0)
    if run < length:
        return (
            f"The run meets the first {run * period:g} s of its {length * period:g} s. For all of "
            f"it, set steps={length + trace.start}."
        )
    return f"It lasts {length * period:g} s{', and then begins again' * (run > length)}."


def _one_way(pattern: Pattern, seed: int, stream: Stream, steps: int) -> tuple[Array, Array]:
    """Return which steps are lost, and the pattern's own delays."""
    delays = np.array([pattern.delay_at(step) for step in range(steps)])
    return Schedule(pattern, seed, stream).first(steps), delays


def coverage(scenario: Scenario, *, whole: bool) -> Coverage:
    """Hold a scenario's traces against the forecast. If not `whole`, a loss costs no window."""
    attack, general, forecast = scenario.attack, scenario.general, scenario.mpc.forecast()
    there, back = attack.pattern, attack.network.command or NoAttack()
    ends = [p.start + len(p.delays or ()) for p in (there, back) if isinstance(p, Trace)]
    # A run that outlasts the trace also meets the outage that joins its end to its start.
    steps = int(np.clip(scenario.steps or math.inf, max(ends), 2 * max(ends)))
    lost, delays = _one_way(there, general.seed, Stream.ATTACK, steps)
    lost_back, delays_back = _one_way(back, general.seed, Stream.COMMAND_ATTACK, steps)
    added = attack.longest_round_trip() - there.longest_delay - back.longest_delay
    ages = np.floor((delays + delays_back + added) / general.period + 1e-9)
    ages[(lost & whole) | lost_back] = np.inf
    usable = forecast.by_delay if scenario.controller.late == "use" else ()
    tried = [
        (delay, audit(ages > delay).longest_outage, allowed)
        for delay, allowed in [(0, forecast.outage_steps), *usable]
    ]
    covered = [
        (delay, outage, allowed)
        for delay, outage, allowed in tried
        if outage <= allowed and outage < steps
    ]
    usual = [row for row in tried if 2 * (ages <= row[0]).sum() >= np.isfinite(ages).sum()]
    delay, outage, allowed = (covered or usual or tried[-1:])[0]
    if not forecast.stable:
        return Coverage("the forecast does not cover this link, or any other", delay, outage)
    late = f"over {counted(delay, 'step')} late" if delay else "late"
    sentence = (
        f"the forecast {'covers' if covered else 'does not cover'} this link: the longest outage "
        f"in the whole file is {counted(outage, 'step')}, and the forecast allows {allowed}"
        + f" at a delay of {delay}"
        * bool(delay)
    )
    if (ages[ages > delay] < np.inf).any():
        sentence += f". Windows that are {late} count as lost here"
    return Coverage(sentence, delay, outage)
