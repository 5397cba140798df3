"""Decodes messages of any type, by the definitions that a bag carries or else by Jazzy's."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from ddmpc_bench.bags.contents import Contents
from ddmpc_link.errors import InputError

__all__ = ["decoder"]

_MOST_UNUSED = 32  # bytes
_IDL_PART = re.compile(r"^={80}\nIDL: .*\n", re.MULTILINE)


@cache
def _standard() -> Any:
    return get_typestore(Stores.ROS2_JAZZY)


def _is_plain(part: Any) -> bool:
    """Return whether every text in a parsed definition is a plain name.

    rosbags turns definitions into Python source, so nothing else from a bag may reach it.
    """
    if isinstance(part, str):
        return bool(re.fullmatch(r"[A-Za-z]\w*(/[A-Za-z]\w*)*", part, re.ASCII))
    return all(map(_is_plain, part)) if isinstance(part, tuple | list) else isinstance(part, int)


def _store(kind: str, definition: str) -> Any:
    if _IDL_PART.search(definition) or re.search(r"^\s*module \w+\s*{", definition, re.MULTILINE):
        parts = [get_types_from_idl(text) for text in _IDL_PART.split(definition) if text.strip()]
    else:
        parts = [get_types_from_msg(definition, kind)]
    types: Any = {name: ([], fields) for part in parts for name, (_, fields) in part.items()}
    if not _is_plain([*types.items()]):
        raise ValueError("it has odd names")
    store = get_typestore(Stores.EMPTY)
    store.register(types)
    return store


def _decode(store: Any, kind: str, data: bytes) -> Any:
    """Fast DDS may leave more unused bytes behind a message than the three that rosbags allows."""
    for unused in range(0, _MOST_UNUSED, 4):
        with suppress(SerdeError):
            return store.deserialize_cdr(data[: len(data) - unused], kind)
    raise ValueError(kind)


def decoder(topic: str, contents: Contents) -> Callable[[bytes], Any]:
    """Return what decodes a topic's messages. That raises if one is damaged.

    Raises:
        InputError: The type is not known.
    """
    kind = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", contents.types[topic])
    reason = "the bag does not carry its definition"
    if definition := contents.definitions.get(contents.types[topic]):
        try:
            store = _store(kind, definition)
            store.get_msgdef(kind)
            return partial(_decode, store, kind)
        except Exception as error:  # noqa: BLE001 (the parsers raise many kinds)
            reason = f"its definition in the bag cannot be read ({str(error)[:80]})"
    if kind in _standard().types:
        return partial(_decode, _standard(), kind)
    raise InputError(f"{topic} has the type {kind!r:.100}, and {reason}. Record it again as MCAP.")
