import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from ddmpc_ros.estimation import gains as gains_module
from ddmpc_ros.estimation.gains import FilterGains
from support import armax

PREDICTOR, NETWORK, LAG = armax.exact_predictor(), np.array([0.03, 0.01]), 3
A, B, C, D, K = PREDICTOR.realisation()
E, V = armax.NOISE_ROOT @ armax.NOISE_ROOT.T, np.diag(NETWORK**2)
U, Y = armax.record(0, 120)
Y = Y + np.random.default_rng(1).standard_normal(Y.shape) * NETWORK


def gains():
    return FilterGains(PREDICTOR, NETWORK, LAG, offset_free=False)


def plain_kalman(ends):
    """Yield the textbook filter's estimate and covariance at the end of each window."""
    seen = {step for end in ends for step in range(end - LAG, end)}
    x, p = np.zeros(4), 1e5 * np.eye(4)
    for t in range(ends[0] - LAG, ends[-1]):
        s = C @ p @ C.T + E + V
        gain = (A @ p @ C.T + K @ E) @ np.linalg.inv(s) * (t in seen)
        x = A @ x + B @ U[t] + C.T @ armax.CONSTANT + gain @ (Y[t] - C @ x - D @ U[t])
        p = A @ p @ A.T + K @ E @ K.T - gain @ s @ gain.T
        if t + 1 in ends:
            yield x, p


ENDS = [3, 4, 5, 7, 10, 11, 25, 26, 27, 40, 41, 43, 90, 91]


def test_the_updates_equal_a_plain_kalman_filter_through_outages(monkeypatch):
    monkeypatch.setattr(gains_module, "_SAME", 0)
    found, last = gains(), None
    for end, (right, covariance) in zip(ENDS, plain_kalman(ENDS), strict=True):
        if last is None:
            state, (matrix, node, *_) = found.initial, found.first
        else:
            matrix, node, *_ = found.update(node, end - last)
            for step in range(last, end - LAG):
                state = found.a @ state + found.b @ U[step]
        window = np.hstack([Y, U])[end - LAG : end]
        state, last = matrix[: len(state)] @ np.append(state, window), end
        np.testing.assert_allclose(state[:4], right, atol=1e-4)
        np.testing.assert_allclose((node.root @ node.root.T)[:4, :4], covariance, atol=1e-6)


def test_without_losses_the_covariance_settles_on_the_riccati_solution():
    found = gains()
    node = found.first[1]
    for _ in range(50):
        node = found.update(node, 1).node
    right = solve_discrete_are(A.T, C.T, K @ E @ K.T, E + V, s=K @ E)
    size = np.sqrt(np.diag(right))
    assert (np.abs((node.root @ node.root.T)[:4, :4] - right) < 0.05 * np.outer(size, size)).all()


def test_the_cleaned_window_is_a_noise_free_one_that_ends_in_the_estimate():
    running = armax.estimator(NETWORK, LAG, U)
    for end, (right, _) in zip(ENDS, plain_kalman(ENDS), strict=True):
        running.update(end, np.hstack([Y, U])[end - LAG : end], U[0])
        flat = running.predict(end, U[0])
        u, y = flat[:LAG, None], flat[LAG:].reshape(LAG, 2)
        assert (u == U[end - LAG : end]).all()

        def following(step, u=u, y=y):
            past = sum(
                armax.A[i] @ y[step - 1 - i] + armax.B[i + 1] @ u[step - 1 - i] for i in (0, 1)
            )
            return armax.CONSTANT + past

        np.testing.assert_allclose(y[2], following(2) + D @ u[2], atol=1e-9)
        np.testing.assert_allclose(following(3), C @ right, atol=0.2 * NETWORK.max())


def test_the_state_its_covariance_and_the_innovations_can_be_inspected(monkeypatch):
    monkeypatch.setattr(gains_module, "_SAME", 0)
    running, ends, squares = armax.estimator(NETWORK, LAG, U), range(3, 120, 2), []
    assert running.estimate is running.predict(3, U[0]) is None
    for end, (state, covariance) in zip(ends, plain_kalman(ends), strict=True):
        assert running.update(end, np.hstack([Y, U])[end - LAG : end], U[0])
        np.testing.assert_allclose(running.estimate.state[:4], state, atol=1e-4)
        np.testing.assert_allclose(running.estimate.covariance[:4, :4], covariance, atol=1e-6)
        squares += np.square(running.estimate.innovations).tolist()
    assert len(squares) == 4 * (len(ends) - 1)
    assert np.mean(squares) == pytest.approx(1, abs=0.3)


def test_a_constant_push_on_the_input_is_estimated():
    y = armax.respond(np.tile(U, (3, 1)) + 0.04, np.zeros((360, 2)))
    samples, running = (
        np.hstack([y, np.tile(U, (3, 1))]),
        armax.estimator(NETWORK, LAG, [], offset_free=True),
    )
    for end in range(20, 360):
        running.update(end, samples[end - LAG : end], U[0])
    right = 0.04 * armax.B.sum(axis=0)[:, 0]
    assert running.disturbance(np.zeros(1)) == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize(
    ("offset_free", "of_release_3"), [(False, [782, 874, 1230]), (True, [900, 1000, 1376])]
)
def test_the_warm_up_counts_its_work_as_stored_results_need_it_to(offset_free, of_release_3):
    found = FilterGains(PREDICTOR, NETWORK, LAG, offset_free=offset_free)
    assert [found._entries(gap, 0) for gap in (1, 3, 7)] == of_release_3
