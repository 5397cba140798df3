"""`learn: true`. benchmarks/learning.py has the full figures."""

import pickle

import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_bench.report.verdict import rms_second_half, verdict
from ddmpc_bench.runs.recording import known
from ddmpc_ros import InputError, ResilientController
from ddmpc_ros.learning.joint import JointFilter, Segment
from ddmpc_ros.learning.learner import Learner
from ddmpc_ros.learning.refit import refit
from support import outages, plants, run
from support.faults import drive, latched, rms, stuck

LEARN = "controller.learn=true"
SEEDS = [f"seed={seed}" for seed in range(920, 924)]
MOVES = "controller.setpoint_schedule=[{step: 220, value: [0.3, 0.2]}, {step: 450, value: 0.5}]"


def nothing(*_):
    pass


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "within"),
    [
        ([outages(0), "steps=600"], 1.25),
        ([outages(30), "steps=3000"], 3),
        ([outages(35), "steps=3000"], 3),
        ([outages(12), "plant.gain=0.7", "steps=1500"], 1.5),
        ([outages(12), "plant.gain=1.3", "steps=1500"], 1.5),
        ([outages(12), "plant.gain=0.7", "plant.gain_start=400", "steps=1500"], 1.5),
        ([outages(12), "plant.gain=[1.3, 0.8]", "plant.gain_start=400", "steps=1500"], 1.5),
    ],
    ids=str,
)
def test_the_reactor_is_held_near_the_limit(changes, within):
    runs = [run(seed, LEARN, *changes) for seed in SEEDS]
    limits = [rms_second_half(run(seed, "baseline=kalman_lqr", *changes)) for seed in SEEDS]
    assert "diverged" not in [verdict(result)[0] for result in runs]
    assert np.median([*map(rms_second_half, runs)]) < within * np.median(limits)


def test_without_learning_that_gain_loses_it():
    assert verdict(run(outages(12), "plant.gain=1.3", "steps=1500"))[0] == "diverged"


@pytest.mark.slow
@pytest.mark.parametrize("attack", [[], [outages(0, noise=1e-4)]], ids=["jammed", "free"])
def test_the_stirred_tank_reaches_a_setpoint_far_from_its_records(attack):
    runs = [run(seed, *attack, "steps=1300", name="stirred_tank") for seed in SEEDS[:3]]
    assert np.median([rms(result.errors[-200:]) for result in runs]) < 0.005


@pytest.mark.slow
def test_the_four_tanks_are_learned_at_three_times_the_level_of_their_records():
    changes = ["choose=false", "plant={kind: four_tanks}", "period=1.5", "steps=700", outages(0)]
    changes += ["data={samples: 150, amplitude: 5, measurement_noise: 1e-3}"]
    changes += ["controller={horizon: 35, lag: 2, noise_bound: 1e-3, input_weight: 0.01}", LEARN]
    changes += ["controller.terminal=soft", "controller.setpoint=15"]
    changes += ["controller.u_min=0", "controller.u_max=60"]
    runs = [run(f"seed={seed}", *changes, name="stirred_tank") for seed in (103, 106, 112)]
    assert np.median([rms(result.errors[-100:]) for result in runs]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "fault"),
    [
        ("batch_reactor", [outages(4), "attack.spikes=0.02"], lambda: nothing),
        ("batch_reactor", [outages(12), "plant.kick=0.5", "plant.kick_step=200"], lambda: nothing),
        ("batch_reactor", [outages(12)], lambda: latched(200, 220)),
        ("batch_reactor", [outages(12)], lambda: latched(206, 212)),
        ("batch_reactor", [outages(0)], lambda: stuck(200, 300)),
        ("four_tank", [MOVES], lambda: stuck(200, 400)),
        ("four_tank", [MOVES], lambda: stuck(200, 400, 0.0)),
        ("four_tank", [MOVES, "plant.u_min=-0.5", "plant.u_max=1.5"], lambda: nothing),
    ],
    ids=["spikes", "kick", "latch", "unseen latch", "stuck", "stuck tank", "dead", "saturation"],
)
def test_a_fault_does_not_poison_what_is_learned(name, changes, fault):
    ratios = []
    for seed in SEEDS[:3]:
        on, off = (
            drive([seed, *changes, "steps=800", f"controller.learn={learn}"], fault(), name)[0]
            for learn in (True, False)
        )
        assert np.isfinite(on).all()
        ratios.append(rms(on[-150:]) / rms(off[-150:]))
    assert np.median(ratios) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_late_windows_teach_the_gain_too(seed):
    slow = [outages(4), "attack.delay=0.15", "attack.jitter=0.2", "plant.x0=0.01", "steps=800"]
    slow += ["plant.gain=0.7", "plant.gain_start=100"]
    slow += ["controller.cautious=false"]
    limit = rms_second_half(run(seed, *slow, "baseline=kalman_lqr"))
    assert rms_second_half(run(seed, *slow, LEARN)) < 2 * limit


