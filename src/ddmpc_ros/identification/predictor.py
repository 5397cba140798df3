"""A one-step predictor with correlated residuals (ARMAX), and its uncertainty.

    y[t] = sum A[i] y[t-i] + sum B[i] u[t-i] + constant + e[t] + sum C[i] e[t-i]

It serves the filter, the choice of weights, the forecast and the steady input, and with
`terminal: soft` the plans too. `fitting.py` fits it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.data.records import Record
from ddmpc_ros.identification.model import Noise, antithetic

__all__ = ["GROWS", "Predictor", "Realisation", "rollout"]

GROWS = 1.001
"""A pole below this counts as stable, or as an integrator: it takes 700 steps to double."""


class Realisation(NamedTuple):
    """x+ = a x + b u + k e and y = c x + d u + e. Leading axes, if any, run over draws."""

    a: Array
    b: Array
    c: Array
    d: Array
    k: Array


def rollout(
    plant: Any, state: Array, inputs: Iterable[Array], unseen: int = 0
) -> tuple[list[Array], list[Array]]:
    """Run x⁺ = a x + b u and y = c x + d u. Return the states, from `state` on, and the outputs.

    `plant` has a, b, c and d. A signal may be a matrix: the map that gives it from some vector.
    The outputs of the first `unseen` steps are left out.
    """
    states, outputs = [state], []
    for u in inputs:
        if len(states) > unseen:
            outputs.append(plant.c @ states[-1] + plant.d @ u)
        states.append(plant.a @ states[-1] + plant.b @ u)
    return states, outputs


@dataclass(frozen=True)
class Predictor:
    """The fitted predictor: the `Model` whose Jacobians are constant.

    Attributes:
        lag: The number of past samples it uses.
        coefficients: (outputs, regressors): A[1..lag], B[0..lag], C[1..lag], the constant.
        noise_root: (outputs, outputs): a root of the covariance of e.
        spread: (coefficients, n): a factor of the covariance of the coefficients' error.
        input_scale, output_scale: Typical changes of each channel in the records.
        input_centre, output_centre: The operating point of the records; zero if not affine.
        dead_time: The steps by which each input was moved on for the fit; None if unknown.
    """

    lag: int
    coefficients: Array
    noise_root: Array
    spread: Array
    input_scale: Array
    output_scale: Array
    input_centre: Array
    output_centre: Array
    dead_time: tuple[int, ...] | None = None

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.input_scale)

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return len(self.output_scale)

    @property
    def noise_size(self) -> Array:
        """The standard deviation of the one-step error of each output."""
        return np.asarray(np.linalg.norm(self.noise_root, axis=1))

    @property
    def poles(self) -> Array:
        """The eigenvalues of the fitted plant, (outputs x lag,)."""
        return np.asarray(np.linalg.eigvals(self.realisation().a))

    @property
    def is_stable(self) -> bool:
        """Whether the fitted plant is stable, or an integrator."""
        return bool(np.abs(self.poles).max() < GROWS)

    @cached_property
    def constant(self) -> Array:
        """The constant term, (outputs,)."""
        return np.asarray(
            self.coefficients[:, -1]
            + self.balance() @ np.concatenate([self.input_centre, self.output_centre])
        )

    @property
    def noise(self) -> Noise:
        """W = (I, C[1..lag]) times the root of e. The sensors' noise is part of that."""
        weights = np.vstack([np.eye(self.outputs)[None], self.blocks(self.coefficients)[2]])
        return Noise(weights @ self.noise_root, np.zeros(self.outputs))

    def step(self, u: Array, y: Array) -> Array:
        """Return the next output with no noise; see `Model`."""
        terms = (
            np.einsum("...pic,...ic->...p", *pair)
            for pair in zip(self.jacobians(u, y), (u, y), strict=True)
        )
        return np.asarray(self.constant + sum(terms))

    def jacobians(self, u: Array, y: Array) -> tuple[Array, Array]:  # noqa: ARG002
        """Return the B[i] and the A[i], oldest first; see `Model`."""
        a, b, _ = (part[::-1].swapaxes(0, 1) for part in self.blocks(self.coefficients))
        by_u, by_y = (np.broadcast_to(part, (*u.shape[:-2], *part.shape)) for part in (b, a))
        return by_u, by_y

    def without_last_inputs(self, count: int) -> "Predictor":
        """Return the predictor of the plant whose last `count` inputs stay at their centre."""
        if not count:
            return self
        m, past = self.inputs - count, np.ones(self.lag * self.outputs, dtype=bool)
        kept = np.concatenate(
            [past, np.tile(np.arange(self.inputs) < m, self.lag + 1), past, [True]]
        )
        return replace(
            self,
            coefficients=self.coefficients[:, kept],
            spread=self.spread[np.tile(kept, self.outputs)],
            input_scale=self.input_scale[:m],
            input_centre=self.input_centre[:m],
        )

    def blocks(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """Return A, B and C, each as (..., delay, outputs, channels)."""
        p, m, lag = self.outputs, self.inputs, self.lag
        ends = np.cumsum([lag * p, (lag + 1) * m, lag * p])
        parts = np.split(coefficients, ends, axis=-1)
        a, b, c = (
            part.reshape(*part.shape[:-1], -1, width).swapaxes(-3, -2)
            for part, width in zip(parts, (p, m, p), strict=False)
        )
        return a, b, c

    def balance(self) -> Array:
        """Return the matrix M, (outputs, inputs + outputs), with M (u, y) = constant at rest."""
        a, b, _ = self.blocks(self.coefficients)
        return np.hstack([-b.sum(axis=0), np.eye(self.outputs) - a.sum(axis=0)])

    def error_sum(self) -> Array:
        """Return I + sum C[i]: what a steady one-step error adds to the constant."""
        return np.asarray(np.eye(self.outputs) + self.blocks(self.coefficients)[2].sum(axis=0))

    def rest_point(self, near: Array | None = None) -> tuple[Array, Array]:
        """Return the steady input and output nearest to (u, y), or to the records' centre."""
        scale = np.concatenate([self.input_scale, self.output_scale])
        centre, balance = np.append(self.input_centre, self.output_centre), self.balance()
        start = centre if near is None else near
        missing = (self.coefficients[:, -1] - balance @ (start - centre)) / self.output_scale
        move = np.linalg.lstsq(balance * scale / self.output_scale[:, None], missing, rcond=None)[0]
        u, y = np.split(start + move * scale, [self.inputs])
        return u, y

    def operating_point(self, records: list[Record]) -> tuple[Array, Array]:
        """Return the rest point amid the records. An input of two levels has its median at one."""
        inputs, outputs = (np.vstack(side) for side in zip(*records, strict=True))
        inputs, centre = inputs[:, : self.inputs], self.input_centre
        at_an_end = ((centre == inputs.min(axis=0)) | (centre == inputs.max(axis=0))).any()
        u, y = self.rest_point()
        beyond = ((u < inputs.min(axis=0)) | (u > inputs.max(axis=0))).any()
        if not (at_an_end or beyond):
            return u, y
        if not self.is_stable:  # where its records run off to is chance, but they begin near rest
            outputs = np.array([y[0] for _, y in records])
        return self.rest_point(np.append(inputs.mean(axis=0), outputs.mean(axis=0)))

    def bias_root(self, u: Array, y: Array) -> Array:
        """Return a root, (outputs, n), of the covariance of the bias at rest at (u, y).

        An error ΔΘ of the coefficients biases each one-step prediction by ΔΘ φ, where φ holds the
        regressors.
        """
        y, u, lag = y - self.output_centre, u - self.input_centre, self.lag
        regressors = np.concatenate([*[y] * lag, *[u] * (lag + 1), *[0 * y] * lag, [1.0]])
        return np.asarray(regressors @ self.spread.reshape(self.outputs, len(regressors), -1))

    def signal_sensitivity(self) -> Array:
        """Return (states + outputs, outputs + inputs + 1, n): what the fit's error adds.

        In observer form, x⁺ = (x shifted up) + A y + B u + the constant + C e, with A[i] and B[i]
        stacked, and y = (the top of x) + B[0] u + e. For the error `spread` w, this takes (y, u, 1)
        about the centres, and w, to the change of (x⁺, y). That of C is left out: e is small.
        """
        p, m, size = self.outputs, self.inputs, self.outputs * self.lag
        errors = self.spread.T.reshape(-1, *self.coefficients.shape)
        a, b, _ = self.blocks(errors)
        found = np.zeros((len(errors), size + p, p + m + 1))
        found[:, :size, :p] = a.reshape(-1, size, p)
        found[:, :, p:-1] = np.roll(b, -1, axis=1).reshape(-1, size + p, m)
        found[:, :p, -1] = errors[:, :, -1]
        # What is added to y comes back into x⁺ through A.
        found[:, :size] += self.blocks(self.coefficients)[0].reshape(size, p) @ found[:, size:]
        return np.ascontiguousarray(found.transpose(1, 2, 0))

    def realisation(self, coefficients: Array | None = None) -> Realisation:
        """Return the observer form, without the constant."""
        a, b, c = self.blocks(self.coefficients if coefficients is None else coefficients)
        p, size = self.outputs, self.outputs * self.lag
        d, b = b[..., 0, :, :], b[..., 1:, :, :]
        a, b, c = (part.reshape(*part.shape[:-3], size, -1) for part in (a, b, c))
        read = np.eye(p, size)
        return Realisation(a @ read + np.eye(size, k=p), b + a @ d, read, d, a + c)

    def drawn(self, count: int) -> list["Predictor"]:
        """Return `count` predictors that the records cannot tell from this; always the same."""
        errors = antithetic(self.spread, count)
        each = self.coefficients + errors.reshape(-1, *self.coefficients.shape)
        return [replace(self, coefficients=coefficients) for coefficients in each]

    def impulse_response(self, sizes: Array, steps: int) -> Array:
        """Return (steps, outputs, inputs): the outputs after a pulse of its size on each input."""
        plant = self.realisation()
        pulse = [np.diag(sizes) * (step == 0) for step in range(steps)]
        return np.array(rollout(plant, 0 * plant.b, pulse)[1])

    def draws(self, count: int) -> Realisation:
        """Return the observer forms of those."""
        return self.realisation(np.array([each.coefficients for each in self.drawn(count)]))

    def network_noise(self, bound: float | tuple[float, ...]) -> Array:
        """Return the standard deviation, per output, of noise uniform within `bound`.

        One bound for outputs in very different units can only describe the noisiest. It is
        scaled down for outputs that the records show to be over four times quieter.
        """
        size = self.noise_size
        if (size < 1e-6 * self.output_scale).all():
            size = self.output_scale  # noise-free records say nothing of the noise
        share = 1.0 if isinstance(bound, tuple) else np.minimum(1, 4 * size / size.max())
        return np.asarray(
            np.array(bound) * share * np.ones(self.outputs) / np.sqrt(self.outputs + 2)
        )
