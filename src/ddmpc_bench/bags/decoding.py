"""Decodes messages of any type: by the bag's definition, the user's, or a distribution's."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from rosbags.serde import SerdeError

from ddmpc_bench.bags.contents import Contents
from ddmpc_bench.bags.definitions import folder_store, standard_stores, text_store
from ddmpc_link.errors import InputError

__all__ = ["NAME_DEFINITIONS", "UnknownTypeError", "decoder"]

NAME_DEFINITIONS = "Name a folder of its .msg files with --definitions (data.definitions)."

_MOST_UNUSED = 32  # bytes


class UnknownTypeError(InputError):
    """Nothing defines the type of a topic's messages."""


def _decode(stores: Callable[[], Any], kind: str, data: bytes) -> Any:
    """Fast DDS may leave more unused bytes behind a message than the three that rosbags allows."""
    for store in stores():
        for unused in range(0, _MOST_UNUSED, 4):
            with suppress(SerdeError):
                return store.deserialize_cdr(data[: len(data) - unused], kind)
    raise ValueError(kind)


def decoder(topic: str, contents: Contents, folder: Path | None = None) -> Callable[[bytes], Any]:
    """Return what decodes a topic's messages. That raises if one is damaged.

    Raises:
        UnknownTypeError: The type is not known, nor among the .msg files below `folder`.
    """
    kind = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", contents.types[topic])
    reason, store = "the bag does not carry its definition", None
    if definition := contents.definitions.get(contents.types[topic]):
        try:
            store = text_store(kind, definition)
        except Exception as error:  # noqa: BLE001 (the parsers raise many kinds)
            reason = f"its definition in the bag cannot be read ({str(error)[:80]})"
    if not store and folder and re.fullmatch(r"\w+/msg/\w+", kind):
        store = folder_store(kind, folder)
    if store and topic in contents.ros1:
        return partial(store.deserialize_ros1, typename=kind)
    if store:
        return partial(_decode, lambda: [store], kind)
    if topic not in contents.ros1 and any(standard_stores(kind)):
        return partial(_decode, partial(standard_stores, kind), kind)
    raise UnknownTypeError(f"{topic} has the type {kind!r:.100}, and {reason}. {NAME_DEFINITIONS}")
