"""Keeps the filter's updates: one matrix for each pattern of outages.

A Kalman filter's covariance, and so its gain, depends on which readings came and not on their
values. The covariances that a run has met form a graph, whose edges are the gaps between packets,
each with the readings that the packet lacks. Each edge's update (`filter_updates.py`) is worked out
once, so a step is then one product.
"""

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ddmpc_link.arrays import Array, Flags
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.estimation.filter_model import FilterModel
from ddmpc_ros.estimation.filter_updates import FilterUpdates
from ddmpc_ros.estimation.interface import UNKNOWN, Gains, Jacobians, Uncertainty, Update
from ddmpc_ros.identification.predictor import Predictor, rollout

__all__ = ["MOST_KEPT", "UNKNOWN", "FilterGains", "Uncertainty"]

_SAME = 0.02
"""Covariances whose entries agree to this share, as correlations, are one node of the graph. A
gain that is slightly off costs variance only in second order; the figure itself is a choice."""

_SETTLING_STEPS, _MOST_SETTLING_PACKETS = 200, 30
"""The gains count as settled after this many steps, or this many packets."""

MOST_KEPT, _MOST_DELAYS = 1000, 64
"""The updates and the delays that are kept, so that memory stays flat under any attack."""

_WARM_PACKETS, _WARM_ENTRIES = 4000, 500_000
"""The packets that `warm_up` goes through, and the bound on its work; see `_entries`."""


class FilterGains(Gains):
    """The updates of one run, on a model whose Jacobians are constant.

    Attributes:
        a, b, c, d, state_noise, output_noise: As in `FilterModel`.
        ahead: That of `FilterUpdates`.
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
        self.model = model = FilterModel(
            predictor,
            network_noise,
            offset_free=offset_free,
            noise_error=noise_error,
            cautious=cautious,
        )
        self._updates = FilterUpdates(model, lag)
        super().__init__(predictor, model, network_noise, lag, model.state_unit[:, 0])
        self.a, self.b, self.c, self.d = self._near = Jacobians(model.a, model.b, model.c, model.d)
        self.state_noise, self.output_noise = model.state_noise, model.output_noise
        self.disturbance, self.ahead = model.disturbance, self._updates.ahead
        self._delays: dict[int, Array] = {}
        self._prepared: tuple[Uncertainty | None, int, Update | None] = None, 0, None
        self._over_steps = [(np.eye(len(self.a)), 0 * self.a)]  # Aᵏ and Gₖ
        # The nodes, by the edge that led to them.
        self._known: dict[Hashable, list[Uncertainty]] = {
            0: [self.first.node, self.known_disturbance.node]
        }
        self._count = 0
        self._keep()

    def across(
        self, state: Array, before: Uncertainty, inputs: Array, missing: Flags | None, keep: bool
    ) -> tuple[Array, Update] | None:
        """Return ξ̂ at the window's first new sample, and the update."""
        if len(inputs) > self.lag:
            for pushed in inputs[: -self.lag].dot(self.b.T):
                state = self.a.dot(state) + pushed
        update = self.update(before, len(inputs), missing, keep)
        return update and (state, update)

    def expected(self, state: Array, inputs: Array) -> Array:
        """Return the outputs that follow from ξ̂."""
        return np.array(rollout(self, state, inputs)[1])

    def advance(self, state: Array, window: Array, inputs: Sequence[Array]) -> Array:
        """Return the later window, by one product."""
        if (delay := len(inputs)) not in self._delays:
            self._delays = dict([*self._delays.items()][-_MOST_DELAYS:]) | {
                delay: self.ahead(delay)
            }
        return np.asarray(self._delays[delay].dot(np.concatenate((state, window, *inputs))))

    def near(self, state: Array) -> Jacobians:  # noqa: ARG002
        """Return the only ones."""
        return self._near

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
            update = self._work_out(before.root, gap, self._without(lacking))
        return self._add(before, edge, update) if update and keep else update

    def start_without(self, start: Update, missing: Flags, size: float) -> Update:
        """Return that update, and keep it."""
        node, edge = start.node, (missing.tobytes(), size)
        return node.after.get(edge) or self._add(
            node, edge, super().start_without(start, missing, size)
        )

    def work_ahead(self, before: Uncertainty, gap: int) -> Update | None:
        """Do the work of `update` ahead of time. Whether this is called changes no result."""
        if gap not in before.after and self._prepared[:2] != (before, gap):
            self._prepared = before, gap, self._work_out(before.root, gap, None)
        return self._prepared[2]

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

    def _square_root_update(
        self, root: Array, rows: int, added: Array | None
    ) -> tuple[Array, Array, Array]:
        return self._updates.square_root_update(root, rows, added)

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

    def duplicate(self) -> "FilterGains":
        """Return the same gains with a graph of their own. The matrices are shared."""
        other = copy(self)
        nodes = {node: replace(node) for group in self._known.values() for node in group}

        def moved(update: Update) -> Update:
            return update._replace(node=nodes[update.node])

        for node in nodes.values():
            node.after = {edge: moved(update) for edge, update in node.after.items()}
        other.first, other.known_disturbance = moved(self.first), moved(self.known_disturbance)
        other._known = {edge: [nodes[n] for n in group] for edge, group in self._known.items()}
        other._delays, other._over_steps, other._prepared = {}, [*self._over_steps], (None, 0, None)
        other._keep()
        return other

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

    def _alike(self, root: Array, edge: Hashable) -> Uncertainty | None:
        """Return the first node with |Pᵢⱼ - P'ᵢⱼ| ≤ same √(Pᵢᵢ Pⱼⱼ) for all i and j."""
        if not (known := self._known.get(edge)):
            return None
        covariance, roots = root.dot(root.T), np.array([other.root for other in known])
        size = np.sqrt(covariance.diagonal())
        difference = np.abs(roots @ roots.swapaxes(1, 2) - covariance)
        alike = (difference <= _SAME * size[:, None] * size).all(axis=(1, 2))
        return known[first] if alike[first := alike.argmax()] else None
