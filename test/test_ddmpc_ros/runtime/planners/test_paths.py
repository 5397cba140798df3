"""Paths with no times, driven by the true wheeled base."""

from functools import cache

import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_ros import InputError, ResilientController
from ddmpc_ros.runtime.planners.paths import Vehicle
from plant_sim.dynamics import WheeledDynamics
from plant_sim.settings import WheeledBase

pytestmark = pytest.mark.slow
PERIOD = 0.1
# As a planner on a grid gives it: a corner, with the heading given only at the end.
CORNER = np.array([(x, 0, 0) for x in np.arange(0, 3, 0.05)] + [(3, y, 0) for y in range(3)])
CORNER[-1, 2] = np.pi


@cache
def wheeled():
    return load_scenario("wheeled", ["controller.reference=null"]).mpc


def timed(poses, start=(0, 0, 0), speed=0.5, mpc=None):
    now = np.array([start, start], dtype=float)
    return Vehicle([0, 1], 2, PERIOD).timed(mpc or wheeled(), np.array(poses), now, speed)


def driven(rows, mpc):
    plant, controller = WheeledDynamics(WheeledBase(), PERIOD), ResilientController(mpc)
    x, lag, u = np.append(rows[0], [0, 0]), mpc.settings.lag, np.zeros(2)
    controller.set_reference(rows, lag)
    samples = [np.append(rows[0], u)] * lag
    for step in range(lag, lag + len(rows) + 20):
        u = controller.step(step, np.array(samples[-lag:]) if step % 10 < 6 else None)[1][0]
        samples.append(np.append(x[:3], u))
        x = plant.advance(x, u)
    return np.array(samples[lag:])


@pytest.mark.parametrize(("start", "speed"), [((0, 0, 0), 0.5), ((-0.5, 0.6, 2.5), 5.0)])
def test_the_base_can_follow_the_times_that_a_path_is_given(start, speed):
    mpc = wheeled().with_limits(u_min=[-0.6, -1], u_max=[0.6, 1])
    rows = timed(CORNER, start, speed, mpc)
    np.testing.assert_allclose(rows[0], start, atol=1e-9)
    assert np.hypot(*np.diff(rows[:, :2], axis=0).T).max() <= min(speed, 0.6) * PERIOD * 1.01
    assert len(rows) * PERIOD < 25
    run = driven(rows, mpc)
    assert np.hypot(*(run[: len(rows), :2] - rows[:, :2]).T).max() < 0.05
    assert np.abs(run[-1, :2] - [3, 2]).max() < 0.03
    assert np.cos(run[-1, 2]) < -0.99


def test_a_straight_path_is_driven_at_the_set_speed_from_where_the_base_is():
    rows = timed([(0, 0, 0), (10, 0, 0)], start=(4, 0, 0), speed=0.3)
    assert (rows[:, 0].min(), rows[-1, 0]) == pytest.approx((4, 10))
    assert np.median(np.diff(rows[:, 0])) == pytest.approx(0.3 * PERIOD)


def test_a_single_pose_where_the_base_stands_is_a_turn_the_short_way():
    rows = timed([(1, 1, -3.0)], start=(1, 1, 3.0))
    np.testing.assert_allclose(rows[[0, -1]], [[1, 1, 3], [1, 1, 2 * np.pi - 3]])


@pytest.mark.parametrize(
    ("poses", "reason"),
    [(np.zeros((0, 3)), "needs poses"), ([(np.nan, 0, 0)], "finite"), ([(1e8, 0, 0)], "too long")],
)
def test_a_bad_path_is_refused(poses, reason):
    with pytest.raises(InputError, match=reason):
        timed(poses)
