"""Gives times to a path that has none: for a set speed, within what the inputs can do.

The model is run with constant inputs at and between their limits. The velocities that it reaches
span a convex set, and a piece of the path takes the least time whose velocity lies in that set. For
a vehicle that cannot move sideways a velocity is (forwards, turning), and else (along x, along y).
Two passes then limit the acceleration: v² ≤ v₀² + 2 a s, from the start and from the end.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ddmpc_link.angles import nearest_turn
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.trajectory import MOST_STEPS

__all__ = ["Vehicle"]

_SHARE = 0.7
"""Of the speeds and the accelerations that the inputs can give. The rest is left to feedback."""

_SIDEWAYS = 0.3
"""A vehicle whose speed sideways stays below this share of that forwards must turn to go there."""

_RISEN = 0.9
"""The share of its last speed at which a vehicle counts as up to speed."""

_MOST_INPUTS = 5
"""That are varied, each over three levels. Any further ones stay at rest."""

_DIRECTIONS = 64
"""The convex set is kept as its extent in this many directions, which is right to 0.2%."""

_MOST_PIECES = 20_000


class _Reach(NamedTuple):
    """What the inputs can do, with lengths for a step.

    Attributes:
        steers: Whether velocities are (forwards, turning).
        radius: The length that a radian of turning counts as.
        normals, extents: The set is normals v ≤ extents.
        rise: The steps from rest to full speed.
    """

    steers: bool
    radius: float
    normals: Array
    extents: Array
    rise: int


class Vehicle:
    """A plant that moves in a plane. `place` and `heading` are indices of its outputs."""

    def __init__(self, place: list[int], heading: int | None, period: float) -> None:
        self.place, self.heading, self._period = place, heading, period
        self._known: tuple[object, _Reach] | None = None

    def timed(self, mpc: DataDrivenMPC, poses: Array, now: Array, speed: float) -> Array:
        """Return a row of outputs for each step, with NaN for those that the path leaves open.

        Args:
            mpc: Gives the model and the limits.
            poses: (points, 3): x, y and the heading. Only the last heading counts.
            now: (2, outputs): where the vehicle is at the first step, and was a step before.
            speed: In units of x a second.

        Raises:
            InputError: With the reason.
        """
        if not len(poses) or not (np.abs(poses) < 1e9).all():
            raise InputError("it needs poses, all of them finite. To stop, send a setpoint.")
        if not self._known or self._known[0] is not mpc:
            self._known = mpc, self._reach(mpc)
        reach, start = self._known[1], now[0, self.place]
        step = min(speed * self._period, _SHARE * reach.extents[0] if reach.steers else np.inf)
        points = _joined(start, poses[:, :2], step, 2 * step * reach.rise)
        if reach.steers:
            first = now[0, self.heading].item()
            points = _with_headings(points, first, poses[-1, 2], reach.radius, step)

        moves = np.diff(points, axis=0)
        if reach.steers:
            moves = np.c_[np.hypot(*moves[:, :2].T), moves[:, 2] * reach.radius]
        driven = moves[:, 0] if reach.steers else np.hypot(*moves.T)
        lengths = np.hypot(*moves.T)
        least = (moves @ reach.normals.T / (_SHARE * reach.extents)).max(axis=1, initial=0)
        speeds = lengths / np.maximum(least, driven / (speed * self._period))
        moving = np.hypot(*(now[0] - now[1])[self.place])
        times = _times(lengths, speeds, moving, _SHARE * reach.extents.max() / reach.rise, reach)
        if not times[-1] < MOST_STEPS:
            raise InputError("it would take too long. Raise path_speed, or send it in parts.")

        rows = np.full((int(np.ceil(times[-1])) + 1, now.shape[1]), np.nan)
        for output, values in zip([*self.place, self.heading], points.T, strict=False):
            rows[:, output] = np.interp(np.arange(len(rows)), times, values)
        return rows

    def _reach(self, mpc: DataDrivenMPC) -> _Reach:
        rows = self._driven(mpc)
        moves = np.diff(rows[..., self.place], axis=1)
        velocities, steers, radius = moves, False, 1.0
        if self.heading is not None:
            heading = rows[..., self.heading]
            mean, turning = (heading[:, 1:] + heading[:, :-1]) / 2, np.diff(heading, axis=1)
            own = (moves @ [1, 1j]) * np.exp(-1j * mean)
            if steers := bool(np.abs(own.imag).max() < _SIDEWAYS * np.abs(own.real).max()):
                radius = np.abs(own.real).max() / max(np.abs(turning).max(), 1e-9)
                velocities = np.stack([own.real, turning * radius], axis=2)
        angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
        normals, speeds = np.c_[np.cos(angles), np.sin(angles)], np.linalg.norm(velocities, axis=2)
        extents = (velocities[:, -1] @ normals.T).max(axis=0)
        # A vehicle that has only been driven forwards has no extent backwards, and needs none.
        ahead = extents[normals[:, 0] > 0.1] if steers else extents
        if not (np.isfinite(extents).all() and ahead.min() > 1e-3 * extents.max()):
            raise InputError(
                "the model cannot move in all directions of the plane. For a wheeled base, record "
                "all headings, and set controller.model=nonlinear."
            )
        fastest = speeds[speeds[:, -1].argmax()]
        rise = int((fastest >= _RISEN * fastest[-1]).argmax()) + 1
        return _Reach(steers, radius, normals, np.maximum(extents, 1e-3 * extents.max()), rise)

    def _driven(self, mpc: DataDrivenMPC) -> Array:
        """Return the model's outputs from rest, (inputs tried, steps, outputs)."""
        limits, rest, fit = mpc.limits, mpc.default_target, mpc.predictor
        model, m = mpc.model, len(rest.u)
        low, high = (np.clip(side[:m], limits.u_min, limits.u_max) for side in mpc.input_range)
        levels = [
            (low[i], rest.u[i], high[i]) if i < _MOST_INPUTS else (rest.u[i],) for i in range(m)
        ]
        wanted = np.array([limits.nearest(np.array(u), None, rest.u) for u in product(*levels)])
        u = np.tile(np.append(rest.u, fit.input_centre[m:]), (len(wanted), model.lag + 1, 1))
        y = np.tile(rest.y, (len(wanted), model.lag, 1))
        ramp = int(np.ceil(min((np.abs(wanted - rest.u) / limits.rate).max(), 1000)))
        with np.errstate(all="ignore"):
            for _ in range(mpc.settings.horizon + ramp):
                u = np.concatenate([u[:, 1:], u[:, -1:]], axis=1)
                u[:, -1, :m] += np.clip(wanted - u[:, -1, :m], -limits.rate, limits.rate)
                y = np.concatenate([y, model.step(u, y[:, -model.lag :])[:, None]], axis=1)
        return np.asarray(y[:, model.lag - 1 :])


