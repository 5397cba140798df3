import numpy as np
import pytest

from support import plants

BOX = ["controller.u_min=-1.5", "controller.u_max=1.5"]


@pytest.mark.parametrize("limits", [[], BOX, ["controller.y_max=2", *BOX]], ids=len)
def test_the_map_gives_the_target_or_says_that_a_limit_is_in_the_way(limits):
    mpc = plants.scenario(plants.TANKS, "controller.terminal=soft", *limits).mpc
    setpoint, answered = np.array([1.0, -0.5]), []
    quick = mpc.target_map(setpoint)
    for disturbance in np.random.default_rng(0).normal(0, 0.1, (40, 2)):
        found, right = quick(disturbance), mpc.target(setpoint, disturbance)
        answered.append(found is not None)
        assert answered[-1] or limits
        if found:
            for ours, theirs in zip(found, right, strict=True):
                np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert (any(answered), all(answered)) == (True, not limits)
