"""How large an error the noise and the outages explain: the yardstick of the verdict `held`.

It is the standard deviation of each output under the best linear controller (LQG) for the plant
that the records show, with the run's own weights, noise and packets. It does not depend on the
controller that ran, so a poor one cannot excuse itself.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.estimation.predictor import Predictor, Realisation

__all__ = ["output_deviations", "steady_deviation"]

_RICCATI_STEPS = 200
"""The LQR looks this far ahead. A finite horizon has a solution even where the fit holds a drift
that no input moves, and 200 steps are several times any plan."""


def _lqr(plant: Realisation, output_weight: Array, input_weight: Array) -> Array:
    """Return the gain F, (inputs, states), of u = F x for the stage cost yᵀ Q y + uᵀ R u."""
    a, b, c, d, _ = plant
    # With y = C x + D u the cost is xᵀ CᵀQC x + 2 uᵀ DᵀQC x + uᵀ (R + DᵀQD) u.
    on_state, cross = c.T @ output_weight @ c, d.T @ output_weight @ c
    on_input, value = input_weight + d.T @ output_weight @ d, np.zeros_like(a)
    for _ in range(_RICCATI_STEPS):
        # F = -(R + Bᵀ S B)⁻¹ (Bᵀ S A + N),  S ← Q + Aᵀ S A + (Bᵀ S A + N)ᵀ F
        coupling = b.T @ value @ a + cross
        gain = -np.linalg.solve(on_input + b.T @ value @ b, coupling)
        value = on_state + a.T @ value @ a + coupling.T @ gain
        value = (value + value.T) / 2
    return np.asarray(gain)


def output_deviations(
    predictor: Predictor, network: Array, weights: tuple[Array, Array], lag: int, ages: Array
) -> Array:
    """Return the standard deviation of each output at each step, (steps, outputs).

    Args:
        predictor: The plant, x⁺ = A x + B u + K e and y = C x + D u + e.
        network: (outputs,): the standard deviation of the noise v that the link adds.
        weights: The output weight Q and the input weight R.
        lag: The samples in a window.
        ages: (steps,): how old the newest window behind each step's input was; 0 if it was
            that step's own.
    """
    plant = predictor.realisation()
    a, b, c, d, k = plant
    feedback = _lqr(plant, *weights)
    closed, seen = a + b @ feedback, c + d @ feedback
    noise = predictor.noise_root @ predictor.noise_root.T
    process, sensor = k @ noise @ k.T, np.diag(network**2)

    def predict(error: Array) -> Array:
        return np.asarray(a @ error @ a.T + process)  # P⁺ = A P Aᵀ + K E Kᵀ

    def update(error: Array) -> Array:
        # L = (A P Cᵀ + K E) (C P Cᵀ + E + V)⁻¹, and P⁺ in Joseph's form, which stays positive:
        # P⁺ = (A - L C) P (A - L C)ᵀ + (K - L) E (K - L)ᵀ + L V Lᵀ
        gain = np.linalg.solve(c @ error @ c.T + noise + sensor, c @ error @ a.T + noise @ k.T).T
        kept, left = a - gain @ c, k - gain
        return np.asarray(kept @ error @ kept.T + left @ noise @ left.T + gain @ sensor @ gain.T)

    # x = x̂ + x̃, which are uncorrelated, with the covariances X and P. `filtered` is P at `taken`,
    # the step of the newest window.
    estimate = error = filtered = np.zeros_like(a)
    taken, variances = -int(ages[0]), np.empty((len(ages), len(c)))
    for step, age in enumerate(ages.tolist()):
        if step - age > taken:
            for sample in range(taken, step - age):
                filtered = update(filtered) if sample >= step - age - lag else predict(filtered)
            taken, informed = step - age, filtered
            for _ in range(age):
                informed = predict(informed)
            # What a window takes from the error, it adds to the estimate.
            estimate, error = estimate + error - informed, informed
        variances[step] = np.diag(seen @ estimate @ seen.T + c @ error @ c.T + noise + sensor)
        estimate, error = closed @ estimate @ closed.T, predict(error)
    return np.asarray(np.sqrt(np.abs(variances)))


def steady_deviation(predictor: Predictor, y: Array, steps: int) -> Array:
    """Return how far the noise in the records may put each output off the setpoint y.

    An error Δθ of the coefficients biases every one-step prediction by Δθ φ, where φ holds the
    regressors at rest. Over a plan of `steps` steps that adds up to Σ C Aᵏ Cᵀ Δθ φ.
    """
    (a, _, c, _, _), lag, p = predictor.realisation(), predictor.lag, predictor.outputs
    # At rest, M_u u + M_y y = the constant; all relative to the operating point of the records.
    on_u, on_y = np.hsplit(
        predictor.balance() / predictor.output_scale[:, None], [predictor.inputs]
    )
    y = y - predictor.output_centre
    wanted = predictor.coefficients[:, -1] / predictor.output_scale - on_y @ y
    u = predictor.input_scale * np.linalg.lstsq(on_u * predictor.input_scale, wanted, rcond=None)[0]
    regressors = np.concatenate([np.tile(y, lag), np.tile(u, lag + 1), np.zeros(lag * p), [1.0]])
    bias = regressors @ predictor.spread.reshape(p, len(regressors), -1)  # a root of its covariance
    state = np.zeros((len(a), bias.shape[1]))
    for _ in range(steps):
        state = a @ state + c.T @ bias
    return np.asarray(np.linalg.norm(c @ state, axis=1))
