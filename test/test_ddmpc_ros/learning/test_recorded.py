"""`learn` must not make a loop worse that the recorded model holds. Judged by the true plant."""

from dataclasses import replace

import numpy as np
import pytest

from ddmpc_bench import simulate
from ddmpc_ros import DataDrivenMPC, ResilientController, suggest_settings
from ddmpc_ros.learning.changes import Changes
from ddmpc_ros.learning.joint import JointFilter
from support import armax, plants
from support.faults import rms


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_load_that_swings_slowly_is_not_learned_as_other_dynamics(seed):
    c, s = np.cos(0.015), np.sin(0.015)  # the last two states are the load
    a = [[0.9, 0.1, 0, 0], [0, 0.8, 0.2, 0], [0, 0, c, s], [0, 0, -s, c]]
    plant = f"time: discrete, A: {np.array(a).tolist()}, B: [[0], [0.2], [0], [0]]"
    changes = [f"plant={{{plant}, C: [[1, 0, 0, 0]], x0: [0, 0, 0, 0.1]}}", "choose=true"]
    changes += ["attack={kind: bernoulli, probability: 0.3, network_noise: 2e-3}", "steps=1200"]
    changes += ["data={samples: 500, amplitude: 1, measurement_noise: 2e-3}", f"seed={seed}"]
    changes += ["controller={setpoint: 1, u_min: -3, u_max: 3}"]
    off, on = (
        simulate(plants.scenario(plants.MASS, *changes, f"controller.learn={learn}")).errors[100:]
        for learn in (False, True)
    )
    assert rms(on) < 2 * rms(off)


def conical_tank(level, valve):
    """Return the level two seconds later. The valve has an equal-percentage characteristic."""
    for _ in range(5):
        flow = 0.02 * 30 ** (valve - 1) - 0.012 * np.sqrt(level)
        level = np.clip(level + 0.4 * flow / (0.05 + 0.6 * level**2), 0, 1.2)
    return level


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_conical_tank_is_brought_to_each_level(seed):
    rng, levels = np.random.default_rng(seed), [0.3]
    valve = 0.673 + np.repeat(rng.uniform(-0.08, 0.08, 120), 5)
    for opening in valve[:-1]:
        levels.append(conical_tank(levels[-1], opening))
    records = [(valve[:, None], np.array(levels)[:, None] + rng.uniform(-1e-3, 1e-3, (600, 1)))]
    settings = suggest_settings(records, u_min=0, u_max=1, setpoint=0.3, learn=True)
    controller = ResilientController(DataDrivenMPC(records, settings))
    samples, level = [[0.3, 0.673]] * settings.lag, 0.3
    for setpoint in (0.3, 0.7, 0.15, 0.5):
        controller.set_setpoint(setpoint)
        for _ in range(300):
            opening = controller.step(len(samples), np.array(samples[-settings.lag :]))[1][0, 0]
            samples.append([level + rng.uniform(-1e-3, 1e-3), opening])
            level = conical_tank(level, opening)
        assert level == pytest.approx(setpoint, abs=0.1)


@pytest.mark.parametrize(("late_effect", "tame"), [(0.0, True), (-1.0, False)])
def test_a_model_that_answers_a_step_the_wrong_way_round_is_not_tame(late_effect, tame):
    fit, network = armax.exact_predictor(), np.full(2, 1e-3)
    inputs = armax.B.copy()
    inputs[2] += late_effect
    other = replace(
        fit, coefficients=np.column_stack([*armax.A, *inputs, *armax.C, armax.CONSTANT])
    )
    changes = Changes(JointFilter(fit, network), fit)
    assert changes.is_tame(JointFilter(other, network).first) == tame
