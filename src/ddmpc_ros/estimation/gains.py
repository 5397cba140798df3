"""Keeps the filter's updates: one matrix for each pattern of outages.

A Kalman filter's covariance, and so its gain, depends on which readings came and not on their
values. The covariances that a run has met form a graph, whose edges are the gaps between packets,
each with the readings that the packet lacks. Each edge's update (`filter_updates.py`) is worked out
once, so a step is then one product.

A missing reading is one with so much noise that it tells nothing. So all updates have one shape.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.estimation.filter_model import FilterModel
from ddmpc_ros.estimation.filter_updates import FilterUpdates
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["MOST_KEPT", "UNKNOWN", "FilterGains", "Layout", "Uncertainty", "Update"]

UNKNOWN = 1e7
"""The standard deviation of a state that nobody has measured, in units of the noise. It pulls the
first estimate by 1e-14, and its root still leaves nine of sixteen digits for the noise."""

_HOPELESS = 100 * UNKNOWN
"""After an outage that lets the error grow to this, too few digits are left: start again."""

_AT_FIRST = 0.05
"""The standard deviation of the disturbance at the start, in units of the recorded inputs. It is
small, lest the first noisy windows be taken for one."""

_WIDER = (1, 10)
"""The standard deviation of a disturbance that may have changed, after one packet beyond the gate
and after several: wide enough for any that the inputs can cancel."""

_SETTLED = 5.0
"""The standard deviation of a disturbance that has been tracked, in steps of its random walk: about
the root of its estimate's time constant of 20 steps."""

_SAME = 0.02
"""Covariances whose entries agree to this share, as correlations, are one node of the graph. A
gain that is slightly off costs variance only in second order; the figure itself is a choice."""

_SETTLING_STEPS, _MOST_SETTLING_PACKETS = 200, 30
"""The gains count as settled after this many steps, or this many packets."""

MOST_KEPT = 1000
"""Updates after which all are dropped, so that memory stays flat under any attack."""

Update = tuple[Array, "Uncertainty"]
"""The matrix M of `filter_updates.py`, and the covariance that it leaves."""


class Layout(NamedTuple):
    """Where the parts of an estimate lie in its one array, and a window's shape.

    One product can then make them all. Between the samples and the cleaned window there is room
    for the next window, and after them comes any readout.
    """

    state: slice
    samples: slice
    window: slice
    shape: tuple[int, int]


@dataclass(eq=False)
class Uncertainty:
    """A node: the root L of a covariance, and for each edge met, the update and the next node."""

    root: Array
    after: dict[Hashable, Update] = field(default_factory=dict)
    shortcuts: dict[int, Any] = field(default_factory=dict)  # those of `fast_path.py`
    foreseen: dict[Hashable, Update] = field(default_factory=dict)  # edges not met yet
    prior: Array | None = None  # for a start from a lone window, L before that window


