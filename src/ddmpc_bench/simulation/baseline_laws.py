"""The model-based control laws. Inputs and outputs are deviations from the model's rest point."""

import numpy as np

from ddmpc_bench.simulation.baseline_models import Knowledge
from ddmpc_link.arrays import Array, channel_limits
from ddmpc_link.linalg import null_space
from ddmpc_link.status import Mode
from ddmpc_ros.identification.predictor import Realisation
from ddmpc_ros.planning.regulator import LOOK_AHEAD, regulate
from ddmpc_ros.planning.settings import MPCSettings, weight_matrix

__all__ = ["LAWS", "Law"]


class Law:
    """LQR on a state that each window resets, and that is predicted through outages.

    The reset is what the paper's deadbeat observer does in `lag` steps.

    Attributes:
        steady: The (x, u) that is steered to.
        ahead: While that moves along a reference, its u from now on.
    """

    def __init__(self, knowledge: Knowledge, settings: MPCSettings) -> None:
        self.model = model = knowledge.model
        (n, m), p = model.b.shape, len(model.c)
        self.r = weight_matrix(settings.input_weight, m, "input_weight")
        self.q = weight_matrix(settings.output_weight, p, "output_weight")
        self.regulator = regulate(Realisation(*model, k=np.zeros((n, p))), self.q, self.r)
        outputs, end = model.stacked(settings.lag)
        from_outputs = end[:, :n] @ np.linalg.pinv(outputs[:, :n])
        self._observer = np.hstack([from_outputs, end[:, n:] - from_outputs @ outputs[:, n:]])
        self.limits = np.array(channel_limits(settings.u_min, settings.u_max, m, "u"))
        self.limits -= knowledge.rest_input
        self.steady = np.zeros(n), np.zeros(m)
        self.ahead: Array | None = None
        self.state = np.zeros(n)
        self._sent: dict[int, Array] = {}
        self._seen: tuple[int, Array] | None = None

    def tracking(self, reference: Array) -> Array:
        """Return (x, u) at each step under the LQ tracking law, and for a while after the last.

        The cost is |y - r|²_Q + |u - uₛ|²_R, where uₛ is the steady input for r. Its cost to go is
        xᵀ P x + 2 gᵀ x, and one pass backwards gives g.
        """
        (a, b, c, d), q, r, feedback = self.model, self.q, self.r, self.regulator.feedback
        cost = self.regulator.cost_root.T @ self.regulator.cost_root
        reference = np.pad(reference, ((0, LOOK_AHEAD), (0, 0)), "edge")
        x_steady, u_steady = self.model.steady_state(reference.T, q)
        closed, curvature = a + b @ feedback, r + d.T @ q @ d + b.T @ cost @ b
        pulls = (c + d @ feedback).T @ q @ reference.T + feedback.T @ r @ u_steady
        slopes = np.empty_like(pulls)  # g[t + 1]
        slopes[:, -1] = -cost @ x_steady[:, -1]
        for t in range(len(reference) - 1, 0, -1):
            slopes[:, t - 1] = closed.T @ slopes[:, t] - pulls[:, t]
        forward = np.linalg.solve(curvature, d.T @ q @ reference.T + r @ u_steady - b.T @ slopes)
        rows, x = [], x_steady[:, 0]
        for added in forward.T:
            rows.append(np.append(x, u := feedback @ x + added))
            x = a @ x + b @ u
        return np.array(rows)

    def see(self, end: int, window: Array) -> None:
        """Take the window for the step `end`."""
        self._seen = end, self.observe(end, window)

    def step(self, step: int) -> tuple[Mode, Array]:
        """Predict a new estimate up to `step`, with the inputs sent since, and act on it."""
        fresh = self._seen is not None
        if self._seen:
            (end, self.state), self._seen = self._seen, None
            for sent in range(end, step):
                self.state = self.model.a @ self.state + self.model.b @ self._input(sent)
            self._sent = {k: u for k, u in self._sent.items() if k >= end}
        mode, inputs = self.act(step, fresh=fresh)
        self._sent[step] = inputs[0]
        self.state = self.model.a @ self.state + self.model.b @ inputs[0]
        return mode, inputs

    def _input(self, step: int) -> Array:
        return self._sent.get(step, np.zeros(self.model.b.shape[1]))

    def observe(self, end: int, window: Array) -> Array:
        """Return the state at the step `end`."""
        y, u = np.split(window, [len(self.model.c)], axis=1)
        return np.asarray(self._observer @ np.concatenate([y.ravel(), u.ravel()]))

    def act(self, step: int, *, fresh: bool) -> tuple[Mode, Array]:
        """Return the mode and the inputs from `step` on. `fresh` if a window has come."""
        u = self.steady[1] + self.regulator.feedback @ (self.state - self.steady[0])
        return Mode.SOLVE if fresh else Mode.REPLAY, np.clip(u, *self.limits)[None]


