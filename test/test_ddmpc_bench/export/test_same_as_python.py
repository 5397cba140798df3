"""The C against Python, under the sanitizers. `make bench ONLY=c_cases` draws many more."""

import json

import numpy as np
import pytest

from campaign.exported import built, compared, drawn
from ddmpc_bench import load_scenario
from ddmpc_bench.export.compiled import Compiled
from ddmpc_bench.export.sources import Options
from ddmpc_bench.export.trial import closed_loop, error_ratio
from ddmpc_link.status import Mode
from ddmpc_ros import ResilientController

pytestmark = pytest.mark.slow

SOFT = "controller.terminal=soft"
AT_REST = "plant.x0=0"
HALF_LOST = "attack={kind: bernoulli, probability: 0.5, network_noise: 1e-3}"
SWINGS = (0.3 * np.sin(np.arange(700)[:, None] / [15, 20])).round(6).tolist()
CHANGES = [
    {"step": 30, "setpoint": [0.2, 0.1]},
    {"step": 60, "start": 70, "reference": [[y, None] for y, _ in SWINGS[:80]]},
    {"step": 100, "reference": SWINGS[:20]},
    {"step": 101, "start": 100, "reference": SWINGS[:20]},
    {"step": 140, "start": 150, "reference": SWINGS[:30]},
    {"step": 170, "setpoint": 0},
]
POLYTOPE = "{kind: polytope, normals: [[1, 1], [1, -1], [-1, 1], [-1, -1]], offsets: 1.5}"


def fault(output, reading, first, last, noisy="false"):
    when = f"kind: intervals, intervals: [[{first}, {last}]]"
    return f"{{outputs: [{output}], reading: {reading}, noisy: {noisy}, {when}}}"


def dropouts(output, value):
    return f"{{outputs: [{output}], reading: {value}, kind: bernoulli, probability: 0.3}}"


def lost(*intervals):
    return f"attack={{kind: intervals, intervals: {[*intervals]}, network_noise: 1e-3}}"


CASES = {
    "the paper's method": [
        lost([20, 24], [90, 94]), "controller.lambda_g=0.1", "controller.lambda_h=100",
        "controller.filter=false", "data.samples=60",
        "controller.solve_every=2", f"attack.faults=[{fault('y2', 'missing', 60, 70)}]",
    ],
    "more outages than the table of gains holds": [
        HALF_LOST, "controller.offset_free=true", "controller.warm_up=false", "steps=5000",
        "attack.faults=[{outputs: [y2], reading: missing, kind: bernoulli, probability: 0.3}]",
    ],
    "events": [
        HALF_LOST, "controller.offset_free=true", "steps=600", "attack.spikes=0.02",
        "attack.spike_size=0.3", "plant.kick=[0.3, 0, 0, 0]", "plant.kick_step=100",
        "plant.disturbance=0.3", "plant.disturbance_start=200", "plant.jump=[0.3, 0]",
        "plant.jump_start=300", "plant.gain=0.7", "plant.gain_start=400",
        "controller.setpoint_schedule=[{step: 420, value: 0.5}]",
    ],
    "a jump too large for any fault": [
        "plant.A=[[-1, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 0], [0, 1, 0, -4]]", HALF_LOST, AT_REST,
        "plant.jump=[1e6, 0]", "plant.jump_start=50", "plant.diverged_above=1e12", "steps=100",
    ],
    "stuck sensors": [
        HALF_LOST, AT_REST, f"controller.reference={SWINGS}", "steps=600",
        f"attack.faults=[{fault('y2', 'last', 100, 160)}, {fault('y2', 0.2, 300, 380, 'true')}]",
    ],
    "values for no reading": [
        AT_REST, "controller.setpoint=[1, 0.5]", "controller.no_reading=[.inf, -1]", "steps=400",
        "attack={kind: periodic, attacked: 2, free: 7, network_noise: 1e-3}",
        f"attack.faults=[{dropouts('y1', 0)}, {dropouts('y2', -1)}]",
    ],
    "all limits on inputs": [
        SOFT, "plant.x0=0.1", "controller.u_min=-1.2", "controller.u_max=1.4",
        "controller.rate_limit=0.3", f"controller.input_set={POLYTOPE}",
        "controller.setpoint_schedule=[{step: 60, value: [3, 0]}, {step: 140, value: 0}]",
    ],
    "a rate limit before a fixed end": [
        "plant.x0=0.1", "controller.rate_limit=0.1", f"controller.reference={SWINGS}",
        "controller.u_min=-0.3", "controller.u_max=0.3",
    ],
    "an output limit with a dead sensor": [
        HALF_LOST, AT_REST, SOFT, "controller.setpoint=0.3", "controller.y_max=[.inf, 0.3]",
        "controller.u_max=3", "controller.rate_limit=1", "steps=400", "plant.kick=[0, 0.3, 0, 0]",
        "plant.kick_step=100", f"attack.faults=[{fault('y2', 'missing', 200, 300)}]",
    ],
    "output limits along a reference": [
        AT_REST, f"controller.reference={SWINGS}", "controller.y_max=0.2", "controller.y_min=-0.25",
        "controller.offset_free=true", "steps=800",
    ],
    "changes while it runs": [
        AT_REST, lost([95, 120]), "controller.angles=[2]", "controller.setpoint=[0.1, 6.3]",
        f"changes={json.dumps(CHANGES)}",
    ],
    "an outage that makes the prediction worthless": [
        SOFT, AT_REST, lost([40, 110]), "plant.diverged_above=1e12", "steps=130",
    ],
    "the same along a reference, from beyond a limit": [
        lost([40, 140]), f"controller.reference={SWINGS}", "controller.y_max=[0.3, 0.5]",
        "controller.rate_limit=2", "plant.diverged_above=1e12", "steps=135",
    ],
    "a stuck sensor that the others cannot stand in for": [
        "plant.C=[[1, 0, 1, -1]]", "controller.lag=4", "controller.horizon=14", SOFT, AT_REST,
        lost([10, 12]), "controller.setpoint_schedule=[{step: 50, value: 0.3}]", "steps=100",
        f"attack.faults=[{fault('y1', 'last', 53, 58)}]", "plant.diverged_above=1e12",
    ],
    "a setpoint that another output's limit excludes": [
        "plant.B=[[0], [5.679], [1.136], [1.136]]", SOFT, AT_REST, lost([10, 12]),
        "controller.setpoint=[-1, 0]", "controller.y_min=[-.inf, -0.02]",
        "controller.y_max=[.inf, 0.02]", "controller.u_max=5", "steps=100",
    ],
}  # fmt: skip


