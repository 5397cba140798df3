"""The filter's linear algebra: one matrix for each pattern of outages.

A Kalman filter's gains depend on when packets came, not on what they held. So each is worked
out once, in square-root form, and kept for the next time that the pattern occurs.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ddmpc_link.arrays import Array
from ddmpc_ros.disturbance import drifting_modes, model_disturbances
from ddmpc_ros.hankel import triangle
from ddmpc_ros.predictor import Predictor

__all__ = ["FilterGains", "Uncertainty"]

_UNKNOWN = 1e7  # the standard deviation of a state nobody has measured, in units of the noise
_DOUBT = 0.05  # that of a disturbance at the start, in units of the recorded inputs
_WIDER = (1, 10)  # the same after one surprise, and after more
_TRUST = 1e-3  # the pull of the filtered window towards the measured one
_SAME = 0.02  # covariances this close share their gains
_MOST_KEPT = 1000


@dataclass
class Uncertainty:
    """A root of the state's covariance, and what followed from it after each gap seen so far."""

    root: Array
    after: dict[int, tuple[Array, "Uncertainty"]] = field(default_factory=dict)


class _Prepared(NamedTuple):
    before: Uncertainty
    gap: int
    root: Array  # at the start of the window
    update: tuple[Array, Array] | None


class FilterGains:
    """The predictor as a state-space model with a constant, and the updates that it implies.

    The state is the predictor's, then any disturbances, then a one for the constant term.
    An update maps (state before the new samples, window row by row) to (state after them,
    flat window for the solve, innovations in standard deviations).

    Attributes:
        first: The update for a first window, and the uncertainty that it leaves.
        after_surprises: The same, allowing for ever larger disturbances; empty without any.
        disturbance: Maps (state, steady input) to the change of the predictor's constant term.
    """

    def __init__(
        self, predictor: Predictor, network_noise: Array, lag: int, *, offset_free: bool
    ) -> None:
        p, plant = predictor.outputs, predictor.realisation()
        self.order, self.lag, self.inputs, self.outputs = len(plant.a), lag, predictor.inputs, p
        # Noise-free records would give a filter that stops listening, so some noise is assumed.
        noise = triangle(np.vstack([predictor.noise_root.T, np.diag(1e-2 * network_noise)])).T
        size = np.hypot(np.linalg.norm(noise, axis=1), network_noise)
        pushes = model_disturbances(predictor, size, wanted=offset_free)
        count = len(pushes.pace)

        self.a = block_diag(plant.a, np.eye(count + 1))
        self.a[: self.order, self.order : -1] = pushes.on_state
        self.a[:p, -1] = predictor.constant
        self.b, self.d = np.pad(plant.b, ((0, count + 1), (0, 0))), plant.d
        self.c = np.column_stack([plant.c, pushes.on_output, np.zeros(p)])
        self.initial = np.eye(len(self.a))[-1]
        movement = np.hstack([self.a - np.eye(len(self.a)), self.b])[: self.order]
        standstill = -drifting_modes(predictor) @ movement
        self.disturbance = standstill.reshape(predictor.lag, p, -1).sum(axis=0)
        self.disturbance[:, self.order : self.order + count] += pushes.on_constant
        self._unit = np.tile(size, predictor.lag)[:, None]
        self._state_noise = block_diag(plant.k @ noise, np.diag(pushes.pace), np.zeros((1, p)))
        self._output_noise = np.hstack([noise, np.zeros((p, count)), np.diag(network_noise)])
        self._runs = {samples: self._run(samples) for samples in range(1, lag + 1)}
        self._explain = self._explanation(size)
        self.first = self._start(np.full(count, _DOUBT))
        self.after_surprises = [self._start(np.full(count, doubt)) for doubt in _WIDER if count]
        self._prepared = _Prepared(self.first[1], 0, self.first[1].root, None)
        self._known: dict[int, list[Uncertainty]] = {}
        self.forget()

    def _start(self, disturbance_doubt: Array) -> tuple[Array, Uncertainty]:
        """Return the update for a window when nothing is known of the plant's state."""
        doubt = np.concatenate([_UNKNOWN * self._unit[:, 0], disturbance_doubt, [0]])
        matrix, root = self._update(np.diag(doubt), self.lag)
        return matrix, Uncertainty(root)

    def _run(self, count: int) -> tuple[Array, Array, Array, Array]:
        """Follow the model over the last `count` samples of a window.

        Returns the end state and the innovations as maps of (state, window), and as maps of
        (state error, noises).
        """
        n, p, width = len(self.a), self.outputs, self.outputs + self.inputs
        sources = self._state_noise.shape[1]
        known, random = np.eye(n + self.lag * width), np.eye(n + count * sources)
        state, error, innovations, output_errors = known[:n], random[:n], [], []
        for index in range(count):
            row = known[n + (self.lag - count + index) * width :][:width]
            noise = random[n + index * sources :][:sources]
            innovations.append(row[:p] - self.c @ state - self.d @ row[p:])
            output_errors.append(self.c @ error + self._output_noise @ noise)
            state = self.a @ state + self.b @ row[p:]
            error = self.a @ error + self._state_noise @ noise
        return state, np.vstack(innovations), error, np.vstack(output_errors)

    def _explanation(self, size: Array) -> Array:
        """Map (estimate, window) to the noise-free window that ends in that estimate."""
        n, order, lag = len(self.a), self.order, self.lag
        state, innovations, _, _ = self._runs[lag]
        known = np.eye(state.shape[1])
        powers = [np.linalg.matrix_power(self.a, step) for step in range(order // self.outputs + 1)]
        future = np.vstack([self.c @ power / size[:, None] for power in powers])
        misfit = np.vstack(
            [future @ state, np.sqrt(_TRUST) * innovations / np.tile(size, lag)[:, None]]
        )
        given = misfit.copy()
        given[:, :order] = 0
        given[: len(future), :n] -= future
        unit = self._unit
        start = known.copy()
        start[:order] = -unit * np.linalg.lstsq(misfit[:, :order] * unit.T, given, rcond=None)[0]
        window = known[n:].reshape(lag, self.outputs + self.inputs, -1)
        y, u = (part.reshape(-1, len(known)) for part in np.split(window, [self.outputs], axis=1))
        return np.vstack([u, y - innovations @ start])

    def _update(self, root: Array, count: int) -> tuple[Array, Array]:
        """Return the update for `count` new samples, and the root of the covariance after it."""
        n = len(self.a)
        state, innovations, error, output_errors = self._runs[count]
        joint = np.vstack([output_errors, error])
        factor = triangle(np.hstack([joint[:, :n] @ root, joint[:, n:]]).T).T
        k = len(innovations)
        white = solve_triangular(factor[:k, :k], innovations, lower=True, check_finite=False)
        estimate = state + factor[k:, :k] @ white
        window = self._explain[:, :n] @ estimate
        window[:, n:] += self._explain[:, n:]
        return np.vstack([estimate, window, white]), factor[k:, k:]

    def _shared(self, root: Array, gap: int) -> Uncertainty:
        """Return an uncertainty met before that is the same for all purposes, or a new one."""
        known = self._known.setdefault(gap, [])
        if known:
            size = np.linalg.norm(root, axis=1)
            roots = np.array([other.root for other in known])
            difference = np.abs(roots @ roots.swapaxes(1, 2) - root @ root.T)
            alike = (difference <= _SAME * np.outer(size, size)).all(axis=(1, 2))
            if alike.any():
                return known[int(alike.argmax())]
        known.append(Uncertainty(root))
        return known[-1]

    def forget(self) -> None:
        """Drop the updates worked out so far, which keeps memory flat under any attack."""
        for other in (other for group in self._known.values() for other in group):
            other.after.clear()
        self._known, self._count = {0: [u for _, u in (self.first, *self.after_surprises)]}, 0

    def prepare(self, before: Uncertainty, gap: int) -> None:
        """Do the work of `after` ahead of time. Whether this is called changes no result."""
        last = self._prepared
        if gap in before.after or (last.before is before and last.gap == gap):
            return
        root, done = before.root, self.lag
        if last.before is before and last.gap < gap:
            root, done = last.root, max(last.gap, self.lag)
        for _ in range(gap - done):
            if self._within_reach(root):
                root = triangle(np.hstack([self.a @ root, self._state_noise]).T).T
        update = self._update(root, min(gap, self.lag)) if self._within_reach(root) else None
        self._prepared = _Prepared(before, gap, root, update)

    def _within_reach(self, root: Array) -> bool:
        return bool(np.abs(root[: self.order] / self._unit).max() <= 100 * _UNKNOWN)

    def after(self, before: Uncertainty, gap: int) -> tuple[Array, Uncertainty] | None:
        """Return the update for a packet `gap` steps after the last; None if nothing is left."""
        if gap in before.after:
            return before.after[gap]
        self.prepare(before, gap)
        if self._prepared.update is None:
            return None
        self._count += 1
        if self._count > _MOST_KEPT:
            self.forget()
        matrix, root = self._prepared.update
        before.after[gap] = matrix, self._shared(root, gap)
        return before.after[gap]
