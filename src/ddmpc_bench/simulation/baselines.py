"""The model-based controllers to compare with. Unlike ours, they may see the plant's matrices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, solve_discrete_are

from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.arrays import Array, channel_limits
from ddmpc_link.errors import InputError
from ddmpc_link.packet import Packet, no_command
from ddmpc_link.status import WINDOW_FIELDS, Mode, window_fields
from ddmpc_ros.data.hankel import column_blocks
from ddmpc_ros.data.records import Record, within_precision
from ddmpc_ros.planning.settings import weight_matrix
from dos_channel.rounds import whole_steps
from plant_sim.dynamics import LinearDynamics
from plant_sim.settings import LinearPlant

__all__ = ["BaselineSession", "Model", "baseline_controller", "identify"]


class Model(NamedTuple):
    """x+ = a x + b u, y = c x + d u."""

    a: Array
    b: Array
    c: Array
    d: Array

    def stacked(self, steps: int) -> tuple[Array, Array]:
        """Return the outputs of `steps` steps, and the end state, as maps of (x, inputs)."""
        n, m = self.b.shape
        basis = np.eye(n + steps * m)
        state, outputs = basis[:n], []
        for u in np.split(basis[n:], steps):
            outputs.append(self.c @ state + self.d @ u)
            state = self.a @ state + self.b @ u
        return np.vstack(outputs), state


def identify(records: list[Record], lag: int, order: int) -> Model:
    """Fit an autoregression, and realise its impulse response with python-control (OKID/ERA)."""
    import control

    m, p = records[0].u.shape[1], records[0].y.shape[1]
    rows = np.vstack(list(column_blocks(within_precision(records, 4 * lag), lag + 1)))
    size = np.linalg.norm(rows[:, :-p], axis=0)
    fit = (np.linalg.lstsq(rows[:, :-p] / size, rows[:, -p:], rcond=1e-14)[0] / size[:, None]).T
    blocks = max(order, lag) + 1
    y = np.zeros((lag + 2 * blocks + 1, p, m))
    u = np.zeros((len(y), m, m))
    u[lag] = np.eye(m)
    for t in range(lag, len(y)):
        y[t] = fit @ np.vstack([*u[t - lag : t + 1], *y[t - lag : t]])
    system, _ = control.eigensys_realization(y[lag:].transpose(1, 2, 0), order, blocks, blocks)
    return Model(system.A, system.B, system.C, system.D)


class _Baseline:
    """Resets its state from each window, as the paper's deadbeat observer does in `lag` steps."""

    def __init__(self, model: Model, scenario: Scenario) -> None:
        self.model, self.settings = model, scenario.controller
        (n, m), p = model.b.shape, len(model.c)
        self.r = weight_matrix(self.settings.input_weight, m, "input_weight")
        self.q = weight_matrix(self.settings.output_weight, p, "output_weight")
        outputs, end = model.stacked(self.settings.lag)
        from_outputs = end[:, :n] @ np.linalg.pinv(outputs[:, :n])
        self._observer = np.hstack([from_outputs, end[:, n:] - from_outputs @ outputs[:, n:]])
        self.limits = channel_limits(self.settings.u_min, self.settings.u_max, m, "u")
        self._sent: dict[int, Array] = {}
        self._seen: tuple[int, Array] | None = None

    def see(self, end: int, window: Array) -> None:
        self._seen = end, self.observe(end, window)

    def step(self, step: int) -> tuple[Mode, Array]:
        """Predict a new estimate up to `step`, with the inputs sent since, and act on it."""
        x = None
        if self._seen:
            (end, x), self._seen = self._seen, None
            for sent in range(end, step):
                x = self.model.a @ x + self.model.b @ self._input(sent)
            self._sent = {k: u for k, u in self._sent.items() if k >= end}
        mode, inputs = self.act(step, x)
        self._sent[step] = inputs[0]
        return mode, inputs

    def _input(self, step: int) -> Array:
        return self._sent.get(step, np.zeros(self.model.b.shape[1]))

    def observe(self, end: int, window: Array) -> Array:
        y, u = np.split(window, [len(self.model.c)], axis=1)
        return np.asarray(self._observer @ np.concatenate([y.ravel(), u.ravel()]))

    def act(self, step: int, x: Array | None) -> tuple[Mode, Array]:
        raise NotImplementedError


