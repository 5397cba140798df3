"""What is set while the loop runs changes only what it says, and `reset` keeps only that."""

import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_ros import ResilientController
from support import built_once

WAVE = 0.2 * np.sin(np.arange(90)[:, None] / [7, 9])
KINDS = {
    "paper": [],
    "soft": ["controller.terminal=soft", "controller.setpoint=[0.1, 0.2]", "controller.u_max=5"],
    "reference": [f"controller.reference={WAVE.tolist()}"],
}


def built(*changes):
    scenario = built_once(load_scenario("batch_reactor", list(changes)))
    return ResilientController(scenario.mpc), np.hstack(scenario.records[0][::-1])


def commands(controller, samples, meddle=lambda _controller, _step: None):
    """Return the first inputs over two outages that outlast a plan."""
    sent = []
    for step in range(2, 60):
        meddle(controller, step)
        row = {2: 0, 3: 1, 30: 3}.get(step)
        sent.append(controller.step(step, None if row is None else samples[row : row + 2])[1][0])
    return np.array(sent)


def what_holds(controller):
    limits = controller.mpc.limits
    return {"u_min": limits.u_min.tolist(), "u_max": limits.u_max.tolist(), "y_max": [np.inf] * 2}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "setter",
    [
        lambda c, _: c.set_limits(),
        lambda c, _: c.set_limits(rate_limit=None, input_set=None, **what_holds(c)),
        lambda c, step: c.set_reference([c.reference_at(k) for k in range(step, 100)], step),
        lambda c, _: c.mpc.settings.reference or c.set_setpoint(c.target.setpoint),
    ],
    ids=["no limits", "the same limits", "the same reference", "the same setpoint"],
)
def test_to_set_what_holds_changes_nothing(kind, setter):
    controller, samples = built(*KINDS[kind])
    right = commands(built(*KINDS[kind])[0], samples)
    found = commands(controller, samples, lambda c, step: step % 9 == 2 and setter(c, step))
    np.testing.assert_array_equal(found, right)
    controller.reset()
    np.testing.assert_array_equal(commands(controller, samples), right)


@pytest.mark.parametrize("kind", ["paper", "soft"])
def test_a_change_that_is_undone_leaves_later_outages_as_they_were(kind):
    def there_and_back(controller, step):
        if step == 2:
            controller.set_limits(u_min=-0.1, y_max=1, risk=0.01)
            controller.set_limits(u_min=None, y_max=None, risk="none")
            controller.set_reference(WAVE)
            controller.set_setpoint(controller.mpc.default_target.setpoint)

    controller, samples = built(*KINDS[kind])
    right = commands(built(*KINDS[kind])[0], samples)
    np.testing.assert_allclose(commands(controller, samples, there_and_back), right, atol=1e-8)


@pytest.mark.parametrize(
    ("setting", "setter"),
    [
        ("controller.u_min=-1", lambda c: c.set_limits(u_min=-1)),
        ("controller.y_max=1", lambda c: c.set_limits(y_max=1)),
        ("controller.setpoint=0.3", lambda c: c.set_setpoint(0.3)),
        (KINDS["reference"][0], lambda c: c.set_reference(WAVE, 0)),
    ],
    ids=["input limit", "back-off", "setpoint", "reference"],
)
def test_after_a_reset_it_acts_as_if_built_with_what_was_set(setting, setter):
    controller, samples = built(*KINDS["soft"])
    commands(controller, samples, lambda c, step: step == 8 and setter(c))
    controller.reset()
    right = commands(built(*KINDS["soft"], setting)[0], samples)
    np.testing.assert_allclose(commands(controller, samples), right, atol=1e-7)
