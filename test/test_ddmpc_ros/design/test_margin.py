"""The margin, on errors whose distribution is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from ddmpc_ros.design.margin import Margin

Z, SPREAD = 2.326, 0.02


def margins(readings, expected=SPREAD, link=0.0, silence=0.0, integral=False):
    """Return the lower and the upper margin at each step, about a path on both limits."""
    backoff = SimpleNamespace(quantile=Z, integral=integral, room=np.full((2, 1), np.inf))
    backoff.variances, backoff.step_error = np.full((9, 1), expected**2), np.zeros(1)
    backoff.link_noise, margin, found = np.array([link]), Margin(0), []
    for step, reading in enumerate(readings):
        if not (silent := np.isnan(reading)):
            margin.take(step, 1, reading, (0, 0, 0))
        found.append(margin.needed(backoff, 0, silence * silent))
    return np.transpose(found)


def noise(seed, steps=1200):
    return SPREAD * np.random.default_rng(seed).normal(size=steps)


@pytest.mark.parametrize("expected", [SPREAD / 10, SPREAD, SPREAD * 10])
def test_the_readings_overrule_the_model_and_an_offset_counts_on_one_side(expected):
    lower, upper = margins(noise(0) + SPREAD, expected)[:, -1] / SPREAD
    assert Z - 1 < lower < 1.2 * Z - 1
    assert Z + 1 < upper < 1.2 * Z + 1


def test_the_sensors_own_noise_does_not_count():
    readings = noise(0) + 5 * np.sqrt(3) * SPREAD * np.random.default_rng(1).uniform(-1, 1, 1200)
    assert 0.8 * Z < margins(readings, link=5 * SPREAD)[1, -1] / SPREAD < 1.7 * Z


def test_a_knock_leaves_no_trace_and_a_long_move_is_soon_forgotten():
    calm, steps = margins(noise(0))[1], np.arange(1200)
    knocked = margins(noise(0) + 50 * SPREAD * (np.abs(steps - 1000) < 10))[1]
    moved = margins(noise(0) * np.where(steps < 600, 20, 1))[1]
    assert (knocked / calm)[1000:].max() < 1.1
    assert (moved / calm)[900:].max() < 2


def test_a_load_is_followed_unless_the_loop_takes_it_off_by_itself():
    readings = noise(0) + 50 * SPREAD * (np.arange(1200) > 1000)
    loaded = margins(readings)[1] / SPREAD
    assert 50 < loaded[1030:].min() < loaded.max() < 56
    assert margins(readings, integral=True)[1, 1000:].max() / SPREAD < 1.3 * Z


def test_missing_readings_never_shrink_it_and_the_filters_doubt_widens_it():
    readings = np.where(np.arange(300) < 200, noise(0, 300), np.nan)
    upper = margins(readings, silence=1e-12)[1]
    assert upper[200:].min() >= upper[199] > 0.7 * Z * SPREAD
    assert margins(readings, silence=0.1**2)[1, -1] > Z * 0.1


def test_what_a_coarse_sensor_cannot_show_counts():
    count = 10 * SPREAD
    readings = count * np.round(np.append(np.linspace(-5, 0, 20), noise(0, 300) / count))
    assert count / 2 < margins(readings)[1, -1] < count


def test_a_stated_noise_that_the_readings_do_not_have_hides_no_slow_error():
    readings = np.sqrt(2) * SPREAD * np.sin(np.arange(600) / 9) + noise(0, 600) / 10
    assert margins(readings, SPREAD / 10, link=2 * SPREAD)[1, -1] > 0.9 * Z * SPREAD
