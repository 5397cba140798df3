"""A class in a user's file, named as FILE.py:CLASS. Its errors are shown with its own lines."""

import sys
import traceback
import zlib
from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, located, suggest
from ddmpc_link.textfile import check_file

__all__ = ["UserClass", "UserCodeError", "as_numbers", "file_of", "names_a_class"]

_MOST_BYTES = 20_000_000
_OURS = Path(__file__).resolve().parents[1]


class UserCodeError(InputError):
    """The user's class has raised an error, or has returned what cannot be used."""


def names_a_class(text: object) -> bool:
    """Return whether this has the form FILE.py:CLASS."""
    file, _, name = str(text).rpartition(":")
    return file.endswith(".py") and name.isidentifier() and "\0" not in file


def file_of(text: str) -> str:
    """Return a path less any :CLASS."""
    return text.rpartition(":")[0] if names_a_class(text) else text


@lru_cache(maxsize=64)
def _module(path: Path, source: bytes) -> ModuleType:
    """Run a file once. It can import its neighbours, which then hide none of our libraries."""
    module = ModuleType(f"_ddmpc_user_{zlib.crc32(bytes(path) + source):08x}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.insert(0, folder := str(path.parent))
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))  # noqa: S102
    finally:
        sys.path.remove(folder)
        sys.path += [folder] * (folder not in sys.path)
    return module


class UserClass:
    """Loads the class that FILE.py:CLASS names, and so runs that file.

    Args:
        text: FILE.py:CLASS.
        methods: Those that it must have, each as it is called, such as `advance(u)`.

    Attributes:
        kind: The class.
    """

    def __init__(self, text: str, methods: Iterable[str]) -> None:
        if not names_a_class(text):
            raise InputError(f"'{text}' names no class. Write FILE.py:CLASS, such as mine.py:Mine.")
        file, _, name = text.rpartition(":")
        self._path, self._name = Path(file).expanduser().resolve(), name
        with located(self._path):
            check_file(self._path, _MOST_BYTES)
        found = vars(self.call(_module, self._path, self._path.read_bytes()))
        with located(self._path):
            if not callable(found.get(name)):
                known = [key for key, value in found.items() if isinstance(value, type)]
                remedy = suggest(name, known) if known else "Define it there."
                raise InputError(f"it has no class '{name}'. {remedy}")
            self.kind = found[name]
        self._methods = tuple(methods)

    def build(self, *arguments: Any, **keywords: Any) -> Any:
        """Return an instance."""
        made = self.call(lambda: self.kind(*arguments, **keywords))
        for method in self._methods:
            if not callable(getattr(made, method.partition("(")[0], None)):
                raise self.fault(f"has no method {method}. It needs {', '.join(self._methods)}.")
        return made

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call some of its code. Whatever that raises becomes a UserCodeError."""
        try:
            return function(*arguments)
        except (Exception, SystemExit) as error:  # noqa: BLE001 (it is shown, not hidden)
            raise self.blamed(error) from None

    def fault(self, problem: str) -> UserCodeError:
        """Return the error for something that the class does wrong."""
        return UserCodeError(f"{self._path}: {self._name} {problem}")

    def blamed(self, error: BaseException) -> UserCodeError:
        """Return an error's text, with the last of the user's own lines that led to it."""
        what = f"{type(error).__name__}: {error}".removesuffix(": ")
        frames = [*filter(self._is_own, traceback.extract_tb(error.__traceback__))]
        if isinstance(error, SyntaxError) and error.lineno:
            place, line = f"{error.filename}, line {error.lineno}", error.text
            what = f"{type(error).__name__}: {error.msg}"
        elif frames:
            last = frames[-1]
            place, line = f"{last.filename}, line {last.lineno}, in {last.name}", last.line
        else:  # the call itself has failed
            return self.fault(f"cannot be called so ({what}). Check its arguments.")
        return UserCodeError(f"{place}: {what}\n    {(line or '').strip()}")

    def _is_own(self, frame: traceback.FrameSummary) -> bool:
        path = Path(frame.filename)
        library = path.is_relative_to(_OURS) or "site-packages" in path.parts
        return path == self._path or (path.is_relative_to(self._path.parent) and not library)


def as_numbers(value: Any) -> Array | None:
    """Return a copy of what a user's method has returned; None unless it is all real numbers."""
    try:
        found = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):  # ragged, or a tensor that will not convert
        return None
    return found.astype(float) if found.dtype.kind in "fiub" else None