class _Deadbeat(_Baseline):
    """LQR feedback on a state that is predicted through outages."""

    def __init__(self, model: Model, scenario: Scenario) -> None:
        super().__init__(model, scenario)
        a, b, c, d = model
        r, cross = self.r + d.T @ self.q @ d, c.T @ self.q @ d
        state_weight = c.T @ self.q @ c
        value = solve_discrete_are(
            a, b, (state_weight + state_weight.T) / 2, (r + r.T) / 2, s=cross
        )
        self._gain = -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a + cross.T)
        self.state = np.zeros(len(a))

    def act(self, step: int, x: Array | None) -> tuple[Mode, Array]:
        if x is not None:
            self.state = x
        u = np.clip(self._gain @ self.state, *self.limits)
        self.state = self.model.a @ self.state + self.model.b @ u
        return Mode.REPLAY if x is None else Mode.SOLVE, u[None]


class _KalmanLqr(_Deadbeat):
    """The limit: the same feedback on the best linear estimate, with the true noise levels."""

    def __init__(self, model: Model, scenario: Scenario) -> None:
        super().__init__(model, scenario)
        n, p = len(model.a), len(model.c)
        process = getattr(scenario.plant, "process_noise", 0.0) ** 2 / (n + 2)
        network = scenario.attack.network.network_noise**2 / (p + 2)
        floor = 1e-8 * (process + network) or 1.0
        self._process, self._network = (process + floor) * np.eye(n), (network + floor) * np.eye(p)
        self._mean, self._covariance = np.zeros(n), 1e9 * (process + network + floor) * np.eye(n)
        self._filtered = 0

    def observe(self, end: int, window: Array) -> Array:
        (a, b, c, d), x, spread = self.model, self._mean, self._covariance
        first = end - len(window)
        for step in range(self._filtered, end):
            u = self._input(step)
            if step >= first:
                y, u = np.split(window[step - first], [len(c)])
                gain = np.linalg.solve(c @ spread @ c.T + self._network, c @ spread).T
                x, keep = x + gain @ (y - c @ x - d @ u), np.eye(len(x)) - gain @ c
                spread = keep @ spread @ keep.T + gain @ self._network @ gain.T
            x, spread = a @ x + b @ u, a @ spread @ a.T + self._process
        self._mean, self._covariance, self._filtered = x, spread, end
        return x


class _ModelMpc(_Baseline):
    """The paper's problem and policy, with a model in place of the Hankel matrix."""

    def __init__(self, model: Model, scenario: Scenario) -> None:
        super().__init__(model, scenario)
        (n, m), p, horizon = model.b.shape, len(model.c), self.settings.horizon
        free = horizon - self.settings.lag * (self.settings.terminal == "equality")
        outputs = model.stacked(horizon)[0][:, : n + free * m]
        roots = [np.kron(np.eye(free), np.linalg.cholesky(w).T) for w in (self.q, self.r)]
        cost = np.vstack([roots[0] @ outputs[: free * p], np.pad(roots[1], ((0, 0), (n, 0)))])
        terminal = outputs[free * p :]
        gain, spare = np.zeros((free * m, n)), np.eye(free * m)
        if len(terminal):
            gain = -np.linalg.lstsq(terminal[:, n:], terminal[:, :n], rcond=1e-10)[0]
            spare = null_space(terminal[:, n:], rcond=1e-10)
        gain -= spare @ np.linalg.pinv(cost[:, n:] @ spare) @ (cost[:, :n] + cost[:, n:] @ gain)
        # Under limits the terminal constraint may be out of reach, so there it is a heavy penalty.
        self._limited = np.vstack([cost, 1e3 * np.sqrt(self.q.max()) * terminal])
        self._bounds = tuple(np.tile(side, free) for side in self.limits)
        self._gain, self._plan, self._planned_at = gain, np.zeros((0, m)), 0

    def act(self, step: int, x: Array | None) -> tuple[Mode, Array]:
        m = self.model.b.shape[1]
        if x is not None:
            plan = self._gain @ x
            if ((plan < self._bounds[0]) | (plan > self._bounds[1])).any():
                from scipy.optimize import lsq_linear

                by_state, by_input = np.split(self._limited, [len(x)], axis=1)
                result = lsq_linear(by_input, -by_state @ x, self._bounds, method="bvls")
                if not result.success:  # as for our own controller, the packet counts as lost
                    return self.act(step, None)
                plan = result.x
            self._plan = np.pad(plan, (0, self.settings.horizon * m - len(plan))).reshape(-1, m)
            self._planned_at = step
        if len(inputs := self._plan[step - self._planned_at :]):
            return Mode.REPLAY if x is None else Mode.SOLVE, inputs
        return Mode.ZERO, np.zeros((1, m))