@pytest.mark.parametrize("changes", CASES.values(), ids=CASES)
def test_each_feature_gives_pythons_commands(changes):
    scenario = load_scenario("batch_reactor", changes)
    run = closed_loop(scenario, Compiled(built(scenario, Options(reference_steps=100))))
    assert not run.diverged
    assert run.difference < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_a_drawn_case_is_the_same_in_double_and_little_worse_in_single(seed):
    difference, ratio = compared(drawn(seed))
    assert difference < 1e-6
    assert not ratio > 1.1


def test_single_precision_holds_an_integrator_far_from_zero():
    plant = "{kind: linear, time: discrete, A: [[1]], B: [[0.1]], C: [[1]], output_offset: 300}"
    settings = "{horizon: 12, lag: 4, noise_bound: 3e-3, setpoint: 300.5, terminal: soft}"
    changes = [f"plant={plant}", f"controller={settings}", "data.measurement_noise=3e-3"]
    scenario = load_scenario("batch_reactor", [*changes, "attack.network_noise=3e-3", "steps=600"])
    single = Compiled(built(scenario, Options(single=True, small=True)))
    assert error_ratio(closed_loop(scenario), closed_loop(scenario, single)) < 1.1


@pytest.fixture(scope="module")
def limited():
    limits = "controller.u_min=-0.1", "controller.u_max=0.3", "controller.rate_limit=0.07"
    scenario = load_scenario("four_tank", [SOFT, *limits, "controller.setpoint=0.1"])
    return scenario, [built(scenario, Options("c", single, single, 50)) for single in (False, True)]


def test_whatever_the_windows_hold_the_input_is_finite_and_within_its_limits(limited):
    scenario, programs = limited
    rng, lag = np.random.default_rng(0), scenario.link.lag
    values = np.array([np.nan, np.inf, -np.inf, 1e300, 1e99, -1e30, 1e14, 1e7, 1e-320, 0])
    for compiled in map(Compiled, programs):
        applied = np.zeros((lag, 2))
        for step in range(lag, 1500):
            y = 10.0 ** rng.integers(-3, 3) * rng.normal(size=(lag, 2))
            window = np.hstack([y, applied])
            spoiled = rng.random(window.shape) < rng.choice([0, 0.05, 0.5, 1])
            window[spoiled] = rng.choice(values, spoiled.sum())
            inputs = compiled.step(step, window if rng.random() < 0.8 else None)[1]
            assert ((inputs >= -0.1) & (inputs <= 0.3)).all()
            assert (np.abs(np.diff(inputs, axis=0)) <= 0.07 + 1e-12).all()
            applied = np.vstack([applied[1:], inputs[0]])


def test_bad_and_frozen_windows_and_skipped_steps_count_as_in_python(limited):
    scenario, (program, _) = limited
    windows = closed_loop(
        scenario.with_document(
            scenario.document | {"attack": {"kind": "none", "network_noise": 1e-3}}
        )
    ).windows
    given = dict(enumerate((window.copy() for window in windows[:120]), scenario.link.lag))
    given[20][0, 0], given[22][:, :2], given[24][1, 3] = np.inf, np.nan, 1e200
    given |= dict.fromkeys(range(40, 46), given[39])
    given[33][0, 2], given[100][:] = 65535, 1e9 * given[100]
    given[30][1, 0] = np.nan  # which the next window has
    for step in range(60, 90):
        given[step][:, 2:] = np.nan
    ours, compiled, modes = ResilientController(scenario.mpc), Compiled(program), {}
    for step in sorted(given.keys() - {50, 51, 52}):
        (mode, wanted), (modes[step], inputs) = (
            c.step(step, given[step]) for c in (ours, compiled)
        )
        assert modes[step] == mode
        assert inputs == pytest.approx(wanted, abs=1e-7)
    assert {step for step in modes if modes[step] != Mode.SOLVE} == {20, 22, 24, *range(40, 46)}
