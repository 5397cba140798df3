"""How large an error the noise and the outages explain, by the fit. The verdict does not use it.

It is the standard deviation of each output under the best linear controller (LQG) for the plant
that the records show, with a run's own weights, noise and packets.
"""

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.design.covariance import CovarianceSteps
from ddmpc_ros.identification.predictor import Predictor, rollout
from ddmpc_ros.planning.regulator import regulate

__all__ = ["output_deviations", "steady_deviation"]


def output_deviations(
    predictor: Predictor,
    network: Array,
    weights: tuple[Array, Array],
    lag: int,
    ages: Array,
    missing: Flags | None = None,
) -> Array:
    """Return the standard deviation of each output at each step, (steps, outputs).

    Args:
        predictor: The plant, x⁺ = A x + B u + K e and y = C x + D u + e.
        network: (outputs,): the standard deviation of the noise v that the link adds.
        weights: The output weight Q and the input weight R.
        lag: The samples in a window.
        ages: (steps,): how old the newest window behind each step's input was; 0 if it was
            that step's own.
        missing: (steps, outputs): the readings that were not there to be used.
    """
    steps = CovarianceSteps(predictor, network)
    a, b, c, d, _ = steps.plant
    feedback = regulate(steps.plant, *weights).feedback
    closed, seen, unseen = a + b @ feedback, c + d @ feedback, steps.noise + steps.sensor

    # x = x̂ + x̃, which are uncorrelated, with the covariances X and P.
    estimate, variances = np.zeros_like(a), np.empty((len(ages), len(c)))
    errors = steps.follow((estimate, estimate), -int(ages[0]), ages, lag, missing=missing)
    for row, (before, (error, _)) in zip(variances, errors, strict=True):
        estimate = estimate + before - error  # what a window takes from P, it adds to X
        row[:] = np.diag(seen @ estimate @ seen.T + c @ error @ c.T + unseen)
        estimate = closed @ estimate @ closed.T
    return np.asarray(np.sqrt(np.abs(variances)))


def steady_deviation(predictor: Predictor, y: Array, steps: int) -> Array:
    """Return how far the noise in the records may put each output off the setpoint y.

    The bias of the one-step prediction adds up, over a plan of `steps` steps, to Σ C Aᵏ Cᵀ bias.
    """
    plant = predictor.realisation()
    # At rest, M_u u + M_y y = the constant; all relative to the operating point of the records.
    on_u, on_y = np.hsplit(
        predictor.balance() / predictor.output_scale[:, None], [predictor.inputs]
    )
    wanted = predictor.coefficients[:, -1] / predictor.output_scale - on_y @ (
        y - predictor.output_centre
    )
    u = predictor.input_scale * np.linalg.lstsq(on_u * predictor.input_scale, wanted, rcond=None)[0]
    bias = predictor.bias_root(predictor.input_centre + u, y)
    pushed = plant._replace(b=plant.c.T, d=np.zeros((len(y), len(y))))
    outputs = rollout(pushed, 0 * plant.c.T @ bias, [bias] * (steps + 1))[1]
    return np.asarray(np.linalg.norm(outputs[-1], axis=1))
