"""Missing readings, frozen windows and sensors that do not suffice, judged by the true plant."""

import gc
import tracemalloc

import numpy as np
import pytest

import ddmpc_ros
from ddmpc_bench import load_scenario
from ddmpc_link.status import Unused
from ddmpc_ros import Mode, ResilientController
from ddmpc_ros.estimation.inputs import LONGEST_GAP
from support import outages, plants, run
from support.faults import drive, rms
from support.plants import GANTRY, TANKS

DEAD = "outputs: [y2], start: 50"
JAMMED = "outputs: [y1], kind: periodic, start: 50, attacked: 30, free: 10"
SLOW = "outputs: [y1], kind: periodic, start: 50, attacked: 2, free: 1"


def faulty(fault, outage=0):
    return outages(outage), f"attack.faults=[{{{fault}}}]", "steps=300"


def error(*changes):
    return rms(run(*changes).errors[150:])


@pytest.mark.slow
@pytest.mark.parametrize("outage", [0, 4])
@pytest.mark.parametrize("fault", [DEAD, JAMMED, SLOW], ids=["dead", "jammed", "slow"])
def test_the_reactor_is_held_nearly_as_by_a_filter_that_knows_it(fault, outage):
    cases = [(*faulty(fault, outage), f"seed={seed}") for seed in range(3)]
    ratios = [error(*case) / error(*case, "baseline=kalman_lqr") for case in cases]
    assert np.median(ratios) < 1.5
    assert max(ratios) < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        ["controller.filter=false"],
        ["controller.learn=true"],
        ["controller.offset_free=true", "controller.terminal=soft"],
        ["attack.delay=0.2", "attack.jitter=0.1", "attack.reorder=0.1"],
        [
            "plant.dead_time=[1, 2]",
            "controller.dead_time=[1, 2]",
            "data.samples=70",
            "data.records=3",
        ],
        ["attack.spikes=0.02"],
        ["plant.kick=0.5", "plant.kick_step=80"],
        ["attack.faults=[{outputs: [y2]}]"],
    ],
    ids=lambda more: more[0][:24],
)
def test_a_dead_sensor_goes_with_every_other_feature(more):
    assert error(*faulty(DEAD, 2), *more) < 0.02


def test_a_knock_is_believed_from_a_sensor_that_is_read_only_now_and_then():
    assert error(*faulty(SLOW), "plant.kick=0.5", "plant.kick_step=80") < 0.01


@pytest.mark.slow
def test_a_changed_gain_is_learned_with_one_sensor():
    changes = *faulty(DEAD, 8), "plant.gain=0.6", "plant.gain_start=60", "steps=700"
    learned, fixed = (run(*changes, f"controller.learn={flag}") for flag in ("true", "false"))
    assert len(learned.steps) == 700
    assert rms(learned.errors[-200:]) < min(0.03, rms(fixed.errors[-200:]) / 2)


@pytest.mark.parametrize("change", ["format=2", "controller.missing=drop"])
def test_earlier_formats_drop_a_window_that_lacks_a_reading(change):
    jammed = run(change, outages(3, 4), "steps=40")
    partly = run(change, outages(3, 4), "steps=40", "attack.outputs=[y2]")
    np.testing.assert_array_equal(partly.inputs, jammed.inputs)
    assert not np.array_equal(
        run(outages(3, 4), "steps=40", "attack.outputs=[y2]").inputs, jammed.inputs
    )


def commands(meddle, *changes, name="batch_reactor"):
    """Return the inputs that the plant got when `meddle(step, window)` gave each window."""
    sent = []

    def watch(step, window, plant):
        sent.append(plant.u)
        window[:] = meddle(step, window.copy())

    return sent, drive([outages(0), "steps=60", *changes], watch, name)[1]


def lost(step, window):
    return window + (np.inf if step >= 30 else 0)


def test_a_window_with_no_reading_is_a_lost_packet():
    blank, _ = commands(lambda step, w: w * ([np.nan, np.nan, 1, 1] if step >= 30 else 1))
    np.testing.assert_array_equal(blank, commands(lost)[0])


def test_a_missing_input_is_taken_as_commanded():
    blank, _ = commands(lambda step, w: w * ([1, 1, np.nan, 1] if step >= 30 else 1))
    np.testing.assert_allclose(blank, commands(lambda _, w: w)[0], atol=1e-9)


@pytest.mark.parametrize("noise", [0, 3e-4])
@pytest.mark.parametrize("outage", [0, 3])
def test_a_frozen_window_is_a_lost_packet_until_it_moves_again(outage, noise):
    rng, kept = np.random.default_rng(0), []

    def frozen(step, window):
        if not window.any() or step >= 40:
            return window
        kept[:] = [window] if step < 30 else kept
        return kept[0] + [noise, noise, 0, 0] * rng.uniform(-1, 1, window.shape) * (step >= 30)

    def jammed(step, window):
        return window + (np.inf if 30 <= step < 40 else 0)

    found, controller = commands(frozen, outages(outage))
    np.testing.assert_allclose(found, commands(jammed, outages(outage))[0], atol=1e-9)
    assert controller.sensors.unused is Unused.NO


