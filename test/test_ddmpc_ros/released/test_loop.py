"""The adapters do what the released classes did. test_moved.py checks their names."""

import numpy as np
from ddmpc_ros.aim import Aim
from ddmpc_ros.estimation.belief import NO_DOUBTS, Belief, Layout
from ddmpc_ros.estimation.felt import FeltInputs
from ddmpc_ros.estimation.filter import WindowFilter
from ddmpc_ros.estimation.joint import JointFilter, Stretch
from ddmpc_ros.estimation.ledger import Ledger
from ddmpc_ros.estimation.stillness import Stillness
from ddmpc_ros.planning.sequel import Sequel
from ddmpc_ros.tracker import Tracker

from ddmpc_bench import load_scenario
from ddmpc_ros import ResilientController
from support import run

SOFT = ["controller.terminal=soft", "attack={kind: bernoulli, probability: 0.5}", "steps=60"]
SOFT += ["controller.warm_up=false"]
MPC, RUN = load_scenario("batch_reactor", SOFT).mpc, run(*SOFT)
SAMPLES, REST = np.hstack([RUN.outputs, RUN.inputs]), np.zeros(2)


def test_a_loop_made_of_the_released_parts_commands_what_the_controller_does():
    filter_, ledger = WindowFilter(MPC.filter_gains(), screen=True), Ledger()
    offered = []
    tracker = Tracker(MPC, MPC.filter_gains(), lambda step, *_: offered.append(step))
    steps = np.flatnonzero(RUN.received).tolist()
    for step in range(2, 60):
        if step in steps:
            window = SAMPLES[step - 2 : step]
            usual = filter_.update_as_usual(step, window, ledger.applied)
            past = (
                filter_.update(step, window, ledger.applied)
                if usual is None
                else usual[filter_.cleaned]
            )
            np.testing.assert_allclose(tracker.take(step, [(step, window)], REST), past, atol=1e-9)
            plan = MPC.solve_flat(past, Aim(MPC).at(step, REST))
            np.testing.assert_allclose(plan.inputs[0], RUN.inputs[step], atol=1e-8)
        for kept in (ledger, tracker.ledger):
            kept.send(step, RUN.inputs[step:])
    assert (offered, filter_.spikes, 0 < filter_.misfit < 2) == (steps, 0, True)
    assert tracker.foresee(60, REST).shape == past.shape
    other = filter_.on_new_model(MPC.filter_gains())
    np.testing.assert_allclose(other.latest[0], filter_.latest[0], atol=1e-3)
    assert not filter_.insert(steps[-1], window, ledger.applied)


def test_the_tail_of_a_plan_is_what_the_controller_sends():
    controller, horizon = ResilientController(MPC), MPC.settings.horizon
    controller.step(2, SAMPLES[:2])
    sequel = Sequel(controller.policy.plan, MPC.limits)
    for age in range(1, horizon + 5):
        sent = controller.step(2 + age, None)[1][0]
    assert (sequel.advance(age), sequel.advance(1000)) == (True, False)
    assert sequel.input.tolist() == sent.tolist() != [0, 0]


def test_old_arguments_and_attributes_are_understood():
    joint, stretch = (
        JointFilter(MPC.predictor, np.full(2, 1e-3)),
        Stretch(RUN.inputs[:2], RUN.outputs[:2]),
    )
    outlook = joint.look(joint.first, stretch=stretch)
    assert joint.update(joint.first, stretch=stretch, outlook=outlook)[1] < 30
    still = Stillness(MPC.predictor, np.ones(2))
    for _ in range(3):
        still.take(
            stretch=Stretch(np.zeros((1, 2)), np.zeros((1, 2))), innovations=np.array([0, 9])
        )
    assert still.doubted.tolist() == [False, True]
    belief = Belief(
        Layout(slice(1), slice(1, 2), slice(2, 3), (1, 1)), 0, np.arange(3), None, level=2
    )
    assert (belief.level, belief.doubts, belief.surprised, *belief.window) == (
        2,
        NO_DOUBTS,
        False,
        2,
    )
    felt = FeltInputs(np.array([2]), {3: np.ones(1)}, np.zeros(1), np.empty(0))
    window = felt.window(7, np.zeros((2, 1)), np.empty((2, 0)))
    assert (window[:, 1].tolist(), felt[5].tolist()) == ([1, 0], [1])
