"""Puts signals that came at their own times on one grid, as the bridge would have seen them.

At each tick the bridge samples the newest reading of each output, and sets the inputs for the
period that follows. So a row has the outputs from just before its tick, and the inputs from after.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.data.records import MOST_SAMPLES
from plant_sim.track import longest_age

__all__ = ["AT_THE_TICK", "Readings", "as_sent", "overlap", "resample", "usual_interval"]

AT_THE_TICK = 1e-3
"""Of a period: a reading this soon after a tick was taken at it, but for rounding."""

_IN_STEP = 0.5
"""The length of the mean of the commands' phases, as unit vectors, from which they keep a beat."""


class Readings(NamedTuple):
    """One signal: its name, and its values at rising times, in seconds."""

    name: str
    times: Array
    values: Array


def usual_interval(times: Array, share: float = 0.5) -> float:
    """Return the interval that this share of a signal's intervals stay within; 0 with none."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    return float(np.quantile(steps, share)) if len(steps) else 0.0


def _phase(inputs: Sequence[Readings], period: float) -> float:
    """Return when in a period the inputs change, if they keep a beat; else when the first began."""
    changes = np.hstack([times[1:][np.diff(values) != 0] for _, times, values in inputs])
    beat = np.exp(2j * np.pi * changes / period).sum() / max(len(changes), 1)
    if abs(beat) < _IN_STEP:
        return float(inputs[0].times[0])
    return float(np.angle(beat) / (2 * np.pi) * period)


def _newest(signal: Readings, moments: Array, longest: float) -> Array:
    """Return the newest value at each moment; NaN where there is none, or it is too old."""
    index = signal.times.searchsorted(moments, side="right") - 1
    fresh = (index >= 0) & (moments - signal.times[index] <= longest)
    return np.where(fresh, signal.values[index], np.nan)


def _held(signal: Readings, ticks: Array, period: float, *, kept: bool) -> Array:
    """Return an input over the period from each tick: its mean, if it changes within periods."""
    # One that is not `kept` for ever may be logged only when it changes: take its longer intervals.
    longest = np.inf if kept else longest_age(usual_interval(signal.times, 0.9), 2 * period)
    middle = _newest(signal, ticks + period / 2, longest)
    if usual_interval(signal.times) > period / 1.5:
        return middle
    times, values = np.append(signal.times, np.inf), signal.values
    area = np.append(0, np.cumsum(values[:-1] * np.diff(signal.times)))
    edges = np.append(ticks, ticks[-1] + period)
    index = np.maximum(times.searchsorted(edges + AT_THE_TICK * period, side="right") - 1, 0)
    mean = np.diff(area[index] + values[index] * (edges - times[index])) / period
    # Where it did not change, its own value is free of the sums' rounding.
    changes = np.append(0, np.cumsum(np.diff(values) != 0))
    last = np.maximum(times.searchsorted(edges[1:] - AT_THE_TICK * period) - 1, 0)
    return np.where((changes[last] == changes[index[:-1]]) | np.isnan(middle), middle, mean)


def overlap(signals: Sequence[Readings]) -> tuple[float, float]:
    """Return the time by which all signals have begun, and that at which the first one ends."""
    return max(s.times[0] for s in signals), min(s.times[-1] for s in signals)


def resample(
    inputs: Sequence[Readings], outputs: Sequence[Readings], period: float, kept: int = 0
) -> tuple[Array, Array, list[str]]:
    """Return the ticks, the values (ticks, inputs + outputs) with NaN in gaps, and any notes.

    The first `kept` inputs keep their value through any silence.
    """
    start, end = overlap([*inputs, *outputs])
    if end - start < period:
        raise InputError("its signals overlap for less than a period. Record them together.")
    if (end - start) / period > 4 * MOST_SAMPLES:
        raise InputError(
            f"it spans over {4 * MOST_SAMPLES:,} periods. Cut it, or lengthen the period."
        )
    phase = _phase(inputs, period)
    first, last = np.ceil((start - phase) / period - 0.25), np.floor((end - phase) / period + 0.25)
    ticks = phase + period * np.arange(first, last + 1)
    columns = [_held(signal, ticks, period, kept=k < kept) for k, signal in enumerate(inputs)]
    notes = []
    for signal in outputs:
        interval = usual_interval(signal.times)
        columns.append(_newest(signal, ticks + AT_THE_TICK * period, longest_age(interval, period)))
        if interval > 1.5 * period:
            notes.append(
                f"{signal.name} comes only every {interval:.3g} s, so its readings are repeated. "
                "A period that long would fit better"
            )
    values = np.column_stack(columns)
    # The first tick may be a little early.
    begun = int(np.isfinite(values[:2]).all(axis=1).argmax())
    return ticks[begun:], values[begun:], notes


def as_sent(signals: Sequence[Readings], ticks: Array) -> Array:
    """Return a row of the newest values at one of the first signal's own times in each period."""
    times, period = signals[0].times, usual_interval(ticks)
    chosen = np.unique(times.searchsorted(ticks - period / 2).clip(max=len(times) - 1))
    moments = times[chosen] + AT_THE_TICK * min(usual_interval(times), period)
    rows = np.column_stack([_newest(signal, moments, np.inf) for signal in signals])
    return np.asarray(rows[np.isfinite(rows).all(axis=1)])
