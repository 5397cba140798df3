"""The constant disturbances that `offset_free` estimates: one for each output.

As many as possible act on the inputs. The rest are biases of the predictor's one-step errors.
Neither kind is thrown by an integrator, nor by the near-cancelled mode that a drifting log
leaves in the fit, as an unknown constant term or an output offset would be.
"""

from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.predictor import Predictor

__all__ = ["Disturbances", "model_disturbances"]

_SETTLE = 15  # steps after which a disturbance's effect is judged


class Disturbances(NamedTuple):
    """Each has a column, in a unit that shifts the one-step errors by about the noise.

    Attributes:
        on_state, on_output: How they enter the predictor's observer form.
        on_constant: What they add to the predictor's constant term at rest.
        largest: The sizes that match the recorded inputs.
    """

    on_state: Array
    on_output: Array
    on_constant: Array
    largest: Array


def model_disturbances(predictor: Predictor, noise: Array, *, wanted: bool) -> Disturbances:
    """Return the disturbances, or none if they are not wanted. `noise` is (outputs,)."""
    (a, b, c, d, k), m, p = predictor.realisation(), predictor.inputs, predictor.outputs
    state = np.zeros_like(b)
    for _ in range(_SETTLE):
        state = (a - k @ c) @ state + b - k @ d
    left, values, right = np.linalg.svd((c @ state + d) * predictor.input_scale / noise[:, None])
    felt = int((values > 1).sum())
    by_input = np.pad(
        predictor.input_scale[:, None] * right[:felt].T / values[:felt], ((0, 0), (0, p - felt))
    )
    by_error = np.pad(noise[:, None] * left[:, felt:], ((0, 0), (felt, 0)))
    parts = (
        b @ by_input + k @ by_error,
        d @ by_input + by_error,
        predictor.error_sum() @ by_error - predictor.balance()[:, :m] @ by_input,
        np.append(values[:felt], np.full(p - felt, max(values[0], 1))),
    )
    return Disturbances(*(part[..., : p * wanted] for part in parts))
