"""Each piece of advice that `check` gives is followed, and must help."""

import numpy as np
import pytest
from scipy.signal import lfilter

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.data_check.fitness import assess
from ddmpc_bench.logs.reading import Logs
from ddmpc_link.packet import Channels
from ddmpc_ros import Record
from support.logs import check, prbs, respond, under_feedback

pytestmark = pytest.mark.slow
RANK = {"unfit": 0, "weak": 1, "fit": 2}


def plain(rng, samples=600, size=1.0, hold=2, **plant):
    u = size * prbs(rng, samples, hold)
    return {"u": u, "y": respond(u, rng, **plant)}


def driven(rng, u):
    return {"u": u, "y": respond(u, rng, noise=0.002)}


def two_inputs(rng, together):
    u1 = prbs(rng)
    u2 = u1 + rng.normal(0, 0.001, 600) if together else prbs(rng)
    return {"u1": u1, "u2": u2, "y": respond(u1 + 0.5 * u2, rng)}


def saturating(rng, size):
    u = size * rng.uniform(-1, 1, 350)
    return {"u": u, "y": respond(np.tanh(u), rng, pole=0.7, noise=0.002)}


def loaded(rng):
    u, load = prbs(rng), 3 * prbs(rng, hold=10)
    return {"u": u, "load": load, "y": respond(u + load, rng)}


