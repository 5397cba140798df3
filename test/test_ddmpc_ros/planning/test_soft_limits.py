"""The shortest move under soft limits, against the conditions for an optimum."""

import numpy as np
import pytest

from ddmpc_ros.planning.soft_limits import shortest_move


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_gradient_of_the_cost_is_zero_at_the_move(seed, unit):
    rng = np.random.default_rng(seed)
    rows, least = rng.normal(size=(200, 12)), unit * (rng.normal(size=200) - 1)
    softness = 10 ** rng.uniform(-1.5, 0, 200)
    move = shortest_move(rows, least, softness)
    passed = np.maximum(least - rows @ move, 0)
    assert passed.any()
    np.testing.assert_allclose(move, rows.T @ (passed / softness**2), atol=1e-7 * unit)


def test_limits_that_are_kept_ask_for_no_move():
    assert not shortest_move(np.eye(3), -np.ones(3), np.ones(3)).any()
