"""The margin, on errors whose distribution is known."""

from functools import cache

import numpy as np
import pytest

from ddmpc_ros.design.margin import Margin
from ddmpc_ros.estimation.estimate import Outputs
from support import plants

Z, SPREAD = 2.326, 0.02


@cache
def mpc():
    return plants.scenario(plants.HEADING, "controller.y_min=-9", "controller.y_max=9").mpc


def margins(errors, residuals=0.0, deviations=0.0):
    """Return the lower and the upper margin at each step."""
    margin, found, at = Margin(1), [], (np.zeros(1), np.zeros(1))
    for step, row in enumerate(np.transpose(np.broadcast_arrays(errors, residuals, deviations))):
        seen = Outputs(step, row[:1], row[1:2], row[2:], surprised=False)
        margin.take(seen, np.zeros(1), np.zeros((2, 1)))
        found.append(margin.needed(mpc().backoff, mpc().gains.first[1].root, 0, at)[:, 0])
    return np.transpose(found)


def noise(seed, steps=1200):
    return SPREAD * np.random.default_rng(seed).normal(size=steps)


@pytest.mark.parametrize("seed", range(3))
def test_an_offset_is_added_on_one_side_and_taken_off_on_the_other(seed):
    lower, upper = margins(noise(seed) + SPREAD)[:, -1] / SPREAD
    assert Z - 1 < lower < 1.3 * Z - 1
    assert Z + 1 < upper < 1.3 * Z + 1


def test_a_knock_leaves_no_trace_and_a_load_is_followed():
    calm, since = margins(noise(0))[1], np.arange(1200) - 1000
    knocked = margins(noise(0) + 50 * SPREAD * (np.abs(since) < 10))[1]
    loaded = margins(noise(0) + 50 * SPREAD * (since > 0))[1]
    assert (knocked / calm)[1000:].max() < 1.1
    assert 50 < loaded[1030:].min() / SPREAD < loaded.max() / SPREAD < 56


def test_a_bias_or_a_swing_that_only_the_readings_show_counts():
    assert margins(np.zeros(1200), noise(0) / 50 + SPREAD)[1, -1] == pytest.approx(SPREAD, rel=0.1)
    assert margins(noise(1), 2 * noise(0))[1, -1] > 1.5 * margins(noise(1))[1, -1]


def test_missing_readings_never_shrink_it_and_the_filters_doubt_widens_it():
    read = np.arange(1500) < 200
    errors, residuals = noise(0, 1500) * read, np.where(read, 0, np.nan)
    upper = margins(errors, residuals)[1]
    assert upper[200:].min() >= upper[199] > 0.7 * Z * SPREAD
    assert margins(errors, residuals, 0.1 * ~read)[1, -1] > Z * 0.1
