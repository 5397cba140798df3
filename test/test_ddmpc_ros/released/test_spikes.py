import numpy as np
import pytest
from ddmpc_ros.estimation.spikes import Doubts, find_suspects


def test_suspects_get_their_conditional_mean_and_covariance():
    root = np.random.default_rng(0).standard_normal((4, 4))
    readings, s = root @ [0.5, -1, 0.3, 0.1] + [0, 1e99, 0, -80], root @ root.T
    found = find_suspects(readings, np.zeros(4), root, 1, np.zeros(4))
    assert found.flags.tolist() == [False, True, False, True]
    weights = s[1::2, ::2] @ np.linalg.inv(s[::2, ::2])
    np.testing.assert_allclose(found.expected[1::2], weights @ readings[::2])
    left = found.root[1::2]
    np.testing.assert_allclose(left @ left.T, s[1::2, 1::2] - weights @ s[::2, 1::2])


@pytest.mark.parametrize(
    ("rows", "real", "spikes"),
    [
        (["x.", "..", ".."], False, 1),
        (["xx", "..", ".x"], False, 2),
        (["x.", "x.", ".."], False, 2),
        (["x.", "x.", "x."], True, 0),
        (["..", "xx", "xx"], True, 0),
    ],
)
def test_a_run_of_suspects_is_real_only_if_chance_cannot_explain_it(rows, real, spikes):
    outliers = Doubts({})
    for step, row in enumerate(rows, 1):
        outliers = outliers.after(step, np.array([[mark == "x" for mark in row]]), 1)
    assert (outliers.are_real(), outliers.spikes) == (real, spikes)
