"""The whole loop from one packet to the next, as one matrix for each drawn plant.

With no limit active and no noise, the loop is linear and periodic. It is stable if the matrix
that takes its state from one solve to the next (the monodromy matrix) has all eigenvalues inside
the unit circle. Under a mix of gaps, it is the product of their matrices. That state, just after a
window has been taken, is

    z = (x, w, ξ, uₛ, v)

    x   the plant's state
    w   the window that the solve is given: `lag` inputs, then `lag` outputs
    ξ   the filter's estimate of the state and of any disturbances
    uₛ  the steady input that the last plan steered to
    v   the inputs of the next `delay` steps, which are on their way and cannot be changed

Below, every signal is held as the matrix that gives it from z: (size of the signal, size of z),
with a leading axis over the draws where it depends on the plant. So the code reads as a
simulation of one cycle.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.estimation.gains import FilterGains
from ddmpc_ros.estimation.interface import Update
from ddmpc_ros.identification.predictor import Realisation, rollout
from ddmpc_ros.planning.problem import Problem

__all__ = ["LinearLoop"]


@dataclass(frozen=True)
class LinearLoop:
    """A controller, closed round drawn plants.

    Attributes:
        plants: The draws.
        problem: Gives the plan from the window.
        gains: The filter's model and gains. They also predict over a delay.
        filtered: False if the solve is given each window as it was measured.
        retarget: (inputs + outputs, outputs): how the steady state follows the estimated
            disturbance; None without `offset_free`.
        missing: (lag, outputs): the readings that every window lacks.
    """

    plants: Realisation
    problem: Problem
    gains: FilterGains
    filtered: bool
    retarget: Array | None = None
    missing: Flags | None = None

    def monodromy(self, length: int, delay: int = 0) -> Array:
        """Return (draws, z, z) for one solve every `length` steps, on windows `delay` steps old."""
        return self._cycle(length, delay)(self._settled(length))

    def recoveries(self, length: int, short: int, delay: int = 0) -> Iterator[Array]:
        """Yield the same for one gap of `length` steps and then 0, 1, 2, ... gaps of `short`.

        The filter's gains are those that follow on the long gap, for they depend on the past.
        """
        product, update = self.monodromy(length, delay), self._settled(length)
        yield product
        cycle, matrix, last = self._cycle(short, delay), product, None
        while True:
            if self.filtered:
                update = self.gains.update(update.node, short, self.missing) or self.gains.first
            if update is not last:
                matrix, last = cycle(update), update
            yield (product := matrix @ product)

    def _settled(self, length: int) -> Update:
        return self.gains.settled(length, self.missing) if self.filtered else self.gains.first

    def _cycle(self, length: int, delay: int) -> Callable[[Update], Array]:
        """Return the matrix of one gap, as a function of the filter's update at its end."""
        gains, a = self.gains, self.plants.a
        m, p, lag = gains.inputs, gains.outputs, gains.lag
        # The filter's last state is constant, as is δ without `offset_free`. They move no pole.
        estimates = gains.order + p * gains.offset_free
        sizes = [a.shape[1], lag * m, lag * p, estimates, m, delay * m]
        x, past_u, past_y, estimate, steady, queued = np.split(
            np.eye(sum(sizes)), np.cumsum(sizes)[:-1]
        )
        estimate = np.pad(estimate, ((0, len(gains.a) - estimates), (0, 0)))
        u, y = np.split(past_u, lag), np.split(past_y, lag)

        # (uₛ, yₛ) = retarget d, where d is the offset that the filter finds from (ξ, uₛ).
        rest = np.zeros((m + p, sum(sizes)))
        if self.retarget is not None:
            rest = self.retarget @ gains.disturbance @ np.vstack([estimate, steady])
        # plan = uₛ + G (w - the window at rest), with w carried forward over the queued inputs.
        ahead = gains.ahead(delay) @ np.vstack([estimate, past_u, past_y, queued])
        deviation = ahead - np.vstack([rest[:m]] * lag + [rest[m:]] * lag)
        moves = self.problem.gain_over(length)[:, :, : len(deviation)] @ deviation
        inputs = [*queued.reshape(delay, m, sum(sizes)), *(rest[:m] + move for move in moves)]

        # The plant runs for the whole cycle, and the filter's model up to the next window.
        unseen = max(length - lag, 0)
        x, estimate = (
            _after(self.plants, x, inputs[:unseen]),
            _after(gains, estimate, inputs[:unseen]),
        )
        (*_, x), outputs = rollout(self.plants, x, inputs[unseen:length])
        u, y = [*u, *inputs[:length]][-lag:], [*y, *outputs][-lag:]
        if self.missing is not None:  # the filter's predictions take the place of those readings
            guesses = rollout(gains, estimate, u[-length:])[1]
            lacks = self.missing[0, :, None]
            y[-length:] = [
                np.where(lacks, *pair) for pair in zip(guesses, y[-length:], strict=True)
            ]

        # (ξ, w) = M (ξ, the window row by row). Unfiltered, ξ comes from the window alone.
        rows = _stack([part for pair in zip(y, u, strict=True) for part in pair], len(a))
        taken = _stack([estimate * self.filtered, rows], len(a))
        untouched = _stack(
            [x, *u, *y, taken[:, :estimates], rest[:m], *inputs[length:][:delay]], len(a)
        )

        def closed(update: Update) -> Array:
            matrix, (w, after_w) = untouched.copy(), np.cumsum(sizes)[[0, 2]]
            if self.filtered:
                matrix[:, w:after_w] = update.matrix[len(gains.a) :][: after_w - w] @ taken
            matrix[:, after_w:][:, :estimates] = update.matrix[:estimates] @ taken
            return matrix

        return closed


def _after(plant: Realisation | FilterGains, state: Array, inputs: list[Array]) -> Array:
    """Return the state after these k inputs, in about log k products."""
    if not inputs:
        return state
    # x[k] = Aᵏ x + [B, A B, ..., Aᵏ⁻¹ B] (u[k-1], ..., u[0]). Each doubling adds as many blocks.
    reach, power, latest_first = plant.b, plant.a, np.vstack(inputs[::-1])
    while (lacking := len(latest_first) - reach.shape[-1]) > 0:
        reach, power = np.concatenate([reach, power @ reach[..., :lacking]], -1), power @ power
    driven = np.tensordot(reach, latest_first, 1)
    return np.asarray(np.linalg.matrix_power(plant.a, len(inputs)) @ state + driven)


def _stack(signals: list[Array], draws: int) -> Array:
    """Put signals one above the other, as (draws, their sizes added up, z)."""
    return np.concatenate([np.broadcast_to(s, (draws, *s.shape[-2:])) for s in signals], axis=1)
