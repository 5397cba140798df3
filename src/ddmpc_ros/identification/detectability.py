"""Whether some of the sensors show every mode that does not die out by itself.

A fit never has an exact zero, so on paper each sensor shows each mode. The test is therefore made
on many plants that the records cannot tell from the fit. In each, V spans the unstable and the
integrating modes, and O = (C; C A; ...) V, in units of the noise, is what they make the sensors
read. The *share* that a set S of sensors shows is

    min |O_S z| / |O z|   over all z,

the least singular value of the rows S of an orthonormal basis of O. A true share of zero scatters
from plant to plant by about as much as its size.
"""

from collections.abc import Callable

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import schur
from ddmpc_ros.identification.predictor import Realisation

__all__ = ["Detectability"]

_LASTING = 0.997
"""A pole beyond this takes over 230 steps to halve. Records cannot tell it from an integrator."""

_DOUBTFUL = 0.8
"""A mode counts if its pole is beyond that at this quantile of the plants. An integrator's is in
half of them."""

_SIGNIFICANT, _ROUNDING = 5.0, 1e-6
"""The standard deviations by which a share must exceed zero, and the least that counts."""

_STEPS = 20
"""The steps beyond the plant's order over which a mode may show: about those of a plan."""


def _beyond(least: float) -> Callable[[float, float], bool]:
    return lambda real, imaginary: real * real + imaginary * imaginary >= least * least


class Detectability:
    """The test, on drawn `plants`. `noise` is (outputs,): the readings' standard deviation."""

    def __init__(self, plants: Realisation, noise: Array) -> None:
        sizes = -np.sort(-np.abs(np.linalg.eigvals(plants.a)), axis=1)
        count = int((np.quantile(sizes, _DOUBTFUL, axis=0) > _LASTING).sum())
        self._outputs, self._bases, self._known = len(noise), [], dict[tuple[int, ...], bool]()
        unit = np.tile(noise, sizes.shape[1] // len(noise))
        for a, least in zip(plants.a, sizes[:, count - 1] * 0.9999, strict=True) if count else ():
            # An ordered Schur form gives V, also for poles that coincide: A V = V T.
            t, v, kept = schur(a * unit / unit[:, None], sort=_beyond(least))
            t, rows = t[:kept, :kept] / np.abs(np.linalg.eigvals(t)).max(), [v[: len(noise), :kept]]
            for _ in range(len(a) + _STEPS):
                rows.append(rows[-1] @ t)
            self._bases.append(np.linalg.qr(np.vstack(rows))[0].reshape(-1, len(noise), kept))

    def __call__(self, without: tuple[int, ...]) -> bool:
        """Return whether the sensors other than these, by index, show all those modes."""
        if len(without) == self._outputs or not self._bases:
            return not self._bases
        if without not in self._known:
            left = (np.delete(basis, without, 1) for basis in self._bases)
            shares = np.array([np.linalg.norm(np.vstack([*rows]), -2) for rows in left])
            if len(self._known) > 1000:
                self._known.clear()
            self._known[without] = bool(shares.mean() > max(_SIGNIFICANT * shares.std(), _ROUNDING))
        return self._known[without]
