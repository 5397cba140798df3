"""Solves one case with one peer, in the peers' environment: JSON in, JSON on the last line out."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

_Solve = Callable[[], np.ndarray]


def _direct(case: dict[str, Any], u: np.ndarray, y: np.ndarray) -> _Solve:
    import direct_data_driven_mpc as peer

    s, m, p = case["settings"], u.shape[1], y.shape[1]
    controller = peer.LTIDataDrivenMPCController(
        n=s["lag"], m=m, p=p, u_d=u, y_d=y, L=s["horizon"],
        Q=s["output_weight"] * np.eye(p * s["horizon"]),
        R=s["input_weight"] * np.eye(m * s["horizon"]),
        u_s=np.zeros((m, 1)), y_s=np.zeros((p, 1)),
        eps_max=s["noise_bound"], lamb_alpha=s["lambda_g"],
        lamb_sigma=s["lambda_h"] / s["noise_bound"], c=1.0,
        U=np.array([[s["u_min"], s["u_max"]]] * m) if "u_min" in s else None,
        slack_var_constraint_type=peer.SlackVarConstraintType.NONE,
        controller_type=peer.LTIDataDrivenMPCType.ROBUST,
        use_terminal_constraints=s["terminal"] == "equality",
    )  # fmt: skip

    def solve() -> np.ndarray:
        controller.set_past_input_output_data(
            *(np.reshape(case[key], (-1, 1)) for key in ("u_past", "y_past"))
        )
        controller.update_and_solve_data_driven_mpc()
        return np.array([controller.get_optimal_control_input_at_step(k) for k in steps])

    steps = range(s["horizon"])
    return solve


def _deepc(case: dict[str, Any], u: np.ndarray, y: np.ndarray) -> _Solve:
    from deepctools import deepctools

    s, m, p = case["settings"], u.shape[1], y.shape[1]
    lag, horizon = s["lag"], s["horizon"]
    limits = {
        "ineqconidx": {"u": list(range(m))},
        "ineqconbd": {"lbu": np.full(m, s.get("u_min")), "ubu": np.full(m, s.get("u_max"))},
    }
    controller = deepctools(
        m, p, len(u), lag, horizon, u, y,
        Q=s["output_weight"] * np.eye(p * horizon), R=s["input_weight"] * np.eye(m * horizon),
        lambda_g=s["lambda_g"] * s["noise_bound"] * np.eye(len(u) - lag - horizon + 1),
        lambda_y=s["lambda_h"] / s["noise_bound"] * np.eye(p * lag),
        us=np.zeros((1, m)), ys=np.zeros((1, p)), **(limits if "u_min" in s else {}),
    )  # fmt: skip
    controller.init_RDeePCsolver(opts={"ipopt.print_level": 0, "print_time": 0})

    def solve() -> np.ndarray:
        past = (np.reshape(case[key], (-1, 1)) for key in ("u_past", "y_past"))
        inputs = controller.solver_step(*past)[0]
        if not controller.solver.stats()["success"]:
            raise RuntimeError(controller.solver.stats()["return_status"])
        return inputs.reshape(horizon, m)

    return solve


def _main() -> dict[str, Any]:
    case = json.load(sys.stdin)
    u, y = (np.array(case["records"][0][key]) for key in "uy")
    try:
        solve = {"direct-data-driven-mpc": _direct, "deepctools": _deepc}[sys.argv[1]](case, u, y)
        times = []
        for _ in range(9):
            started = time.perf_counter()
            inputs = solve()
            times.append(time.perf_counter() - started)
    except Exception as error:  # noqa: BLE001 (a peer's failure is a result)
        return {"failure": str(error).partition("\n")[0][:70]}
    return {"inputs": inputs.tolist(), "seconds": float(np.median(times))}


if __name__ == "__main__":
    print(f"\n{json.dumps(_main())}")