def _make(scenario: Scenario) -> _Baseline:
    """Return the controller that the scenario's `baseline` names."""
    name, plant, settings = scenario.general.baseline, scenario.plant, scenario.controller
    extras = (settings.rate_limit, settings.input_set, settings.y_min, settings.y_max)
    if (
        not isinstance(plant, LinearPlant)
        or np.any(plant.input_offset)
        or np.any(plant.output_offset)
        or settings.tracks
        or any(extra is not None for extra in extras)
    ):
        raise InputError(
            "baselines steer a linear plant to the origin, within u_min and u_max. "
            "Remove setpoints, offsets and other limits, or set baseline: none."
        )
    true = LinearDynamics(plant, scenario.general.period)
    model = Model(true.a, true.b, true.c, true.d)
    kinds = {"deadbeat": _Deadbeat, "mpc": _ModelMpc, "kalman_lqr": _KalmanLqr}
    try:
        if name.endswith("_identified"):
            model = identify(scenario.records, settings.lag, settings.order or plant.states)
        controller: _Baseline = kinds[name.removesuffix("_identified")](model, scenario)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError(
            f"the baseline {name} cannot be designed ({error}). Record more data, and check "
            "that the plant can be stabilised."
        ) from None
    return controller


class BaselineSession:
    """Answers lockstep's rounds with a baseline, which is simply told how slow the link is."""

    def __init__(self, scenario: Scenario) -> None:
        self._controller, self._inputs = _make(scenario), scenario.channels.inputs
        self._use_late, self._newest = scenario.controller.late == "use", -1
        attack, period = scenario.attack, scenario.general.period
        # Commands are made this many steps ahead, so that all are in time.
        there = whole_steps(attack.network.delay + attack.network.jitter, period)
        back = attack.command_delay.delay + attack.command_delay.jitter
        self._lead = whole_steps(attack.longest_round_trip(), period) - there
        if attack.network.jitter:
            self._lead = math.ceil(back / period)

    def answer(self, packets: list[Packet]) -> tuple[list[Packet], Packet]:
        """Return the packets that answer a round, and the status row."""
        run, now, taken = packets[-1].run, packets[-1].end, []
        for packet in packets:
            on_time = self._use_late or packet.end == now
            if on_time and not packet.is_marker and packet.end > self._newest:
                self._controller.see(packet.end, packet.values)
                self._newest = packet.end
                taken.append(packet.end)
        step = now + self._lead
        mode, inputs = self._controller.step(step)
        command = Packet(run, step, self._inputs, inputs)
        row = np.array([[mode, bool(taken), *window_fields(step, taken)]], dtype=float)
        status = command._replace(names=("mode", "accepted", *WINDOW_FIELDS), values=row)
        return [command, *[no_command(run, now)] * bool(self._lead)], status


def baseline_controller(scenario: Scenario) -> Callable[[Packet], tuple[Packet, Packet]]:
    """Return a function from each window or marker to the command and the status row."""
    session = BaselineSession(scenario)

    def respond(window: Packet) -> tuple[Packet, Packet]:
        answer, status = session.answer([window])
        return answer[0], status

    return respond
