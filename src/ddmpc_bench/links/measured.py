"""What a file says of some packets, and from that, when each was sent and how long it took."""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from dos_channel.patterns import LONGEST_DELAY, MOST_TRACED

__all__ = ["Measured", "Packets", "packets_of"]

_MISSING_FROM = 1.75
"""Intervals between two send times from which a packet is missing. A sender that is busy stretches
one by up to half, and a missing packet doubles it."""

_COUNTERS = (2**8, 2**16, 2**32)
"""Where sequence numbers wrap."""


class Measured(NamedTuple):
    """Columns of one length, in seconds; None for one that the file lacks, and NaN for no value.

    Attributes:
        source: Words for where they came from.
        interval: The seconds between sequence numbers, if the file says.
    """

    source: str
    sequence: Array | None = None
    sent: Array | None = None
    received: Array | None = None
    delay: Array | None = None
    lost: Array | None = None
    interval: float | None = None
    notes: tuple[str, ...] = ()


class Packets(NamedTuple):
    """Every packet in the order sent: its seconds since the first, and its delay, NaN if lost."""

    sent: Array
    delays: Array
    interval: float
    notes: list[str]


def packets_of(found: Measured, interval: float | None, period: float) -> Packets:
    """Fill in the packets that have no row. `interval` is the user's; `period` is a fallback."""
    notes, interval = [*found.notes], interval or found.interval
    numbers = None if found.sequence is None else _counted_on(found.sequence)
    sent = found.sent
    if sent is None and numbers is not None:
        sent = numbers * _pace(numbers, found, interval, period, notes)
    elif sent is None:
        raise InputError("it has neither sequence numbers nor send times. Add one of the two.")
    delays = _delays(found, sent, notes)
    order = sent if numbers is None else numbers
    # Of a packet that came twice, the first copy counts. NaN sorts last.
    rows = np.lexsort((delays, order))[: np.isfinite(order).sum()]
    rows = rows[np.diff(order[rows], prepend=-np.inf) > 0]
    timed = rows[np.isfinite(sent[rows])]
    if len(timed) < 2:
        raise InputError("it holds fewer than two packets with a time. Measure for longer.")
    if numbers is None:
        places = _places(sent[rows], delays[rows], interval, notes)
    else:
        places = numbers[rows] - numbers[rows[0]]
    if places[-1] >= 10 * MOST_TRACED:
        raise InputError(f"it spans {places[-1]:,.0f} packets. Check its first and its last rows.")
    if (np.diff(sent[timed]) < 0).any():
        raise InputError(
            "its send times go back, as after a restart or a clock that was set. Keep one stretch."
        )
    known = places[np.isfinite(sent[rows])]
    usual = float((sent[timed[-1]] - sent[timed[0]]) / (known[-1] - known[0]))
    if not usual > 0:
        raise InputError("all its send times are the same. Give attack.interval, and not those.")
    every = np.arange(places[-1] + 1)
    # The times of packets with none follow the mean pace, also beyond the first and the last.
    times = usual * every + np.interp(every, known, sent[timed] - sent[timed[0]] - usual * known)
    whole = np.full(len(every), np.nan)
    whole[places.astype(int)] = delays[rows]
    return Packets(times - times[0], whole, usual, notes)


def _counted_on(sequence: Array) -> Array:
    """Return sequence numbers that do not wrap."""
    known = sequence[np.isfinite(sequence)]
    if (known != known.round()).any() or not len(known):
        raise InputError("its sequence numbers are not whole numbers. Check attack.columns.")
    turn = next((size for size in _COUNTERS if known.max() < size), np.inf)
    wraps = np.round(np.diff(known, prepend=known[0]) / turn)
    result = sequence.copy()
    if (wraps < 0).any():
        result[np.isfinite(sequence)] -= turn * np.cumsum(wraps)
    return result


def _pace(
    numbers: Array, found: Measured, interval: float | None, period: float, notes: list[str]
) -> float:
    """Return the seconds from one sequence number to the next, where there are no send times."""
    if interval:
        return interval
    if found.received is None:
        notes.append("it has no times, so each packet is one step. If not, set attack.interval")
        return period
    left = found.received - (0 if found.delay is None else found.delay)
    there = np.isfinite(left + numbers)
    x, t = numbers[there], left[there]
    if len(np.unique(x)) < 2:
        return period
    # Delays only add. So the pace is that of a line below all arrivals, which lies on the earliest
    # of the first third and the earliest of the last.
    slope, third = np.polyfit(x - x[0], t - t[0], 1)[0], np.ptp(x) / 3
    for _ in range(2):
        ends = (x <= x.min() + third, x >= x.max() - third)
        a, b = (np.where(end, t - slope * x, np.inf).argmin() for end in ends)
        slope = (t[b] - t[a]) / (x[b] - x[a])
    return float(slope)


def _delays(found: Measured, sent: Array, notes: list[str]) -> Array:
    if found.delay is not None:
        delays = found.delay.copy()
    elif found.received is not None:
        delays = found.received - sent
    else:
        delays = np.zeros(len(sent))
    if found.lost is not None:
        delays[found.lost] = np.nan
    if np.isnan(delays).all():
        raise InputError("none of its packets arrived. Check that it is the file you meant.")
    least = np.nanmin(delays)
    if found.sent is None and found.delay is None and found.received is not None:
        notes.append("it has no send times, so each delay counts from that of the quickest packet")
    elif not 0 <= least < LONGEST_DELAY:
        notes.append(
            f"its least delay is {least:.3g} s, so the two clocks differ. Each delay counts from "
            "that of the quickest packet"
        )
    else:
        return delays
    return np.asarray(delays - least)


def _places(sent: Array, delays: Array, interval: float | None, notes: list[str]) -> Array:
    """Return the sequence numbers that send times imply."""
    gaps = np.diff(sent)
    if np.isnan(delays).any():  # then the packets that were lost have their rows
        return np.arange(len(sent), dtype=float)
    # Most gaps may hold a loss, so the interval is taken from the short ones.
    usual = interval or np.median(gaps[gaps < _MISSING_FROM * np.quantile(gaps, 0.25)])
    counts = np.maximum(np.floor(gaps / usual + 2 - _MISSING_FROM), 1)
    if (counts > 1).any():
        notes.append("it has no sequence numbers, so a gap in the send times counts as losses")
    return np.append(0, np.cumsum(counts))
