"""A known ARMAX plant with one input and two outputs, written out without the product's help."""

import numpy as np

from ddmpc_ros.estimation.gains import FilterGains
from ddmpc_ros.estimation.inputs import InputHistory
from ddmpc_ros.estimator import Estimator
from ddmpc_ros.identification.predictor import Predictor

A = np.array([[[1.1, 0.2], [-0.1, 0.6]], [[-0.3, 0.0], [0.1, 0.1]]])
B = np.array([[[0.1], [0.0]], [[0.5], [0.2]], [[0.0], [0.4]]])
C = np.array([[[0.4, 0.0], [0.1, -0.3]], [[0.1, 0.0], [0.0, 0.1]]])
CONSTANT, NOISE_ROOT = np.array([0.3, -0.2]), np.array([[0.02, 0.0], [0.01, 0.03]])
COEFFICIENTS = np.column_stack([*A, *B, *C, CONSTANT])


def respond(u, errors, constant=CONSTANT):
    """Return y from the difference equation, with everything zero before the first sample."""
    u, e, y = (np.pad(s, ((2, 0), (0, 0))) for s in (u, errors, 0 * errors))
    for t in range(2, len(y)):
        y[t] = constant + e[t] + B[0] @ u[t]
        y[t] += sum(
            A[i] @ y[t - 1 - i] + B[i + 1] @ u[t - 1 - i] + C[i] @ e[t - 1 - i] for i in (0, 1)
        )
    return y[2:]


def record(seed, samples):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, (samples + 50, 1))
    return u[50:], respond(u, rng.standard_normal((len(u), 2)) @ NOISE_ROOT.T)[50:]


def exact_predictor():
    spread, ones = np.zeros((COEFFICIENTS.size, 1)), (np.ones(1), np.ones(2))
    return Predictor(2, COEFFICIENTS, NOISE_ROOT, spread, *ones, np.zeros(1), np.zeros(2))


def estimator(network, lag, inputs, *, offset_free=False, screen=False):
    """Return an estimator on the exact predictor, whose plant was sent these inputs."""
    gains = FilterGains(exact_predictor(), network, lag, offset_free=offset_free)
    history = InputHistory(np.zeros(1, int), np.zeros(1), np.empty(0))
    history.applied |= enumerate(inputs)
    return Estimator(gains, history, spikes=screen)