def _distances(points: Array) -> Array:
    return np.append(0, np.hypot(*np.diff(points, axis=0).T).cumsum())


def _resampled(points: Array, spacing: float) -> Array:
    along = _distances(points)
    count = int(min(np.ceil(along[-1] / spacing), _MOST_PIECES)) + 1
    return np.column_stack(
        [np.interp(np.linspace(0, along[-1], count), along, x) for x in points.T]
    )


def _joined(start: Array, points: Array, spacing: float, span: float) -> Array:
    """Return even points from the start along the path, with its corners rounded over a `span`."""
    points = _resampled(points, spacing / 2)
    apart = np.hypot(*(points - start).T)
    # What lies behind the vehicle is dropped. Of a path that comes by twice, the first pass counts.
    first = int((apart <= apart.min() + span).argmax())
    first += int(np.append(np.diff(apart[first:]) > 0, True).argmax())
    # The way to the path meets it at a shallow angle.
    ahead = _distances(points[first:]).searchsorted(2 * apart[first])
    points = _resampled(
        np.vstack([start, points[min(first + ahead, len(points) - 1) :]]), spacing / 2
    )
    # A moving mean, twice. Mirrored through their ends, the points keep both ends in place.
    half = min(round(span / spacing / 2), len(points) - 1)
    for _ in range(2):
        sums = np.pad(points, ((half, half), (0, 0)), "reflect", reflect_type="odd").cumsum(axis=0)
        points = (sums[2 * half :] - np.vstack([[0, 0], sums[: len(points) - 1]])) / (2 * half + 1)
    return points


def _with_headings(
    points: Array, first: float, last: float, radius: float, spacing: float
) -> Array:
    """Return (x, y, the heading along the path), with a turn on the spot at each end."""
    along = np.array([first])
    if _distances(points)[-1] > spacing:  # a nearer goal is not worth turning to
        along = np.unwrap(np.angle(np.gradient(points, axis=0) @ [1, 1j]))
        along += nearest_turn(along[0], first) - along[0]
    along = np.resize(along, len(points))

    def turn(place: Array, begin: float, end: float) -> Array:
        count = int(min(np.ceil(2 * abs(end - begin) * radius / spacing), _MOST_PIECES)) + 1
        return np.column_stack([np.tile(place, (count, 1)), np.linspace(begin, end, count)])

    before, after = (
        turn(points[0], first, along[0]),
        turn(points[-1], along[-1], nearest_turn(last, along[-1])),
    )
    found = np.vstack([before[:-1], np.c_[points, along], after[1:]])
    return np.asarray(found[np.append(True, np.diff(found, axis=0).any(axis=1))])


def _times(
    lengths: Array, speeds: Array, first: float, acceleration: float, reach: _Reach
) -> Array:
    """Return the step at which each point is reached, for pieces with these highest speeds."""
    if not len(lengths):
        return np.zeros(1)
    # With no limit on its inputs' effect, it still takes the rise time to reach its set speed.
    acceleration = min(acceleration, 2 * speeds.max() / reach.rise)
    squares = np.minimum(np.append(first, speeds), np.append(speeds, 0)) ** 2
    gained = 2 * acceleration * np.append(0, lengths.cumsum())
    squares = np.minimum.accumulate(squares - gained) + gained
    squares = np.minimum.accumulate((squares + gained)[::-1])[::-1] - gained
    ends = np.sqrt(squares.clip(0))
    # A lone piece begins and ends at rest, and is quickest in its middle.
    mean = np.maximum(
        (ends[1:] + ends[:-1]) / 2, np.minimum(np.sqrt(acceleration * lengths) / 2, speeds)
    )
    return np.append(0, (lengths / mean).cumsum())
