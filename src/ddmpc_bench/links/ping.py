"""Reads what `ping` prints, on Linux, macOS, BusyBox and Windows."""

import re

import numpy as np

from ddmpc_bench.links.measured import Measured
from ddmpc_link.errors import InputError

__all__ = ["is_ping", "read_ping"]

_SEQUENCE = re.compile(r"\b(?:icmp_[sr]eq[= ]|seq=)(\d{1,10})")
_TIME = re.compile(r"\w ?([=<]) ?(\d+(?:[.,]\d+)?) ?ms\b")
_STAMP = re.compile(r"\[(\d+[.,]\d+)\]")
_SUMMARY = re.compile(r"(\d{1,9}) packets transmitted(?:.*time (\d+) ?ms)?")
_WINDOWS_REPLY = re.compile(r"\bTTL=\d+|^Reply from .*time[=<]", re.MULTILINE)
_WINDOWS_LOSS = re.compile(r"timed out|unreachable|failure", re.IGNORECASE)
_ROUND_TRIPS = "its delays are round trips, and each is applied whole to the sensor packet"
_TURN = 2**16


def is_ping(text: str) -> bool:
    """Return whether this is the output of ping."""
    return any(mark.search(text[:100_000]) for mark in (_SEQUENCE, _WINDOWS_REPLY, _SUMMARY))


def _seconds(line: str) -> float:
    found = _TIME.search(line)
    return float(found[2].replace(",", ".")) / 1e3 * (found[1] == "=") if found else np.nan


def read_ping(text: str, interval: float | None) -> Measured:
    """Return each request. `interval` is the one that the user has given."""
    if len(re.findall(r"^(?:PING|Pinging) ", text, re.MULTILINE)) > 1:
        raise InputError("it holds several runs of ping. Keep one.")
    if _WINDOWS_REPLY.search(text) and not _SEQUENCE.search(text):
        return _of_windows(text)
    lines = [
        (int(found[1]), line) for line in text.split("\n") if (found := _SEQUENCE.search(line))
    ]
    rows = np.array(
        [
            (
                number,
                _seconds(line),
                float(at[1].replace(",", ".")) if (at := _STAMP.match(line)) else np.nan,
            )
            for number, line in lines
        ]
    ).reshape(-1, 3)
    if np.isnan(rows[:, 1]).all():
        raise InputError("ping got no answer in it, or ran with -q. Measure again.")
    rows[:, 0] = np.unwrap(rows[:, 0], period=_TURN)
    stamped, summary = np.isfinite(rows[:, 2]).any(), _SUMMARY.search(text)
    if re.search("^PING ", text, re.MULTILINE):  # then the losses at both ends are known too
        first = int("data bytes" not in text or bool(summary and summary[2]))  # Linux counts from 1
        last = first + int(summary[1]) - 1 if summary else first
        rows = np.vstack([rows, [[first, np.nan, np.nan], [last, np.nan, np.nan]]])
    if not (interval or stamped):
        if not (summary and summary[2] and int(summary[1]) > 1):
            raise InputError(
                "it does not say how often ping sent. Give its -i as attack.interval, in seconds; "
                "ping's default is 1."
            )
        interval = int(summary[2]) / 1e3 / (int(summary[1]) - 1)
    sequence, delay, received = rows.T
    known = {"received": received if stamped else None, "delay": delay, "interval": interval}
    return Measured("ping's answers", sequence, notes=(_ROUND_TRIPS,), **known)


def _of_windows(text: str) -> Measured:
    """Windows numbers nothing, sends once a second, and prints a line for each request."""
    lines = [s for s in text.split("\n") if _WINDOWS_REPLY.search(s) or _WINDOWS_LOSS.search(s)]
    delay = np.array([_seconds(line) for line in lines])
    waits = "each request that timed out counts as one, though Windows waits longer for it"
    notes = (_ROUND_TRIPS, *[waits] * bool(np.isnan(delay).any()))
    return Measured(
        "ping's answers", np.arange(len(delay)) + 0.0, delay=delay, interval=1, notes=notes
    )
