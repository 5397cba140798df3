import numpy as np
import pytest

from ddmpc_ros.design.cycle import Noises, cycles
from ddmpc_ros.planning.problem import Objective
from support import armax

PLANTS = armax.exact_predictor().draws(2)
OBJECTIVE = Objective(4, 2, np.array([[0.5]]), np.array([[2.0, 0.3], [0.3, 1.0]]), terminal=False)
NOISES = Noises(armax.NOISE_ROOT, np.array([0.05, 0.02]))
GAIN = 0.2 * np.random.default_rng(0).standard_normal((4, 6))


def simulate(state, noise):
    """Return the loop's state and the cost after one step for each row (e, v) of `noise`."""
    a, b, k, d = PLANTS.a[0], PLANTS.b[0], PLANTS.k[0], PLANTS.d[0]
    x, inputs, outputs, cost = state[:4], [*state[4:6]], [state[6:8], state[8:]], 0.0
    plan = [*GAIN @ state[4:], *[0.0] * len(noise)]
    for u, row in zip(plan, noise, strict=False):
        e = NOISES.plant_root @ row[:2]
        y = PLANTS.c @ x + d[:, 0] * u + e
        x = a @ x + b[:, 0] * u + k @ e
        cost += y @ OBJECTIVE.output_weight @ y + 0.5 * u**2
        inputs.append(u)
        outputs.append(y + NOISES.network * row[2:])
    return np.concatenate([x, inputs[-2:], *outputs[-2:]]), cost


@pytest.mark.parametrize("length", [1, 3, 7])
def test_a_cycle_equals_a_simulated_one(length):
    (cycle,) = cycles(PLANTS, GAIN, OBJECTIVE, NOISES, [length])
    start = np.random.default_rng(length).standard_normal(10)
    end, cost = simulate(start, np.zeros((length, 4)))
    np.testing.assert_allclose(cycle.transition[0] @ start, end, atol=1e-12)
    assert start @ cycle.weight[0] @ start == pytest.approx(cost)

    # The loop is linear, so the noise's effect is the sum of that of each of its entries.
    pulses = np.eye(4 * length).reshape(-1, length, 4)
    ends, costs = zip(*(simulate(np.zeros(10), pulse) for pulse in pulses), strict=True)
    np.testing.assert_allclose(cycle.noise[0], np.transpose(ends) @ ends, atol=1e-14)
    assert cycle.noise_cost[0] == pytest.approx(sum(costs))
