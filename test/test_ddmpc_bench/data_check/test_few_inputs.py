"""A plant with fewer inputs than outputs is no fault of the data."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.logs.advice import records_advice
from ddmpc_ros import Record
from support.logs import check, prbs, respond


def double_pendulum():
    """Return A and B at 20 Hz: an accelerated cart, and the angles of two links of 0.5 m."""
    # With equal point masses, [2 1; 1 1] l θ'' = g diag(2, 1) θ - (2, 1) u.
    joint, inverse = np.zeros((7, 7)), np.linalg.inv([[1, 0.5], [0.5, 0.5]])
    joint[:3, 3:6], joint[3, 6] = np.eye(3), 1
    joint[4:6, 1:3], joint[4:6, 6] = 9.81 * inverse * [2, 1], -inverse @ [2, 1]
    return np.hsplit(expm(0.05 * joint)[:6], [6])


def under_lqr(seed, noise=3e-5):
    (a, b), rng = double_pendulum(), np.random.default_rng(seed)
    cost = solve_discrete_are(a, b, np.eye(6), 1)
    gain = np.linalg.solve(1 + b.T @ cost @ b, b.T @ cost @ a)
    u, x = rng.uniform(-0.5, 0.5, (1000, 1)), np.zeros((1001, 6))
    for step in range(1000):
        u[step] -= gain @ x[step]
        x[step + 1] = a @ x[step] + b @ u[step]
    return Record(u, x[:-1, :3] + rng.normal(0, noise, (1000, 3)))


@pytest.mark.slow
def test_a_double_pendulums_log_is_usable_and_its_starter_holds_the_true_plant(ddmpc):
    (u, y), (a, b) = under_lqr(0), double_pendulum()
    columns = {"u": u[:, 0], "y1": y[:, 0], "y2": y[:, 1], "y3": y[:, 2]}
    assert check(ddmpc, "--scenario", "s.yaml", **columns)["faults"] == []
    true = f"A: {a.tolist()}, B: {b.tolist()}, C: {np.eye(3, 6).tolist()}, time: discrete"
    run = simulate(load_scenario("s.yaml", [f"plant={{{true}}}"]), describe=False)
    move = run.setpoints[-1, 0] - run.setpoints[0, 0]
    assert run.lost.any()
    assert np.sqrt(np.mean(run.errors[-100:] ** 2)) < 0.1 * abs(move) < 0.1 * np.ptp(y[:, 0])


def test_outputs_that_outnumber_the_inputs_are_not_blamed_for_moving_together():
    assert "independently" not in records_advice([under_lqr(0)], 2, "abc")
    u = prbs(rng := np.random.default_rng(0))
    two_sensors = np.column_stack([respond(u, rng), 2 * respond(u, rng)])
    assert records_advice([Record(u[:, None], two_sensors)], 1, "ab") == ""


def test_two_inputs_that_act_alike_are_still_named():
    rng = np.random.default_rng(0)
    u = np.column_stack([prbs(rng), prbs(rng)])
    y = np.column_stack([respond(u.sum(axis=1), rng) for _ in "ab"])
    assert "cannot move a, b independently" in records_advice([Record(u, y)], 2, "ab")
