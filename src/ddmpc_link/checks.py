"""Converters from what a user wrote to what a setting holds. Each refuses with the remedy."""

import json
import math
import reprlib
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any

from ddmpc_link.errors import InputError, suggest

__all__ = [
    "MOST_DEAD_TIME",
    "Check",
    "Matrix",
    "Numbers",
    "choice",
    "dead_time",
    "flag",
    "integer",
    "keywords",
    "limit",
    "list_of",
    "matrix",
    "names",
    "number",
    "numbers",
    "or_word",
    "text",
]

Check = Callable[[Any], Any]
Numbers = float | tuple[float, ...]
Matrix = tuple[tuple[float, ...], ...]


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _refuse(value: Any, wanted: str) -> InputError:
    found = "nothing" if value is None else reprlib.repr(value)
    return InputError(f"needs {wanted}, but got {found}.")


def number(
    low: float = -math.inf, high: float = math.inf, *, above: bool = False, infinite: bool = False
) -> Check:
    """Accept a real number from `low` (excluded if `above`) to `high`."""
    wanted = "a number" if infinite else "a finite number"
    if low > -math.inf:
        wanted += f" above {low:g}" if above else f" of at least {low:g}"
    if high < math.inf:
        wanted += f"{' and' if low > -math.inf else ' of'} at most {high:g}"

    def check(value: Any) -> float:
        value = _plain(value)
        if isinstance(value, bool) or not isinstance(value, Real | str):
            raise _refuse(value, wanted)
        try:
            result = float(value)
        except (ValueError, OverflowError):
            raise _refuse(value, wanted) from None
        inside = low <= result <= high and not (above and result == low)
        if not inside or (math.isinf(result) and not infinite):
            raise _refuse(value, wanted)
        return result

    return check


def integer(low: int, high: int = 10**9) -> Check:
    """Accept a whole number, also when it is written 10.0, 1e3 or in quotes."""

    def check(value: Any) -> int:
        value = _plain(value)
        if isinstance(value, str) and value.strip().isdecimal() and len(value) < 30:
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
            raise _refuse(value, f"a whole number from {low} to {high:,}")
        return value

    return check


def list_of(item: Check) -> Check:
    """Accept a list, or a lone item that stands for a list of one."""

    def check(value: Any) -> tuple[Any, ...]:
        value = _plain(value)
        return tuple(map(item, value if isinstance(value, list | tuple) else [value]))

    return check


def numbers(item: Check | None = None) -> Check:
    """Accept one number for all channels, or a list with one for each."""
    single = item or number()

    def check(value: Any) -> Any:
        value = _plain(value)
        return tuple(map(single, value)) if isinstance(value, list | tuple) else single(value)

    return check


limit = numbers(number(infinite=True))
"""Accepts one side of a range: a number or one per channel, infinite where there is none."""


def matrix(value: Any) -> Matrix:
    """Accept a list of equally long rows."""
    rows: Matrix = list_of(list_of(number()))(value)
    if not rows or not rows[0] or len({len(row) for row in rows}) > 1:
        raise _refuse(value, "a matrix: a list of rows of equal length, such as [[1, 0], [0, 1]]")
    return rows


def flag(value: Any) -> bool:
    """Accept true or false, and the words yes, no, on and off."""
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    try:
        return words[str(value).strip().casefold()]
    except KeyError:
        raise _refuse(value, "true or false") from None


def text(value: Any) -> str:
    """Accept a word; a whole number counts as its digits."""
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise _refuse(value, "a name (in quotes, if it looks like a number or true/false)")
    if "\0" in str(value):
        raise _refuse(value, "a name without control characters")
    return str(value)


def names(value: Any) -> tuple[str, ...]:
    """Accept one or more different names."""
    result: tuple[str, ...] = list_of(text)(value)
    if not result or len(set(result)) < len(result):
        raise _refuse(value, "one or more names, all different")
    return result


def keywords(value: Any) -> dict[str, Any]:
    """Accept 'name: value' entries that a scenario's file and a bag can hold."""
    if isinstance(value, dict) and all(isinstance(name, str) for name in value):
        with suppress(TypeError, ValueError, AttributeError, RecursionError):
            return dict(json.loads(json.dumps(value, default=lambda array: array.tolist())))
    raise _refuse(value, "'name: value' entries of numbers, text and lists, such as {mass: 2.5}")


def choice(*options: str) -> Check:
    """Accept one of `options`, in any letter case."""

    def check(value: Any) -> str:
        word = str(value).strip().casefold()
        if word not in options:
            raise InputError(f"{reprlib.repr(value)} is not known. {suggest(word, options)}")
        return word

    return check


def or_word(word: str, other: Check) -> Check:
    """Accept `word` (such as auto), or whatever `other` accepts."""

    def check(value: Any) -> Any:
        if isinstance(value, str) and value.strip().casefold() == word:
            return word
        try:
            return other(value)
        except InputError as error:
            raise InputError(f"{error} It may also be '{word}'.") from None

    return check


MOST_DEAD_TIME = 200
dead_time = numbers(integer(0, MOST_DEAD_TIME))
"""Accepts the steps that an input takes to begin to act: a number, or one for each."""
