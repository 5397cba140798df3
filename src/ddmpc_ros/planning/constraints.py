"""The limits of the settings, and how to keep the hard ones without a solver."""

from copy import copy

import numpy as np

from ddmpc_link.arrays import Array, channel_limits, per_channel
from ddmpc_ros.planning.input_sets import Ball, Polytope, pull_inside
from ddmpc_ros.planning.settings import MPCSettings
from ddmpc_ros.planning.solvers import solver_name

__all__ = ["Limits"]

_HAIR = 1e-10
"""Of a face's offset: ten times the solvers' tolerance."""


class Limits:
    """The limits of the settings, one value per channel; infinite where there is none."""

    def __init__(self, settings: MPCSettings, inputs: int, outputs: int) -> None:
        self.u_min, self.u_max = channel_limits(settings.u_min, settings.u_max, inputs, "u")
        self.y_min, self.y_max = channel_limits(settings.y_min, settings.y_max, outputs, "y")
        self.rate = per_channel(settings.rate_limit, inputs, "rate_limit", np.inf)
        self.region = settings.input_set
        if self.region:
            self.region.check_size(inputs)
        self.ball = self.region if isinstance(self.region, Ball) else None
        # A polytope is N u ≤ b, drawn in by a hair so that rounding leaves a plan inside.
        self.normals, self.offsets = np.empty((0, inputs)), np.empty(0)
        if isinstance(self.region, Polytope):
            self.normals = np.array(self.region.normals)
            offsets = per_channel(self.region.offsets, len(self.normals), "input_set.offsets")
            self.offsets = offsets - _HAIR * np.abs(offsets)
        self.solver = solver_name("cvxpy" if self.ball else settings.solver)
        self.has_rate = bool(np.isfinite(self.rate).any())
        self.has_outputs = bool(np.isfinite([self.y_min, self.y_max]).any())
        has_box = np.isfinite([self.u_min, self.u_max]).any()
        self.has_inputs = bool(has_box or self.has_rate or self.region)
        self.any = self.has_inputs or self.has_outputs

    def same_as(self, other: "Limits") -> bool:
        """Return whether both allow the same, however each was written."""
        names = "u_min", "u_max", "rate", "y_min", "y_max", "normals", "offsets"
        if self.ball and other.ball:
            same_set = self.ball.radius == other.ball.radius
            same_set &= bool(np.equal(self.ball.center, other.ball.center).all())
        else:
            same_set = self.ball is other.ball
        return same_set and all(np.array_equal(getattr(self, n), getattr(other, n)) for n in names)

    def admits(self, u: Array) -> bool:
        """Return whether an input, or each row of several, is within the box and the set."""
        in_box = ((self.u_min <= u) & (u <= self.u_max)).all()
        return bool(in_box and (not self.region or self.region.excess(u).max() <= 0))

    def nearest(self, wanted: Array, previous: Array | None, steady: Array) -> Array:
        """Return an input near `wanted` that may follow `previous`. `steady` keeps the limits."""
        if self.has_inputs and wanted is not steady:
            wanted = np.minimum(np.maximum(wanted, self.u_min), self.u_max)
            if self.region:
                wanted = pull_inside(self.region, wanted[None], steady)[0]
        return self.approach(wanted, previous) if self.has_rate and previous is not None else wanted

    def approach(self, wanted: Array, previous: Array) -> Array:
        """Go from `previous` as far towards `wanted` as the rate limit and the box allow."""
        if self.region:
            # u = previous + (wanted - previous) / max(1, the steps that the slowest input needs).
            # On that straight line it stays inside a convex set.
            reached = previous + (wanted - previous) / max(1, *abs(wanted - previous) / self.rate)
            reached = pull_inside(self.region, reached[None], wanted)[0]
        else:
            reached = np.minimum(np.maximum(wanted, previous - self.rate), previous + self.rate)
        return np.asarray(np.minimum(np.maximum(reached, self.u_min), self.u_max))

    def without_set(self) -> "Limits":
        """Return the limits that apply to each input by itself."""
        other = copy(self)
        other.region = other.ball = None
        other.normals, other.offsets = self.normals[:0], self.offsets[:0]
        return other

    def narrowed(self, low: Array, high: Array) -> "Limits":
        """Return these limits with each input within that range too, as far as its box allows."""
        other = copy(self)
        other.u_min, other.u_max = (np.clip(side, self.u_min, self.u_max) for side in (low, high))
        return other

    def outputs_inside(self, margin: Array) -> tuple[Array, Array]:
        """Return the lower and the upper output limits, drawn in by `margin`, (2, outputs)."""
        return self.y_min + margin[0], self.y_max - margin[1]

    def without_outputs(self) -> "Limits":
        """Return the limits of the inputs alone."""
        other, free = copy(self), np.full_like(self.y_max, np.inf)
        other.y_min, other.y_max, other.has_outputs, other.any = -free, free, False, self.has_inputs
        return other

    def kept(self, inputs: Array, previous: Array | None, steady: Array) -> Array:
        """Return inputs (steps, inputs) near these that keep every hard limit after `previous`."""
        changes = np.diff(inputs, axis=0, prepend=[inputs[0] if previous is None else previous])
        if self.admits(inputs) and (np.abs(changes) <= self.rate).all():
            return inputs
        inputs = inputs.copy()
        for row in inputs:
            previous = row[:] = self.nearest(row, previous, steady)
        return inputs
