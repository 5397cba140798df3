"""The room that feedback needs between an unstable plant's steady input and the input limits.

With its steady input on a limit, such a plant is lost at the first push from the wrong side. So
each face n u ≤ b of the limits is drawn in, for steady states alone, by

    room = z σ,   but between `_LEAST` and `_MOST` of the face's depth.

σ is the standard deviation of n u under the gentlest feedback that brings the plant back after an
outage as long as a plan. The depth is the distance from the face to the middle of the limits. An
input that does not move the unstable modes needs no room, and gets none.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.growth import Growth
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.input_sets import Polytope

__all__ = ["Room", "drawn_in"]

_DEVIATIONS = 3.0
"""z. That feedback starts at twice the input that would just hold the error, so this is six."""

_LEAST = 0.2
"""For what the noise does not tell: an error of the steady gain, a load, an overshoot."""

_MOST = 0.5
"""Even the middle has only twice this room, which buys one more doubling of the error."""


class Room(NamedTuple):
    """What `drawn_in` finds.

    Attributes:
        limits: Those of steady inputs.
        slack: (inputs,): a change of the steady input that is small beside the room.
        recorded: (outputs,): the range of each in the records.
    """

    limits: Limits
    slack: Array
    recorded: Array


def drawn_in(
    limits: Limits, growth: Growth, error: Array, records: list[Record], steps: int
) -> Room:
    """Return the limits for steady inputs.

    Args:
        limits: Those of all inputs.
        growth: The unstable modes z.
        error: The covariance of z after the outage.
        records: They give a scale where the limits do not.
        steps: For how many steps the feedback is looked at.
    """
    inputs, outputs = map(np.vstack, zip(*records, strict=True))
    centre, spread, each = inputs.mean(axis=0), np.ptp(inputs, axis=0) / 2, np.eye(inputs.shape[1])
    half = (limits.u_max - limits.u_min) / 2
    scale = np.where(np.isfinite(half), half, spread)
    feedback = growth.least_effort(scale, steps)

    def deviation(normals: Array) -> Array:
        seen = normals @ feedback
        return np.asarray(np.sqrt(np.abs((seen @ error * seen.conj()).sum(axis=2)).max(axis=0)))

    def depth(normals: Array, offsets: Array) -> Array:
        """Limits with no middle have it amid the records, or else their spread inside."""
        found = offsets - normals @ centre
        found = np.where(found > 0, found, np.abs(normals) @ spread)
        return np.where(np.isfinite(found), found, 0)

    def room(normals: Array, depths: Array) -> Array:
        # `_LEAST` is for the face that the feedback leans on most, and less for the others.
        sigma, every = deviation(normals), np.vstack([each, normals])
        usage = deviation(every) / np.maximum(np.linalg.norm(every * scale, axis=1), 1e-300)
        least = _LEAST * depths * usage[len(each) :] / (usage.max() or 1)
        return np.asarray(np.clip(_DEVIATIONS * sigma, least, _MOST * depths))

    inner, two_sided = copy(limits), np.isfinite(half)
    inner.u_min = limits.u_min + room(each, np.where(two_sided, half, depth(-each, -limits.u_min)))
    inner.u_max = limits.u_max - room(each, np.where(two_sided, half, depth(each, limits.u_max)))
    if ball := limits.ball:
        radius = ball.radius - room(each, np.full(len(each), ball.radius)).max()
        inner.region = inner.ball = replace(ball, radius=float(radius))
    elif isinstance(limits.region, Polytope):
        depths = _fitted_inside(limits, depth(limits.normals, limits.offsets))
        offsets = limits.offsets - room(limits.normals, depths)
        inner.region = replace(limits.region, offsets=tuple(offsets.tolist()))
        inner.offsets = offsets - (limits.region.offsets - limits.offsets)
    return Room(inner, _LEAST / 4 * scale, np.ptp(outputs, axis=0))


def _fitted_inside(limits: Limits, depths: Array) -> Array:
    """Return t `depths`, for the largest t ≤ 1 at which some input lies that far from each face."""
    from scipy.optimize import linprog

    # Maximise t subject to N u + t depths ≤ b. Rows and columns are scaled, so that units drop out.
    rows = limits.normals / np.maximum(depths, 1e-300)[:, None]
    rows /= np.maximum(np.abs(rows).max(axis=0), 1e-300)
    m, offsets = rows.shape[1], limits.offsets / np.maximum(depths, 1e-300)
    bounds = [(None, None)] * m + [(0, 1)]
    found = linprog(-np.eye(m + 1)[m], np.c_[rows, np.ones(len(rows))], offsets, bounds=bounds)
    return np.asarray(depths * (found.x[m] if found.success else 0))
