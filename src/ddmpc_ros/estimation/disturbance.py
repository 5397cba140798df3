"""The constant disturbances δ that `offset_free` estimates: one for each of the p outputs.

With as many as there are outputs, an estimator has no steady innovation, and so a controller on
it has no steady error (Pannocchia and Rawlings, "Disturbance Models for Offset-Free
Model-Predictive Control"). They enter the predictor's observer form as a shift of the input u
and a bias of the one-step error e:

    x⁺ = A x + B (u + U δ) + K (e + E δ),    y = C x + D (u + U δ) + (e + E δ).

As many as possible act on the inputs. Unlike an offset of the outputs, U δ and E δ stay detectable
beside an integrator, and beside the near-cancelled mode that a drifting log leaves.
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["Disturbances", "model_disturbances"]

_SETTLE = 15
"""Steps after which a disturbance's effect on the innovations is judged: the predictor's own
transient is over by then if its poles are below 0.8, and a slow mode has not yet taken over."""

_PACE = 0.05
"""How far the disturbances' random walk moves the innovations in a step, in units of the noise.
The estimate then has a time constant of about 1 / pace = 20 steps."""


class Disturbances(NamedTuple):
    """Each matrix has one column for each disturbance, whose unit is the recorded inputs' size.

    Attributes:
        on_state: B U + K E.
        on_output: D U + E.
        on_constant: What they add to the predictor's constant term at rest.
        pace: The standard deviation of each one's change in a step.
        by_input, by_error: U and E.
    """

    on_state: Array
    on_output: Array
    on_constant: Array
    pace: Array
    by_input: Array = np.empty((0, 0))
    by_error: Array = np.empty((0, 0))


def model_disturbances(predictor: Predictor, noise: Array, *, wanted: bool) -> Disturbances:
    """Return the disturbances, or none if they are not wanted.

    `noise` is (outputs,): the standard deviation of the innovations.
    """
    (a, b, c, d, k), m, p = predictor.realisation(), predictor.inputs, predictor.outputs
    if not wanted:
        return Disturbances(np.zeros((len(a), 0)), np.zeros((p, 0)), np.zeros((p, 0)), np.zeros(0))

    # A step of the input that the predictor is not told of leaves it the state error
    #     x̃⁺ = (A - K C) x̃ + (B - K D),   and the innovation   C x̃ + D,   (p, m).
    error = np.zeros_like(b)
    for _ in range(_SETTLE):
        error = (a - k @ c) @ error + b - k @ d
    innovation = (c @ error + d) * predictor.input_scale / noise[:, None]

    # Its singular values above one are the directions of the input that show above the noise.
    # Those make U, (m, p). The directions of the innovation that they leave out make E, (p, p).
    left, values, right = np.linalg.svd(innovation)
    rank = int((values > 1).sum())
    by_input = np.pad(predictor.input_scale[:, None] * right[:rank].T, ((0, 0), (0, p - rank)))
    # Their geometric mean sets the size of E, and one pace for all. Scaled one by one, a faint
    # direction would be given so wide a range that it explained away a strong one.
    effect = float(np.exp(np.log(values[:rank]).mean())) if rank else 1.0
    by_error = np.pad(effect * noise[:, None] * left[:, rank:], ((0, 0), (rank, 0)))

    # With the ARMAX coefficients A[i], B[i] and C[i] of `predictor.py`, at rest
    #     (I - Σ A[i]) y - Σ B[i] u = constant + Σ B[i] U δ + (I + Σ C[i]) E δ.
    input_sum = -predictor.balance()[:, :m]
    return Disturbances(
        on_state=b @ by_input + k @ by_error,
        on_output=d @ by_input + by_error,
        on_constant=predictor.error_sum() @ by_error + input_sum @ by_input,
        pace=np.full(p, _PACE / effect),
        by_input=by_input,
        by_error=by_error,
    )
