"""Which outputs are a vehicle's place and heading, by their names."""

from collections.abc import Sequence

__all__ = ["heading_of", "place_of"]

_HEADINGS = ("heading", "yaw", "theta")


def place_of(names: Sequence[str]) -> list[int] | None:
    """Return the first two outputs that are called x and y, after the same prefix if any."""
    for index, name in enumerate(names):
        if (name == "x" or name.endswith((".x", "_x", "/x"))) and f"{name[:-1]}y" in names:
            return [index, names.index(f"{name[:-1]}y")]
    return None


def heading_of(names: Sequence[str], angles: Sequence[int]) -> int | None:
    """Return the output whose name ends as a heading's does, or else the only one of the angles."""
    named = (index for index, name in enumerate(names) if name.casefold().endswith(_HEADINGS))
    return next(named, angles[0] if len(angles) == 1 else None)
