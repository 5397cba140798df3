"""The filter's classes of releases 1 and 2, as adapters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_ros.estimation import gains as core
from ddmpc_ros.estimation.estimate import StateEstimate
from ddmpc_ros.estimation.inputs import LONGEST_GAP, InputHistory
from ddmpc_ros.estimator import Estimator
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.released.spikes import Doubts

__all__ = [
    "NO_DOUBTS",
    "Advance",
    "Belief",
    "FilterGains",
    "Layout",
    "Shortcut",
    "Tracker",
    "Uncertainty",
    "WindowFilter",
]

NO_DOUBTS = Doubts({})
_Inputs = Mapping[int, Array]
_Pair = tuple[Array, core.Uncertainty]


class Uncertainty(core.Uncertainty):
    """A node of the gains' graph."""

    def __init__(self, root: Array, after: Any = None, shortcuts: Any = None) -> None:
        super().__init__(root, after or {})
        self.shortcuts = shortcuts or {}


class Shortcut(NamedTuple):
    """An update that was multiplied out with the plan's gain."""

    matrix: Array
    node: core.Uncertainty
    checks: Callable[[Any], tuple[float, ...]]


class FilterGains(core.FilterGains):
    """Gains that give each update as its matrix and the next node."""

    def after(self, before: core.Uncertainty, gap: int) -> _Pair | None:
        """Return the update for the next window; None if it is hopeless."""
        return (found := self.update(before, gap)) and found[:2]

    def prepare(self, before: core.Uncertainty, gap: int) -> _Pair | None:
        """Do the work of `after` ahead of time."""
        return (found := self.work_ahead(before, gap)) and found[:2]

    def widened(self, node: core.Uncertainty, more: Array) -> core.Uncertainty:
        """Return a node whose covariance is that of `node` plus `more` `more`ᵀ."""
        return node.widened(more)

    def shortcut(self, before: core.Uncertainty, gap: int) -> Shortcut | None:  # noqa: ARG002
        """Return None, which has always meant that the caller must use `after`."""
        return None


class Advance:
    """The prediction over a delay."""

    def __init__(self, gains: core.FilterGains) -> None:
        self._gains = gains

    def __call__(self, state: Array, window: Array, inputs: Sequence[Array]) -> Array:
        """Return the window `len(inputs)` steps later."""
        return self._gains.advance(state, window, inputs)

    def state_from(self, window: Array) -> Array:
        """Return the state from a window alone."""
        return self._gains.state_from(window)

    def matrix(self, delay: int) -> Array:
        """Return the map from (the state, the window, the inputs) to the later window."""
        return self._gains.ahead(delay)


class Layout(NamedTuple):
    """Where the parts of a `Belief` lie in its `values`, and a window's shape."""

    state: slice
    samples: slice
    window: slice
    shape: tuple[int, int]


@dataclass(slots=True)
class Belief:
    """A state estimate in one array."""

    layout: Layout
    step: int
    values: Array
    uncertainty: core.Uncertainty
    level: float
    doubts: Doubts = NO_DOUBTS
    misfit: float = 0.0
    surprised = False

    state = property(lambda self: self.values[self.layout.state])
    window = property(lambda self: self.values[self.layout.window])
    samples = property(lambda self: self.values[self.layout.samples].reshape(self.layout.shape))


