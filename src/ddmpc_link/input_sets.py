"""Convex input sets other than a box."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ddmpc_link import checks
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.checks import Matrix, Numbers
from ddmpc_link.errors import InputError
from ddmpc_link.schema import Section, setting

__all__ = ["Ball", "InputSet", "Polytope"]


@dataclass(frozen=True, kw_only=True)
class Ball(Section):
    """The inputs within a Euclidean distance of a centre."""

    kind = "ball"
    radius: float = setting(checks.number(0, above=True), "Largest distance from the centre.")
    center: Numbers = setting(checks.numbers(), "The centre: a number or one per input.", 0.0)

    def check_size(self, inputs: int) -> None:
        """Refuse a set made for another number of inputs."""
        per_channel(self.center, inputs, "input_set.center")

    def excess(self, inputs: Array) -> Array:
        """Return how far each row of (steps, inputs) lies outside; negative inside."""
        return np.asarray(np.linalg.norm(inputs - self.center, axis=-1) - self.radius)

    def constraints(self, inputs: Any) -> list[Any]:
        """State the set for a cvxpy expression of shape (steps, inputs)."""
        import cvxpy

        center = np.broadcast_to(self.center, inputs.shape)
        return [cvxpy.norm((inputs - center) / self.radius, axis=1) <= 1]


@dataclass(frozen=True, kw_only=True)
class Polytope(Section):
    """The inputs u with `normals` u <= `offsets`."""

    kind = "polytope"
    normals: Matrix = setting(checks.matrix, "One row a face, one column an input.")
    offsets: Numbers = setting(checks.numbers(), "The faces are `normals` u <= `offsets`.")

    def check_size(self, inputs: int) -> None:
        """Refuse a set made for another number of inputs."""
        per_channel(self.offsets, len(self.normals), "input_set.offsets")
        if len(self.normals[0]) != inputs:
            raise InputError(f"input_set.normals needs {inputs} columns, one for each input.")

    def excess(self, inputs: Array) -> Array:
        """Return how far each row of (steps, inputs) lies outside; negative inside."""
        normals, offsets = self._faces
        return np.asarray((inputs.dot(normals) - offsets).max(axis=-1))

    @cached_property
    def _faces(self) -> tuple[Array, Array]:
        return np.transpose(self.normals), np.array(self.offsets)

    def constraints(self, inputs: Any) -> list[Any]:
        """State the set for a cvxpy expression of shape (steps, inputs)."""
        offsets = np.broadcast_to(self.offsets, (inputs.shape[0], len(self.normals)))
        size = np.abs(offsets).max() or 1.0
        return [inputs @ np.transpose(self.normals) / size <= offsets / size]


InputSet = Ball | Polytope
