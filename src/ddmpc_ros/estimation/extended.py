"""The extended Kalman filter: gains on any `Model`, from its Jacobians along the prediction.

The model's state is the window itself, so x = (r, the last `lag` inputs, the last `lag` outputs).
r holds what earlier noise has yet to add to each of the next outputs. With the disturbances δ of
`disturbance.py`, a step works out

    y = f(the inputs + U δ; the outputs) + E δ + r[0] + W[0] w,    r⁺ = (r shifted up) + W[1:] w,

and moves the window on by (u, y). After a gap, x holds every output that the new window has read.
So one measurement update takes them all, and it is linear.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_link.linalg import block_diag, solve_triangular
from ddmpc_ros.data.hankel import qr_factor, windows
from ddmpc_ros.estimation.filter_model import FilterModel, floored
from ddmpc_ros.estimation.interface import Gains, Jacobians, Uncertainty, Update
from ddmpc_ros.identification.model import Model
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["ExtendedGains"]


class ExtendedGains(Gains):
    """`fit` is the model at its operating point, and `local` the filter's model on that.

    A first window is taken as it is, with `centre` for an output of which it has no reading.
    """

    def __init__(
        self,
        model: Model,
        fit: Predictor,
        local: FilterModel,
        network_noise: Array,
        lag: int,
        centre: Array,
    ) -> None:
        self._model, self._shift, self._bias = model, local.input_shift, local.equation_bias
        m, p, (errors, sensor) = fit.inputs, fit.outputs, model.noise
        self._sensor, memory = np.hypot(sensor, network_noise), max(len(errors) - 1, 1) * p
        self._u = slice(memory, memory + lag * m)
        self._y = slice(self._u.stop, self._u.stop + lag * p)
        self._delta, n = slice(self._y.stop, -1), self._y.stop + p + 1

        # ξ⁺ = `_moved` ξ + `_new_u` u + `_new_y` y + `_by_noise` (w, the random walk of δ)
        shifts = (np.eye(size, k=by) for size, by in ((memory, p), (lag * m, m), (lag * p, p)))
        self._moved = block_diag(*shifts, np.eye(p + 1))
        self._new_u, self._new_y = np.eye(n, m, m - self._u.stop), np.eye(n, p, p - self._y.stop)
        root = floored(errors[0], network_noise)
        by_error, later = self._new_y @ root, errors[1:].reshape(-1, p)
        by_error[: len(later)] = later @ np.linalg.lstsq(errors[0], root, rcond=0)[0]
        self._by_noise = np.hstack([by_error, local.pace * np.eye(n, p, -self._y.stop)])

        unit = np.concatenate([np.zeros(self._y.start), np.tile(local.noise_size, lag)])
        super().__init__(fit, local, network_noise, lag, unit)
        self.centre = centre
        self.disturbance = np.pad(local.on_constant, ((0, 0), (self.order, 1 + m)))
        self._near: tuple[Array, Jacobians] | None = None

    def across(
        self,
        state: Array,
        before: Uncertainty,
        inputs: Array,
        missing: Flags | None,
        keep: bool,  # noqa: ARG002
    ) -> tuple[Array, Update] | None:
        """Return ξ̂ after the window, as predicted, and its update."""
        root, rows = before.root, min(len(inputs), self.lag)
        with np.errstate(all="ignore"):
            states = self._rollout(state, inputs)
            for c in self._slopes(states[:-1], inputs)[0]:
                # P⁺ = A P Aᵀ + G Gᵀ, whose root is [A L, G].
                root = np.hstack([self._moved @ root + self._new_y @ (c @ root), self._by_noise])
        if not (np.isfinite(states[-1]).all() and self._within_reach(root)):
            return None
        added = None if missing is None else self._without(missing[-rows:])
        return states[-1], self._from_root(root, rows, added)

    def expected(self, state: Array, inputs: Array) -> Array:
        """Return the newest outputs that the prediction holds."""
        return state[self._y].reshape(self.lag, -1)[-len(inputs) :]

    def cleaned(self, state: Array, window: Array) -> Array:  # noqa: ARG002
        """Return the window that the estimate holds."""
        return state[self._u.start : self._y.stop]

    def advance(self, state: Array, window: Array, inputs: Sequence[Array]) -> Array:
        """Return the window that the model reaches."""
        with np.errstate(all="ignore"):
            return self.cleaned(self._rollout(state, np.array(inputs))[-1], window)

    def near(self, state: Array) -> Jacobians:
        """Return those for an input that stays as it last was."""
        if not self._near or self._near[0] is not state:
            (c,), (d,) = self._slopes(state[None], state[None, self._u][:, -self.inputs :])
            a, b = self._moved + self._new_y @ c, self._new_u + self._new_y @ d
            self._near = state, Jacobians(a, b, c, d)
        return self._near[1]

    def errors_along(
        self, u: Array, y: Array, plants: Sequence[Model]
    ) -> Callable[[int, int, int], Array]:
        """Return a function for the filter's errors along a path, on a plant like one of these.

        It takes the gap between packets, the steps for which each estimate is carried further, and
        the steps by which all packets come early. It returns the largest standard deviation of each
        output's prediction, on the way.
        """
        lag, p, n = self.lag, self.outputs, len(self.initial)
        states = np.tile(self.initial, (len(u) - lag, 1))
        states[:, self._u], states[:, self._y] = (windows(x[:-1], lag) for x in (u, y))
        given, slopes = self._arguments(states, u[lag:]), self._slopes(states, u[lag:])[0]
        misses = (
            np.stack([each.step(*given) for each in plants], axis=2)
            - self._model.step(*given)[..., None]
        )
        misses /= np.sqrt(len(plants))

        def largest(gap: int, delay: int, early: int) -> Array:
            # The columns of `own` are a root of the filter's covariance, and those of `drawn` of
            # what the models' errors add.
            own, drawn, found = self.first.node.root, np.zeros((n, len(plants))), list[Array]()
            # A lone window has had no time to settle, so the first gap is spent where it starts.
            for first in range(-gap - early, len(slopes) - gap - delay + 1, gap):
                found = [] if first == -early else found
                for age in range(gap + delay):
                    step = max(first + age, 0)
                    own = np.hstack(
                        [self._moved @ own + self._new_y @ (slopes[step] @ own), self._by_noise]
                    )
                    drawn = self._moved @ drawn + self._new_y @ (
                        slopes[step] @ drawn + misses[step]
                    )
                    found.append(
                        np.hypot(*(np.linalg.norm(x[self._y][-p:], axis=1) for x in (own, drawn)))
                    )
                    if age == gap - 1:
                        matrix, root, _ = self._square_root_update(own, min(gap, lag), None)
                        after = root, matrix[:n, :n] @ drawn
                own, drawn = after
            return np.asarray(np.max(found, axis=0))

        return largest

    def _arguments(self, states: Array, inputs: Array) -> tuple[Array, Array]:
        """Return those of f, for each row of states and inputs."""
        count, lag = len(states), self._model.lag
        u = np.hstack([states[:, self._u], inputs]).reshape(count, self.lag + 1, -1)[:, -lag - 1 :]
        y = states[:, self._y].reshape(count, self.lag, -1)[:, -lag:]
        return u + self._shift @ states[0, self._delta], y

    def _rollout(self, state: Array, inputs: Array) -> Array:
        """Return ξ before each of these inputs, and after the last."""
        states, bias = [state], self._bias @ state[self._delta]
        for u in inputs:
            y = self._model.step(*self._arguments(state[None], u[None]))[0]
            y = y + bias + state[: self.outputs]
            states.append(state := self._moved @ state + self._new_u @ u + self._new_y @ y)
        return np.array(states)

    def _slopes(self, states: Array, inputs: Array) -> tuple[Array, Array]:
        """Return C = ∂y/∂ξ and D = ∂y/∂u, for each row of states and inputs."""
        by_u, by_y = self._model.jacobians(*self._arguments(states, inputs))
        count, p, lag = by_y.shape[:3]
        c = np.zeros((count, p, states.shape[1]))
        c[..., :p], c[..., self._delta] = np.eye(p), by_u.sum(axis=2) @ self._shift + self._bias
        c[..., self._u][..., -lag * self.inputs :] = by_u[:, :, :-1].reshape(count, p, -1)
        c[..., self._y][..., -lag * p :] = by_y.reshape(count, p, -1)
        return c, by_u[:, :, -1]

    def _square_root_update(
        self, root: Array, rows: int, added: Array | None
    ) -> tuple[Array, Array, Array]:
        n, p, k = len(root), self.outputs, rows * self.outputs
        # The new readings are those k entries of ξ, plus noise with the root V. With P = L Lᵀ, a QR
        # factorisation turns
        #     [V  those rows of L]   into   [S^½  0 ]
        #     [0  L              ]          [K̄    L⁺].
        read = slice(self._y.stop - k, self._y.stop)
        noise = np.hypot(np.tile(self._sensor, (rows, 1)), 0 if added is None else added).ravel()
        joint = np.hstack([np.eye(k + n, k) * noise, np.vstack([root[read], root])])
        factor = qr_factor(joint.T).T

        # Each signal is held as the matrix that gives it from (ξ̂, the window).
        state, window = np.split(np.eye(n + self.lag * (p + self.inputs)), [n])
        y, u = np.split(window.reshape(self.lag, p + self.inputs, -1), [p], axis=1)
        white = solve_triangular(factor[:k, :k], np.vstack([*y[-rows:]]) - state[read], lower=True)
        estimate = state + factor[k:, :k] @ white
        estimate[self._u] = np.vstack([*u])
        matrix = np.vstack([estimate, self.cleaned(estimate, window), white])
        return matrix, factor[k:, k:], np.abs(factor.diagonal()[:k])
