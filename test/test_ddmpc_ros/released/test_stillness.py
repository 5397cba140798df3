"""The stuck-sensor detector, on a free mass that a PD law holds against a load."""

import numpy as np
import pytest
from ddmpc_ros.estimation.stillness import Stillness

from support import plants

FIT = plants.scenario(plants.MASS, "controller.terminal=soft").mpc.predictor
NOISE = np.hypot(FIT.noise_size, 1e-3)


def follow(seed, stuck_steps, gap):
    """Yield `suspected` and `stuck` at each packet. The fit expects the load to move the mass."""
    rng, detector, x = np.random.default_rng(seed), Stillness(FIT, NOISE), np.zeros(2)
    u, y = np.zeros((300, 1)), np.zeros((300, 1))
    for step in range(300):
        y[step] = (0 if step in stuck_steps else x[0]) + 5e-4 * rng.standard_normal()
        wanted = 0.3 * (step >= 150) * np.sin(step / 4)
        u[step] = 0.2 + 9 * (wanted - x[0]) - 4 * x[1] + 0.02 * rng.standard_normal()
        push = 1.5 * (u[step, 0] - 0.2)
        x += [0.1 * x[1] + 0.005 * push, 0.1 * push]
        if step % gap == gap - 1:
            rows = slice(step + 1 - gap, step + 1)
            detector.take((u[rows], y[rows][-3:]), np.array([5.0]))
            yield step, detector.doubted[0], detector.stuck[0]


@pytest.mark.parametrize("gap", [1, 8])
@pytest.mark.parametrize("seed", range(3))
def test_a_plant_at_rest_against_a_load_is_suspected_but_not_stuck(seed, gap):
    _, suspected, stuck = zip(*follow(seed, (), gap), strict=True)
    assert (any(suspected), any(stuck)) == (True, False)


@pytest.mark.parametrize("gap", [1, 8])
@pytest.mark.parametrize("seed", range(3))
def test_a_reading_that_ignores_the_inputs_is_stuck_until_it_moves(seed, gap):
    stuck = [step for step, _, found in follow(seed, range(140, 220), gap) if found]
    assert 150 <= stuck[0] < 165
    assert 212 <= stuck[-1] < 220
