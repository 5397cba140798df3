"""Errors that are the user's to mend, and so are shown without a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

__all__ = ["InputError", "MissingKeyError", "located", "suggest"]


class InputError(ValueError):
    """A setting, file or array is unusable. The message names the cause and the remedy."""


class MissingKeyError(InputError):
    """A section lacks a key that has no default."""


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put `where` (a key or a path) in front of any InputError raised in the block, once."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{where}: {str(error).removeprefix(f'{where}: ')}") from None


def suggest(word: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or else all of them."""
    words = list(known)
    folded = {candidate.casefold(): candidate for candidate in words}
    close = get_close_matches(str(word).casefold(), folded, n=1)
    if close:
        return f"Did you mean '{folded[close[0]]}'?"
    return f"Choose from: {', '.join(words[:40])}{', ...' if len(words) > 40 else ''}."
