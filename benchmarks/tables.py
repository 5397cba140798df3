"""Prints results as the Markdown that docs/benchmarks.md holds."""

from collections.abc import Iterable, Sequence
from statistics import median


def table(title: str, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print one table, row by row as its figures come in."""
    print(f"\n### {title}\n\n| {' | '.join(head)} |\n{'|---' * len(head)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def duration(seconds: float) -> str:
    """Format a time to three digits."""
    unit, size = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 0)) if seconds >= s)
    return f"{float(f'{seconds / (size or 1e-6):.3g}'):g} {unit}"


def judged(value: float, *, at_most: float = float("inf"), at_least: float = 0.0) -> str:
    """Format a figure, and mark it if it misses its target."""
    text = f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.2f}"
    return text if at_least <= value <= at_most else f"{text} (missed)"


def spread(values: Iterable[float]) -> str:
    """Format the median of some figures, and the highest."""
    found = sorted(values)
    return f"{median(found):.2g} (at most {found[-1]:.2g})"


def periodic(outage: int, free: int = 1, noise: float = 1e-3) -> str:
    """Return the override for `outage` packets lost and `free` through, over and over."""
    keys = f"attacked: {outage}, free: {free}, start: 10, network_noise: {noise}"
    return f"attack={{kind: periodic, {keys}}}"
