"""The learner alone, open loop on a plant that is an exact ARMAX model."""

from dataclasses import replace

import numpy as np
import pytest

from ddmpc_link.status import FaultKind
from ddmpc_ros.estimation.estimate import Fault
from ddmpc_ros.learning.learner import Learner, Lesson
from support import armax

TRUE, LAG, STEPS = armax.exact_predictor(), 3, 400
UNSURE = replace(TRUE, spread=0.01 * np.eye(TRUE.coefficients.size))


def signals(seed, gain=1.0):
    """The plant's gain is `gain` from the middle of the run on."""
    rng = np.random.default_rng(seed)
    u, noise = rng.uniform(-3, 3, (STEPS, 1)), rng.standard_normal((STEPS, 2))
    acting = u * np.where(np.arange(STEPS) < STEPS // 2, 1, gain)[:, None]
    return u, armax.respond(acting, noise @ armax.NOISE_ROOT.T)


def taught(fit, u, y, gap=1, known=True, faults=None):
    learner = Learner(fit, np.full(2, 1e-3))
    for end in range(10, STEPS, gap):
        inputs = u[end - gap : end] if known and end > 10 else None
        found = (faults or {}).get(end, ())
        list(learner.learn(Lesson(np.hstack([y, u])[end - LAG : end], inputs, end, found)))
    return learner


def effect(predictor):
    """Return Σ B[i] as a multiple of the true one."""
    found, right = (-each.balance()[:, 0] for each in (predictor, TRUE))
    return found @ right / (right @ right)


@pytest.mark.parametrize("gap", [1, 6])
@pytest.mark.parametrize("seed", range(3))
def test_a_constant_plant_makes_the_fit_surer_and_is_no_change(seed, gap):
    learner = taught(UNSURE, *signals(seed), gap)
    assert (learner.changes, learner.stuck) == (0, [])
    found = learner.predictor()
    assert effect(found) == pytest.approx(1, abs=0.03)
    assert np.linalg.norm(found.spread) < 0.8 * np.linalg.norm(UNSURE.spread)
    assert learner.progress == 0


@pytest.mark.parametrize("gap", [1, 6])
@pytest.mark.parametrize("seed", range(3))
def test_a_changed_gain_is_taken_up(seed, gap):
    learner = taught(UNSURE, *signals(seed, gain=0.5), gap)
    assert learner.changes > 0
    assert effect(learner.predictor()) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_reading_is_no_change(seed):
    u, y = signals(seed)
    y[200, 0] += 50
    learner = taught(UNSURE, u, y)
    assert (learner.changes, effect(learner.predictor())) == (0, pytest.approx(1, abs=0.03))


def test_a_gain_that_turns_round_is_not_believed():
    assert effect(taught(UNSURE, *signals(0, gain=-1)).predictor()) > 0


def test_what_a_stuck_sensor_taught_is_undone():
    u, y = signals(0)
    y[200:, 1] = y[199, 1]
    y[230:, 1] = np.nan
    assert taught(UNSURE, u, y).changes > 0
    learner = taught(UNSURE, u, y, faults={233: (Fault(FaultKind.STUCK, 1, 200, y[199, 1]),)})
    assert (learner.stuck, learner.changes) == ([1], 0)
    assert effect(learner.predictor()) == pytest.approx(1, abs=0.03)
