"""A sweep's runs as a table for a paper: one row for each setting, over its seeds.

No statistic assumes a distribution. A run that was lost counts as an infinite error, for to leave
it out would flatter the controller that lost it.
"""

import json
import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr, betaincinv

from ddmpc_bench.report.verdict import SURVIVED
from ddmpc_link.user_code import names_a_class

__all__ = ["Cell", "Spread", "cells", "write_tables"]

_TAIL = 0.025
"""What a 95% confidence interval leaves on each side."""

_CAPTION = (
    "Runs held, with the 95% Clopper-Pearson interval. Errors are the median over the seeds, its "
    "95% interval by order statistics, and the quartiles. The RMS is over the second half of a "
    "run. A run that went astray but stayed bounded is not held, and keeps its error. One that "
    "was lost or could not be run counts as an infinite error. For one seed and "
    "one attack, all controllers get the same noise and the same packets."
)
_HEADINGS = (
    "held",
    "95% interval",
    "RMS error",
    "95% interval",
    "quartiles",
    "peak error",
    "95% interval",
    "quartiles",
)
_TEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "∞": r"$\infty$",
}
_TEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}"} | {mark: f"\\{mark}" for mark in "&%$#_{}"}


class Spread(NamedTuple):
    """Of one figure over the seeds. `interval` is the median's; None with under six seeds."""

    median: float
    interval: tuple[float, float] | None
    quartiles: tuple[float, float]

    @classmethod
    def of(cls, values: list[float]) -> "Spread":
        """Return that of values which may be infinite."""
        ordered, n = np.sort(values), len(values)

        def quantile(share: float) -> float:
            low, high = ordered[[math.floor(place := share * (n - 1)), math.ceil(place)]].tolist()
            return float(high if math.isinf(high) else low + (place % 1) * (high - low))

        # The median is below the k-th value with the probability P(Binomial(n, 1/2) ≤ k - 1).
        k = int((bdtr(np.arange(n), n, 0.5) <= _TAIL).sum())
        interval = (float(ordered[k - 1]), float(ordered[-k])) if k else None
        return cls(quantile(0.5), interval, (quantile(0.25), quantile(0.75)))


class Cell(NamedTuple):
    """The runs of one setting. `labels` has one for each key of the grid."""

    labels: tuple[str, ...]
    runs: int
    held: int
    refused: int
    rms: Spread
    peak: Spread

    @property
    def survival(self) -> tuple[float, float]:
        """The Clopper-Pearson interval of the share that is held."""
        k, n = self.held, self.runs
        low = betaincinv(k, n - k + 1, _TAIL) if k else 0
        return float(low), float(betaincinv(k + 1, n - k, 1 - _TAIL) if k < n else 1)


def _label(key: str, value: Any, *, whole: bool) -> str:
    """Return a value in words. Unless `whole`, a path is cut to its last part."""
    if isinstance(value, dict):
        items = (f"{k} " * (k != "kind") + _label(k, v, whole=whole) for k, v in value.items())
        return ", ".join(items)
    if key == "baseline" and value == "none":
        return "ddmpc"
    if isinstance(value, str):
        return Path(value).name if not whole and (key == "file" or names_a_class(value)) else value
    return f"{value:g}" if isinstance(value, float) and not whole else json.dumps(value)


def _own(key: str, row: dict[str, Any], rows: list[dict[str, Any]]) -> Any:
    """Return a row's value; of a section, its kind and the entries that not all the rows share."""
    sections: list[dict[str, Any]] = [
        other[key] if isinstance(other[key], dict) else {} for other in rows
    ]
    if not isinstance(value := row[key], dict) or all(other == value for other in sections):
        return value
    return {k: v for k, v in value.items() if k == "kind" or any(o.get(k) != v for o in sections)}


def cells(rows: list[dict[str, Any]], keys: list[str]) -> list[Cell]:
    """Return one for each combination of the keys' values, in the order of the rows."""
    groups = defaultdict(list)
    for row in rows:
        groups[json.dumps([row[key] for key in keys])].append(row)

    firsts = [runs[0] for runs in groups.values()]

    def labels(row: dict[str, Any], *, whole: bool) -> tuple[str, ...]:
        return tuple(_label(key, _own(key, row, firsts), whole=whole) for key in keys)

    def spread(runs: list[dict[str, Any]], figure: str) -> Spread:
        values = [
            run[figure] if run["verdict"] in (*SURVIVED, "unjudged") else math.inf for run in runs
        ]
        return Spread.of([math.inf if math.isnan(value) else value for value in values])

    alike = len({labels(row, whole=False) for row in firsts}) < len(groups)
    return [
        Cell(
            labels(runs[0], whole=alike),
            len(runs),
            sum(run["survived"] for run in runs),
            sum(run["verdict"] == "refused" for run in runs),
            spread(runs, "rms_second_half"),
            spread(runs, "peak"),
        )
        for runs in groups.values()
    ]


def _texts(cell: Cell) -> list[str]:
    def number(value: float) -> str:
        return "∞" if math.isinf(value) else f"{value:.3g}"

    def between(ends: tuple[float, float] | None) -> str:
        return " to ".join(map(number, ends)) if ends else "too few seeds"

    held = f"{cell.held}/{cell.runs}" + f" ({cell.refused} not run)" * bool(cell.refused)
    texts = [*cell.labels, held, "{:.0%} to {:.0%}".format(*cell.survival)]
    for spread in (cell.rms, cell.peak):
        texts += [number(spread.median), between(spread.interval), between(spread.quartiles)]
    return texts


def _tex(text: str) -> str:
    return "".join(_TEX.get(mark, mark) for mark in text)


def write_tables(folder: Path, table: list[Cell], keys: list[str]) -> None:
    """Write sweep.md and sweep.tex."""
    rows = [[*keys, *_HEADINGS], *map(_texts, table)]
    head, *body = (
        "| "
        + " | ".join(re.sub(r"([|<*\\])", r"\\\1", " ".join(text.split())) for text in row)
        + " |"
        for row in rows
    )
    rule = "|" + "---|" * len(keys) + "--:|" * len(_HEADINGS)
    (folder / "sweep.md").write_text(
        "\n".join([head, rule, *body, "", _CAPTION, ""]), encoding="utf-8"
    )
    head, *body = (" & ".join(map(_tex, row)) + r" \\" for row in rows)
    lines = [
        "% Needs the packages booktabs and graphicx.",
        r"\begin{table*}",
        rf"\caption{{{_tex(_CAPTION)}}}",
        r"\resizebox{\linewidth}{!}{%",
        rf"\begin{{tabular}}{{{'l' * len(keys)}{'r' * len(_HEADINGS)}}}",
        *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}}",
        r"\end{table*}",
    ]
    (folder / "sweep.tex").write_text("\n".join([*lines, ""]), encoding="utf-8")
