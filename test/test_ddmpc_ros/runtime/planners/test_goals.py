from types import SimpleNamespace

import numpy as np
import pytest

from ddmpc_ros import InputError
from ddmpc_ros.runtime.planners.goals import Code, Goal, Sight, tolerances

OUTPUTS, PERIOD = ("shoulder", "elbow"), 0.1


def entry(name, position=0.0, velocity=0.0, acceleration=0.0):
    return SimpleNamespace(**locals())


def goal(patience=0.0, names=OUTPUTS, at_goal=()):
    """From step 10 to 30, within 0.2 on the way and 0.01 at the end."""
    limits = tolerances([], OUTPUTS, [0.2, 0.2]), tolerances(at_goal, OUTPUTS, [0.01, 0.01])
    return Goal(names, OUTPUTS, PERIOD, (10, 30), limits, patience)


def sight(step, errors, *, is_new=True, **more):
    """`errors` are the elbow's, at the last three steps or at all of them."""
    actual = np.column_stack([np.zeros(3), np.broadcast_to(errors, 3)])
    return Sight(step, actual, np.zeros((3, 2)), is_new, **more)


def test_a_goals_tolerances_replace_or_lift_the_defaults():
    found = tolerances([entry("shoulder", -1), entry("elbow", 0, 0.5)], OUTPUTS, [0.1, 0.2])
    assert found.tolist() == [[np.inf, 0.2], [np.inf, 0.5], [np.inf, np.inf]]


@pytest.mark.parametrize(
    ("given", "reason"),
    [(entry("elbo", 1), "elbow"), (entry("elbow", -2), "-1, 0"), (entry("elbow", np.nan), "-1")],
)
def test_a_bad_tolerance_is_refused(given, reason):
    with pytest.raises(InputError, match=reason):
        tolerances([given], OUTPUTS, [0.1, 0.2])


@pytest.mark.parametrize(
    ("step", "error", "code"),
    [
        (5, 9.0, None),
        (20, 0.0, None),
        (20, 0.19, None),
        (20, 0.21, Code.PATH_TOLERANCE_VIOLATED),
        (30, 0.009, Code.SUCCESSFUL),
        (34, 0.3, None),
        (36, 0.009, Code.SUCCESSFUL),
        (36, 0.011, Code.GOAL_TOLERANCE_VIOLATED),
    ],
)
def test_a_window_is_judged_by_the_tolerance_of_its_time(step, error, code):
    outcome = goal(patience=0.5).judge(sight(step, error))
    assert (outcome and outcome.code) == code
    assert not code or "position of elbow" in outcome.text


def test_with_no_time_tolerance_it_waits_and_other_joints_do_not_count():
    assert goal().judge(sight(10_000, 0.1)) is None
    assert goal(names=["shoulder"]).judge(sight(30, 5.0)).code is Code.SUCCESSFUL


def test_a_joint_that_only_passes_through_its_goal_has_not_reached_it():
    still = goal(at_goal=[entry("elbow", velocity=0.05)])
    assert still.judge(sight(30, [0.02, 0.01, 0.0])) is None
    assert still.judge(sight(31, [0.002, 0.001, 0.0])).code is Code.SUCCESSFUL


def test_an_outage_ends_no_goal_while_the_plan_lasts():
    unseen, timed = {"is_new": False}, goal(patience=0.5)
    assert [timed.judge(sight(s, e, **unseen)) for s in (20, 40) for e in (0, 9)] == [None] * 4
    assert timed.judge(sight(33, 0, has_plan=False, **unseen)) is None
    late = timed.judge(sight(40, 0, has_plan=False, **unseen))
    assert late.code is Code.GOAL_TOLERANCE_VIOLATED
    assert timed.judge(sight(20, 0, is_lost=True, **unseen)).code is Code.PATH_TOLERANCE_VIOLATED


def test_a_plant_that_is_stopped_ends_the_goal_and_one_missed_command_does_not():
    running, idle = goal(), [True, False, True, True, True, True, True]
    found = [running.judge(sight(20 + k, 0, is_idle=each)) for k, each in enumerate(idle)]
    assert [each and each.code for each in found] == [None] * 6 + [Code.PATH_TOLERANCE_VIOLATED]


def test_feedback_has_the_goals_joints_in_its_order_and_their_rates():
    desired, actual, error = goal(names=["elbow", "shoulder"]).points(sight(20, [0, 0.1, 0.3]))
    np.testing.assert_allclose(actual, [[0.3, 0], [2, 0], [10, 0]])
    np.testing.assert_allclose(error, desired - actual)
