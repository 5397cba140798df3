"""The kinds of event that can explain residuals, and which of them a stretch shows."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ddmpc_bench.incident.residuals import Residuals, slopes_of
from ddmpc_bench.incident.selection import Chosen, Selection
from ddmpc_bench.incident.signatures import Brief, Family, Lasting, Space, Throughout
from ddmpc_bench.incident.stretch import Cause
from ddmpc_link.arrays import Array
from ddmpc_link.packet import Channels
from ddmpc_ros import DataDrivenMPC

__all__ = ["Event", "Explanation"]

_RARE, _RARER, _LAST = 14.0, 20.0, 34.0
"""Twice the logarithm of the odds against a kind of event: 1,000 to 1 for a load, a knock or a bad
reading, and 20 times that for a wrong model. The last is for a kind that mimics a simpler one."""

_DRAWS = 64
"""Of the model. Their differences from it stand for the uncertainty of its fit."""

_NOISE = 4.0
"""Standard deviations. A knock or a bad reading within them only makes up for an inexact fit."""

_KNOCK, _CLEARLY = "a knock to {}", 16.0
"""A jump of a reading must explain the residuals better than a knock, by four standard errors."""

_MOTIONS = 6
"""The principal components of the model's arguments, on which a change of its dynamics is told."""

_SWINGS = 120
"""Frequencies of a load that swings, a quarter of a cycle in the stretch apart."""

_BANDS = (0.01, 0.04, 0.16)
"""Widths of a deadband, as shares of an input's range."""


class Event(NamedTuple):
    """Something that acted on the plant or its sensors.

    Attributes:
        cause: None for the error that the fit's own uncertainty allows.
        text: What it was, as a noun phrase.
        onset: Its first row.
        effect: (steps, outputs): what it added to the model's next output.
        slopes: How that depends on the model's arguments, as `slopes_of` gives them.
    """

    cause: Cause | None
    text: str
    onset: int
    effect: Array
    slopes: Array | float = 0.0


class _Kind(NamedTuple):
    """`text` has {} for the channel that is most affected. `slopes` takes the onset and θ."""

    cause: Cause
    text: str
    family: Family
    odds: float = _RARE
    slopes: Callable[[int, Array], Array | float] = lambda *_: 0.0


def _each_channel(signals: Array, sizes: Array) -> Array:
    """Return the shape that gives each channel its own multiples of (..., steps, c or 1, k)."""
    shape = signals[..., None, :] * np.diag(sizes)[:, :, None]
    return np.asarray(shape.reshape(*shape.shape[:-2], -1))


