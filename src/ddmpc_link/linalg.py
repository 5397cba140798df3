"""What the project uses of `scipy.linalg`, which is loaded at the first call.

To load it takes two fifths of a node's start, and most nodes never call it.
"""

from collections.abc import Callable
from typing import Any

import scipy

__all__ = [
    "block_diag",
    "cho_solve_banded",
    "cholesky_banded",
    "eigh",
    "lapack",
    "null_space",
    "orth",
    "qr",
    "schur",
    "solve_triangular",
]


def _later(name: str) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        return getattr(scipy.linalg, name)(*arguments, **keywords)

    return call


class _Lapack:
    def __getattr__(self, name: str) -> Any:
        setattr(self, name, routine := getattr(scipy.linalg.lapack, name))
        return routine


lapack = _Lapack()
block_diag, null_space, orth = map(_later, ("block_diag", "null_space", "orth"))
cho_solve_banded, cholesky_banded = map(_later, ("cho_solve_banded", "cholesky_banded"))
eigh, qr, schur, solve_triangular = map(_later, ("eigh", "qr", "schur", "solve_triangular"))
