"""Resamples a whole log, whose clock may jump and whose commands may fall silent."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddmpc_bench.logs.columns import Table
from ddmpc_bench.logs.sampling import (
    AT_THE_TICK,
    Readings,
    as_sent,
    overlap,
    resample,
    usual_interval,
)
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from plant_sim.track import longest_age

__all__ = [
    "Readings",
    "Resampled",
    "resample",
    "resample_stretches",
    "resample_table",
    "slowest_interval",
    "usual_interval",
]

_APART = 100
"""Periods without any value after which a log goes on as another experiment, on its own grid."""

_AT_ONCE = 0.1
"""Values that are less than this share of their mean interval apart have come together."""

_STEADY = 1.5
"""A command keeps a pace if its longer intervals are within this factor of its shorter ones."""


def slowest_interval(stretches: Sequence[Sequence[Readings]], commands: int) -> float:
    """Return the period of a log that has none, to two digits. A command need not keep a pace."""
    longest, paces = max(stretches, key=lambda part: sum(len(s.times) for s in part)), [0.0]
    for index, signal in enumerate(longest):
        if (steps := np.diff(signal.times)).any():
            mean = steps.clip(max=usual_interval(signal.times, 0.99)).mean()
            short, usual, long = np.quantile(steps[steps > _AT_ONCE * mean], [0.25, 0.5, 0.75])
            paces += [usual] * bool(index >= commands or long < _STEADY * short)
    return float(f"{max(paces):.2g}")


def _timed_out(command: Readings, timeout: float) -> Readings:
    """Return a command that falls to zero wherever it has been silent for this long."""
    silent = np.flatnonzero(np.diff(command.times, append=np.inf) > timeout)
    times = np.insert(command.times, silent + 1, command.times[silent] + timeout)
    return Readings(command.name, times, np.insert(command.values, silent + 1, 0))


class Resampled(NamedTuple):
    """Several stretches of a log, one after another.

    Attributes:
        ticks: Each row's time by the log's clock.
        elapsed: The same from the log's start, with the clock's jumps taken out.
        stretch: The index of each row's stretch.
        breaks: Each row before which the clock jumped, and by how many seconds.
        as_sent: The longest stretch before resampling, at the time of each period's command.
    """

    values: Array
    ticks: Array
    elapsed: Array
    stretch: Array
    breaks: tuple[tuple[int, float], ...]
    notes: list[str]
    as_sent: Array


def _between_pauses(
    stretches: Sequence[Sequence[Readings]], inputs: int, period: float
) -> Iterator[tuple[int, list[Readings]]]:
    """Yield the parts of each stretch between long pauses of all signals, with its index."""
    for number, signals in enumerate(stretches):
        pause = _APART * max(period, *(usual_interval(s.times) for s in signals[inputs:]))
        times = np.sort(np.hstack([signal.times for signal in signals]))
        starts = np.append(times[:1], times[1:][np.diff(times) > pause])
        for span in pairwise([*starts, np.inf]):
            cuts = zip(signals, (slice(*s.times.searchsorted(span)) for s in signals), strict=True)
            yield number, [Readings(name, t[cut], v[cut]) for (name, t, v), cut in cuts]


def _silences(commands: Sequence[Readings], output: Readings, period: float) -> list[str]:
    """Return a note if commands stopped while the output went on: a dropout stops them all."""
    silent = []
    for name, times, _ in commands:
        meanwhile = np.diff(output.times.searchsorted(times)) * usual_interval(output.times)
        longest = np.minimum(np.diff(times), meanwhile).max()
        silent += [name] * bool(longest > longest_age(usual_interval(times), 2 * period))
    note = (
        f"where {' or '.join(silent)} is silent, it is taken to keep its last value. If the robot "
        "stops by itself, give the seconds after which it does with --command-timeout"
    )
    return [note] * bool(silent)


def resample_stretches(
    stretches: Sequence[Sequence[Readings]],
    counts: tuple[int, int],
    period: float,
    timeout: float | None = None,
) -> Resampled:
    """Resample signals between the falls of their clock, and between long pauses of them all.

    Args:
        stretches: Of each, the commands, the other inputs, and the outputs.
        counts: How many of the signals are commands, and how many are inputs.
        period: Of the grid.
        timeout: After which a silent command is zero; None if it keeps its value.
    """
    (commands, m), parts, notes, breaks = counts, [], dict[str, None](), list[tuple[int, float]]()
    count, skipped, unused, last, sent = 0, 0.0, 0.0, None, np.empty(0)
    for number, came in _between_pauses(stretches, m, period):
        first, end = (f(np.hstack([s.times for s in came])) for f in (np.min, np.max))
        signals = [_timed_out(s, timeout) if timeout else s for s in came[:commands]]
        signals += came[commands:]
        if min(len(s.times) for s in signals) < 2 or np.diff(overlap(signals))[0] <= 2 * period:
            unused += end - first
            continue
        ticks, values, remarks = resample(signals[:m], signals[m:], period, commands)
        remarks += [] if timeout else _silences(came[:commands], came[m], period)
        sent = max(sent, as_sent(came, ticks), key=len)
        breaks += [] if last is None else [(count, float(first - last))]
        skipped += first - (last or 0)
        parts.append((values, ticks, ticks - skipped, np.full(len(ticks), number)))
        count, last = count + len(ticks), end
        notes |= dict.fromkeys(remarks)
    if unused > 2 * period:
        notes[f"left out {unused:.3g} s beside a jump or a pause, in which a signal is absent"] = (
            None
        )
    if not parts:
        raise InputError(
            f"its signals overlap for less than two periods of {period:g} s. Record them together "
            "and by one clock, or shorten the period."
        )
    values, ticks, elapsed, numbers = map(np.concatenate, zip(*parts, strict=True))
    return Resampled(values, ticks, elapsed, numbers, tuple(breaks), [*notes], sent)


def resample_table(
    table: Table, time: Array, period: float | None, commands: int = 0, timeout: float | None = None
) -> Table:
    """Return a table on the grid. Its cells may be empty, as where columns have their own rates.

    An empty cell of the first `commands` columns is a silence, and not a gap.
    """
    timed = np.flatnonzero(np.isfinite(time))
    falls = np.flatnonzero(np.diff(time[timed]) < -(period or usual_interval(time[timed]))) + 1
    spans = [rows[np.argsort(time[rows], kind="stable")] for rows in np.split(timed, falls)]
    stretches = [
        [
            Readings(name, time[rows][np.isfinite(column)], column[np.isfinite(column)])
            for name, column in zip(table.names, table.values[rows].T, strict=True)
        ]
        for rows in spans
    ]
    period = period or slowest_interval(stretches, commands)
    grid = resample_stretches(stretches, (commands, len(table.channels.inputs)), period, timeout)
    numbers = []
    for number in np.unique(grid.stretch):
        ticks, rows = grid.ticks[grid.stretch == number] - AT_THE_TICK * period, spans[number]
        numbers.append(table.rows[rows[time[rows].searchsorted(ticks).clip(max=len(rows) - 1)]])
    note = f"it is resampled to {period:g} s: inputs are averaged, and outputs sampled"
    return table._replace(
        values=grid.values,
        rows=np.hstack(numbers),
        time=grid.elapsed,
        notes=[*table.notes, *grid.notes, note],
        breaks=grid.breaks,
        as_sent=grid.as_sent,
    )
