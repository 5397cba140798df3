"""Numbers in sentences."""

__all__ = ["counted"]


def counted(number: float, noun: str) -> str:
    """Return "1 step" or "1,200 steps"."""
    return f"{number:,.10g} {noun}{'s' * int(number != 1)}"
