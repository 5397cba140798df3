"""Advice that knows which settings follow it, so that nobody has to read them from its words."""

from collections.abc import Iterable, Sequence

__all__ = ["Remedy", "first_settings"]


class Remedy(str):
    """Sentences of advice.

    Attributes:
        settings: What follows it, each as `--set` takes it.
    """

    __slots__ = ("settings",)
    settings: tuple[str, ...]

    def __new__(cls, text: str, settings: Sequence[str] = ()) -> "Remedy":
        """`{}` in the text stands for the settings, joined by "and"."""
        remedy = super().__new__(cls, text.replace("{}", " and ".join(settings)))
        remedy.settings = tuple(settings)
        return remedy


def first_settings(advice: Iterable[str]) -> list[str]:
    """Return those of the first piece of advice that settings alone can follow."""
    return next(([*a.settings] for a in advice if isinstance(a, Remedy) and a.settings), [])
