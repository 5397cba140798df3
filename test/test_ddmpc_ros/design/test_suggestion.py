import numpy as np
import pytest

from ddmpc_ros import DataDrivenMPC, InputError, suggest_settings
from support import outages, plants, run, stable_record

SPEED = "A: [[0, 1], [-4, -0.2]], B: [[0], [1]], C: [[0, 1]]"


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_change_of_units_and_offsets_changes_nothing(seed):
    u, y = stable_record(seed, samples=400)
    by_u, by_y, u0, y0 = map(np.array, ([1e3, 0.02], [1e-3, 50], [4e3, -1], [0.3, 900]))
    setpoint = np.array([2, -1])
    plain = suggest_settings([(u, y)], setpoint=setpoint)
    other = suggest_settings([(u * by_u + u0, y * by_y + y0)], setpoint=setpoint * by_y + y0)
    for key in ("lag", "order", "horizon", "dead_time", "terminal", "offset_free", "learn"):
        assert getattr(other, key) == getattr(plain, key)
    assert other.input_weight * by_u**2 == pytest.approx(plain.input_weight, rel=1e-3)
    assert other.output_weight * by_y**2 == pytest.approx(plain.output_weight, rel=1e-3)
    assert other.noise_bound / by_y == pytest.approx(plain.noise_bound, rel=1e-3)


def test_the_settings_are_complete_and_keep_what_is_given():
    records = [stable_record(0, samples=400)]
    settings = suggest_settings(records, horizon=23, u_max=2, offset_free=False)
    assert (settings.horizon, settings.u_max, settings.offset_free) == (23, 2, False)
    assert DataDrivenMPC(records, settings).forecast().stable


def test_a_dead_time_is_found():
    u, y = stable_record(0, inputs=1, outputs=1, samples=900)
    assert suggest_settings([(u[12:], y[:-12])]).dead_time[0] in (11, 12)


@pytest.mark.parametrize(
    ("record", "given", "message"),
    [
        (stable_record(0), {"horizn": 10}, "Did you mean 'horizon'"),
        (stable_record(0), {"lag": 0}, "lag"),
        (stable_record(0, samples=5), {}, "samples"),
        ((np.ones((200, 1)), np.ones((200, 1))), {}, "exciting"),
        ((np.ones((200, 1)), np.full((200, 1), np.nan)), {}, "finite"),
    ],
)
def test_what_cannot_give_settings_is_named(record, given, message):
    with pytest.raises(InputError, match=message):
        suggest_settings([record], **given)


def test_offset_free_is_chosen_only_where_an_input_can_cancel_a_steady_error():
    assert suggest_settings(plants.scenario(plants.MASS).records).offset_free
    assert suggest_settings(plants.scenario(plants.INVERSE_RESPONSE).records).offset_free
    assert not suggest_settings(plants.scenario(SPEED).records).offset_free
    forced = plants.scenario(SPEED, "controller.offset_free=true", "controller.setpoint=0")
    assert "no lasting effect" in forced.mpc.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("start", ["plant.x0=[0, 0.4, 0, 0]", "controller.setpoint=[3, 0]"])
def test_offset_free_holds_the_pendulum_far_from_rest(start):
    result = run(start, "controller.offset_free=true", "steps=400", name="pendulum")
    assert len(result.steps) == 400
    assert result.errors[-50:].max() < 0.02


def test_offset_free_does_not_chase_the_noise_of_a_link_that_the_records_lack():
    quiet = ["plant.process_noise=0", "data.measurement_noise=0", "controller.terminal=soft"]
    cautious, hasty = (
        plants.run(plants.MASS, *quiet, outages(5, 5), "controller.offset_free=true", switch)
        for switch in ("controller.cautious=true", "controller.cautious=false")
    )
    assert cautious.errors[200:].mean() < 0.5 * hasty.errors[200:].mean()


def test_a_long_reference_is_weighed_by_its_motion_and_not_by_its_range():
    records, ramp = plants.scenario(plants.HEADING).mpc.records, np.arange(1200)[:, None] / 20
    short, long, step = (
        suggest_settings(records, reference=rows.tolist(), setpoint=0, u_min=-1.5, u_max=1.5)
        for rows in (ramp[:50], ramp, 60.0 * (ramp > 1))
    )
    gains = [s.output_weight[0] / s.input_weight[0] for s in (short, long, step)]
    assert gains[1] == pytest.approx(gains[0])
    assert gains[1] > 100 * gains[2]