class _KalmanLqr(Law):
    """The same feedback on the best linear estimate. With the true model, this is the limit."""

    def __init__(self, knowledge: Knowledge, settings: MPCSettings) -> None:
        super().__init__(knowledge, settings)
        n, self._noise = len(self.state), np.asarray(knowledge.noise)
        unknown = 1e9 * (self._noise[0, 0] + self._noise[-1, -1])
        self._mean, self._covariance, self._filtered = np.zeros(n), unknown * np.eye(n), 0

    def observe(self, end: int, window: Array) -> Array:
        (a, b, c, d), x, spread = self.model, self._mean, self._covariance
        n, first, noise = len(x), end - len(window), self._noise
        for step in range(self._filtered, end):
            u, gain, innovation = self._input(step), np.zeros(c.T.shape), np.zeros(len(c))
            if step >= first:
                # L = (A P Cᵀ + N) (C P Cᵀ + V)⁻¹, where the noise's covariance is [W, N; Nᵀ, V].
                y, u = np.split(window[step - first], [len(c)])
                # Only the rows of the readings that are there count.
                there = ~np.isnan(y)
                seen = (c @ spread @ c.T + noise[n:, n:])[np.ix_(there, there)]
                gain[:, there] = np.linalg.solve(seen, (c @ spread @ a.T + noise[n:, :n])[there]).T
                innovation[there] = (y - c @ x - d @ u)[there]
            # Joseph's form: P⁺ = (A - L C) P (A - L C)ᵀ + [I, -L] (the noise's) [I, -L]ᵀ
            kept, let_in = a - gain @ c, np.hstack([np.eye(n), -gain])
            x = a @ x + b @ u + gain @ innovation
            spread = kept @ spread @ kept.T + let_in @ noise @ let_in.T
        self._mean, self._covariance, self._filtered = x, spread, end
        return x


class _ModelMpc(Law):
    """The paper's problem and policy, with a model in place of the Hankel matrix."""

    def __init__(self, knowledge: Knowledge, settings: MPCSettings) -> None:
        super().__init__(knowledge, settings)
        (n, m), p, horizon = self.model.b.shape, len(self.model.c), settings.horizon
        free = horizon - settings.lag * (settings.terminal == "equality")
        outputs, end = (part[:, : n + free * m] for part in self.model.stacked(horizon))
        roots = [np.kron(np.eye(free), np.linalg.cholesky(w).T) for w in (self.q, self.r)]
        cost = np.vstack([roots[0] @ outputs[: free * p], np.pad(roots[1], ((0, 0), (n, 0)))])
        self._soft = settings.terminal == "soft"
        if self._soft:
            cost = np.vstack([cost, self.regulator.cost_root @ end])
        terminal = outputs[free * p :]
        gain, spare = np.zeros((free * m, n)), np.eye(free * m)
        if len(terminal):
            gain = -np.linalg.lstsq(terminal[:, n:], terminal[:, :n], rcond=1e-10)[0]
            spare = null_space(terminal[:, n:], rcond=1e-10)
        gain -= spare @ np.linalg.pinv(cost[:, n:] @ spare) @ (cost[:, :n] + cost[:, n:] @ gain)
        # Under limits the terminal constraint may be out of reach, so there it is a heavy penalty.
        self._limited = np.vstack([cost, 1e3 * np.sqrt(self.q.max()) * terminal])
        self._gain, self._free, self._size = gain, free, horizon * m
        self._plan, self._planned_at = np.zeros((0, m)), 0

    def act(self, step: int, *, fresh: bool) -> tuple[Mode, Array]:
        x, steady = self.state - self.steady[0], self.steady[1]
        if fresh:
            along = np.tile(steady, (self._size // len(steady), 1))
            if self.ahead is not None:
                along = self.ahead[np.minimum(np.arange(len(along)), len(self.ahead) - 1)]
            plan = self._gain @ x
            lower, upper = (self.limits[:, None] - along[: self._free]).reshape(2, -1)
            if ((plan < lower) | (plan > upper)).any():
                from scipy.optimize import lsq_linear

                by_state, by_input = np.split(self._limited, [len(x)], axis=1)
                result = lsq_linear(by_input, -by_state @ x, (lower, upper), method="bvls")
                if not result.success:  # as for our own controller, the packet counts as lost
                    return self.act(step, fresh=False)
                plan = result.x
            self._plan = np.clip(
                along + np.pad(plan, (0, self._size - len(plan))).reshape(along.shape), *self.limits
            )
            self._planned_at = step
        if len(inputs := self._plan[step - self._planned_at :]):
            return Mode.SOLVE if fresh else Mode.REPLAY, inputs
        if self._soft and len(self._plan):
            return Mode.ZERO, super().act(step, fresh=False)[1]
        return Mode.ZERO, np.clip(steady, *self.limits)[None]


LAWS: dict[str, type[Law]] = {"deadbeat": Law, "mpc": _ModelMpc, "kalman_lqr": _KalmanLqr}
