"""Reads a link from a bag: a topic's stamps are its send times, and its arrivals are recorded."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from ddmpc_bench.bags.decoded import Decoded, absolute
from ddmpc_bench.links.measured import Measured
from ddmpc_link.errors import InputError, suggest
from ddmpc_link.signals import stamp_of

__all__ = ["read_stamped"]


def read_stamped(path: Path, topic: str | None) -> Measured:
    """Return the packets of a topic; with None, of the only one that is stamped."""
    bag, wanted = Decoded(path), topic and absolute(topic)
    times, unstamped = defaultdict[str, list[tuple[int, int]]](list), set[str]()

    def is_read(name: str, _time: int) -> bool:
        if not wanted and name not in times and name not in unstamped:
            try:
                bag.decoder(name)
            except InputError:
                unstamped.add(name)
        return absolute(name) == wanted if wanted else name not in unstamped

    for name, arrival, message in bag.messages(is_read):
        if hasattr(message, "header"):
            times[name].append((stamp_of(message), arrival))
        else:
            unstamped.add(name)
    known = [absolute(name) for name in bag.contents.types]
    if wanted and wanted not in known:
        raise InputError(f"it has no topic '{wanted}'. {suggest(wanted, known)}")
    # The packets of our own loop all bear the stamp of their run.
    usable = [
        name for name, pairs in times.items() if 2 * len({s for s, _ in pairs}) > len(pairs) > 1
    ]
    if len(usable) > 1:
        raise InputError(f"give attack.topic: one of {', '.join(sorted(usable))}.")
    if not usable:
        raise InputError(
            f"{wanted + ' has no' if wanted else 'no topic has a'} header whose stamp is the "
            "time of sending. Choose another with attack.topic. For a run of ddmpc, use the "
            "link.csv that `ddmpc analyze` writes."
        )
    pairs = np.array([pair for pair in times[usable[0]] if pair[0]])
    sent, received = (pairs - pairs[0, 0]).T * 1e-9
    source = f"the stamps of {usable[0]} and the times at which they were recorded"
    return Measured(source, sent=sent, received=received, notes=tuple(bag.contents.damage))
