"""do-mpc on one of the robots, in the peers' environment. It prints the miss and a step's time.

It has the true equations, our weights and our packets. An extended Kalman filter on those equations
gives it the state. In an outage it replays its plan.
"""

import json
import sys

import casadi
import do_mpc
import numpy as np

from robot_plants import PLANTS, Plant, steered, worst_rms

_HORIZON = 20

_DOUBT = 0.1
"""The filter's noise on each state in a step, as a share of the sensors'. The plant has none, but
a filter that assumed so would stop reading its sensors."""


def _next_state(plant: Plant, x: casadi.SX, u: casadi.SX) -> casadi.SX:
    return casadi.vertcat(*plant.advance(*(np.array(each.elements()) for each in (x, u))))


class _Peer:
    """The outputs are the first states."""

    def __init__(self, plant: Plant, output_weight: list, input_weight: list) -> None:
        self._plant, self._p, self._x = plant, len(output_weight), np.array(plant.start, float)
        model = do_mpc.model.Model("discrete")
        x = model.set_variable("_x", "x", len(self._x))
        u = model.set_variable("_u", "u", len(input_weight))
        wanted = model.set_variable("_tvp", "wanted", self._p)
        model.set_rhs("x", later := _next_state(plant, x, u))
        self._slopes = casadi.Function("slopes", [x, u], [casadi.jacobian(later, x)])
        model.setup()
        cost = casadi.dot(casadi.DM(output_weight), (x[: self._p] - wanted) ** 2)
        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = _HORIZON, 1
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(mterm=cost, lterm=cost)
        mpc.set_rterm(u=np.array(input_weight))
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = map(np.array, plant.limits)
        self._ahead = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _: self._ahead)
        mpc.setup()
        mpc.x0 = self._x
        mpc.set_initial_guess()
        self._covariance, self._sent = plant.noise**2 * np.eye(len(self._x)), []
        self._plan = [np.clip(np.zeros(len(input_weight)), *plant.limits)] * _HORIZON

    def __call__(self, step: int, window: np.ndarray | None) -> np.ndarray:
        if window is not None:
            self._filter(window)
            rows = self._plant.reference.take(step + np.arange(_HORIZON + 1), 0, mode="clip")
            for k, row in enumerate(rows):
                self._ahead["_tvp", k, "wanted"] = row
            self._mpc.u0 = self._last
            self._mpc.make_step(self._x)
            self._plan = [np.ravel(self._mpc.opt_x_num["_u", k, 0]) for k in range(_HORIZON)]
        self._last = self._plan.pop(0)
        self._sent.append(self._last)
        return self._last

    def _filter(self, window: np.ndarray) -> None:
        """Bring the estimate up to this step, through each reading that is new."""
        x, cov, p, noise = self._x, self._covariance, self._p, self._plant.noise**2
        for k, u in enumerate(self._sent, len(window) - len(self._sent)):
            if k >= 0:
                gain = cov[:, :p] @ np.linalg.inv(cov[:p, :p] + noise * np.eye(p))
                x, cov = x + gain @ (window[k, :p] - x[:p]), cov - gain @ cov[:p]
            a = np.array(self._slopes(x, u))
            x, cov = self._plant.advance(x, u), a @ cov @ a.T + _DOUBT**2 * noise * np.eye(len(x))
        self._x, self._covariance, self._sent = x, cov, []


if __name__ == "__main__":
    name, seed, *weights = json.loads(sys.argv[1])
    errors, step = steered(PLANTS[name], _Peer(PLANTS[name], *weights), seed, PLANTS[name].outage)
    print(json.dumps([worst_rms(errors), step]))
