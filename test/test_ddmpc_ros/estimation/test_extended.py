"""On a linear model, the filter that linearises at each step must equal the one with kept gains."""

import numpy as np
import pytest

from ddmpc_ros.estimation.extended import ExtendedGains
from ddmpc_ros.estimation.gains import FilterGains
from ddmpc_ros.estimation.kalman import KalmanFilter, Measurement
from ddmpc_ros.identification.linearised import linearised
from support import plants
from support.models import DISC, NOISE, built


def fitted():
    return plants.scenario(plants.GANTRY, "controller.terminal=soft").mpc


@pytest.mark.parametrize("gap", [1, 2, 7])
def test_both_filters_give_the_same_innovations(gap):
    mpc, rng, lag = fitted(), np.random.default_rng(0), 3
    fit, network = mpc.predictor, np.full(2, 1e-3)
    kept = FilterGains(fit, network, lag, offset_free=False)
    u, y = mpc.records[0]
    samples = np.hstack([y + network * rng.normal(size=y.shape), u])

    def follow(gains):
        kalman, now = KalmanFilter(gains), None
        for step in range(lag, len(u), gap):
            missing = np.eye(lag, 2, -1, dtype=bool) if step % 5 == 0 else None
            seen = Measurement(step, samples[step - lag : step], u, missing)
            prior = now and kalman.predict(now, seen, keep=False)
            now = kalman.update(now, prior, seen) if now else kalman.restart(None, seen)
        return np.abs(now.innovations), now.rms

    ours, theirs = (
        follow(ExtendedGains(fit, fit, kept.model, network, lag, kept.centre)),
        follow(kept),
    )
    assert ours[0] == pytest.approx(theirs[0], abs=1e-3)
    assert 0.1 < ours[1] < 3


def test_a_predictor_is_its_own_linearisation_anywhere():
    fit = fitted().predictor
    near = linearised(fit, np.array([1.0, -2]), np.array([3.0, 4]), fit)
    assert near.coefficients[:, :-1] == pytest.approx(fit.coefficients[:, :-1], abs=1e-9)
    assert near.constant == pytest.approx(fit.constant, abs=1e-9)
    assert near.noise_size == pytest.approx(fit.noise_size)


def test_the_disc_is_stable_below_and_unstable_above_and_its_sensor_is_in_the_noise():
    below, above = (built(DISC, setpoint=angle).predictor for angle in (0, np.pi))
    assert (below.is_stable, above.is_stable) == (True, False)
    assert NOISE < below.noise_size[0] < above.noise_size[0] < 1.3 * NOISE
