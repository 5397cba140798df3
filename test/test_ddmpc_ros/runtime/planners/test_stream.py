"""A ramp that comes as many short references, as from MoveIt Servo."""

import numpy as np
import pytest

from ddmpc_ros import DataDrivenMPC, MPCSettings, ResilientController
from ddmpc_ros.runtime.planners.stream import CARRIED, Stream

PERIOD, HORIZON, SPEED = 0.02, 20, 0.5
A, B = np.array([[1, PERIOD], [0, 0.9]]), np.array([0.001, 0.1])


def servo():
    rng, x, y = np.random.default_rng(0), np.zeros(2), []
    for value in (u := rng.uniform(-1, 1, 400)):
        y.append(x[0] + rng.normal(0, 1e-5))
        x = A @ x + B * value
    settings = MPCSettings(
        horizon=HORIZON, lag=2, noise_bound=1e-5, input_weight=1e-4, terminal="soft"
    )
    return ResilientController(DataDrivenMPC([(u[:, None], np.array(y)[:, None])], settings))


def followed(send, steps=300):
    """Return the outputs, where `send(controller, step)` steers."""
    controller, x, samples = servo(), np.zeros(2), [[0.0, 0.0]] * 2
    for step in range(2, steps):
        send(controller, step)
        (u,) = controller.step(step, np.array(samples[-2:]))[1][0]
        samples.append([x[0], u])
        x = A @ x + B * u
    return np.array(samples)[:, 0]


def streamed(velocity, until=10**6, *, carried=True):
    stream = Stream(PERIOD, HORIZON)

    def send(controller, step):
        now, rows = step * PERIOD, SPEED * PERIOD * (step + np.arange(3.0))[:, None]
        if step <= until:
            last = 2 * PERIOD, rows[-1], np.array([velocity])
            controller.set_reference(stream.carried(rows, now, last) if carried else rows, step)
        elif stream.is_over(now):
            controller.set_reference(stream.way_back(controller.reference_at(step)), step)

    return followed(send)


@pytest.mark.parametrize("velocity", [SPEED, np.nan])
def test_a_stream_is_followed_as_well_as_the_ramp_sent_whole(velocity):
    ramp = SPEED * PERIOD * np.arange(400.0)
    whole = followed(
        lambda controller, step: step == 2 and controller.set_reference(ramp[:, None], 0)
    )

    def miss(outputs):
        return np.abs(outputs - ramp[:300])[100:].mean()

    assert miss(streamed(velocity)) < 1.1 * miss(whole) + 1e-5
    assert miss(streamed(velocity, carried=False)) > 3 * miss(whole)


def test_a_stream_that_ends_is_passed_by_no_more_than_is_stated_and_its_last_point_is_held():
    outputs, last = streamed(SPEED, until=100), SPEED * PERIOD * 102
    assert outputs.max() - last < SPEED * (CARRIED + 3 * PERIOD)
    assert outputs[-1] == pytest.approx(last, abs=1e-3)


def test_a_lone_or_a_long_reference_is_left_as_it_is():
    stream, moving = Stream(PERIOD, HORIZON), (0.1, np.ones(1), np.ones(1))
    for now, count in ((0, 3), (1, 3), (1.02, HORIZON + 1)):
        assert len(stream.carried(np.ones((count, 1)), now, moving)) == count
    assert not stream.is_over(10)
