"""The loop on models whose Jacobians vary, with each of its features. Judged by the true plant."""

import numpy as np
import pytest

from ddmpc_ros import FaultKind, ResilientController
from support.faults import rms
from support.models import BASE, DISC, NOISE, Equations, built, circle, drive, swing

STEPS = 200
both = pytest.mark.parametrize(
    ("model", "way"), [(DISC, swing), (BASE, circle)], ids=["disc", "base"]
)


def follow(model, way, **options):
    """Return the inputs, the errors and the controller."""
    u, y, controller = drive(model, STEPS, reference=way(STEPS + 50).tolist(), **options)
    assert not controller.failures
    return u, y - way(STEPS), controller


@both
@pytest.mark.parametrize("more", [{}, {"delay": 3}, {"dead_time": 3}, {"outage": 20}])
def test_a_reference_far_from_the_records_is_followed_through_outages(model, way, more):
    _, errors, controller = follow(model, way, **{"outage": 10} | more)
    assert rms(errors[40:]) < 5 * NOISE
    assert not controller.faults


@both
def test_the_linear_fit_alone_loses_them(model, way):
    assert rms(follow(model, way, outage=10, linear=True)[1]) > 100 * NOISE


@both
def test_a_load_is_named_and_cancelled(model, way):
    def load(step, u, *_):
        u += 0.1 * (step >= 100)

    _, errors, controller = follow(model, way, outage=5, meddle=load, offset_free=True)
    assert [fault.kind for fault in controller.faults] == [FaultKind.LOAD]
    without = follow(model, way, outage=5, meddle=load)[1]
    assert rms(errors[-40:]) < min(3 * NOISE, rms(without[-40:]) / 3)


@both
def test_spikes_and_missing_readings_do_no_harm(model, way):
    def spoil(step, _u, _y, noise):
        noise[0] += {0: 0.5 * (step == 102), 1: np.nan, 2: 0}[step % 3]

    _, errors, controller = follow(model, way, meddle=spoil)
    assert np.abs(errors[40:]).max() < 5 * NOISE
    assert controller.faults == ((FaultKind.SPIKE, 0, 102, pytest.approx(0.5, abs=0.01)),)


def test_the_base_finds_back_to_its_way_after_a_relocalisation():
    def relocalise(step, _u, y, _noise):
        y[:2] += 0.1 * (step == 100)

    errors = follow(BASE, circle, outage=5, meddle=relocalise, offset_free=True)[1]
    assert np.abs(errors).max() < 2 * 0.1
    assert rms(errors[-20:]) < 10 * NOISE


def test_the_disc_is_swung_up_within_its_box_and_its_rate_limit():
    u, y, _ = drive(DISC, STEPS, 5, setpoint=np.pi, u_min=-1.3, u_max=1.3, rate_limit=0.3)
    assert (np.abs(u).max(), np.abs(np.diff(u[:, 0])).max()) == pytest.approx((1.3, 0.3))
    assert rms(y[100:] - np.pi) < 3 * NOISE


@pytest.mark.parametrize(
    "region",
    [{"kind": "ball", "radius": 0.5}, {"kind": "polytope", "normals": [[1, 1]], "offsets": 0.7}],
)
def test_plans_keep_an_input_set_and_predict_what_then_happens(region):
    mpc = built(BASE, input_set=region, setpoint=[0.5, 0.1, 0.4])
    plan = mpc.solve(np.zeros((3, 2)), np.zeros((3, 3)))
    assert (-1e-3 < mpc.settings.input_set.excess(plan.inputs).max() <= 0, plan.is_limited) == (
        1,
        1,
    )
    u, y = plan.trajectory
    missed = [BASE.step(u[k - 2 : k + 1], y[k - 2 : k]) - y[k] for k in range(3, len(y))]
    assert np.abs(missed).max() < NOISE


def test_a_setpoint_on_an_output_limit_is_passed_as_seldom_as_the_risk_says():
    y = drive(DISC, 2 * STEPS, 5, setpoint=2, y_max=2, risk=0.01)[1]
    assert (y > 2).mean() <= 0.02
    assert y[100:].min() > 2 - 10 * NOISE


def test_a_setpoint_that_the_inputs_cannot_hold_is_not_called_reached():
    mpc = built(DISC, u_min=-0.5, u_max=0.5)
    near, far = mpc.target(0.4), mpc.target(1.2)
    assert (near.reached, *near.u) == (True, pytest.approx(np.sin(0.4), abs=1e-4))
    assert (far.reached, *far.y) == (False, pytest.approx(np.arcsin(0.5), abs=1e-3))


def test_a_search_that_starts_on_an_input_limit_gets_away_from_it():
    assert built(DISC, u_min=0.1).target(0.5).reached
    far = built(DISC, u_min=-0.5, u_max=0.5).target(1.5)
    assert np.sin(far.y) == pytest.approx(far.u, abs=1e-3)


@pytest.mark.parametrize("limit", [{}, {"y_max": 5}])
def test_a_load_that_brings_the_setpoint_within_reach_is_made_use_of(limit):
    def help_it(_step, u, *_):
        u += 0.6

    settings = {"setpoint": 1, "u_min": -0.5, "u_max": 0.5, "offset_free": True} | limit
    _, y, controller = drive(DISC, STEPS, meddle=help_it, **settings)
    assert (rms(y[-40:] - 1) < 3 * NOISE, controller.out_of_reach) == (True, False)


def test_a_silent_sensor_widens_the_back_off_of_its_output():
    def law(u, now, before):  # the disc, whose speed is read too
        angle = DISC.law(u, now, before)[0]
        return [angle, angle - now[0]]

    def fail(step, _u, _y, noise):
        noise[1] += np.nan if step > 100 else 0

    model, settings = Equations(law, 1, 2), {"y_max": [9, 9], "risk": 0.01}
    read, silent = (drive(model, 130, meddle=m, **settings)[2].backoff for m in (None, fail))
    assert silent[1] > 1.2 * read[1] > 0


def test_a_reading_that_the_first_window_lacks_is_taken_from_the_others():
    mpc, window = built(DISC, setpoint=1), np.full((3, 2), 0.2)
    whole = ResilientController(mpc).step(3, window)[1]
    window[-1, 0] = np.nan
    assert ResilientController(mpc).step(3, window)[1] == pytest.approx(whole)
