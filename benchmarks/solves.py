"""The time of one solve: beside the peers, beside bare arithmetic, and as the problem grows."""

import json
import os
import subprocess
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import daqp
import numpy as np

from ddmpc_bench import load_scenario
from ddmpc_ros import DataDrivenMPC, MPCSettings, SolverError
from ddmpc_ros.planning.literal import LiteralMPC
from tables import duration, judged, table

_HERE = Path(__file__).parent
_DIRECT = "direct-data-driven-mpc"
_Case = dict[str, Any]


def median_times(*calls: Callable[[], object]) -> list[float]:
    """Return the median time of each call. They take turns, so that all meet the same machine."""
    rounds = np.empty((41, len(calls)))
    for row in rounds:
        for index, call in enumerate(calls):
            started = time.perf_counter()
            for _ in range(200):
                call()
            row[index] = (time.perf_counter() - started) / 200
    return np.median(rounds, axis=0).tolist()


def _build(case: _Case, kind: Any = DataDrivenMPC) -> tuple[Any, np.ndarray, np.ndarray]:
    records = [(record["u"], record["y"]) for record in case["records"]]
    window = (np.array(case[key]) for key in ("u_past", "y_past"))
    return kind(records, MPCSettings(**case["settings"])), *window


def _ask(python: Path, peer: str, case: _Case) -> dict[str, Any]:
    environment = {k: v for k, v in os.environ.items() if k != "LD_LIBRARY_PATH"}
    answer = subprocess.run(
        [python, _HERE / "peer_worker.py", peer],
        input=json.dumps(case), capture_output=True, text=True, check=True, env=environment,
    )  # fmt: skip
    return json.loads(answer.stdout.splitlines()[-1])


def _error(inputs: Any, right: Any) -> float:
    return float(np.linalg.norm(np.subtract(inputs, right)) / np.linalg.norm(right))


def _four_tank(samples: int = 400, **changes: Any) -> _Case:
    """Return the four-tank problem as deviations from its setpoint, starting from empty tanks."""
    ((u, y),) = load_scenario("four_tank", [f"data.samples={samples}"]).records
    settings = {
        "horizon": 30, "lag": 4, "noise_bound": 2e-3, "lambda_g": 50.0, "lambda_h": 2.0,
        "input_weight": 1e-4, "output_weight": 3.0, "terminal": "equality",
    }  # fmt: skip
    return {
        "settings": settings | changes,
        "records": [{"u": u.tolist(), "y": y.tolist()}],
        "u_past": [[-1.0, -1.0]] * changes.get("lag", 4),
        "y_past": [[-0.65, -0.77]] * changes.get("lag", 4),
    }


def _bare_daqp(mpc: DataDrivenMPC, past: np.ndarray) -> Callable[[], np.ndarray]:
    """Return DAQP's own call on the same QP, already set up, from an empty active set."""
    root = mpc.problem.root
    hessian, ones = root.T @ root, np.ones(len(root))
    linear = -hessian @ (mpc.problem.gain @ past)[: len(root)]
    model, inactive = daqp.Model(), np.zeros(len(root), dtype=np.intc)
    model.setup(hessian, linear, np.zeros((0, len(root))), ones, -ones, inactive)

    def solve() -> np.ndarray:
        model.update(f=linear, sense=inactive)
        return model.solve()[0]

    return solve


def _four_tank_row(python: Path, *, limited: bool) -> list[object]:
    case = _four_tank(**({"u_min": -1.0, "u_max": 1.0} if limited else {}))
    mpc, u, y = _build(case)
    past, gain, plan = np.concatenate([u.ravel(), y.ravel()]), mpc.problem.gain, mpc.solve(u, y)
    bare = _bare_daqp(mpc, past) if limited else lambda: gain.dot(past)
    peer = _ask(python, _DIRECT, case)
    difference = _error(peer["inputs"], plan.inputs)
    if difference > 1e-2 or _error(bare(), plan.inputs.ravel()[: len(bare())]) > 1e-6:
        raise SystemExit(f"the plans do not agree (the peer's is {difference:.2g} away)")
    ours, least = median_times(lambda: mpc.solve(u, y), bare)
    active = int((np.abs(plan.inputs) > 1 - 1e-9).sum())
    return [
        f"±1, {active} active" if limited else "none", duration(ours), duration(peer["seconds"]),
        f"{difference:.0e}", judged(peer["seconds"] / ours, at_least=1000 if limited else 5000),
        f"{duration(least)} ({'DAQP' if limited else 'product'})", duration(ours - least),
    ]  # fmt: skip