def running_away(rng, length):
    parts = [(u := prbs(rng, length, 1), respond(u, rng, pole=1.1)) for _ in range(300 // length)]
    u, y = (
        np.hstack([np.append(part, np.nan) for part in side]) for side in zip(*parts, strict=True)
    )
    return {"u": u, "y": y}


def speed(rng, *, summed):
    u = prbs(rng)
    y = lfilter([0, 0.2, -0.2 * (not summed)], [1, -0.9], u)
    return {"u": u, "y": y + rng.uniform(-0.01, 0.01, 600)}


def fed_back(rng, dither):
    return dict(zip("uy", under_feedback(rng, dither), strict=True))


def beside(name, values):
    return lambda rng: plain(rng) | {name: values(rng)}


# What is said; the log and any options before; and after doing as it says.
CASES = {
    "Check its sensor, or leave it out": (beside("y2", lambda _: np.ones(600)), [], plain, []),
    "Is it the time column?": (beside("u2", lambda _: np.arange(600.0)), [], plain, []),
    "too little data": (lambda r: plain(r, 12), [], plain, []),
    "Use a PRBS that switches 100 times": (lambda r: plain(r, hold=30), [], plain, []),
    "with a dither added": (lambda r: fed_back(r, 0), [], lambda r: fed_back(r, 1), []),
    "little but 1 sine": (
        lambda r: driven(r, np.sin(0.3 * np.arange(600)).round(2)),
        [],
        plain,
        [],
    ),
    "it moves with the other inputs": (
        lambda r: two_inputs(r, True),
        [],
        lambda r: two_inputs(r, False),
        [],
    ),
    "Move it further, or leave it out": (beside("u2", prbs), [], plain, []),
    "Check the columns, or leave it out": (
        beside("y2", lambda r: r.normal(size=600)),
        [],
        plain,
        [],
    ),
    "larger inputs, three times as large": (
        lambda r: plain(r, noise=0.6),
        [],
        lambda r: plain(r, size=3, noise=0.6),
        [],
    ),
    "name any logged load with --disturbances": (loaded, [], loaded, ["--disturbances", "load"]),
    "Check again with --period 1.": (
        lambda r: plain(r, 6000, hold=50, pole=0.995),
        [],
        lambda r: plain(r, 6000, hold=50, pole=0.995),
        ["--period", "1"],
    ),
    "Give --lag": (
        lambda r: plain(r, dead_time=2, hold=1, pole=0.3),
        ["--lag", "1"],
        lambda r: plain(r, dead_time=2, hold=1, pole=0.3),
        ["--lag", "3"],
    ),
    "a third as large": (
        lambda r: saturating(r, 9),
        ["--model", "linear"],
        lambda r: saturating(r, 3),
        ["--model", "linear"],
    ),
    "short": (lambda r: running_away(r, 300), [], lambda r: running_away(r, 30), []),
    "log an output that stays where it is put": (
        lambda r: speed(r, summed=False),
        [],
        lambda r: speed(r, summed=True),
        [],
    ),
    "Record at least": (
        lambda r: plain(r, 90, hold=1),
        ["--horizon", "25"],
        lambda r: plain(r, 200, hold=1),
        ["--horizon", "25"],
    ),
}


@pytest.mark.parametrize("advice", CASES)
def test_following_it_gives_a_better_verdict_and_it_is_not_given_again(ddmpc, advice):
    def checked(log, options):
        found = check(ddmpc, *options, **log(np.random.default_rng(5)))
        return RANK[found["verdict"]], " ".join(found["faults"] + found["warnings"])

    (rank, said), (better, then) = checked(*CASES[advice][:2]), checked(*CASES[advice][2:])
    assert advice in said
    assert advice not in then
    assert better > rank, then


def test_an_accelerometer_is_no_feedback_and_has_no_dead_time(ddmpc):
    u = (rng := np.random.default_rng(1)).uniform(-1, 1, 1500)
    y = lfilter([1, -1.93, 0.93], [1, -1.84, 0.98], u) + rng.normal(0, 0.01, 1500)
    found = check(ddmpc, u=u, y=y)
    assert (found["faults"], found["dead_time"]) == ([], [0])


@pytest.mark.parametrize("pole", [1.02, 1.1])
def test_an_unstable_plant_under_quiet_feedback_has_an_unstable_stand_in(ddmpc, pole):
    rng, u, y = np.random.default_rng(0), np.zeros(600), np.zeros(601)
    noise = rng.normal(0, 0.002, 600)
    for t, dither in enumerate(prbs(rng)):
        u[t] = dither - 1.5 * (y[t] + noise[t])
        y[t + 1] = pole * y[t] + 0.2 * u[t]
    check(ddmpc, "--scenario", "s.yaml", u=u, y=y[:-1] + noise)
    radius = np.abs(np.linalg.eigvals(load_scenario("s.yaml").plant.A)).max()
    assert radius == pytest.approx(pole, abs=0.005)


def test_short_records_that_run_away_give_a_starter_that_rests_amid_its_inputs():
    rng, records = np.random.default_rng(0), []
    for _ in range(10):
        u = prbs(rng, 60)
        u[:2] = 1  # so most run away to one side
        y = lfilter([0, 0.2], [1, -1.1], u) + rng.normal(0, 0.002, 60)
        records.append(Record(u[:, None], y[:, None]))
    found = assess(Logs(records, Channels(("u",), ("y",)), 1.0, []))
    assert found.faults == []
    assert abs(found.mpc.default_target.u[0]) < 0.3
    assert (found.mpc.settings.u_min, found.mpc.settings.u_max) == ((-1,), (1,))


def test_a_structure_that_rings_is_no_unstable_plant_and_its_starter_keeps_to_the_log(ddmpc):
    rng = np.random.default_rng(12)
    u, y = rng.uniform(-1, 1, 300), 0
    for rate in (0.3, 0.9, 1.7):
        y = y + lfilter([0, 1], [1, -2 * np.cos(rate), 1.0], u + rng.normal(size=300))
    found = check(ddmpc, "--scenario", "s.yaml", u=u, y=y / np.abs(y).max())
    assert "sampled far faster" not in str(found["warnings"])
    scenario = load_scenario("s.yaml")
    assert np.abs(np.linalg.eigvals(scenario.plant.A)).max() < 1.001
    run = simulate(scenario, describe=False)
    assert max(np.abs(run.inputs).max(), np.abs(run.outputs).max()) <= 1
