"""How strong a sequence of losses is, in the paper's terms. Linear in its length."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ddmpc_link.arrays import Array

__all__ = ["Audit", "audit", "gap_bound", "outages", "tightest_kappa"]


@dataclass(frozen=True)
class Audit:
    """The measures of one sequence.

    Attributes:
        steps: Its length.
        duration: The steps lost.
        frequency: The outages begun. One that is under way at the first step counts.
        nu_f, nu_d: As given; otherwise steps per outage, and steps per lost step.
        kappa_f, kappa_d: The least values with which the bounds hold on every sub-interval.
        load: 1/nu_f + 1/nu_d. From 1 on, the bounds promise no packet at all.
        gap_bound: The paper's T, which bounds the steps from one packet to the next.
        longest_outage: The most steps lost in a row.
        longest_gap: The most steps from one packet to the next: one more.
    """

    steps: int
    duration: int
    frequency: int
    nu_f: float
    nu_d: float
    kappa_f: float
    kappa_d: float
    load: float
    gap_bound: float
    longest_outage: int
    longest_gap: int


def outages(lost: ArrayLike) -> Array:
    """Return (outages, 2): the first step of each run of losses, and the step after its last."""
    edges = np.diff(np.asarray(lost, dtype=bool).astype(np.int8), prepend=0, append=0)
    return np.flatnonzero(edges).reshape(-1, 2)


def tightest_kappa(events: ArrayLike, nu: float) -> float:
    """Return the least kappa with: events in [a, b) <= kappa + (b - a) / nu, for all a <= b."""
    counts = np.concatenate([[0], np.cumsum(np.asarray(events, dtype=bool))])
    excess = counts - np.arange(len(counts)) / nu
    return float((excess - np.minimum.accumulate(excess)).max())


def gap_bound(kappa_f: float, nu_f: float, kappa_d: float, nu_d: float) -> float:
    """Return the paper's T; infinite if 1/nu_f + 1/nu_d >= 1."""
    spare = 1 - 1 / nu_f - 1 / nu_d
    return (kappa_f + kappa_d) / spare + 1 if spare > 1e-12 else math.inf


def audit(lost: ArrayLike, nu_f: float | None = None, nu_d: float | None = None) -> Audit:
    """Measure a sequence with one truth value a step, true where the packet was lost."""
    flags = np.asarray(lost, dtype=bool)
    spans = outages(flags)
    starts = np.zeros(len(flags), dtype=bool)
    starts[spans[:, 0]] = True
    duration, longest = int(flags.sum()), int(np.diff(spans).max(initial=0))
    nu_f = nu_f or (len(flags) / len(spans) if duration else math.inf)
    nu_d = nu_d or (len(flags) / duration if duration else math.inf)
    kappa_f, kappa_d = tightest_kappa(starts, nu_f), tightest_kappa(flags, nu_d)
    return Audit(
        steps=len(flags),
        duration=duration,
        frequency=len(spans),
        nu_f=nu_f,
        nu_d=nu_d,
        kappa_f=kappa_f,
        kappa_d=kappa_d,
        load=1 / nu_f + 1 / nu_d,
        gap_bound=gap_bound(kappa_f, nu_f, kappa_d, nu_d),
        longest_outage=longest,
        longest_gap=longest + 1,
    )
