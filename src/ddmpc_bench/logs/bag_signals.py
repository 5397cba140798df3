"""Anyone's bag as a log: its signals, named TOPIC:FIELD, at the times they were taken."""

import math
from array import array
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.bags.decoded import Decoded, absolute, list_signals
from ddmpc_bench.bags.decoding import NAME_DEFINITIONS
from ddmpc_bench.logs.columns import Table
from ddmpc_bench.logs.resampling import resample_stretches, slowest_interval
from ddmpc_bench.logs.sampling import Readings
from ddmpc_bench.logs.settings import Reading
from ddmpc_bench.logs.wrapping import OUTSIDE, count_on
from ddmpc_link.angles import check_full_turn, periods_of
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.packet import Channels
from ddmpc_link.signals import Signal, numeric_fields, stamp_of
from plant_sim.track import Track, longest_age

__all__ = ["list_signals", "signal_table"]

_SET_BACK = 50_000_000
"""Nanoseconds by which a topic's time falls when the clock is set. A recorder may swap two
messages that came nearer together."""

_OTHER_CLOCK = 0.05
"""The share by which the stamps may run faster or slower than the recorder's clock."""

_JUMP = 5.0  # seconds by which two clocks part, between two messages, only if one of them is set


class _Series:
    """One signal's readings while the clock was not set back, as the bridge would track them."""

    def __init__(self, signal: Signal) -> None:
        self.track, self.values = Track(signal), array("d")
        self._arrivals, self._stamps, self._offsets = array("q"), array("q"), array("d")

    def take(self, message: Any, time: int) -> bool:
        if new := self.track.take(message, time * 1e-9):
            self.values.append(self.track.value)
            self._arrivals.append(time)
            self._stamps.append(stamp_of(message))
            self._offsets.append(self.track.clock.offset if self.track.clock.sound else np.nan)
        return new

    def _delays(self) -> Array:
        """Return how much longer each reading took than the quickest; 0 where that is unknown."""
        offsets = np.array(self._offsets)
        if not len(sound := np.flatnonzero(~np.isnan(offsets))):
            return np.zeros(len(offsets))
        # The stamps are judged a second after they begin, and what is found holds for that second.
        later = sound[sound.searchsorted(np.arange(len(offsets))).clip(max=len(sound) - 1)]
        delays = np.subtract(self._arrivals, self._stamps) * 1e-9 - offsets[later]
        longest = 2 * np.quantile(delays[sound], 0.99)
        return np.where(np.isnan(offsets) & (delays > longest), 0, delays.clip(0))

    def readings(self, origin: int, *, by_stamps: bool) -> tuple[Readings, bool]:
        """Return the readings in seconds from `origin`, and whether they came in bursts."""
        times = (np.array(self._arrivals) - origin) * 1e-9
        delays = self._delays() if by_stamps else np.zeros(len(times))
        # The bridge waits for a reading only once it is overdue, and else takes what has come.
        bursts = bool((delays > longest_age(self.track.interval, 0) - self.track.interval).any())
        times -= bursts * delays
        order = np.argsort(times, kind="stable")
        order = order[~np.isnan(self.values)[order]]
        return Readings(str(self.track.signal), times[order], np.array(self.values)[order]), bursts

    def pace(self) -> float:
        """Return how fast the stamps run by the recorder's clock; 1 if that is not clearly off."""
        passed, stamped = np.diff([self._arrivals, self._stamps]) * 1e-9
        if not len(stamped) or not self._stamps[0]:
            return 1.0
        kept = np.abs(stamped - passed) < max(_JUMP, 100 * np.median(stamped))
        ours, theirs = passed[kept].sum(), stamped[kept].sum()
        return (
            theirs / ours if ours > 0 and abs(theirs - ours) > _OTHER_CLOCK * max(ours, 10) else 1
        )


def _stretches(bag: Decoded, signals: tuple[Signal, ...]) -> tuple[list[list[_Series]], int]:
    """Return each signal's series, anew after each fall of the clock, and the first time."""
    indices: dict[str, list[int]] = defaultdict(list)
    for index, signal in enumerate(signals):
        indices[absolute(signal.topic)].append(index)
    stretches: list[list[_Series]] = []
    latest: dict[str, int] = {}
    seen: dict[str, dict[str, None]] = defaultdict(dict)
    origin = 0
    for recorded, time, message in bag.messages(lambda name, _: absolute(name) in indices):
        topic = absolute(recorded)
        if not stretches or time < latest.get(topic, time) - _SET_BACK:
            origin, latest = origin if stretches else time, {}
            stretches.append([_Series(signal) for signal in signals])
        latest[topic] = time
        for series in (stretches[-1][index] for index in indices[topic]):
            if not series.take(message, time) and not series.values and len(seen[topic]) < 100:
                seen[topic] |= dict.fromkeys(numeric_fields(message))
    for index, signal in enumerate(signals):
        if sum(len(stretch[index].values) for stretch in stretches) < 2:
            raise InputError(_why_empty(signal, bag, [*seen[absolute(signal.topic)]]))
    return stretches, origin


