"""The constant disturbances that `offset_free` estimates: one for each output.

As many as possible act on the inputs. The rest are biases of the predictor's one-step errors.
Neither kind is thrown by an integrator, nor by the near-cancelled mode that a drifting log
leaves in the fit, as an unknown constant term or an output offset would be.
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.modes import drifting_modes
from ddmpc_ros.predictor import Predictor

__all__ = ["Disturbances", "drifting_modes", "model_disturbances"]

_SETTLE = 15  # steps after which a disturbance's effect is judged
_PACE = 0.05  # how far a disturbance may move the one-step errors in a step, in units of the noise


class Disturbances(NamedTuple):
    """Each has a column, in a unit that matches the recorded inputs.

    Attributes:
        on_state, on_output: How they enter the predictor's observer form.
        on_constant: What they add to the predictor's constant term at rest.
        pace: How far each may move in a step.
    """

    on_state: Array
    on_output: Array
    on_constant: Array
    pace: Array


def model_disturbances(predictor: Predictor, noise: Array, *, wanted: bool) -> Disturbances:
    """Return the disturbances, or none if they are not wanted. `noise` is (outputs,)."""
    (a, b, c, d, k), m, p = predictor.realisation(), predictor.inputs, predictor.outputs
    state = np.zeros_like(b)
    for _ in range(_SETTLE):
        state = (a - k @ c) @ state + b - k @ d
    left, values, right = np.linalg.svd((c @ state + d) * predictor.input_scale / noise[:, None])
    felt = int((values > 1).sum())
    by_input = np.pad(predictor.input_scale[:, None] * right[:felt].T, ((0, 0), (0, p - felt)))
    # All get one pace. Scaled one by one, a faint direction would explain away a strong one.
    effect = float(np.exp(np.log(values[:felt]).mean())) if felt else 1.0
    by_error = np.pad(effect * noise[:, None] * left[:, felt:], ((0, 0), (felt, 0)))
    parts = (
        b @ by_input + k @ by_error,
        d @ by_input + by_error,
        predictor.error_sum() @ by_error - predictor.balance()[:, :m] @ by_input,
        np.full(p, _PACE / effect),
    )
    return Disturbances(*(part[..., : p * wanted] for part in parts))
