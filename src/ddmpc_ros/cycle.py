"""The loop from one packet to the next, as a linear system, on many drawn plants at once.

The loop's state is the plant's state followed by the flat window that the solve sees.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.predictor import Realisation
from ddmpc_ros.problem import Objective

__all__ = ["Cycle", "Noises", "cycles"]


class Noises(NamedTuple):
    """A root (outputs, outputs) of the plant's noise, and the network's deviation (outputs,)."""

    plant_root: Array
    network: Array


class Cycle(NamedTuple):
    """One cycle. Each array's first axis runs over the draws.

    Attributes:
        transition: Maps the loop's state to its state one cycle later.
        noise: The covariance that the cycle's noise adds to it.
        weight: The cycle's stage cost as a quadratic form of the state at its start.
        noise_cost: The stage cost that the cycle's own noise causes.
    """

    transition: Array
    noise: Array
    weight: Array
    noise_cost: Array


def cycles(
    plants: Realisation, gain: Array, objective: Objective, noises: Noises, lengths: Sequence[int]
) -> Iterator[Cycle]:
    """Yield the cycle for each of the rising `lengths`, the steps from packet to packet."""
    draws, n, m = plants.b.shape
    p, lag = objective.outputs, objective.lag
    size = n + lag * (m + p)
    newest_u, newest_y = slice(n + (lag - 1) * m, n + lag * m), slice(size - p, size)

    step = np.zeros((draws, size, size))
    step[:, :n, :n] = plants.a
    step[:, n : n + lag * m, n : n + lag * m] = np.eye(lag * m, k=m)
    step[:, n + lag * m :, n + lag * m :] = np.eye(lag * p, k=p)
    step[:, newest_y, :n] = plants.c
    drive = np.zeros((draws, size, m))
    drive[:, :n], drive[:, newest_u], drive[:, newest_y] = plants.b, np.eye(m), plants.d
    sources = np.zeros((draws, size, 2 * p))
    sources[:, :n, :p] = plants.k @ noises.plant_root
    sources[:, newest_y] = np.hstack([noises.plant_root, np.diag(noises.network)])
    network_cost = np.diag(objective.output_weight) @ noises.network**2

    plan = np.pad(gain, ((0, 0), (n, 0))).reshape(objective.horizon, m, size)
    transition = np.broadcast_to(np.eye(size), step.shape)
    noise, weight, noise_cost = np.zeros_like(step), np.zeros_like(step), np.zeros(draws)
    for age in range(lengths[-1]):
        transition = step @ transition
        if age < objective.horizon:
            transition = transition + drive @ plan[age]
            weight = weight + plan[age].T @ objective.input_weight @ plan[age]
        y = transition[:, newest_y]
        weight = weight + y.swapaxes(1, 2) @ objective.output_weight @ y
        noise = noise + sources @ sources.swapaxes(1, 2)
        sources = step @ sources
        seen = (noise[:, newest_y, newest_y] * objective.output_weight).sum(axis=(1, 2))
        noise_cost = noise_cost + seen - network_cost
        if age + 1 in lengths:
            yield Cycle(transition, noise, weight, noise_cost)
