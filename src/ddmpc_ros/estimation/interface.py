"""What the filter asks of the gains on a model.

With constant Jacobians they are kept (`gains.py`), and else worked out each time (`extended.py`).

The state is ξ = (x, δ, 1): the model's own, the disturbances, and a one. A window has `lag` rows
(y, u). A gap is the number of steps from one window to the next.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.estimation.filter_model import FilterModel
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["UNKNOWN", "Gains", "Jacobians", "Uncertainty", "Update"]

UNKNOWN = 1e7
"""The standard deviation of a state that nobody has measured, in units of the noise. It pulls the
first estimate by 1e-14, and its root still leaves nine of sixteen digits for the noise."""

_HOPELESS = 100 * UNKNOWN
"""After an outage that lets the error grow to this, too few digits are left: start again."""

_AT_FIRST = 0.05
"""The standard deviation of the disturbance at the start, in units of the recorded inputs. It is
small, lest the first noisy windows be taken for one."""

_SETTLED = 5.0
"""The standard deviation of a disturbance that has been tracked, in steps of its random walk: about
the root of its estimate's time constant of 20 steps."""


@dataclass(eq=False)
class Uncertainty:
    """The root L of a covariance, and the updates from it that are kept."""

    root: Array
    after: dict[Hashable, "Update"] = field(default_factory=dict)
    prior: Array | None = None  # for a start from a lone window, L before that window

    def widened(self, more: Array) -> "Uncertainty":
        """Return the one whose covariance is this plus `more` `more`ᵀ."""
        return Uncertainty(qr_factor(np.hstack([self.root, more]).T).T)


class Update(NamedTuple):
    """A measurement update: (ξ̂⁺, the cleaned window, the whitened innovations) = M (ξ̂, the window).

    Attributes:
        matrix, node: M, and the covariance that it leaves.
        readings: The number of new ones that it takes.
        log_det: log det S^½ of their innovations, in units of the noise.
    """

    matrix: Array
    node: Uncertainty
    readings: int
    log_det: float


class Jacobians(NamedTuple):
    """Those of ξ⁺ and of y, by ξ and by u."""

    a: Array
    b: Array
    c: Array
    d: Array


class Gains(ABC):
    """For a model that is `predictor`, at least near its operating point.

    Args:
        unit: (order,): the size of the noise in each entry of x; zero for one that is known.

    Attributes:
        noise_size: (outputs,): the standard deviation of a reading, given the true state.
        pace: That of the change of δ in a step; zero without `offset_free`.
        on_constant, disturbance: What δ, and (ξ, the steady input), add to the constant term.
        order: The length of x.
        centre: The outputs at the operating point.
        initial: The estimate before any window: zero, and the one that carries the constant.
        first: The update for a first window.
        known_disturbance: The update for starting again, with the disturbance as known as usual.
    """

    disturbance: Array

    def __init__(
        self, predictor: Predictor, model: FilterModel, network_noise: Array, lag: int, unit: Array
    ) -> None:
        self.predictor, self.network_noise, self.lag = predictor, network_noise, lag
        self.inputs, self.outputs = predictor.inputs, predictor.outputs
        self.on_constant, self.pace, self.noise_size = (
            model.on_constant,
            model.pace,
            model.noise_size,
        )
        self.unit, self.order, self.centre = unit, len(unit), predictor.output_centre
        self.offset_free, self.initial = model.pace > 0, np.eye(len(unit) + self.outputs + 1)[-1]
        self.first = self._start(_AT_FIRST * self.offset_free)
        self.known_disturbance = self._start(min(_AT_FIRST, _SETTLED * model.pace))

    @abstractmethod
    def across(
        self, state: Array, before: Uncertainty, inputs: Array, missing: Flags | None, keep: bool
    ) -> tuple[Array, Update] | None:
        """Return the ξ̂ that a window's update takes, and that update; None if it is hopeless.

        Args:
            state: The estimate after the last window.
            before: Its uncertainty.
            inputs: (the gap, inputs): those since then.
            missing: (lag, outputs): the readings that the window lacks.
            keep: Whether an update that has to be worked out may be kept for later.
        """

    @abstractmethod
    def expected(self, state: Array, inputs: Array) -> Array:
        """Return the outputs at a window's new samples, from their inputs and the ξ̂ of `across`."""

    @abstractmethod
    def cleaned(self, state: Array, window: Array) -> Array:
        """Return the noise-free window that ends in an estimate, flat: inputs, then outputs."""

    @abstractmethod
    def advance(self, state: Array, window: Array, inputs: Sequence[Array]) -> Array:
        """Return the flat window after these inputs, from an estimate and its cleaned window."""

    @abstractmethod
    def near(self, state: Array) -> Jacobians:
        """Return those at an estimate. It is the same object for as long as they are the same."""

    @abstractmethod
    def _square_root_update(
        self, root: Array, rows: int, added: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return M, L after it, and the diagonal of S^½, for `rows` new samples.

        `added` is (rows, outputs): the standard deviation of any further noise on each reading.
        """

    def start_without(self, start: Update, missing: Flags, size: float) -> Update:
        """Return an update such as `first` for a window with guesses in the place of `missing`.

        The other readings alone may leave the state open, so a guess counts as a reading whose
        standard deviation is `size` times the noise.
        """
        if (prior := start.node.prior) is None:
            return start
        return self._from_root(prior, self.lag, missing * (size * self.noise_size))

    def state_from(self, window: Array) -> Array:
        """Return ξ from a window alone."""
        known = np.append(self.initial, window)
        return np.asarray(self.first.matrix[: len(self.initial)].dot(known))

    def work_ahead(self, before: Uncertainty, gap: int) -> Update | None:  # noqa: ARG002
        """Do what can be done of `across` ahead of time. That changes no result."""
        return None

    def forget(self) -> None:  # noqa: B027
        """Drop any updates that a run has left."""

    def _start(self, deviation: float) -> Update:
        """Return the update from L = diag(x unknown, δ within `deviation`, the constant exact)."""
        sizes = np.concatenate([UNKNOWN * self.unit, np.full(self.outputs, deviation), [0]])
        update = self._from_root(before := np.diag(sizes), self.lag)
        update.node.prior = before
        return update

    def _from_root(self, root: Array, rows: int, added: Array | None = None) -> Update:
        matrix, root, deviations = self._square_root_update(root, rows, added)
        deviations = deviations.reshape(rows, -1) / self.noise_size
        taken = deviations.ravel() if added is None else deviations[added == 0]
        return Update(matrix, Uncertainty(root), len(taken), float(np.log(taken).sum()))

    def _without(self, missing: Flags) -> Array:
        """Return the noise to add. A missing reading has so much that it tells nothing."""
        return np.asarray(missing * (UNKNOWN * self.noise_size))

    def _within_reach(self, root: Array) -> bool:
        sizes = np.abs(root[: self.order]).max(axis=1)
        return bool((sizes <= _HOPELESS * self.unit)[self.unit > 0].all())