def _why_empty(signal: Signal, bag: Decoded, fields: list[str]) -> str:
    topic, contents = absolute(signal.topic), bag.contents
    if not (name := next((name for name in contents.types if absolute(name) == topic), None)):
        return f"it has no topic {topic}. It has {contents.listing()}"
    if bag.damaged[name] > contents.counts[name] / 2:
        return (
            f"the messages on {topic} do not fit the definition of {contents.types[name]!r:.100}: "
            f"it was another where they were recorded, or they are damaged. {NAME_DEFINITIONS}"
        )
    if fields and signal.field not in fields:
        return f"{topic} has no number '{signal.field}'. It has: {', '.join(fields)}."
    return (
        f"of the {contents.counts[name]:,} messages on {topic}, fewer than two hold a new, finite "
        f"'{signal.field}'. A stamp that is repeated is no new reading. Check its publisher."
    )


def _unwrap(parts: list[_Series], period: float, *, checked: bool, clean: bool) -> list[str]:
    """Let one signal count on through all its series, message by message. Returns any note."""
    name, values = str(parts[0].track.signal), np.hstack([series.values for series in parts])
    if any(series.track.angle for series in parts):  # each series counts on already
        check_full_turn(name, period)
        period, checked, clean = math.tau, False, False
    values = count_on(name, values, period, checked=checked, clean=clean)
    ends = np.cumsum([len(series.values) for series in parts])
    for series, part in zip(parts, np.split(values, ends[:-1]), strict=True):
        series.values = array("d", part)
    return [f"in {n:,} messages, {name} {OUTSIDE}"] if (n := np.isnan(values).sum()) else []


def _placed(
    stretches: list[list[_Series]], origin: int, commands: int
) -> tuple[list[list[Readings]], list[str]]:
    """Return the readings, and notes on their times. A command acts from when it arrives."""
    found: list[list[Readings]] = [[] for _ in stretches]
    notes: dict[str, str] = {}
    for readings, stretch in zip(found, stretches, strict=True):
        for index, series in enumerate(stretch):
            signal, bursts = series.readings(origin, by_stamps=index >= commands)
            readings.append(signal)
            topic = absolute(series.track.signal.topic)
            if bursts:
                notes[topic] = f"{topic} arrived late or in bursts, so it is placed by its stamps"
            elif (pace := series.pace()) != 1:
                notes[topic] = (
                    f"the stamps on {topic} run {pace:.3g} times as fast as the recorder's clock, "
                    "which is the one used. Record a simulator with --use-sim-time"
                )
    return found, [*notes.values()]


def signal_table(path: Path, reading: Reading, period: float | None) -> Table:
    """Return the signals on a grid of `period`; unset, of the slowest one's usual interval."""
    commands, loads, outputs = (
        tuple(map(Signal.parse, side or ()))
        for side in (reading.inputs, reading.disturbances, reading.outputs)
    )
    signals, m = commands + loads + outputs, len(commands + loads)
    if not commands or not outputs or len({*signals}) < len(signals):
        listing = list_signals(path, reading.definitions)
        raise InputError(f"name the inputs and the outputs, each once. It has {listing}")
    names = tuple(map(str, signals))

    def find(name: str) -> list[int]:
        return [k for k, s in enumerate(outputs) if ":" in name and s == Signal.parse(name)]

    angles, wraps = periods_of(reading.angles, reading.wraps, names[m:], find)
    stretches, origin = _stretches(bag := Decoded(path, reading.definitions), signals)
    strays, clean = [], reading.outliers != "keep"
    for k, turn in (angles | wraps).items():
        strays += _unwrap([s[m + k] for s in stretches], turn, checked=k in wraps, clean=clean)
    readings, notes = _placed(stretches, origin, len(commands))
    if not (period := period or slowest_interval(readings, len(commands))):
        raise InputError("all its messages were recorded at one time. Record again.")
    grid = resample_stretches(readings, (len(commands), m), period, reading.command_timeout)
    notes += [*bag.contents.damage, *strays, *grid.notes]
    notes += [f"left out {bag.damaged.total():,} damaged messages"] * bool(bag.damaged.total())
    turning = {*angles} | {k for part in stretches for k, s in enumerate(part[m:]) if s.track.angle}
    return Table(
        Channels(names[:m], names[m:]),
        grid.values,
        grid.elapsed.round(3),
        grid.elapsed,
        "s",
        "second",
        notes,
        len(loads),
        breaks=grid.breaks,
        as_sent=grid.as_sent,
        angles=tuple(names[m + k] for k in sorted(turning)),
        wraps=wraps,
    )