def _literal(case: _Case, solver: str) -> dict[str, Any]:
    literal, u, y = _build(case, LiteralMPC)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            literal.solve(u, y, solver=solver)
            started = time.perf_counter()
            inputs = literal.solve(u, y, solver=solver, warm_start=False).inputs
    except SolverError as error:
        return {"failure": str(error).partition(".")[0]}
    return {"inputs": inputs, "seconds": time.perf_counter() - started}


def _ours(case: _Case, solver: str) -> dict[str, Any]:
    mpc, u, y = _build(case | {"settings": case["settings"] | {"solver": solver}})
    return {"inputs": mpc.solve(u, y).inputs, "seconds": median_times(lambda: mpc.solve(u, y))[0]}


def _reactor_rows(python: Path, cases: list[_Case]) -> Iterator[list[object]]:
    ways: dict[str, Callable[[_Case], dict[str, Any]]] = {
        "ddmpc_ros, DAQP": lambda case: _ours(case, "daqp"),
        "ddmpc_ros, OSQP": lambda case: _ours(case, "osqp"),
        _DIRECT: lambda case: _ask(python, _DIRECT, case),
        "deepctools": lambda case: _ask(python, "deepctools", case),
        "literal, cvxpy with OSQP": lambda case: _literal(case, "OSQP"),
        "literal, cvxpy with Clarabel": lambda case: _literal(case, "CLARABEL"),
    }
    for name, way in ways.items():
        cells = [
            f"failed: {result['failure']}"
            if "failure" in (result := way(case))
            else f"{duration(result['seconds'])}, {_error(result['inputs'], case['inputs']):.1e}"
            for case in cases
        ]
        yield [name, *cells]


def peers(python: Path) -> None:
    """Print our solve beside those of the peers."""
    head = ["limits", "`solve`", _DIRECT, "plans differ by", "times faster", "bare", "overhead"]
    rows = (_four_tank_row(python, limited=limited) for limited in (False, True))
    table("One solve, four-tank", head, rows)
    cases = json.loads((_HERE.parent / "test/fixtures/solutions.json").read_text())[:3]
    head = ["time, relative error", *(case["name"].partition(", ")[2] for case in cases)]
    table("One solve, reactor", head, _reactor_rows(python, cases))


def _large_row(**limits: float) -> list[object]:
    rng = np.random.default_rng(len(limits))  # other data each time, for the last fit is kept
    a, b, c = (rng.standard_normal(shape) for shape in ((20, 20), (20, 10), (10, 20)))
    a *= 0.95 / np.abs(np.linalg.eigvals(a)).max()
    u, states = rng.uniform(-1, 1, (3000, 10)), np.zeros((3001, 20))
    for step, row in enumerate(u):
        states[step + 1] = a @ states[step] + b @ row
    y = states[:-1] @ c.T + rng.uniform(-1e-3, 1e-3, u.shape)
    settings = MPCSettings(horizon=50, lag=2, order=20, noise_bound=3e-3, **limits)
    started = time.perf_counter()
    mpc = DataDrivenMPC([(u, y)], settings)
    built = time.perf_counter() - started
    tracemalloc.start()
    DataDrivenMPC([(u, y)], settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    active = (np.abs(mpc.solve(u[-2:], y[-2:]).inputs) > limits.get("u_max", np.inf) - 1e-9).sum()
    (solve,) = median_times(lambda: mpc.solve(u[-2:], y[-2:]))
    name = f"{active} active" if limits else "none"
    return [name, duration(built), duration(solve), f"{peak / 1e6:.0f} MB"]


def scaling() -> None:
    """Print how the time depends on the data and on the plant's size."""
    sizes = (100, 1_000, 10_000, 100_000)
    built = [_build(_four_tank(size, horizon=20, lag=2)) for size in sizes]
    times = median_times(*(lambda b=b: b[0].solve(b[1], b[2]) for b in built))
    rows = (
        [f"{size:,}", duration(seconds), judged(seconds / times[0], at_most=1.2)]
        for size, seconds in zip(sizes, times, strict=True)
    )
    table("One solve as the data grows", ["samples", "`solve`", "ratio"], rows)
    rows = (_large_row(**limits) for limits in ({}, {"u_min": -0.3, "u_max": 0.3}))
    table("10 inputs, 10 outputs, L = 50", ["limits", "build", "`solve`", "peak memory"], rows)
