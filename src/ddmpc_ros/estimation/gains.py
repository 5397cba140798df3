"""Keeps the filter's updates: one matrix for each pattern of outages.

A Kalman filter's covariance, and so its gain, depends on which readings came and not on their
values. The covariances that a run has met form a graph, whose edges are the gaps between packets,
each with the readings that the packet lacks. Each edge's update (`filter_updates.py`) is worked out
once, so a step is then one product.

A missing reading is one with so much noise that it tells nothing. So all updates have one shape.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.estimation.filter_model import FilterModel
from ddmpc_ros.estimation.filter_updates import FilterUpdates
from ddmpc_ros.identification.predictor import Predictor

__all__ = ["MOST_KEPT", "UNKNOWN", "FilterGains", "Uncertainty", "Update"]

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

_SAME = 0.02
"""Covariances whose entries agree to this share, as correlations, are one node of the graph. A
gain that is slightly off costs variance only in second order; the figure itself is a choice."""

_SETTLING_STEPS, _MOST_SETTLING_PACKETS = 200, 30
"""The gains count as settled after this many steps, or this many packets."""

MOST_KEPT = 1000
"""Updates after which all are dropped, so that memory stays flat under any attack."""

_WARM_PACKETS, _WARM_ENTRIES = 4000, 500_000
"""The packets that `warm_up` goes through, and the bound on its work; see `_entries`."""


@dataclass(eq=False)
class Uncertainty:
    """A node: the root L of a covariance, and the update for each edge that has been met."""

    root: Array
    after: dict[Hashable, "Update"] = field(default_factory=dict)
    prior: Array | None = None  # for a start from a lone window, L before that window


class Update(NamedTuple):
    """A measurement update.

    Attributes:
        matrix, node: M of `filter_updates.py`, and the covariance that it leaves.
        readings: The number of new ones that it takes.
        log_det: log det S^½ of their innovations, in units of the noise.
    """

    matrix: Array
    node: Uncertainty
    readings: int
    log_det: float


class FilterGains:
    """The updates of one run. A gap is the number of steps from one window to the next.

    Attributes:
        order, a, b, c, d, state_noise, on_constant, disturbance, noise_size: As in `FilterModel`.
        centre: The outputs amid the records.
        initial: The estimate before any window: zero, and the one that carries the constant.
        first: The update for a first window.
        known_disturbance: The update for starting again, with the disturbance as known as usual.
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
        self.predictor, self.network_noise, self.offset_free = predictor, network_noise, offset_free
        self.lag, self.inputs, self.outputs = lag, predictor.inputs, predictor.outputs
        self.a, self.b, self.c, self.d = model.a, model.b, model.c, model.d
        self.order, self.disturbance = model.order, model.disturbance
        self.on_constant = model.on_constant
        self.state_noise, self.output_noise = model.state_noise, model.output_noise
        self.noise_size, self.centre = model.noise_size, predictor.output_centre
        self.initial = np.eye(len(model.a))[-1]
        self.first = self._start(_AT_FIRST * offset_free)
        self.known_disturbance = self._start(min(_AT_FIRST, _SETTLED * model.pace))
        self._prepared: tuple[Uncertainty | None, int, Update | None] = None, 0, None
        self._over_steps = [(np.eye(len(self.a)), 0 * self.a)]  # Aᵏ and Gₖ
        # The nodes, by the edge that led to them.
        self._known: dict[Hashable, list[Uncertainty]] = {
            0: [self.first.node, self.known_disturbance.node]
        }
        self._count = 0
        self._keep()

    def update(
        self, before: Uncertainty, gap: int, missing: Flags | None = None, keep: bool = True
    ) -> Update | None:
        """Return the update for the next window; None if it is hopeless.

        `missing` is (lag, outputs): the readings that the window lacks. Unless `keep` is false,
        an update that has to be worked out joins the graph.
        """
        lacking = missing[-gap:] if missing is not None and missing[-gap:].any() else None
        edge = gap if lacking is None else (gap, lacking.tobytes())
        if edge in before.after:
            return before.after[edge]
        if lacking is None:
            update = self.work_ahead(before, gap)
        else:
            update = self._work_out(before.root, gap, lacking * (UNKNOWN * self.noise_size))
        return self._add(before, edge, update) if update and keep else update

    def start_without(self, start: Update, missing: Flags, size: float) -> Update:
        """Return an update such as `first` for a window with guesses in the place of `missing`.

        The other readings alone may leave the state open, so a guess counts as a reading whose
        standard deviation is `size` times the noise.
        """
        node, edge = start.node, (missing.tobytes(), size)
        if edge in node.after or node.prior is None:
            return node.after.get(edge, start)
        added = missing * (size * self.noise_size)
        return self._add(node, edge, self._from_root(node.prior, self.lag, added))

    def work_ahead(self, before: Uncertainty, gap: int) -> Update | None:
        """Do the work of `update` ahead of time. Whether this is called changes no result."""
        if gap not in before.after and self._prepared[:2] != (before, gap):
            self._prepared = before, gap, self._work_out(before.root, gap, None)
        return self._prepared[2]

    def carried(self, state: Array, inputs: Array) -> Array:
        """Return ξ after these inputs, (steps, inputs), with no reading."""
        for pushed in inputs.dot(self.b.T):
            state = self.a.dot(state) + pushed
        return state

    def cleaned(self, state: Array, window: Array) -> Array:
        """Return the noise-free window that ends in an estimate, given the window as taken."""
        return np.asarray(self._updates.cleaning @ np.append(state, window))

    def _work_out(self, root: Array, gap: int, added: Array | None) -> Update | None:
        # No window holds the first k = gap - lag samples: P ← Aᵏ P Aᵏᵀ + Gₖ Gₖᵀ, where Gₖ is a
        # root of what the noise adds in k steps.
        k, known = max(gap - self.lag, 0), self._over_steps
        while len(known) <= k and self._within_reach(known[-1][1]):
            known.append((self.a @ known[-1][0], self._updates.time_update(known[-1][1])))
        if 0 < k < len(known):
            root = qr_factor(np.hstack([known[k][0] @ root, known[k][1]]).T).T
        if k >= len(known) or not self._within_reach(root):
            return None
        return self._from_root(root, min(gap, self.lag), added)

    def _from_root(self, root: Array, rows: int, added: Array | None = None) -> Update:
        matrix, root, deviations = self._updates.square_root_update(root, rows, added)
        deviations = deviations.reshape(rows, -1) / self.noise_size
        taken = deviations.ravel() if added is None else deviations[added == 0]
        return Update(matrix, Uncertainty(root), len(taken), float(np.log(taken).sum()))

    def _add(self, before: Uncertainty, edge: Hashable, update: Update) -> Update:
        self._count += 1
        if self._count > MOST_KEPT:
            self.forget()
        if not (node := self._alike(update.node.root, edge)):
            self._known.setdefault(edge, []).append(node := update.node)
        before.after[edge] = update._replace(node=node)
        return before.after[edge]

    def settled(self, gap: int, missing: Flags | None = None) -> Update:
        """Return the update once packets have come with this gap for a while."""
        update = self.first
        for _ in range(min(_MOST_SETTLING_PACKETS, 2 + _SETTLING_STEPS // gap)):
            update = self.update(update.node, gap, missing) or self.first
        return update

    def widened(self, node: Uncertainty, more: Array) -> Uncertainty:
        """Return a node whose covariance is that of `node` plus `more` `more`ᵀ."""
        return Uncertainty(qr_factor(np.hstack([node.root, more]).T).T)

    def state_from_window(self) -> Array:
        """Return the map to x from a lone flat window (inputs, then outputs), in deviations."""
        by_sample = self.first.matrix[: self.order, len(self.initial) :]
        y, u = np.split(by_sample.reshape(self.order, self.lag, -1), [self.outputs], axis=2)
        return np.hstack([u.reshape(self.order, -1), y.reshape(self.order, -1)])

    def warm_up(self, plan_rows: int = 0) -> None:
        """Work out now what a run with half its packets lost would need, so that no step has to."""
        node, room = self.first.node, _WARM_ENTRIES
        for gap in np.random.default_rng(0).geometric(0.5, _WARM_PACKETS).tolist():
            if room <= 0 or self._count >= MOST_KEPT // 4:
                break
            is_new = gap not in node.after
            if update := self.update(node, gap):
                room -= is_new * self._entries(gap, plan_rows)
            node = (update or self.first).node
        self._keep()

    def _entries(self, gap: int, plan_rows: int) -> int:
        """Return the size of a whole step as one matrix, from two windows to the plan's rows.

        Where the warm-up ends decides which gains a run shares, and so its third digit. Stored
        results repeat only if this count stays as it is.
        """
        m, p, lag, long = self.inputs, self.outputs, self.lag, gap > self.lag
        n, window = self.order + p * self.offset_free + 1, lag * (m + p)
        rows = n + 3 * window + plan_rows + min(gap, lag) * p + long * lag * m
        return rows * (n + 2 * window + long * gap * m)

    def _keep(self) -> None:
        """Make the present graph the one that `forget` goes back to."""
        self._kept = {
            edge: {node: dict(node.after) for node in group} for edge, group in self._known.items()
        }

    def forget(self) -> None:
        """Drop the updates worked out since the start, or since `warm_up`."""
        for edge, group in self._known.items():
            for node in group:
                node.after = dict(self._kept.get(edge, {}).get(node, {}))
        self._known = {edge: [*group] for edge, group in self._kept.items()}
        self._count, self._prepared = 0, (None, 0, None)

    def _start(self, deviation: float) -> Update:
        """Return the update from L = diag(x unknown, δ within `deviation`, the constant exact)."""
        x, disturbance = UNKNOWN * self._model.state_unit[:, 0], np.full(self.outputs, deviation)
        update = self._from_root(before := np.diag(np.concatenate([x, disturbance, [0]])), self.lag)
        update.node.prior = before
        return update

    def _within_reach(self, root: Array) -> bool:
        return bool(np.abs(root[: self.order] / self._model.state_unit).max() <= _HOPELESS)

    def _alike(self, root: Array, edge: Hashable) -> Uncertainty | None:
        """Return the first node with |Pᵢⱼ - P'ᵢⱼ| ≤ same √(Pᵢᵢ Pⱼⱼ) for all i and j."""
        if not (known := self._known.get(edge)):
            return None
        covariance, roots = root.dot(root.T), np.array([other.root for other in known])
        size = np.sqrt(covariance.diagonal())
        difference = np.abs(roots @ roots.swapaxes(1, 2) - covariance)
        alike = (difference <= _SAME * size[:, None] * size).all(axis=(1, 2))
        return known[first] if alike[first := alike.argmax()] else None
