"""The messages of anyone's bag as objects, and a list of the signals in them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.bags.contents import Contents
from ddmpc_bench.bags.decoding import NAME_DEFINITIONS, UnknownTypeError, decoder
from ddmpc_bench.bags.reader import bag_location, read_messages
from ddmpc_link.errors import InputError
from ddmpc_link.signals import numeric_fields

__all__ = ["Decoded", "absolute", "list_signals"]

_LOOKED_AT = 50
"""The first messages of a topic, from which its fields are listed. JointState may come in parts."""

_PAUSE = 10.0
"""A topic's rate leaves out pauses of over this many seconds, and this many usual intervals."""


def absolute(topic: str) -> str:
    """Return a topic's name with one leading slash."""
    return "/" + topic.lstrip("/")


class Decoded:
    """The messages of a bag's topics. `definitions` is a folder of .msg files.

    Attributes:
        damaged: How many messages of each topic could not be decoded.
    """

    def __init__(self, path: Path, definitions: str | None = None) -> None:
        self._path, self.contents = bag_location(path), Contents()
        self._folder = Path(definitions) if definitions else None
        self._decoders: dict[str, Callable[[bytes], Any]] = {}
        self.damaged = Counter[str]()

    def decoder(self, topic: str) -> Callable[[bytes], Any]:
        """Return what decodes a topic that has been met, or raise InputError."""
        if topic not in self._decoders:
            self._decoders[topic] = decoder(topic, self.contents, self._folder)
        return self._decoders[topic]

    def messages(self, wanted: Callable[[str, int], bool]) -> Iterator[tuple[str, int, Any]]:
        """Yield the topic, the time and the message of each that is `wanted(topic, time)`."""
        for topic, time, data in read_messages(self._path, self.contents):
            if wanted(topic, time):
                decode = self.decoder(topic)
                try:
                    message = decode(data)
                except Exception:  # noqa: BLE001 (a damaged message raises many kinds)
                    self.damaged[topic] += 1
                else:
                    yield topic, time, message


def _rate(times: list[int]) -> str:
    steps = np.diff(times) * 1e-9
    steps = steps[steps >= 0]
    steps = steps[steps <= _PAUSE * max(float(np.median(steps)), 1)] if len(steps) else steps
    return f"{1 / steps.mean():.3g} Hz  " if steps.any() else ""


def list_signals(path: Path, definitions: str | None = None) -> str:
    """Return each topic with its type, its rate and its numeric fields."""
    bag, times = Decoded(path, definitions), defaultdict[str, list[int]](list)
    fields, unknown = defaultdict[str, dict[str, None]](dict), dict[str, str]()

    def wanted(topic: str, time: int) -> bool:
        times[topic].append(time)
        if len(times[topic]) == 1:
            try:
                bag.decoder(topic)
            except UnknownTypeError:
                unknown[topic] = NAME_DEFINITIONS
            except InputError as error:
                unknown[topic] = str(error)
        return len(times[topic]) <= _LOOKED_AT and topic not in unknown

    for topic, _, message in bag.messages(wanted):
        with suppress(RecursionError):
            fields[topic] |= dict.fromkeys(numeric_fields(message))
    lines = [f"{bag.contents.counts.total()} messages on {len(bag.contents.types)} topics:"]
    for topic, kind in sorted(bag.contents.types.items()):
        head = f"  {topic!r:.200}  {len(times[topic])} messages  {_rate(times[topic])}{kind!r:.100}"
        lines.append(head.replace("'", "") + "  (its definition is missing)" * (topic in unknown))
        lines += [
            f"    {f'{topic}:{field}'!r:.300}".replace("'", "") for field in [*fields[topic]][:100]
        ]
    return "\n".join([*lines, *bag.contents.damage, *dict.fromkeys(unknown.values())])