class WindowFilter:
    """An estimator that is given the inputs with each window."""

    def __init__(self, gains: core.FilterGains, *, screen: bool = False) -> None:
        self._gains, self._screen, self._rest = gains, screen, np.zeros(gains.inputs)
        self._inputs = InputHistory(np.zeros(gains.inputs, int), self._rest, np.empty(0))
        self._estimator = Estimator(gains, self._inputs, spikes=screen)
        self.cleaned = slice(gains.lag * (gains.inputs + gains.outputs))

    @property
    def _estimate(self) -> StateEstimate:
        if not self._estimator.estimate:
            raise InputError("the filter has had no window yet.")
        return self._estimator.estimate

    @property
    def latest(self) -> tuple[Array, Array]:
        """The state, and the cleaned window."""
        return self._estimate.state, self._estimate.window

    @property
    def spikes(self) -> int:
        """The readings that were left out."""
        return self._estimator.spikes

    @property
    def misfit(self) -> float:
        """The RMS of recent normalised innovations."""
        return sqrt(self._estimate.misfit) if self._estimator.estimate else 0.0

    @property
    def disturbance_root(self) -> Array:
        """A root of the covariance of `disturbance`."""
        return self._gains.disturbance[:, : len(self._gains.a)] @ self._estimate.uncertainty.root

    @property
    def trusted_window(self) -> Array | None:
        """The newest window as it was taken; None while a reading is suspect."""
        now = self._estimator.estimate
        return now.samples if now and now.calm else None

    def on_new_model(self, gains: core.FilterGains) -> "WindowFilter":
        """Return a filter with these gains that goes on where this one is."""
        other = WindowFilter(gains, screen=self._screen)
        if estimate := self._estimator.estimate:
            other._estimator = Estimator(self._gains, other._inputs, spikes=self._screen)
            other._estimator.newest = self._estimator.newest
            other._estimator.hold((estimate,))
        other._estimator.use(gains)
        return other

    def insert(self, step: int, window: Array, commanded: _Inputs) -> bool:
        """Take a window that newer ones have overtaken. Returns whether it held new samples."""
        self._inputs.known = commanded
        return step <= self._estimator.newest and self._estimator.update(step, window, self._rest)

    def disturbance(self, steady_input: Array) -> Array | None:
        """Return the change of the predictor's constant term."""
        return self._estimator.disturbance(steady_input)

    def update(self, step: int, window: Array, commanded: _Inputs) -> Array:
        """Take a window as the newest, and return it cleaned."""
        self._inputs.known, self._estimator.newest = commanded, step - 1
        self._estimator.update(step, window, self._rest)
        return self._estimate.window

    def update_as_usual(self, step: int, window: Array, commanded: _Inputs) -> Array | None:
        """Do `update`, unless this is the first window, and return what `cleaned` indexes."""
        return self.update(step, window, commanded) if self._estimator.estimate else None

    def prepare(self, step: int) -> None:
        """Work out ahead of time the gains for a packet at this step."""
        self._estimator.prepare(step)


class Tracker:
    """An estimator with its input history."""

    def __init__(
        self, mpc: DataDrivenMPC, gains: core.FilterGains | None, offer: Callable[..., None] | None
    ) -> None:
        settings, rest = mpc.settings, mpc.default_target.u
        self.ledger = InputHistory(mpc.dead_time, rest, mpc.predictor.input_centre[len(rest) :])
        taught = offer and (lambda step, window, inputs, _faults: offer(step, window, inputs))
        rules: Any = {
            "filtered": bool(gains and settings.filter),
            "spikes": settings.spikes == "reject",
        }
        self._estimator = Estimator(gains or mpc.filter_gains(), self.ledger, taught, **rules)
        self.driven, self.ahead = self.ledger.known, self.ledger.ahead

    @property
    def newest(self) -> float:
        """The step of the newest window."""
        return self._estimator.newest

    def use(self, gains: core.FilterGains) -> None:
        """Go on with another model."""
        self._estimator.use(gains)

    def take(self, step: int, windows: Sequence[tuple[int, Array]], rest: Array) -> Array | None:
        """Return the window for a command at `step`; None if none of these tells anything new."""
        estimator, news = self._estimator, False
        for end, window in windows:
            if end > step:
                raise InputError(f"a window for step {end} cannot serve step {step}.")
            if step - end <= LONGEST_GAP and estimator.update(end, estimator.checked(window), rest):
                news = True
        return estimator.predict(step, rest) if news else None

    def foresee(self, step: int, rest: Array) -> Array | None:
        """Return that window with nothing new to go by; None without a recent estimate."""
        return self._estimator.predict(step, rest) if self._estimator.estimate else None
