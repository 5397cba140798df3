"""The quantities that a plan must keep within limits, as linear maps.

Each is q = gain · the window + response · x, in deviations from the steady state. x = R d is the
move d of the free inputs away from the best plan with no limit active; see `limited.py`.
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.planning.constraints import Limits
from ddmpc_ros.planning.no_return import NoReturn
from ddmpc_ros.planning.problem import Problem

__all__ = ["Quantity", "limited_quantities", "sending_map"]


class Quantity(NamedTuple):
    """One kind of quantity, step after step. `lower` and `upper` are for one step."""

    gain: Array
    response: Array
    lower: Array
    upper: Array

    @property
    def steps(self) -> int:
        """The number of steps that it covers."""
        return len(self.gain) // len(self.lower)


def sending_map(horizon: int, waits: Array) -> Array:
    """Return the map from a flat plan to the commands that carry it, ((L + max wait) m, L m).

    Input i is sent waits[i] steps after it was planned; see `estimation/inputs.py`.
    """
    size = horizon * len(waits)
    rows = np.arange(size) + len(waits) * np.tile(waits, horizon)
    return np.asarray(np.eye(size + len(waits) * waits.max())[:, rows])


def limited_quantities(
    problem: Problem,
    limits: Limits,
    inverse: Array,
    sending: Array,
    no_return: NoReturn | None = None,
) -> dict[str, Quantity]:
    """Return the `inputs`, and where limited their `changes`, `faces`, `modes` and `outputs`.

    The faces are a polytope's, and the modes those of `no_return`. `inverse` is R⁻¹.
    """
    shape = problem.objective
    m, size = shape.inputs, shape.horizon * shape.inputs
    # u = u* + R⁻¹ x. The inputs that the terminal constraint fixes do not move.
    moves = np.pad(inverse, ((0, size - len(inverse)), (0, 0)))
    found = {"inputs": Quantity(problem.gain, moves, limits.u_min, limits.u_max)}
    if limits.has_rate:
        # Δu[k] = u[k] - u[k-1], where u[-1] is the window's last input.
        change = np.eye(size) - np.eye(size, k=-m)
        gain = change @ problem.gain
        gain[:m, (shape.lag - 1) * m : shape.lag * m] -= np.eye(m)
        found["changes"] = Quantity(gain, change @ moves, -limits.rate, limits.rate)
    if len(limits.normals):
        faces = np.kron(np.eye(len(sending) // m), limits.normals) @ sending
        below = np.full_like(limits.offsets, -np.inf)
        found["faces"] = Quantity(faces @ problem.gain, faces @ moves, below, limits.offsets)
    if no_return:
        gain = no_return.by_window + no_return.by_inputs @ problem.gain
        response = no_return.by_inputs @ moves
        found["modes"] = Quantity(gain, response, no_return.lower, no_return.upper)
    if limits.has_outputs:
        response = problem.output_response @ inverse
        found["outputs"] = Quantity(problem.output_gain, response, limits.y_min, limits.y_max)
    return found
