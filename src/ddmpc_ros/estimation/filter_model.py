"""The filter's model: the predictor in state-space form, with its disturbances and its constant.

    ξ⁺ = A ξ + B u + G w,    y = C ξ + D u + H w,    w standard normal and white.

The state ξ = (x, δ, 1) holds the predictor's state x (`order` entries), the disturbances δ (one
for each output), and a one that carries the constant term. Without `offset_free`, δ is known to
be zero until the filter bank finds a load. The noise w = (e, ν, v) drives the predictor's one-step
error, the disturbances' random walk, and the network's noise on the outputs. The same e enters
state and output, so the two are correlated.

An error ΔC of the fitted noise adds (Σ ΔC[i]) e to each prediction, at low frequencies. A fit whose
noise has a zero near 1 leaves the filter a pole there, and that error then adds up for hundreds of
steps. Given as `noise_error`, it is one more process noise in w, which moves such a pole away.
"""

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.linalg import block_diag
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.estimation.disturbance import model_disturbances
from ddmpc_ros.identification.modes import drifting_modes
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["FilterModel", "error_root", "floored", "noise_error_root"]

_LEAST_NOISE = 1e-2
"""The one-step error is taken as at least this share of the network's noise. From noise-free
records the filter would otherwise trust its model wholly, and stop listening."""

_USUAL_SHARE = 0.5
"""The one-step error's share of a reading's noise, at which δ has its usual pace. On a noisier link
the filter averages over many readings, and so sees δ far better than the predictor does. At the
same pace it would chase that noise, so with `cautious` the pace falls with the share."""

_SLOWEST = 0.1
"""But it keeps this much of its pace, to follow what a linear fit misses far from its records."""


def error_root(predictor: Predictor, network_noise: Array) -> Array:
    """Return the lower triangle E, (p, p), with E Eᵀ = the fit's covariance of e + the floor."""
    return floored(predictor.noise_root, network_noise)


def floored(noise_root: Array, network_noise: Array) -> Array:
    """Return the same for any root of that covariance."""
    return qr_factor(np.vstack([noise_root.T, np.diag(_LEAST_NOISE * network_noise)])).T


def noise_error_root(fit: Predictor) -> Array:
    """Return a root, (p, p), of the covariance of (Σ ΔC[i]) e."""
    errors = fit.blocks(fit.spread.T.reshape(-1, *fit.coefficients.shape))[2].sum(axis=1)
    return qr_factor(np.hstack([np.zeros((fit.outputs,) * 2), *errors @ fit.noise_root]).T).T


class FilterModel:
    """The matrices above, for m inputs, p outputs and n = len(ξ).

    Attributes:
        a, b, c, d: (n, n), (n, m), (p, n) and (p, m).
        state_noise: G, (n, len(w)).
        output_noise: H, (p, len(w)).
        order: The length of x.
        pace: The standard deviation of δ's change in a step. Zero without `offset_free`.
        on_constant: (p, p): what δ adds to the predictor's constant term at rest.
        input_shift, equation_bias: Its two parts: what δ adds to u, and to that term itself.
        noise_size: (p,): the standard deviation of a received output, given the true state.
        state_unit: (order, 1): the size of the noise in each entry of x.
        disturbance: (p, n + m): from (ξ, the steady input), that and any drift.
    """

    def __init__(
        self,
        predictor: Predictor,
        network_noise: Array,
        *,
        offset_free: bool,
        noise_error: Array | None = None,
        cautious: bool = False,
    ) -> None:
        p, plant = predictor.outputs, predictor.realisation()
        self.order = order = len(plant.a)
        errors = error_root(predictor, network_noise)  # E
        self.noise_size = np.hypot(np.linalg.norm(errors, axis=1), network_noise)
        self.state_unit = np.tile(self.noise_size, predictor.lag)[:, None]
        pushes = model_disturbances(predictor, self.noise_size, wanted=True)
        pushes = pushes._replace(pace=pushes.pace * offset_free)
        if cautious:
            share = np.exp(np.log(np.linalg.norm(errors, axis=1) / self.noise_size).mean())
            pushes = pushes._replace(pace=pushes.pace * np.clip(share / _USUAL_SHARE, _SLOWEST, 1))
        self.pace, self.on_constant = float(pushes.pace.max()), pushes.on_constant
        self.input_shift = pushes.by_input
        self.equation_bias = predictor.error_sum() @ pushes.by_error

        #     [Aₓ  B_δ  c]        [Bₓ]
        # A = [0   I    0],   B = [0 ],   C = [Cₓ  D_δ  0]
        #     [0   0    1]        [0 ]
        # In observer form the constant term c enters the first p entries of x.
        self.a = block_diag(plant.a, np.eye(p + 1))
        self.a[:order, order:-1] = pushes.on_state
        self.a[:p, -1] = predictor.constant
        self.b, self.d = np.pad(plant.b, ((0, p + 1), (0, 0))), plant.d
        self.c = np.column_stack([plant.c, pushes.on_output, np.zeros(p)])

        #     [K E  0     0]
        # G = [0    pace  0],   H = [E  0  diag(the network's deviation)]
        #     [0    0     0]
        self.state_noise = block_diag(plant.k @ errors, np.diag(pushes.pace), np.zeros((1, p)))
        self.output_noise = np.hstack([errors, np.zeros((p, p)), np.diag(network_noise)])
        if noise_error is not None:  # it enters where the constant term does
            self.state_noise = np.hstack([self.state_noise, np.eye(len(self.a), p) @ noise_error])
            self.output_noise = np.pad(self.output_noise, ((0, 0), (0, p)))

        self.disturbance = np.zeros((p, len(self.a) + predictor.inputs))
        if offset_free:
            # A drifting mode is to count as being at rest where it is now. So its movement in one
            # step, P (x⁺ - x) = P [A - I, B] (ξ, u), is taken off, where P projects on those modes.
            # At rest, what is added to any block of x is added to the constant term, so the blocks
            # are summed.
            movement = np.hstack([self.a - np.eye(len(self.a)), self.b])[:order]
            standstill = -drifting_modes(predictor) @ movement
            self.disturbance = standstill.reshape(predictor.lag, p, -1).sum(axis=0)
        self.disturbance[:, order : order + p] += pushes.on_constant