@pytest.mark.parametrize("columns", [2, 4])
def test_a_window_that_is_given_over_and_over_is_named_as_frozen(columns):
    controller = ResilientController(load_scenario("batch_reactor").mpc)
    window = np.array([[1.0, 2.0, 0.1, 0.2], [1.1, 2.1, 0.3, 0.4]])[:, :columns]
    modes = [controller.step(step, window)[0] for step in range(2, 14)]
    assert modes == [Mode.SOLVE] + [Mode.REPLAY] * 9 + [Mode.ZERO] * 2
    assert controller.sensors.unused is Unused.FROZEN


@pytest.mark.parametrize("changes", [["plant.u_max=0.3"], ["plant.output_max=0.2"], []])
def test_a_plant_that_rests_with_no_noise_is_not_frozen(changes):
    quiet = ["plant.process_noise=0", "attack={resolution: 1e-3}", *changes]
    assert not (plants.run(TANKS, *quiet).controller("unused") > 0).any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_it_is_known_which_sensors_cannot_be_done_without(seed):
    def enough(scenario):
        return [scenario.mpc.detects_without(gone) for gone in ((0,), (1,), (0, 1))]

    seeded, soft = f"seed={seed}", "controller.terminal=soft"
    assert enough(load_scenario("batch_reactor", [seeded, soft])) == [True, True, False]
    assert enough(load_scenario("pendulum", [seeded])) == [False, True, False]
    assert enough(plants.scenario(GANTRY, seeded, soft)) == [False, False, False]
    assert enough(plants.scenario(TANKS, seeded, soft)) == [True, True, True]


def test_sensors_that_cannot_show_an_integrator_are_an_outage():
    jam = "attack={kind: intervals, intervals: [[40, 48]], network_noise: 1e-3}", "steps=60"
    whole, partly = (
        plants.run(GANTRY, "controller.terminal=soft", *jam, *more)
        for more in ([], ["attack.outputs=[y1]"])
    )
    np.testing.assert_allclose(partly.inputs, whole.inputs, atol=1e-9)
    assert (partly.controller("unused")[40:48] == Unused.BLIND).all()
    np.testing.assert_array_equal(partly.lost, whole.lost)


@pytest.mark.slow
def test_memory_stays_bounded_under_random_gaps(monkeypatch):
    monkeypatch.setattr("ddmpc_ros.estimation.gains.MOST_KEPT", 10)
    rng, held = np.random.default_rng(0), []
    # Old inputs are dropped in batches, so memory is compared at one point of that cycle.
    first, last = 2 * LONGEST_GAP + 1, 7 * LONGEST_GAP + 1
    own = tracemalloc.Filter(inclusive=True, filename_pattern=f"{ddmpc_ros.__path__[0]}/*")

    def meddle(step, window, _plant):
        window[:, :2][rng.random((2, 2)) < 0.5] = np.nan
        if not tracemalloc.is_tracing():
            tracemalloc.start()
        if step in (first, last):
            gc.collect()  # it empties CPython's pools, which keep up to 2,000 dead tuples of a size
            held.append(tracemalloc.take_snapshot().filter_traces([own]))

    try:
        errors, _ = drive(
            ["attack={kind: bernoulli, probability: 0.3}", f"steps={last + 1}"], meddle
        )
    finally:
        tracemalloc.stop()
    assert rms(errors[100:]) < 0.02
    # A line that kept one number for each step would grow by 32 bytes a step.
    worst = max(held[1].compare_to(held[0], "lineno"), key=lambda line: line.size_diff)
    assert worst.size_diff < 24 * (last - first), worst


def test_windows_at_rest_whose_inputs_are_nan_are_not_frozen():
    scenario = load_scenario("four_tank")
    controller, lag = ResilientController(scenario.mpc), scenario.link.lag
    y = 0.1 * scenario.mpc.gains.noise_size * np.random.default_rng(0).normal(size=(30, 2))
    rows = np.hstack([y, np.full((30, 2), np.nan)])
    modes = {controller.step(step, rows[step - lag : step])[0] for step in range(lag, 30)}
    assert modes == {Mode.SOLVE}


def test_an_input_that_no_plant_can_have_applied_is_taken_as_commanded():
    def garbled(step, window, _plant):
        if step == 100:
            window[-1, -1] = 65535

    changes = ["attack={kind: none, network_noise: 1e-3}", "controller.offset_free=true"]
    clean, spoiled = (drive(changes, spoil)[0] for spoil in (lambda *_: None, garbled))
    assert spoiled == pytest.approx(clean, abs=1e-12)


def test_a_disturbance_that_explains_no_window_is_forgotten():
    scenario = load_scenario("four_tank")
    controller, lag = ResilientController(scenario.mpc), scenario.link.lag
    rows = 1e-4 * np.random.default_rng(0).normal(size=(40, 4))
    for step in range(lag, 40):
        controller.step(step, rows[step - lag : step])
        if step == 20:
            controller.estimator.estimate.state[-3:-1] = 1e12
    assert np.abs(controller.estimator.estimate.state[-3:-1]).max() < 1