@pytest.mark.slow
def test_quiet_steps_change_little_and_keep_no_more_memory():
    def after(steps):
        _, controller = drive([LEARN, outages(0), f"steps={steps}"], nothing)
        return controller, len(pickle.dumps(controller.learning.learner))

    (early, small), (late, large) = after(500), after(4000)
    assert (late.changes, large < 2 * small) == (0, True)
    assert late.updates <= early.updates + 8
    assert np.abs(late.mpc.predictor.coefficients - early.mpc.predictor.coefficients).max() < 0.01


@pytest.mark.slow
def test_a_takeover_by_chance_is_not_called_a_change_of_the_plant():
    quiet = LEARN, "attack={kind: none, network_noise: 1e-3}", "steps=2300"
    assert [run(f"{seed=}", *quiet).controller("plant_changes")[-1] for seed in (1, 8)] == [0, 0]


def test_whether_a_takeover_is_called_a_change_alters_no_command(monkeypatch):
    changes = [LEARN, outages(1), "controller.offset_free=true", "plant.gain=0.7", "steps=150"]
    errors, told = drive(changes, nothing)
    monkeypatch.setattr("ddmpc_ros.learning.learner.CERTAIN", np.inf)
    same, silent = drive(changes, nothing)
    assert told.changes > silent.changes
    np.testing.assert_allclose(same, errors, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_the_forecast_follows_what_was_learned(seed):
    changes = [seed, LEARN, outages(35), "steps=2000"]
    before = load_scenario("batch_reactor", changes).mpc.forecast().outage_steps
    assert 1.1 * before < drive(changes, nothing)[1].mpc.forecast().outage_steps


def test_idle_time_changes_no_command_and_a_reset_forgets_what_was_learned():
    changes = [LEARN, outages(1), "plant.gain=0.7"]
    recorded, mpc = run(*changes), load_scenario("batch_reactor", changes).mpc
    samples = np.hstack([recorded.outputs, recorded.inputs])
    eager, lazy = ResilientController(mpc), ResilientController(mpc)
    for step in range(2, 200):
        window = samples[step - 2 : step] if recorded.received[step] else None
        assert (eager.step(step, window)[1] == lazy.step(step, window)[1]).all()
        eager.prepare()
        assert not eager.learn()
    assert (lazy.changes > 0, lazy.mpc is mpc) == (True, False)
    lazy.reset()
    assert (lazy.changes, lazy.mpc is mpc) == (0, True)


def test_work_that_is_put_off_is_not_done_in_the_step():
    recorded = run(LEARN, outages(0), "plant.gain=0.7", "steps=40")
    samples = np.hstack([recorded.outputs, recorded.inputs])
    controller = ResilientController(load_scenario("batch_reactor", [LEARN]).mpc)
    for step in range(2, 40):
        controller.decide(
            step, [(step, samples[step - 2 : step])], put_off=controller.learning.left
        )
    assert (controller.updates, controller.learning.behind) == (0, True)


@pytest.mark.parametrize("other", ["controller.filter=false", "controller.lambda_g=1"])
def test_settings_that_leave_nothing_to_learn_with_are_refused(other):
    with pytest.raises(InputError, match="Set filter: true, and leave lambda_g"):
        run(LEARN, other)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("weight", [0.02, 1])
def test_a_spring_that_weakens_is_learned_or_left_alone(seed, weight):
    changes = [seed, outages(12, 3), "steps=1300", "controller.lag=4", "controller.terminal=soft"]
    changes += [f"plant.later_A={plants.masses(2, 0.4)}", "plant.later_start=200"]
    changes += [f"controller.input_weight={weight}"]
    off, on = (plants.run(plants.two_masses(8, 0.4), *changes, *more) for more in ([], [LEARN]))
    assert len(on.steps) == 1300
    assert rms(on.errors[-200:]) < 2 * rms(off.errors[-200:])


def test_a_refit_finds_a_resonance_that_has_moved_across_outages():
    def ringing(poles):
        return np.angle(poles).max()

    was, now = (plants.scenario(plants.two_masses(k, 0.4), "controller.lag=4") for k in (8, 3))
    joint, (u, y) = JointFilter(was.mpc.predictor, np.full(1, 1e-3)), now.records[0]
    segments = [Segment(u[:4], y[:4])]
    segments += [Segment(u[end - 7 : end], y[end - 4 : end]) for end in range(11, 80, 7)]

    def fitted(segments):
        work = refit(joint, [joint.first], segments)
        with pytest.raises(StopIteration) as done:  # noqa: PT012
            while True:
                next(work)
        return done.value.value

    found = joint.predictor(joint.without_state(fitted(segments)))
    assert ringing(found.poles) == pytest.approx(ringing(now.mpc.predictor.poles), rel=0.02)
    segments[5] = segments[5]._replace(outputs=segments[5].outputs + 0.5)
    assert fitted(segments) is None


def test_a_refit_whose_event_has_ended_before_it_begins_does_nothing():
    learner = Learner(load_scenario("batch_reactor").mpc.predictor, np.full(2, 1e-3))
    assert ([*learner.refit()], learner.changes) == ([], 0)


@pytest.mark.parametrize("probe", [True, False])
def test_a_move_that_has_stalled_is_paused(probe):
    changes = ["controller.input_weight=1e5", "controller.terminal=soft", "steps=150"]
    changes += ["controller.setpoint=30", f"controller.probe={probe}", "plant.process_noise=0"]
    u = plants.run(plants.HEADING, *changes, LEARN).inputs[10:, 0]
    assert (u.min() < 0.1 * np.median(u)) == probe


def test_a_move_that_a_limit_slows_is_not_paused():
    changes = ["controller.u_min=-0.05", "controller.u_max=0.05", "controller.setpoint=30"]
    result = plants.run(plants.HEADING, *changes, LEARN, "controller.terminal=soft")
    np.testing.assert_allclose(result.inputs[5:], 0.05)


@pytest.mark.slow
def test_refinements_of_the_fit_do_not_undo_what_offset_free_has_found():
    plant = [plants.two_masses(20, 1), "controller.lag=5", "plant.curvature=0.15", outages(15, 3)]
    plant += ["controller.offset_free=true", "controller.terminal=soft", "steps=600"]
    off, on = (rms(plants.run(*plant, *more).errors[-150:]) for more in ([], [LEARN]))
    assert on < 2 * off


@pytest.mark.slow
def test_with_learn_a_setpoint_is_called_out_of_reach_only_once_the_plant_rests_short_of_it():
    assert load_scenario("stirred_tank").mpc.warnings == []
    assert known(run("steps=700", name="stirred_tank").controller("reached")).all()
    beyond = run(LEARN, "controller.setpoint=9", name="four_tank")
    assert known(beyond.controller("reached"))[[0, -1]].tolist() == [1, 0]
