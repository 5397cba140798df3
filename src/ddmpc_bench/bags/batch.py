"""Many messages at once, so that a long bag can be read at NumPy's pace."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ddmpc_bench.bags.contents import Message
from ddmpc_link.arrays import Array

__all__ = ["Batch", "batches_of", "bytes_at"]

_MOST_MESSAGES, _MOST_BYTES = 4000, 1 << 24  # in a batch that is made of single messages


def bytes_at(data: bytes, starts: Array, length: int) -> Array:
    """Return (starts, length): the bytes that begin at each of these places."""
    if not (len(starts) and length):
        return np.zeros((len(starts), length), np.uint8)
    # Each window is one item, not a row of bytes, for NumPy gathers items more quickly.
    windows = np.ndarray(len(data) - length + 1, f"V{length}", data, strides=(1,))
    return np.asarray(windows[starts].view(np.uint8).reshape(-1, length))


class Batch(NamedTuple):
    """Messages in the order recorded. Number i is data[starts[i] : ends[i]], on topics[on[i]]."""

    data: bytes
    topics: list[str]
    on: Array
    times: Array
    starts: Array
    ends: Array

    def messages(self, chosen: Array | slice = slice(None)) -> Iterator[Message]:
        """Yield the chosen messages one by one."""
        columns = (column[chosen].tolist() for column in self[2:])
        for on, time, start, end in zip(*columns, strict=True):
            yield self.topics[on], time, self.data[start:end]

    def counts(self) -> Counter[str]:
        """Return the number of messages on each topic that has any."""
        found = np.bincount(self.on).tolist()
        return Counter({topic: n for topic, n in zip(self.topics, found, strict=False) if n})


def _some(messages: Iterator[Message]) -> list[Message]:
    found, size = [], 0
    for message in islice(messages, _MOST_MESSAGES):
        found.append(message)
        if (size := size + len(message[2])) > _MOST_BYTES:
            break
    return found


def batches_of(messages: Iterable[Message]) -> Iterator[Batch]:
    """Gather single messages."""
    source = iter(messages)
    while some := _some(source):
        names, times, data = zip(*some, strict=True)
        topics = {name: index for index, name in enumerate(dict.fromkeys(names))}
        sizes, on = np.array([*map(len, data)]), np.array([topics[name] for name in names])
        ends = np.cumsum(sizes)
        yield Batch(b"".join(data), [*topics], on, np.array(times, np.int64), ends - sizes, ends)
