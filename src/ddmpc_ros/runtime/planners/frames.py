"""Rigid transforms between named frames, from the newest of each that tf has published."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError

__all__ = ["Frames", "pose_matrix"]


def pose_matrix(place: Any, turn: Any) -> Array:
    """Return the 4 x 4 matrix of a point and a quaternion. One of length zero is no rotation."""
    found, (x, y, z), w = np.eye(4), (turn.x, turn.y, turn.z), turn.w
    # R = I + 2 (w K + K²) / |q|², where K v is the cross product of (x, y, z) and v.
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    found[:3, :3] += 2 * (w * cross + cross @ cross) / (x * x + y * y + z * z + w * w or 1)
    found[:3, 3] = place.x, place.y, place.z
    return found


class Frames:
    """A tree of frames."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Any]] = {}

    def take(self, message: Any) -> None:
        """Take a TFMessage."""
        for each in message.transforms:
            parent, child = each.header.frame_id.lstrip("/"), each.child_frame_id.lstrip("/")
            self._parents[child] = parent, each.transform

    def _above(self, frame: str) -> Iterator[tuple[str, Array]]:
        """Yield a frame and its ancestors, each with the transform into it from that frame."""
        found = np.eye(4)
        for _ in range(len(self._parents) + 1):  # a faulty tree may have a loop
            yield frame, found
            if frame not in self._parents:
                return
            frame, link = self._parents[frame]
            found = pose_matrix(link.translation, link.rotation) @ found

    def between(self, source: str, target: str) -> Array:
        """Return the matrix that takes poses in `source` to `target`. Raises InputError."""
        from_source = dict(self._above(source.lstrip("/")))
        for frame, from_target in self._above(target.lstrip("/")):
            if frame in from_source:
                return np.asarray(np.linalg.solve(from_target, from_source[frame]))
        raise InputError(
            f"it is in the frame '{source}', the odometry is in '{target}', and tf gives no "
            "transform between them. Publish that, or send the path in the odometry's frame."
        )