class FilterGains:
    """The updates of one run. A gap is the number of steps from one window to the next.

    Attributes:
        order, a, b, c, d, state_noise, disturbance, noise_size: Those of the `FilterModel`.
        centre: The outputs amid the records.
        initial: The estimate before any window: zero, and the one that carries the constant.
        first: The update for a first window, and the uncertainty that it leaves.
        known_disturbance: The update for starting again, with the disturbance as known as usual.
        unknown_disturbance: The same with ever more variance of it; empty without `offset_free`.
    """

    def __init__(
        self,
        predictor: Predictor,
        network_noise: Array,
        lag: int,
        *,
        offset_free: bool,
        noise_error: Array | None = None,
        cautious: bool = False,
    ) -> None:
        self._model = model = FilterModel(
            predictor,
            network_noise,
            offset_free=offset_free,
            noise_error=noise_error,
            cautious=cautious,
        )
        self._updates = FilterUpdates(model, lag)
        self.lag, self.inputs, self.outputs = lag, predictor.inputs, predictor.outputs
        self.a, self.b, self.c, self.d = model.a, model.b, model.c, model.d
        self.order, self.disturbance = model.order, model.disturbance
        self.state_noise, self.output_noise = model.state_noise, model.output_noise
        self.noise_size, self.centre = model.noise_size, predictor.output_centre
        self.initial = np.eye(len(model.a))[-1]
        ends = [len(model.a) + k * lag * (self.inputs + self.outputs) for k in range(4)]
        state, samples, _, cleaned = map(slice, [0, *ends], ends)
        self.layout = Layout(state, samples, cleaned, (lag, self.inputs + self.outputs))
        self.first = self.known_disturbance = self._start(_AT_FIRST)
        self.unknown_disturbance = [self._start(size) for size in _WIDER if offset_free]
        starts = [self.first, *self.unknown_disturbance]
        if offset_free:
            self.known_disturbance = self._start(min(_AT_FIRST, _SETTLED * model.pace))
            starts.append(self.known_disturbance)
        self._prepared: tuple[Uncertainty, int, tuple[Array, Array] | None] = self.first[1], 0, None
        self._over_steps = [(np.eye(len(self.a)), 0 * self.a)]  # Aᵏ and Gₖ
        # The nodes, by the edge that led to them.
        self._known: dict[Hashable, list[Uncertainty]] = {0: [node for _, node in starts]}
        self._count = 0
        self._keep()

    def after(self, before: Uncertainty, gap: int, missing: Flags | None = None) -> Update | None:
        """Return the update for the next window and the node after it; None if it is hopeless.

        `missing` is (lag, outputs): the readings that the window lacks.
        """
        lacking = missing[-gap:] if missing is not None and missing[-gap:].any() else None
        edge = gap if lacking is None else (gap, lacking.tobytes())
        if edge in before.after:
            return before.after[edge]
        if edge in before.foreseen:
            self._count_edge()
            return before.after.setdefault(edge, before.foreseen[edge])
        if lacking is None:
            update = self.prepare(before, gap)
        else:
            update = self._work_out(before.root, gap, lacking * (UNKNOWN * self.noise_size))
        return update and self._add(before, edge, update)

    def start_without(self, start: Update, missing: Flags, size: float) -> Update:
        """Return an update such as `first` for a window with guesses in the place of `missing`.

        The other readings alone may leave the state open, so a guess counts as a reading whose
        standard deviation is `size` times the noise.
        """
        node, edge = start[1], (missing.tobytes(), size)
        if edge in node.after or node.prior is None:
            return node.after.get(edge, start)
        added = missing * (size * self.noise_size)
        return self._add(node, edge, self._updates.measurement_update(node.prior, self.lag, added))

    def prepare(self, before: Uncertainty, gap: int) -> tuple[Array, Array] | None:
        """Do the work of `after` ahead of time. Whether this is called changes no result."""
        node, last_gap, _ = self._prepared
        done = gap in before.after or gap in before.foreseen or (node is before and last_gap == gap)
        if not done:
            self._prepared = before, gap, self._work_out(before.root, gap, None)
        return self._prepared[2]

    def foresee(self, before: Uncertainty, gap: int) -> Update | None:
        """Work out an edge for `after` to find, if it ends at a node that exists.

        It changes no result: new nodes go behind the others, and `_alike` takes the first.
        """
        update = self._work_out(before.root, gap, None)
        if update and (node := self._alike(update[1], gap)):
            before.foreseen[gap] = update[0], node
        return before.foreseen.get(gap)

    def _work_out(self, root: Array, gap: int, added: Array | None) -> tuple[Array, Array] | None:
        # No window holds the first k = gap - lag samples: P ← Aᵏ P Aᵏᵀ + Gₖ Gₖᵀ, where Gₖ is a
        # root of what the noise adds in k steps.
        k, known = max(gap - self.lag, 0), self._over_steps
        while len(known) <= k and self._within_reach(known[-1][1]):
            known.append((self.a @ known[-1][0], self._updates.time_update(known[-1][1])))
        if 0 < k < len(known):
            root = qr_factor(np.hstack([known[k][0] @ root, known[k][1]]).T).T
        if k >= len(known) or not self._within_reach(root):
            return None
        return self._updates.measurement_update(root, min(gap, self.lag), added)

    def _count_edge(self) -> None:
        self._count += 1
        if self._count > MOST_KEPT:
            self.forget()

    def _add(self, before: Uncertainty, edge: Hashable, update: tuple[Array, Array]) -> Update:
        self._count_edge()
        before.after[edge] = update[0], self._shared(update[1], edge)
        return before.after[edge]

    def settled(self, gap: int, missing: Flags | None = None) -> Update:
        """Return the update once packets have come with this gap for a while."""
        update = self.first
        for _ in range(min(_MOST_SETTLING_PACKETS, 2 + _SETTLING_STEPS // gap)):
            update = self.after(update[1], gap, missing) or self.first
        return update

    def widened(self, node: Uncertainty, more: Array) -> Uncertainty:
        """Return the node whose covariance is that of `node` plus `more` `more`ᵀ."""
        return self._shared(qr_factor(np.hstack([node.root, more]).T).T, 0)

    def state_from_window(self) -> Array:
        """Return the map to x from a lone flat window (inputs, then outputs), in deviations."""
        by_sample = self.first[0][: self.order, len(self.initial) :]
        y, u = np.split(by_sample.reshape(self.order, self.lag, -1), [self.outputs], axis=2)
        return np.hstack([u.reshape(self.order, -1), y.reshape(self.order, -1)])

    def _keep(self) -> None:
        """Make the present graph the one that `forget` goes back to."""
        self._kept = {
            edge: [(node, dict(node.after), dict(node.shortcuts)) for node in group]
            for edge, group in self._known.items()
        }

    def forget(self) -> None:
        """Drop the updates worked out since `_keep` was last called."""
        for node in (node for group in self._known.values() for node in group):
            node.after, node.shortcuts = {}, {}
        for node, after, shortcuts in (entry for group in self._kept.values() for entry in group):
            node.after, node.shortcuts = dict(after), dict(shortcuts)
        self._known = {edge: [entry[0] for entry in group] for edge, group in self._kept.items()}
        self._count = 0

    def _start(self, deviation: float) -> Update:
        """Return the update from L = diag(x unknown, δ within `deviation`, the constant exact)."""
        model = self._model
        x, disturbance = UNKNOWN * model.state_unit[:, 0], np.full(model.disturbances, deviation)
        before = np.diag(np.concatenate([x, disturbance, [0]]))
        matrix, root = self._updates.measurement_update(before, self.lag)
        return matrix, Uncertainty(root, prior=before)

    def _within_reach(self, root: Array) -> bool:
        return bool(np.abs(root[: self.order] / self._model.state_unit).max() <= _HOPELESS)

    def _shared(self, root: Array, edge: Hashable) -> Uncertainty:
        """Return a node that is alike, or else a new one."""
        if not (node := self._alike(root, edge)):
            self._known.setdefault(edge, []).append(node := Uncertainty(root))
        return node

    def _alike(self, root: Array, edge: Hashable) -> Uncertainty | None:
        """Return the first node with |Pᵢⱼ - P'ᵢⱼ| ≤ same √(Pᵢᵢ Pⱼⱼ) for all i and j."""
        if not (known := self._known.get(edge)):
            return None
        covariance, roots = root.dot(root.T), np.array([other.root for other in known])
        size = np.sqrt(covariance.diagonal())
        difference = np.abs(roots @ roots.swapaxes(1, 2) - covariance)
        alike = (difference <= _SAME * size[:, None] * size).all(axis=(1, 2))
        return known[first] if alike[first := alike.argmax()] else None
