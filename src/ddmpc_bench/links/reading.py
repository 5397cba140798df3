"""From the file of a `kind: trace` to the delay of each step, and back."""

from pathlib import Path

import numpy as np

from ddmpc_bench.links.measured import Measured, Packets, packets_of
from ddmpc_bench.links.ping import is_ping, read_ping
from ddmpc_bench.links.table import read_packet_table
from ddmpc_bench.logs.grid import MOST_BYTES
from ddmpc_bench.logs.reading import WORKBOOKS, is_bag, open_grid
from ddmpc_bench.logs.writing import write_csv
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, located
from ddmpc_link.textfile import read_text
from dos_channel.audit import outages
from dos_channel.patterns import LONGEST_DELAY, MOST_TRACED, Trace

__all__ = ["read_trace", "write_trace"]


def _measured(path: Path, trace: Trace) -> Measured:
    if is_bag(path):
        from ddmpc_bench.links.stamped import read_stamped

        return read_stamped(path, trace.topic)
    if trace.topic:
        raise InputError("it is no bag, so it has no topic. Remove attack.topic.")
    if path.suffix.casefold() not in WORKBOOKS and is_ping(text := read_text(path, MOST_BYTES)):
        return read_ping(text, trace.interval)
    return read_packet_table(open_grid(path), trace)


def _what_was_taken(packets: Packets, source: str) -> str:
    delays, lost = packets.delays, np.isnan(packets.delays)
    longest = int(np.diff(outages(lost)).max(initial=0))
    losses = f"{lost.sum():,} were lost, up to {longest:,} in a row" if longest else "None was lost"
    return (
        f"{len(delays):,} packets, {packets.interval:.3g} s apart, from {source}. {losses}. "
        f"The delay is {np.nanmedian(delays):.3g} s at the median, and "
        f"{np.nanmax(delays):.3g} s at most"
    )


def read_trace(trace: Trace, folder: Path, period: float) -> tuple[Trace, list[str]]:
    """Return the trace with its `delays` in the place of its file, and lines on what was taken.

    Each step gets the fate of the packet that was sent nearest to its time.
    """
    path = folder / Path(trace.file or "").expanduser()
    with located(path):
        found = _measured(path, trace)
        packets = packets_of(found, trace.interval, period)
        length = packets.sent[-1] + packets.interval
        if (steps := round((length - trace.skip) / period)) < 1:
            raise InputError(
                f"it lasts {length:.3g} s, which leaves no step of {period:g} s after skipping "
                f"{trace.skip:g} s. Check attack.skip and the file's units."
            )
    notes = [_what_was_taken(packets, found.source), *packets.notes]
    if trace.start:
        notes.append(f"it begins at step {trace.start}, as attack.start says, and not at step 0")
    if steps > MOST_TRACED:
        notes.append(f"only {MOST_TRACED:,} steps of it are replayed")
    # Each packet stands for one interval, and each step for one period: their middles are compared.
    middles = (
        trace.skip + (np.arange(min(steps, MOST_TRACED)) + 0.5) * period - packets.interval / 2
    )
    delays = packets.delays[np.searchsorted((packets.sent[1:] + packets.sent[:-1]) / 2, middles)]
    kept = np.where(delays <= LONGEST_DELAY, delays.round(6), np.array(None))
    return Trace(delays=tuple(kept), start=trace.start), [f"{path.name}: {notes[0]}", *notes[1:]]


def write_trace(path: Path, delays: Array, period: float) -> None:
    """Write the delay of each step, NaN where it was lost, as a table that `read_trace` takes."""
    steps = np.arange(len(delays))
    columns = [steps, np.round(steps * period, 9), np.round(delays, 9)]
    write_csv(path, ["sequence", "sent (s)", "delay (s)"], columns)
