"""The controller's hard limits as the actuator keeps them, on what the plant really gets."""

import math
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from ddmpc_link import checks
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import located
from ddmpc_link.input_sets import Ball, InputSet, Polytope
from ddmpc_link.packet import HARD_LIMITS
from ddmpc_link.schema import one_of, refuse_unknown

__all__ = ["HardLimits"]

_ROUNDING = 1e-12
"""Of an input's size: what a plan's sums may leave beyond a limit. Such an input is left alone."""

_CHECKS = {
    "u_min": checks.limit,
    "u_max": checks.limit,
    "rate_limit": checks.numbers(checks.number(0, above=True, infinite=True)),
    "input_set": one_of(Ball, Polytope),
}


class HardLimits:
    """A box, a rate limit and a convex set.

    Args:
        given: Values for any of `HARD_LIMITS`, as in a scenario. None is no limit.
        box: The actuator's own lower and upper limits, which nothing widens.

    Attributes:
        is_empty: Whether `u_min` is not below `u_max`.

    Raises:
        InputError: A value is no such limit, or is for another number of inputs.
    """

    def __init__(self, given: Mapping[str, Any], box: tuple[Array, Array]) -> None:
        refuse_unknown(given, list(HARD_LIMITS))
        found, m = {}, len(box[0])
        for name, value in given.items():
            with located(name):
                found[name] = None if value is None else _CHECKS[name](value)
        lower = per_channel(found.get("u_min"), m, "u_min", -math.inf)
        upper = per_channel(found.get("u_max"), m, "u_max", math.inf)
        self.is_empty = bool((lower >= upper).any())
        self._lower, self._upper = lower.clip(*box), upper.clip(*box)
        self._rate = per_channel(found.get("rate_limit"), m, "rate_limit", math.inf)
        self._region: InputSet | None = found.get("input_set")
        self._has_rate = bool(np.isfinite(self._rate).any())
        self._has_box = bool(np.isfinite([self._lower, self._upper]).any())
        if self._region:
            self._region.check_size(m)
        if isinstance(self._region, Polytope):
            import_module("scipy.optimize")  # now, for that takes several periods

    def kept(self, wanted: Array, previous: Array | None) -> Array:
        """Return the input nearest to `wanted` that keeps the limits, and may follow `previous`.

        A safe input, or one from before the limits changed, may lie further outside the box or the
        set than one step can go. Those then come first, and the jump is the shortest there is.
        """
        box = lower, upper = self._lower, self._upper
        if self._has_rate and previous is not None:
            reach = self._rate + _ROUNDING * (np.abs(previous) + self._rate)
            reach = np.where(np.abs(wanted - previous) <= reach, reach, self._rate)
            lower, upper = (previous - reach).clip(*box), (previous + reach).clip(*box)
        elif not (self._has_box or self._region):
            return wanted
        u: Array = np.minimum(np.maximum(wanted, lower), upper)
        if not self._region or self._is_in_set(u):
            return u
        found = _nearest(self._region, wanted, lower, upper)
        if found is None and previous is not None:
            found = _nearest(self._region, previous, *box)
        return u if found is None else found

    def _is_in_set(self, u: Array) -> bool:
        """Return whether a point lies in the set, to rounding."""
        if isinstance(region := self._region, Polytope):
            sizes = np.abs(region.normals) @ np.abs(u) + np.abs(region.offsets)
            return bool((region.normals @ u - region.offsets <= _ROUNDING * sizes).all())
        return not region or bool(region.excess(u) <= _ROUNDING * region.radius)


def _nearest(region: InputSet, point: Array, lower: Array, upper: Array) -> Array | None:
    """Return the set's nearest point within these bounds; None if there is none."""
    if isinstance(region, Ball):
        return _nearest_in_ball(region, point, lower, upper)
    from scipy.optimize import nnls

    # Lawson and Hanson's least distance: for the shortest x with G x ≤ h, find the z ≥ 0 that
    # makes r = (Gᵀ z, hᵀ z + 1) shortest. Then x = -r[:-1] / r[-1]. Each input is measured by its
    # effect on the faces, so that its unit does not matter.
    normals, each = np.array(region.normals), np.eye(len(point))
    size = np.linalg.norm(normals, axis=0)
    units = each / np.where(size > 0, size, 1)
    g = np.vstack([normals, each, -each]) @ units
    h = np.r_[region.offsets - normals @ point, upper - point, point - lower]
    used = np.isfinite(h) & g.any(axis=1)
    faces = np.c_[g, h][used] / np.linalg.norm(g[used], axis=1, keepdims=True)
    far = -faces[:, -1].min(initial=0) or 1.0
    faces[:, -1] /= far
    last = np.eye(len(point) + 1)[-1]
    r = faces.T @ nnls(faces.T, -last, maxiter=100 * len(faces))[0] + last
    if r[-1] <= _ROUNDING:
        return None
    return np.asarray(np.clip(point - far * units @ r[:-1] / r[-1], lower, upper))


def _nearest_in_ball(region: Ball, point: Array, lower: Array, upper: Array) -> Array | None:
    # With a multiplier for the ball, that is u(t) for the largest t in [0, 1] at which u is inside.
    def u(t: float) -> Array:
        return np.asarray(np.clip(region.center + t * (point - region.center), lower, upper))

    if region.excess(u(0)) >= 0:
        return None
    inside, outside = 0.0, 1.0
    while outside - inside > _ROUNDING * outside:
        t = (inside + outside) / 2
        inside, outside = (t, outside) if region.excess(u(t)) <= 0 else (inside, t)
    return u(inside)
