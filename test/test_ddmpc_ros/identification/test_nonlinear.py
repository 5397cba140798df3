"""The nonlinear model: its algebra, its fit, and when it is chosen."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from ddmpc_ros import (
    DataDrivenMPC,
    InputError,
    MPCSettings,
    Record,
    ResilientController,
    suggest_settings,
)
from ddmpc_ros.identification.model import Noise
from ddmpc_ros.identification.nonlinear.equations import Equations, Smoother
from ddmpc_ros.identification.nonlinear.fitting import fit_nonlinear
from ddmpc_ros.identification.nonlinear.library import Library
from ddmpc_ros.identification.nonlinear.refinement import Refinement
from robots import PLANTS, built, followed, recorded
from support import plants, read_summary
from support.faults import rms

SOFT = {"horizon": 12, "lag": 4, "noise_bound": 1e-3, "terminal": "soft"}


@cache
def log(name):
    return recorded(PLANTS[name], 0, 1200)


@cache
def controller(name):
    return built(PLANTS[name], log(name))


def test_the_banded_likelihood_is_the_dense_one():
    rng, at = np.random.default_rng(0), np.array([2, 3, 4, 7, 8])  # two records, and a lag of 2
    slopes, misses = rng.normal(size=(5, 2, 2, 2)), rng.normal(size=(5, 2))
    noise, d = Noise(np.diag([0.3, 0.5])[None], np.array([1.0, 2.0])), np.zeros((5, 2, 9, 2))
    for row, step, own in zip(d, at, slopes, strict=True):
        row[:, step - 2 : step], row[:, step] = -own, np.eye(2)
    d, v = d.reshape(10, 18), np.diag(np.tile(noise.sensor**2, 9))
    covariance = d @ v @ d.T + np.diag(np.tile([0.09, 0.25], 5))
    weighed, equations = np.linalg.solve(covariance, misses.ravel()), Equations(slopes, at)
    deviance = misses.ravel() @ weighed + np.linalg.slogdet(covariance)[1]
    assert equations.deviance(misses, noise) == pytest.approx(deviance)
    smoothed = equations.smoothed(np.zeros((9, 2)), misses, noise)
    assert smoothed.ravel() == pytest.approx(-v @ d.T @ weighed)


@pytest.mark.parametrize("far", [1, 30])
def test_the_jacobians_are_those_of_the_step_and_stay_bounded_beyond_the_records(far):
    model, rng = controller("conical tank").nonlinear.model, np.random.default_rng(0)
    u, y = (far * rng.uniform(0.5, 0.8, (20, rows, 1)) for rows in (model.lag + 1, model.lag))
    du, dy = (1e-7 * rng.normal(size=part.shape) for part in (u, y))
    by_u, by_y = model.jacobians(u, y)
    change = np.einsum("kpic,kic->kp", by_u, du) + np.einsum("kpic,kic->kp", by_y, dy)
    assert model.step(u + du, y + dy) - model.step(u, y) == pytest.approx(change, abs=1e-11)
    assert model.jacobians(1e3 * u, 1e3 * y)[0] == pytest.approx(model.jacobians(30 * u, 30 * y)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"), [("differential drive", 0.01), ("disc", 0.02), ("conical tank", 0.002)]
)
def test_a_plant_is_held_along_its_reference_through_outages_and_within_its_forecast(name, most):
    plant, mpc = PLANTS[name], controller(name)
    assert mpc.warnings == []
    assert rms(followed(plant, mpc, 0, plant.outage)[0]) < most
    peaks = dict(mpc.forecast().peaks)[plant.outage]
    assert (np.abs(followed(plant, mpc, 0, plant.outage, free=1)[0]) < peaks).all()


@pytest.mark.slow
def test_a_vehicles_model_is_the_same_anywhere_and_finds_the_sensors_noise():
    fit = controller("differential drive").nonlinear
    assert fit.model.places.tolist() == [False, False, True]
    assert not fit.beyond(np.array([1e3, -1e3, 0])).any()
    assert fit.model.noise.sensor == pytest.approx([1e-3] * 3, rel=0.15)


@pytest.mark.slow
def test_a_vehicle_that_cannot_reverse_can_rest_anywhere_though_its_model_creeps():
    mpc = controller("differential drive").with_limits(u_min=[0, -1])
    targets = [mpc.target([5, -3, 1], np.array([creep, creep, 0])) for creep in (2e-4, 1e-2)]
    assert [target.reached for target in targets] == [True, False]


def test_the_forecast_for_a_setpoint_holds_for_an_outage_in_the_move_even_with_no_noise():
    plant = PLANTS["disc"]._replace(noise=0, reference=np.full((200, 1), 2.8))
    records = recorded(plant, 0, 800)
    mpc = DataDrivenMPC(records, suggest_settings(records, angles=[1], setpoint=2.8))
    outage, peaks = mpc.forecast().peaks[-1]
    apart = followed(plant, mpc, 0, outage, 1)[0] - followed(plant, mpc, 0, 0)[0]
    assert (outage >= 8, np.abs(apart).max() < peaks[0]) == (True, True)


def test_a_setpoint_that_the_reference_leaves_no_use_for_gets_no_warning():
    given = SOFT | {"model": "nonlinear", "setpoint": 0.85, "u_max": 0.7}
    mpcs = (
        DataDrivenMPC(log("conical tank"), MPCSettings(**given, reference=r))
        for r in (None, [[0.2]])
    )
    assert [len(mpc.warnings) for mpc in mpcs] == [1, 0]


def test_other_units_give_the_same_model():
    (u, y), *_ = records = log("conical tank")
    other = [Record(1e4 * u - 3e5, 1e-3 * y + 7)]
    errors = [fit_nonlinear(each, 1, [], feedthrough=False).error for each in (records, other)]
    assert 1e3 * errors[1] == pytest.approx(errors[0], rel=0.02)


def test_auto_leaves_a_linear_plant_to_the_linear_fit():
    records = plants.scenario(plants.HEADING).mpc.records
    auto, linear = (suggest_settings(records, setpoint=1, model=m) for m in ("auto", "linear"))
    assert vars(auto) == vars(linear) | {"model": "auto"}
    assert DataDrivenMPC(records, auto).nonlinear is None


def test_noise_on_a_linear_plant_starts_no_search(monkeypatch):
    monkeypatch.delattr("ddmpc_ros.design.model_choice.fit_nonlinear")
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 400), 3)
    y = lfilter([0, 0.3], [1, -1.6, 0.7], u + 0.5 * rng.normal(size=1200))
    mpc = DataDrivenMPC([(u, y)], settings := suggest_settings([(u, y)], setpoint=1))
    assert (settings.model, mpc.nonlinear, mpc.forecast().stable) == ("auto", None, True)


def test_a_large_plant_starts_no_search_and_is_promised_nothing(monkeypatch):
    monkeypatch.delattr("ddmpc_ros.design.model_choice.fit_nonlinear")
    u = np.random.default_rng(0).uniform(-1, 1, (500, 8))
    y = lfilter([0, 1], [1, -0.5], u[:, 0] * u[:, 1] + 0.1 * u.sum(axis=1))
    mpc = DataDrivenMPC([(u, y)], MPCSettings(**SOFT, model="auto", setpoint=0))
    assert (mpc.nonlinear, "far from linear" in str(mpc.forecast())) == (None, True)


def test_a_linear_model_of_records_that_belie_it_promises_nothing():
    mpc = DataDrivenMPC(log("disc"), MPCSettings(**SOFT, angles=[1], setpoint=3, u_max=0.01))
    assert (mpc.forecast().stable, "far from linear" in str(mpc.forecast())) == (False, True)
    assert "a linear model cannot tell" in mpc.shortfall(mpc.default_target)


def test_beyond_its_records_it_says_so_and_an_outage_takes_it_little_farther():
    plant, mpc = PLANTS["disc"], controller("disc")
    loop, high, x, samples = ResilientController(mpc), mpc.nonlinear.high[0], np.zeros(2), []
    loop.set_setpoint(3)
    for step in range(330):
        if step == 120:
            assert (x[0], loop.beyond_records) == (pytest.approx(3, abs=0.01), ())
            loop.set_setpoint(5.5)
        jammed = step < 4 or 120 <= step < 220
        u = loop.step(step, None if jammed else np.array(samples[-4:]))[1][0]
        if step == 219:
            assert high < loop.predicted()[0] < high + 0.21 * np.ptp(log("disc")[0].y)
        if step == 270:
            assert loop.beyond_records == (0,)
        samples.append(np.append(x[0], u))
        # The outage leaves it upright, so it is put where the controller expects it.
        x = np.append(loop.predicted(), 0) if step == 219 else plant.advance(x, u)
    assert x[0] == pytest.approx(5.5, abs=0.05)


def test_terms_that_cancel_on_two_clusters_of_records_stay_tame_between_them():
    rng = np.random.default_rng(0)
    records = [
        Record(u, level + 0.01 * np.roll(u, 1) + 1e-3 * rng.normal(size=u.shape))
        for level, u in zip((-1, 1), rng.uniform(-1, 1, (2, 300, 1)), strict=True)
    ]
    library = Library(*Smoother(records, 1).arguments(), [], feedthrough=False)
    work = Refinement(records, library, 1)
    powers = [(s, 0) for s in range(3, len(library.where))]
    model = work.refined(library.model([library.linear(1) + powers], work.linear.noise))
    between = np.linspace(-1, 1, 21).reshape(-1, 1, 1)
    assert np.abs(model.step(np.zeros((21, 2, 1)), between)).max() < 1.5


def test_a_setpoint_beyond_the_records_is_told_and_nothing_is_promised():
    mpc = DataDrivenMPC(log("conical tank"), MPCSettings(**SOFT, model="nonlinear", setpoint=1.4))
    assert any("is to go to 1.4, but the records cover only" in text for text in mpc.warnings)
    assert (mpc.forecast().stable, "beyond its records" in str(mpc.forecast(2))) == (False, True)


def test_records_that_nothing_predicts_are_told_and_nothing_is_promised():
    rng = np.random.default_rng(0)
    unrelated = [(rng.normal(size=600), np.cumsum(rng.normal(size=600)))]
    mpc = DataDrivenMPC(unrelated, MPCSettings(**SOFT, model="nonlinear", setpoint=0))
    assert any("does not predict output 1" in text for text in mpc.warnings)
    assert (mpc.forecast().stable, mpc.forecast().peaks) == (False, ())


def test_what_needs_a_linear_model_is_refused_by_name_or_falls_back_with_a_warning():
    with pytest.raises(InputError, match=r"needs controller\.learn=false"):
        MPCSettings(**SOFT, model="nonlinear", learn=True)
    mpc = DataDrivenMPC(
        log("conical tank"), MPCSettings(**SOFT, model="auto", learn=True, setpoint=0.3)
    )
    assert (mpc.nonlinear, "it needs controller.learn=false" in mpc.warnings[0]) == (None, True)


def test_too_few_samples_are_refused_only_if_a_nonlinear_model_is_asked_for():
    short = [Record(*(part[:200] for part in log("conical tank")[0]))]
    assert DataDrivenMPC(short, MPCSettings(**SOFT, model="auto", setpoint=0.3)).nonlinear is None
    with pytest.raises(InputError, match="needs 400 samples"):
        DataDrivenMPC(short, MPCSettings(**SOFT, model="nonlinear", setpoint=0.3))


@pytest.mark.slow
def test_the_wheeled_scenario_is_held_and_its_bag_replays(ddmpc, tmp_path):
    shorter = "--set", "data.samples=800", "steps=150"
    result = ddmpc("run", "wheeled", "--lockstep", *shorter, "--out", str(tmp_path / "run"))
    summary = read_summary(tmp_path / "run")
    assert (result.code, summary["verdict"], summary["notes"]) == (0, "held", []), result
    assert summary["forecast"]["peaks"]
    assert "The path in the plane" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert ddmpc("replay", str(tmp_path / "run")).code == 0


def test_an_output_that_never_moves_leaves_the_fit_of_the_others_alone():
    (u, y), *_ = records = log("disc")
    more = [Record(u, np.column_stack([y, np.full(len(y), 3.0)]))]
    errors = [fit_nonlinear(each, 2, [0], feedthrough=False).error[0] for each in (records, more)]
    assert errors[1] < 2 * errors[0]


def test_a_ramp_on_a_linear_plant_is_no_nonlinearity():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 200), 4)
    y = lfilter([0, 0.3], [1, -0.95], u) + 0.002 * np.arange(800) + 1e-3 * rng.normal(size=800)
    assert DataDrivenMPC([(u, y)], MPCSettings(**SOFT, model="auto", setpoint=2)).nonlinear is None


def test_plans_keep_to_the_recorded_range_of_an_input_whose_effect_is_not_linear():
    inputs, settings = log("conical tank")[0].u, SOFT | {"input_weight": 1e-6, "setpoint": 0.85}
    mpc = DataDrivenMPC(log("conical tank"), MPCSettings(**settings, model="nonlinear"))
    planned = mpc.solve(np.full(4, 0.7), np.full(4, 0.7)).inputs
    assert planned.max() == pytest.approx(inputs.max() + 0.05 * np.ptp(inputs), abs=1e-3)


def test_the_chosen_weights_make_a_large_move_within_the_recorded_speeds():
    (u, y), *_ = records = log("disc")
    settings = suggest_settings(records, model="nonlinear", angles=[1], setpoint=3)
    plan = DataDrivenMPC(records, settings).solve(np.zeros(4), np.zeros(4))
    assert np.abs(np.diff(plan.outputs[:, 0])).max() < 2 * np.abs(np.diff(y[:, 0])).max()
    assert np.abs(plan.inputs).max() < 2 * np.abs(u).max()


@pytest.mark.parametrize("direct", [0, 1])
def test_feedthrough_is_fitted_only_where_the_plant_has_it(direct):
    (u, y), *_ = log("disc")  # under feedback, which answers each reading at once
    fit = fit_nonlinear([Record(u, y + direct * 0.05 * u)], 2, [], feedthrough=True)
    assert (
        fit.model.jacobians(u[:3][-fit.model.lag - 1 :], y[: fit.model.lag])[0][0, -1].any()
        == direct
    )
