"""The ways in which a plant may have changed, as directions in the space of the coefficients θ.

A few packets cannot settle every coefficient anew. So the likely changes come first: each input's
gain, and an offset on each output. Only if those do not explain the packets may the plant's pace
change too, and what the records leave open; and at last every coefficient by itself.
"""

from collections.abc import Iterator

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_ros.identification.predictor import Predictor, rollout
from ddmpc_ros.learning.joint import Estimate, JointFilter, Linearisation

__all__ = ["Changes"]

# The largest standard deviation that one widening allows for. A larger change takes several.
_GAIN = 0.5  # of an input's gain, as a share of it
_TIME_SCALE = 0.3  # of the speed of all dynamics, as a share of it
_OFFSET = 1e7  # of an output's offset, in units of the noise: any
_FITTED = 1e3  # of the coefficients, in standard errors of the fit
_EACH = 0.05  # of a single coefficient, in units of the signals' typical changes

_USELESS = 0.1
"""A change that could explain less than this share of an innovation is not its cause. Allowing
for it all the same would widen a covariance that no packet narrows again."""

_FAINTEST = 0.1
"""The least share of its recorded effect that an input may keep, and that an output may feel."""

_STEPS = 20
"""The steps of a step response that show which way the inputs act: about a horizon."""

_RUNS_AWAY = 1.02
"""A plant with such a pole doubles within 35 steps."""

_WILDER = 1.15
"""The most by which a change may speed up growth: from rest, to a doubling in five steps."""


class Changes:
    """Inflates a covariance to explain a large innovation. `fit` is that of the records."""

    def __init__(self, joint: JointFilter, fit: Predictor) -> None:
        self._joint, self._fit = joint, fit
        self._recorded, self._growth = self._effects(joint.first), np.abs(fit.poles).max()
        self._response, self.runs_away = _step_response(fit), bool(self._growth > _RUNS_AWAY)

    def widen(
        self, estimate: Estimate, linear: Linearisation, usual_input: Array, scope: str
    ) -> Estimate:
        """Add to the covariance of θ, for each kind of change, what would explain the innovation.

        Args:
            estimate: What was believed before the segment.
            linear: The segment, as that estimate predicts it.
            usual_input: (inputs,): where the inputs have lately been.
            scope: `offsets`, `likely`, `plant` or `any`; each holds those before it.
        """
        size, k = self._joint.size, len(linear.miss)
        size_seen = max(np.linalg.norm(linear.innovations), np.sqrt(k))
        effect = linear.whiten @ linear.by_estimate[:k, :size]
        columns = [estimate.root]
        for directions, most in self._kinds(estimate, scope):
            turned = self._about(directions, usual_input)
            # With the covariance α² D Dᵀ added, the innovations gain the variance α² |effect D|².
            reach = np.linalg.norm(effect @ turned)
            if most * reach > _USELESS * size_seen:
                alpha = min(most, size_seen / reach)
                columns.append(np.pad(alpha * turned, ((0, len(estimate.mean) - size), (0, 0))))
        return Estimate(estimate.mean, np.hstack(columns))

    def is_plausible(self, estimate: Estimate) -> bool:
        """Return whether each input still acts, and each output answers, the way that it did.

        Inputs that rest on a limit, or a sensor that is stuck, can be explained by an effect of
        zero or of the opposite sign. A controller that believed it would never learn otherwise.
        """
        finite = bool(np.isfinite(estimate.root).all())
        return finite and _agrees(self._effects(estimate), self._recorded)

    def is_tame(self, estimate: Estimate) -> bool:
        """Return whether the plant grows little faster than recorded, and ends up on the same side.

        A quiet loop is also explained by its controller's inverse, which is violently unstable, or
        by a zero that turns the steady gain round. A step tells little of a plant that runs away.
        """
        fit = self._joint.predictor(estimate)
        if not np.abs(fit.poles).max() < _WILDER * max(1, self._growth):
            return False
        return self.runs_away or _agrees(_step_response(fit), self._response)

    def _effects(self, estimate: Estimate) -> Array:
        """Return the B[i], (lag + 1, outputs, inputs), in units of the typical changes."""
        fit = self._fit
        by_input = self._joint.coefficients(estimate)[:, fit.outputs : -1]
        blocks = by_input.reshape(-1, fit.outputs, fit.inputs)
        return np.asarray(blocks * fit.input_scale / fit.output_scale[:, None])

    def _kinds(self, estimate: Estimate, scope: str) -> Iterator[tuple[Array, float]]:
        """Yield each kind's directions, each shaped like (Θ_x; Θ_y), and its limit."""
        joint, p, m, lag = self._joint, self._fit.outputs, self._fit.inputs, self._fit.lag
        theta = joint.coefficients(estimate)
        offsets = np.zeros((*theta.shape, p))
        offsets[:p, -1] = np.diag(joint.noise_size)
        yield offsets, _OFFSET
        if scope == "offsets":
            return
        yield theta[:, :, None] * np.eye(p + m + 1)[:, p:-1], _GAIN
        if scope == "likely":
            return

        # The model is P(q) (y, u) = 0, with P(q) = Σ P[i] q^(lag-i), P[0] = (-I, B[0]) and
        # P[i] = (A[i], B[i]). If every change takes 1 + α times less time, q - 1 becomes
        # (q - 1) / (1 + α). Then dP / dα = lag P - (q - 1) P', whose term i is
        # i P[i] + (lag - i + 1) P[i-1]. The inputs' first effect grows with α too, which is
        # taken off: the gains see to that.
        terms = np.roll(theta[:, :-1], p, axis=0).reshape(lag + 1, p, -1)
        terms[0, :, :p] = -np.eye(p)
        i = np.arange(1, lag + 1)[:, None, None]
        pace = np.zeros((*theta.shape, 1))
        pace[:-p, :-1, 0] = np.vstack([*(i * terms[1:] + (lag - i + 1) * terms[:-1])])
        pace[:, p:-1, 0] -= theta[:, p:-1]
        yield pace, _TIME_SCALE
        spread = np.pad(joint.first.root[: joint.size, : joint.size], ((0, 1), (0, 0)))
        yield spread[joint.places], _FITTED
        if scope == "any":
            each = np.pad(np.diag(joint.units), ((0, 1), (0, 0)))[joint.places]
            yield each[:, :, joint.places[:-p, :-1].ravel()], _EACH

    def _about(self, directions: Array, usual_input: Array) -> Array:
        """Return the directions as columns of θ, made to change nothing at the usual input.

        An input that stands still then teaches nothing of its gain, and the offset takes it all.
        """
        fit, p = self._fit, self._fit.outputs
        by_input = directions[:, p:-1].reshape(fit.lag + 1, p, fit.inputs, -1).sum(axis=0)
        turned = directions.copy()
        turned[:p, -1] -= (usual_input - fit.input_centre) @ by_input
        return np.asarray(turned[self._joint.places < self._joint.size])


def _step_response(fit: Predictor) -> Array:
    """Return where it has got to, (1, outputs, inputs), in units of the typical changes."""
    plant = fit.realisation()
    outputs = rollout(plant, 0 * plant.b, [np.diag(fit.input_scale)] * _STEPS)[1]
    return np.asarray(outputs[-1:] / fit.output_scale[:, None])


def _agrees(effects: Array, recorded: Array) -> bool:
    """Return whether each input and each output keeps enough of its recorded effects."""
    return all(
        ((effects * recorded).sum(axis=others) >= _FAINTEST * (recorded**2).sum(axis=others)).all()
        for others in ((0, 1), (0, 2))
    )
