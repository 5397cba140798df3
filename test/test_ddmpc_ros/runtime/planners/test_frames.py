import math
from types import SimpleNamespace

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped

from ddmpc_ros import InputError
from ddmpc_ros.runtime.planners.frames import Frames


def tree(*links):
    """Each link is (parent, child, x, y, yaw)."""
    frames, transforms = Frames(), []
    for parent, child, x, y, yaw in links:
        transforms.append(each := TransformStamped(child_frame_id=child))
        each.header.frame_id, place, turn = (
            parent,
            each.transform.translation,
            each.transform.rotation,
        )
        place.x, place.y, turn.z, turn.w = float(x), float(y), math.sin(yaw / 2), math.cos(yaw / 2)
    frames.take(SimpleNamespace(transforms=transforms))
    return frames


def test_a_point_is_taken_up_and_down_the_tree():
    frames = tree(("map", "odom", 1, 2, math.pi / 2), ("/map", "dock", 5, 0, 0))
    np.testing.assert_allclose(
        frames.between("map", "odom") @ [1, 3, 0, 1], [1, 0, 0, 1], atol=1e-9
    )
    np.testing.assert_allclose(frames.between("dock", "odom") @ [0, 0, 0, 1], [-2, -4, 0, 1])


def test_frames_that_are_not_joined_are_named_even_if_the_tree_has_a_loop():
    with pytest.raises(InputError, match="frame 'a', the odometry is in 'odom'"):
        tree(("a", "b", 0, 0, 0), ("b", "a", 0, 0, 0)).between("a", "odom")
