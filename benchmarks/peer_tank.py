"""The nonlinear scheme of direct-data-driven-mpc on the stirred tank, in the peers' environment.

It has the settings of that package's own example. It prints the RMS miss over the second half.
"""

import sys

import direct_data_driven_mpc as peer
import numpy as np

from plant_sim.processes import StirredTankDynamics

_SETPOINT, _STEPS, _ORDER, _HORIZON = 0.6519, 3000, 3, 40


def _miss(noise: float, seed: int) -> float:
    rng, tank, x, temperatures = (
        np.random.default_rng(seed),
        StirredTankDynamics(0.2),
        np.zeros(2),
        [],
    )

    def step(u: float) -> float:
        nonlocal x
        temperatures.append(tank.output(x, np.array([u]))[0])
        x = tank.advance(x, np.array([u]))
        return temperatures[-1] + rng.uniform(-noise, noise)

    u = rng.uniform(0.1, 1, (120, 1))
    depth = _HORIZON + _ORDER + 1
    controller = peer.NonlinearDataDrivenMPCController(
        n=_ORDER, m=1, p=1, u=u, y=np.array([[step(value)] for value in u[:, 0]]), L=_HORIZON,
        Q=np.diag([1, 0.05] * depth), R=np.eye(depth), S=np.array([[10.0]]),
        y_r=np.array([[_SETPOINT]]), lamb_alpha=3e-6, lamb_sigma=1e7,
        U=np.array([[0.1, 2]]), Us=np.array([[0.11, 1.99]]),
        alpha_reg_type=peer.AlphaRegType.PREVIOUS,
        ext_out_incr_in=True, update_cost_threshold=1e-5, n_mpc_step=_ORDER,
    )  # fmt: skip
    for _ in range(_STEPS // _ORDER):
        try:
            controller.update_and_solve_data_driven_mpc()
        except Exception:  # noqa: BLE001 (a peer's failure is a result)
            return np.inf
        for age in range(_ORDER):
            applied = np.ravel(controller.get_optimal_control_input_at_step(age))
            change = controller.get_du_value_at_step(age)
            controller.store_input_output_measurement(applied, np.array([step(applied[0])]), change)
    return float(np.sqrt(np.mean((np.array(temperatures[-_STEPS // 2 :]) - _SETPOINT) ** 2)))


if __name__ == "__main__":
    print(f"\n{_miss(float(sys.argv[1]), int(sys.argv[2]))}".replace("inf", "Infinity"))