class Explanation:
    """Finds the events in some residuals.

    Those whose shape depends on the outputs are tried only with `by_outputs`. A guess of an output
    is made from the residuals, so such a shape would explain whatever the guess has smeared.

    Attributes:
        events: The fit's own error first, and then those that were found.
        effect: The sum of their effects, as a vector.
        cost: As in `Selection`: of two ways to read a stretch, the lower is the likelier.
        doubt: The slopes of a model that the records cannot tell from this one.
    """

    def __init__(
        self, residuals: Residuals, mpc: DataDrivenMPC, channels: Channels, *, by_outputs: bool
    ) -> None:
        self._by_outputs = by_outputs
        self._residuals, self._channels, fit = residuals, channels, mpc.predictor
        model, m, y = residuals.model, len(channels.inputs), residuals.outputs
        self._rest = np.append(mpc.default_target.u, fit.input_centre[m:]), mpc.default_target.y
        self._u_size = np.maximum(np.ptp(residuals.inputs, axis=0), fit.input_scale)
        self._y_size = np.maximum(np.ptp(y, axis=0), fit.output_scale)
        self._slopes = slopes_of(model, *residuals.arguments)
        self._kinds = [*self._all_kinds()]
        self._knocks = next(i for i, kind in enumerate(self._kinds) if kind.text == _KNOCK)

        # The draws come in pairs of opposite sign, so the first half says it all.
        draws, own = model.drawn(_DRAWS)[: _DRAWS // 2], model.step(*residuals.arguments)
        errors = np.array([(draw.step(*residuals.arguments) - own).ravel() for draw in draws])
        always = residuals.own @ errors.T / np.sqrt(len(draws))
        selection = Selection(residuals, [(k.family, k.odds) for k in self._kinds], always)
        shares, slopes = selection.coefficients(always), 0 * self._slopes
        for share, draw in zip(shares, draws, strict=True):
            self.doubt = slopes_of(draw, *residuals.arguments) - self._slopes
            slopes += share / np.sqrt(len(draws)) * self.doubt
        self.events = [Event(None, "", 0, (always @ shares).reshape(y.shape), slopes)]
        self.events += [self._event(selection, chosen) for chosen in selection.events]
        self.cost = selection.cost
        self.effect = np.ravel(sum(event.effect for event in self.events))

    def _space(self, to_residuals: Any, channels: int) -> Space:
        weighed = self._residuals.weighed(to_residuals.toarray())
        return Space(to_residuals, to_residuals.T @ weighed, channels)

    def _all_kinds(self) -> Iterator[_Kind]:
        found, m = self._residuals, len(self._channels.inputs)
        (steps, p), c, lag = found.outputs.shape, found.inputs.shape[1], found.model.lag
        commanded = np.flatnonzero(np.arange(steps * c) % c < m)
        self._inputs = inputs = self._space(found.by_inputs[:, commanded], m)
        equations, sensors = self._space(found.own, p), self._space(found.by_outputs, p)
        u_size, y_size, steady = self._u_size[:m], self._y_size, np.ones((steps, 1, 1))

        yield _Kind(Cause.LOAD, "a load on {}", Lasting(inputs, _each_channel(steady, u_size)))
        # A knock changes the state, and so the next `lag` equations in any way.
        yield _Kind(Cause.LOAD, _KNOCK, Brief(equations, y_size, lag * p, p))
        if p > m:  # then the inputs cannot stand for every load
            push = Lasting(equations, _each_channel(steady, y_size))
            yield _Kind(Cause.LOAD, "a load that pushes {}", push)
        angles = np.outer(np.arange(2, _SWINGS + 2), np.arange(steps)) * np.pi / 2 / steps
        waves = np.stack([np.sin(angles), np.cos(angles)], axis=2)[:, :, None]
        swings = Throughout(inputs, _each_channel(waves, u_size))
        yield _Kind(Cause.LOAD, "a load that swings, on {}", swings)

        self._jumps = Lasting(sensors, _each_channel(steady, y_size))
        yield _Kind(Cause.SENSOR, "a jump of the reading of {}", self._jumps)
        yield _Kind(Cause.SENSOR, "a wrong reading of {}", Brief(sensors, y_size, 1, 1))

        # A gain multiplies the input's distance from rest, or from zero.
        u, rest = found.inputs[:, :m], self._rest[0][:m]
        for centre, odds in ((rest, _RARER), (0 * rest, _LAST))[: 1 + bool(rest.any())]:
            gains = Lasting(inputs, _each_channel((u - centre)[:, :, None], np.ones(m)))
            yield _Kind(Cause.MODEL, "a changed gain of {}", gains, odds, self._gain_slopes)
        if not self._by_outputs:
            return
        yield self._changed_dynamics(equations)
        v, moving = (u - rest) / u_size, np.diff(found.outputs, axis=0, prepend=found.outputs[:1])
        curves = [v, v * v, v * np.abs(v), *(v.clip(-band, band) for band in _BANDS)]
        # Dry friction turns with the direction in which an output moves.
        curves += [np.tile(np.tanh(each)[:, None], m) / 10 for each in (moving / found.size / 3).T]
        bent = Throughout(inputs, _each_channel(np.stack(curves, axis=2), u_size)[None])
        yield _Kind(
            Cause.MODEL, "friction, a deadband or a curve in the effect of {}", bent, _RARER
        )

    def _gain_slopes(self, onset: int, gains: Array) -> Array:
        (steps, c), lag = self._residuals.inputs.shape, self._residuals.model.lag
        begun = np.arange(steps)[:, None] + np.arange(-lag, 1) >= onset
        factors = (begun[:, :, None] * np.pad(gains, (0, c - len(gains)))).reshape(steps, 1, -1)
        others = self._slopes.shape[2] - factors.shape[2]
        return np.asarray(self._slopes * np.pad(factors, ((0, 0), (0, 0), (0, others))))

    def _changed_dynamics(self, equations: Space) -> _Kind:
        u, y = self._residuals.arguments
        lag, steps = y.shape[1], len(y)
        sizes = np.append(np.tile(self._u_size, lag + 1), np.tile(self._y_size, lag))
        apart = np.hstack(
            [(x - at).reshape(steps, -1) for x, at in zip((u, y), self._rest, strict=True)]
        )
        components = np.linalg.svd(apart / sizes, full_matrices=False)[2][:_MOTIONS] / sizes

        def slopes(onset: int, theta: Array) -> Array:
            each = self._y_size[:, None] * theta.reshape(len(self._y_size), -1) @ components
            return np.asarray(each * (np.arange(steps) >= onset)[:, None, None])

        family = Lasting(equations, _each_channel((apart @ components.T)[:, None], self._y_size))
        return _Kind(Cause.MODEL, "dynamics of {} that are not the model's", family, _RARER, slopes)

    def _event(self, selection: Selection, chosen: Chosen) -> Event:
        (cause, text, family, _, slopes), found = self._kinds[chosen.family], self._residuals
        theta = selection.coefficients(columns := selection.columns(chosen))
        effect, onset = (
            (columns @ theta).reshape(found.outputs.shape),
            family.onset(chosen.candidate),
        )
        # An integrator's jump leaves no lasting residual, and so cannot be told from a knock.
        as_knock = chosen._replace(
            family=self._knocks, candidate=min(onset, len(effect) - found.model.lag), size=1.0
        )
        if family is self._jumps and selection.loss(chosen, as_knock) < _CLEARLY:
            cause, text = Cause.LOAD, "a knock to {}, or a jump of its reading"
        is_sudden = family is self._jumps or isinstance(family, Brief)
        if is_sudden and np.abs(effect / found.size).max() < _NOISE:
            return Event(None, "", onset, effect)
        at_inputs = family.space is self._inputs
        signal = np.abs(family.shape(chosen.candidate) @ theta).max(axis=0)
        most = (signal / (self._u_size if at_inputs else self._y_size)[: len(signal)]).argmax()
        name = self._channels[not at_inputs][most]
        return Event(cause, text.format(name), onset, effect, slopes(onset, chosen.size * theta))
