"""Numbers as C text."""

from textwrap import fill
from typing import Any

import numpy as np

__all__ = ["Tables", "quoted", "triangle"]

_LARGEST = {False: 1e150, True: 1e18}
"""By whether it is single precision: where a finite entry is cut off, so that its square is finite.
Only powers of an unstable matrix get there."""


def triangle(lower: Any) -> Any:
    """Return a lower triangle, packed row by row."""
    return lower[np.tril_indices(len(lower))]


def quoted(text: str) -> str:
    """Return a string literal. No character of the text can end it, or be read as a trigraph."""
    plain = (chr(b) if 32 <= b < 127 and b not in b'"\\?' else f"\\{b:03o}" for b in text.encode())
    return f'"{"".join(plain)}"'


class Tables:
    """Collects the declarations of one header, in single precision or in double."""

    def __init__(self, *, single: bool) -> None:
        self.single, self.lines = single, list[str]()

    def section(self, title: str) -> None:
        """Begin the part for some blocks."""
        self.lines.append(f"\n/* ---- {title} */")

    def constants(self, **values: Any) -> None:
        """Define truth values, whole numbers and reals."""
        for name, value in values.items():
            text = self.number(value) if isinstance(value, float) else int(value)
            self.lines.append(f"#define {name} {text}")

    def matrices(self, **values: Any) -> None:
        """Declare matrices, column by column."""
        self.reals(**{name: np.transpose(value) for name, value in values.items()})

    def reals(self, **values: Any) -> None:
        """Declare arrays, with the last index running fastest."""
        for name, value in values.items():
            self.array(f"real {name}", [self.listed(value)])

    def integers(self, kind: str, **values: Any) -> None:
        """Declare arrays of whole numbers."""
        for name, value in values.items():
            self.array(f"{kind} {name}", [", ".join(str(int(x)) for x in np.ravel(value)) or "0"])

    def absent(self, *names: str, kind: str = "real") -> None:
        """Declare the tables of a feature that is not used, so that its dead code compiles."""
        self.lines += [f"static const {kind} *const {name} = NULL;" for name in names]

    def array(self, declared: str, entries: list[str]) -> None:
        """Declare an array of these texts."""
        body = ",\n".join(fill(text, 96, break_on_hyphens=False) for text in entries)
        self.lines.append(f"static const {declared}[] = {{\n{body}\n}};".replace("\n", "\n    "))

    def listed(self, values: Any) -> str:
        """Return reals with commas between. C has no empty array, so none is one zero."""
        return ", ".join(map(self.number, np.ravel(values).tolist())) or "0"

    def rounded(self, values: Any) -> Any:
        """Return reals as the C will have them."""
        return values.astype(np.float32).astype(float) if self.single else values

    def number(self, value: float) -> str:
        """Return the shortest literal that gives this real."""
        if not np.isfinite(value):
            return "NAN" if np.isnan(value) else "-INF" if value < 0 else "INF"
        most = _LARGEST[self.single]
        value = 0.0 if abs(value) < most**-2 else min(max(float(value), -most), most)
        return "0" if not value else f"{np.float32(value)!s}f" if self.single else repr(value)
