import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.report.verdict import rms_second_half
from ddmpc_ros import ResilientController
from ddmpc_ros.estimation import gains
from support import armax, outages, plants, run

SEEDS = [f"seed={seed}" for seed in range(800, 805)]


@pytest.mark.parametrize("size", [50, 1e9, 1e99])
@pytest.mark.parametrize("gap", [1, 7])
def test_the_estimate_is_that_of_a_kalman_filter_that_never_saw_the_spike(size, gap, monkeypatch):
    monkeypatch.setattr(gains, "_SAME", 0)
    predictor, network, (u, y) = armax.exact_predictor(), np.full(2, 0.02), armax.record(0, 60)
    (a, b, c, d, k), e = predictor.realisation(), armax.NOISE_ROOT @ armax.NOISE_ROOT.T
    ends, spiked = range(3, 60, gap), np.hstack([y, u])
    spiked[36, 1] += size
    running = armax.estimator(network, 3, u, screen=True)
    for end in ends:
        running.update(end, spiked[end - 3 : end], u[0])
        if end > 40:
            break

    x, p = np.zeros(4), 1e5 * np.eye(4)
    for t in range(end):
        seen = [0] if t == 36 else [0, 1] * any(0 < last - t <= 3 for last in ends)
        s = (c @ p @ c.T + e + np.diag(network**2))[np.ix_(seen, seen)]
        gain = (a @ p @ c.T + k @ e)[:, seen] @ np.linalg.inv(s)
        x = a @ x + b @ u[t] + c.T @ armax.CONSTANT + gain @ (y[t] - c @ x - d @ u[t])[seen]
        p = a @ p @ a.T + k @ e @ k.T - gain @ s @ gain.T
    np.testing.assert_allclose(running.estimate.state[:4], x, atol=1e-5)
    assert running.spikes == 1


@pytest.mark.slow
@pytest.mark.parametrize("outage", [0, 4])
def test_one_spike_in_a_hundred_readings_costs_little_and_is_counted(outage):
    ratios, shared = [], [outages(outage), "steps=1000"]
    for seed in SEEDS:
        clean, spiked = run(seed, *shared), run(seed, *shared, "attack.spikes=0.01")
        ratios.append(rms_second_half(spiked) / rms_second_half(clean))
        assert summarise(clean)["rejected_readings"] == 0
        readings = 2 * min(1000, 2 * spiked.received.sum())
        assert 0.002 < summarise(spiked)["rejected_readings"] / readings < 0.025
    assert np.median(ratios) < 1.2
    believing = run(seed, *shared, "attack.spikes=0.01", "controller.spikes=accept")
    assert rms_second_half(believing) > 20 * rms_second_half(clean)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kick", ["0.5", "[0.5, 0, 0, 0]"])
def test_a_real_kick_is_answered_and_not_counted(seed, kick):
    result = run(seed, outages(0), f"plant.kick={kick}", "plant.kick_step=100")
    assert result.errors[99] < 0.02 < 0.4 < result.errors[100]
    assert result.errors[115:].max() < 0.02
    assert summarise(result)["rejected_readings"] == 0


def test_a_reading_that_is_wrong_only_when_it_comes_again_changes_nothing():
    mpc = load_scenario("batch_reactor").mpc
    clean, spiked = ResilientController(mpc), ResilientController(mpc)
    for step in range(2, 30):
        window = np.zeros((2, 4))
        right = clean.step(step, window)[1]
        window[0, 0] = step == 20
        assert (spiked.step(step, window)[1] == right).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_error_of_the_model_in_a_fast_move_is_no_spike(seed):
    move = "controller.setpoint_schedule=[{step: 30, value: [3, 0]}]"
    screened, believing = (
        run(seed, move, f"controller.spikes={word}", name="pendulum")
        for word in ("reject", "accept")
    )
    np.testing.assert_allclose(screened.outputs, believing.outputs, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [3, 4, 7])
@pytest.mark.parametrize("attack", [outages(0), outages(9, 3, start=2)], ids=["free", "jammed"])
@pytest.mark.parametrize("offset_free", [True, False])
def test_after_a_jump_of_the_reading_the_plant_sets_off_the_right_way(lag, attack, offset_free):
    changes = ["plant.jump=-0.8", "plant.jump_start=81", "controller.terminal=soft", "steps=150"]
    changes += ["controller.u_min=-1", "controller.u_max=1", f"controller.lag={lag}", attack]
    result = plants.run(plants.HEADING, *changes, f"controller.offset_free={offset_free}")
    assert 0.19 < result.outputs[81:].min() < result.outputs[81:].max() < 1.1
    assert result.errors[-1] < 0.02
