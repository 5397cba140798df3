from types import SimpleNamespace

import numpy as np

from ddmpc_ros import Mode
from ddmpc_ros.policy import ResilientPolicy

HORIZON, REST = 4, np.array([-1.0])


def course(arrivals, solve_every=1):
    """Return each step's mode and input. `x` is a packet and `!` one whose solve fails.

    Input k of the plan made at step t is 10 t + k.
    """
    policy, result = ResilientPolicy(solve_every), []
    for step, mark in enumerate(arrivals):
        plan = SimpleNamespace(inputs=10.0 * step + np.arange(HORIZON)[:, None])
        solve = {"x": lambda plan=plan: plan, "!": lambda: None}.get(mark)
        mode, inputs = policy.step(step, solve, REST)
        result.append((mode, inputs[0, 0]))
    return result


def test_rest_is_sent_before_the_first_packet():
    assert course("..x") == [(Mode.ZERO, -1), (Mode.ZERO, -1), (Mode.SOLVE, 20)]


def test_the_last_input_is_replayed_at_age_l_minus_one_and_rest_follows_at_age_l():
    assert course(".x.....x")[1:] == [
        (Mode.SOLVE, 10),
        (Mode.REPLAY, 11),
        (Mode.REPLAY, 12),
        (Mode.REPLAY, 13),
        (Mode.ZERO, -1),
        (Mode.ZERO, -1),
        (Mode.SOLVE, 70),
    ]


def test_a_failed_solve_is_a_lost_packet():
    assert course("!x!!!!x") == course(".x....x")


def test_solving_every_third_step_follows_the_plan_between_and_takes_the_next_packet_after():
    assert [value for _, value in course("xxxxxx.xx", 3)] == [0, 1, 2, 30, 31, 32, 33, 70, 71]
