"""Short runs of a simulated plant with no noise, which show where it rests and what moves it."""

import numpy as np

from ddmpc_link.arrays import Array, Flags, channel_limits, per_channel
from plant_sim.models import make_model
from plant_sim.settings import SimulatedPlant

__all__ = ["Probe"]

_SMALL = 1e-5
"""A push, as a share of an input's range: small enough to be linear, and far above rounding."""

_BRIEF, _ROUNDS = 4, 4
"""The steps over which a drift is measured, and Gauss-Newton rounds against it."""

_STILL = 0.1
"""An input holds the plant still if it leaves under this share of the drift."""

_INSIDE = 0.01
"""And if it is this share of its range away from a limit, so that it can move both ways."""

_DECADES = 9
"""The powers of ten over which the end of a deadband is sought."""

_FAINT = 1e-9
"""A response under this share of an input's largest is the solver's rounding."""


class Probe:
    """Runs a plant from rest.

    Attributes:
        rest: (inputs,): the input at rest.
        lower, upper: The actuator's limits.
        scale: Each input's range; without one, its size at rest, or 1.
        outputs: The outputs at rest.
    """

    def __init__(self, plant: SimulatedPlant, period: float) -> None:
        self.model, m = make_model(plant, period), plant.sizes[0]
        self.rest = per_channel(plant.rest_input, m, "input_offset")
        self.lower, self.upper = channel_limits(plant.u_min, plant.u_max, m, "u")
        span = self.upper - self.lower
        self.scale = np.where(np.isfinite(span), span, np.maximum(np.abs(self.rest), 1))
        self.outputs = self.run(self.rest, 1)[0]

    def run(self, u: Array, steps: int, start: Array | float = 0.0) -> Array:
        """Return the outputs under a constant input, (steps, outputs)."""
        self.model.start(per_channel(start, self.model.states, "x0"))
        found = []
        with np.errstate(all="ignore"):
            for _ in range(steps):
                found.append(self.model.output(u))
                self.model.advance(u)
        return np.array(found)

    def step_responses(self, u: Array, steps: int, share: float = _SMALL) -> Array:
        """Return them about the input u, (inputs, steps, outputs), by central differences."""
        found = []
        for push in np.diag(share * self.scale):
            high, low = (np.clip(u + side * push, self.lower, self.upper) for side in (1, -1))
            with np.errstate(all="ignore"):  # a push may be lost in rounding, or the plant run away
                found.append((self.run(high, steps) - self.run(low, steps)) / (high - low).sum())
        return np.nan_to_num(found)

    def moved(self, steps: int) -> Flags:
        """Return which outputs any input moves within these steps, by a tenth of its range."""
        base, pushes = self.run(self.rest, steps), np.diag(0.1 * self.scale)
        inputs = np.clip(self.rest + np.vstack([pushes, -pushes]), self.lower, self.upper)
        sizes = np.array(
            [np.nan_to_num(np.abs(self.run(u, steps) - base)).max(axis=0) for u in inputs]
        )
        return np.asarray((sizes > _FAINT * sizes.max(axis=1, keepdims=True)).any(axis=0))

    def pass_deadbands(self, steps: int) -> None:
        """If nothing moves, scale each input with no range to ten times what has an effect."""
        if self.moved(steps).any():
            return
        base = self.run(self.rest, steps)
        for i in np.flatnonzero(np.isinf(self.upper - self.lower)):
            push = np.diag(self.scale)[i] * (1 if np.isinf(self.upper[i]) else -1)
            runs = (self.run(self.rest + 10**k * push, steps) for k in range(_DECADES))
            if k := next((k for k, y in enumerate(runs) if (abs(y - base) > 0).any()), 0):
                self.scale[i] *= 10 ** (k + 1)

    def trim(self) -> Array:
        """Return the input that holds the plant still as it starts, such as a hover's thrust.

        If there is none, return the input at rest.
        """

        def drift(u: Array, steps: int = _BRIEF) -> Array:
            y = self.run(u, steps)
            return np.asarray(y[-1] - y[1])  # an input that feeds through has shown by y[1]

        # Least squares on drift + J Δu = 0, with each output in units of what the inputs do to it.
        u, margin = self.rest, _INSIDE * self.scale
        for _ in range(_ROUNDS):
            responses = self.step_responses(u, _BRIEF)
            jacobian = (responses[:, -1] - responses[:, 1]).T * self.scale
            size = np.linalg.norm(jacobian, axis=1)
            size[size <= _FAINT * size.max()] = np.inf
            if not np.isfinite(left := drift(u) / size).all():
                return self.rest
            change = np.linalg.lstsq(jacobian / size[:, None], left, rcond=1e-6)[0]
            u = np.clip(u - self.scale * change, self.lower, self.upper)
        u = np.where(np.abs(u) < _FAINT * self.scale, 0, u)
        before, after = (np.linalg.norm(drift(v, 2 * _BRIEF) / size) for v in (self.rest, u))
        inside = ((self.lower + margin < u) & (u < self.upper - margin)).all()
        return u if inside and after < _STILL * before and before > _SMALL else self.rest

    def start_for(self, change: Array) -> Array:
        """Return the least start that changes the outputs by about this much, to first order."""
        starts = np.eye(self.model.states) * _SMALL
        if not len(starts):
            return np.zeros(0)
        jacobian = (
            np.array([self.run(self.rest, 1, x)[0] - self.outputs for x in starts]).T / _SMALL
        )
        return np.asarray(np.linalg.lstsq(np.nan_to_num(jacobian), change, rcond=1e-3)[0])
