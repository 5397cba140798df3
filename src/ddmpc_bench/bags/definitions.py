"""Parses message definitions: those that a bag carries, and the .msg files in a user's folder."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from ddmpc_link.errors import InputError, located
from ddmpc_link.textfile import read_text

__all__ = ["folder_store", "standard_stores", "text_store"]

_IDL_PART = re.compile(r"^={80}\nIDL: .*\n", re.MULTILINE)
_DIRECTIVE = re.compile(r"^\s*#\s*(include|ifndef|define|endif|pragma)\b.*$", re.MULTILINE)
_DISTRIBUTIONS = (Stores.ROS2_JAZZY, Stores.ROS2_HUMBLE, Stores.ROS2_FOXY, Stores.LATEST)
_LARGEST = 1_000_000  # bytes of a .msg file

_standard = cache(get_typestore)


def standard_stores(kind: str) -> Iterator[Any]:
    """Yield the distributions that know a type. A few, such as Range, differ between them."""
    return (store for store in map(_standard, _DISTRIBUTIONS) if kind in store.types)


def _is_plain(part: Any) -> bool:
    """Return whether every text in a parsed definition is a plain name.

    rosbags turns definitions into Python source, so nothing else from a bag may reach it.
    """
    if isinstance(part, str):
        return bool(re.fullmatch(r"[A-Za-z]\w*(/[A-Za-z]\w*)*", part, re.ASCII))
    return all(map(_is_plain, part)) if isinstance(part, tuple | list) else isinstance(part, int)


def _checked(parsed: dict[str, Any]) -> Any:
    """Return parsed types without their constants. Raises ValueError unless they are plain."""
    types: Any = {name: ([], fields) for name, (_, fields) in parsed.items()}
    if not _is_plain([*types.items()]):
        raise ValueError("it has odd names")
    return types


def _store(kind: str, parsed: dict[str, Any]) -> Any:
    types, store = _checked(parsed), get_typestore(Stores.EMPTY)
    store.register({name: fields for name, fields in types.items() if name not in store.types})
    store.get_msgdef(kind)
    return store


def text_store(kind: str, text: str) -> Any:
    """Return a store of the types in a bag's definition. The parsers raise many kinds of error."""
    if not _IDL_PART.search(text) and not re.search(r"^\s*module \w+\s*{", text, re.MULTILINE):
        return _store(kind, get_types_from_msg(text, kind))
    # The files that a part includes are the other parts.
    parts = filter(str.strip, _IDL_PART.split(_DIRECTIVE.sub("", text)))
    return _store(kind, {k: v for part in parts for k, v in get_types_from_idl(part).items()})


def _named_types(fields: Any) -> Iterator[str]:
    if isinstance(fields, tuple | list):
        yield from (name for part in fields for name in _named_types(part))
    elif isinstance(fields, str) and "/" in fields:
        yield fields


def _file_of(kind: str, files: list[Path]) -> Path | None:
    """Return the file of a type: in its package's folder, or else the only one of that name."""
    package, *_, name = kind.split("/")
    named = [path for path in files if path.stem == name]
    if own := [path for path in named if package in path.resolve().parts[-4:]]:
        return own[0]
    return named[0] if len(named) == 1 and not any(standard_stores(kind)) else None


def folder_store(kind: str, folder: Path) -> Any:
    """Return a store of a type by the .msg files below a folder; None if its own is not there."""
    files = sorted(folder.rglob("*.msg")) if folder.is_dir() else []
    if not files:
        raise InputError(f"{folder} is no folder with .msg files. Check --definitions.")
    if not _file_of(kind, files):
        return None
    parsed: dict[str, Any] = {}
    wanted = [kind]
    while wanted:
        if (name := wanted.pop()) in parsed:
            continue
        if path := _file_of(name, files):
            with located(path):
                text = read_text(path, _LARGEST)
                try:
                    parsed |= _checked({name: get_types_from_msg(text, name)[name]})
                except Exception as error:  # noqa: BLE001
                    raise InputError(f"it cannot be read ({str(error)[:80]}). Mend it.") from None
        elif store := next(standard_stores(name), None):
            parsed[name] = store.fielddefs[name]
        else:
            raise InputError(f"{kind} needs {name}, which {folder} lacks. Add its .msg file.")
        wanted += _named_types(parsed[name][1])
    try:
        return _store(kind, parsed)
    except RecursionError:
        raise InputError(f"{kind} contains itself, by the files in {folder}. Mend them.") from None
    except Exception as error:  # noqa: BLE001 (rosbags compiles them, which raises many kinds)
        reason = str(error)[:80]
        raise InputError(f"{kind} cannot be made from {folder} ({reason}). Mend it.") from None
