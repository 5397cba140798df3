"""The node `dos_jammer`: relays topics of any type, unread, through an attack."""

import math
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from ddmpc_link import topics
from ddmpc_link.errors import InputError
from ddmpc_link.node.base import Role
from ddmpc_link.node.handshake import PATIENCE
from ddmpc_link.node.ports import Outlet, message_type
from ddmpc_link.packet import Packet
from ddmpc_link.status import ATTACK_FIELDS
from dos_channel.holding import Held
from dos_channel.jammer import Jammer, JammerSetup
from dos_channel.node import serve_jam

__all__ = ["JammerRole"]

_DEPTH = 100
"""Messages that each end keeps. Not every middleware tells a publisher's own depth."""

_LOOK = 0.05, 1.0
"""Seconds between looks for publishers: while a topic has none, and later."""

_MOST_HELD = 2**30  # bytes


def _names(value: Any) -> list[str]:
    items = value if isinstance(value, list) else str(value).replace(",", " ").split()
    return [str(item) for item in items]


def _matching(offers: list[Any]) -> tuple[QoSProfile, QoSProfile]:
    """Return the QoS that hears all these publishers, and the one that offers what they all do."""
    reliable = all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
    latched = all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
    shared = {
        "reliability": ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        "durability": DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    }
    promised = {
        key: max((getattr(offer, key) for offer in offers), key=lambda span: span.nanoseconds)
        for key in ("deadline", "lifespan", "liveliness_lease_duration")
    }
    promised["liveliness"] = min(offer.liveliness for offer in offers)
    # A late subscriber of a latched topic gets what each publisher keeps: if unknown, its last.
    depth = sum(max(offer.depth, 1) for offer in offers) if latched else _DEPTH
    return QoSProfile(depth=_DEPTH, **shared), QoSProfile(depth=depth, **shared, **promised)


class _Relay:
    """One topic. `shape` is its type and its two QoS profiles; None until it has a publisher."""

    def __init__(self, source: str, target: str) -> None:
        self.source, self.target = source, target
        self.shape: tuple[str, QoSProfile, QoSProfile] | None = None
        self.subscription: Any = None
        self.publisher: Any = None

    def send(self, data: bytes) -> None:
        self.publisher.publish(data)


class JammerRole(Role):
    """Publishes the ground truth on `~/attack`, and serves `~/jam` as the channel does `jam`."""

    def __init__(self, load: Callable[[str, str], JammerSetup]) -> None:
        super().__init__(node := Node(topics.JAMMER))
        fixed = self.parameters.fixed
        sources = fixed("topics", "", _names, "The topics to jam.")
        targets = fixed("to", "", _names, "Where each goes. Unset: its name with _jammed.")
        setup = load(
            fixed("scenario", "", str, "A scenario whose period, seed and attack to take."),
            fixed(
                "overrides", "", str, "Such as 'period=0.1; attack={kind: periodic, attacked: 5}'."
            ),
        )
        self._relays = self._paired(sources, targets or [f"{name}_jammed" for name in sources])
        self._jammer, self._period, self._held = Jammer(setup), setup.period, Held()
        self._truth = Outlet(node, f"~/{topics.ATTACK}", setup.period)
        serve_jam(node, "~/jam", self._jammer)
        self._counts: Counter[str] = Counter()
        self._began, self._next_search = time.monotonic(), 0.0
        self._run, self._told, self._bytes = 0, -1, 0

    def _paired(self, sources: list[str], targets: list[str]) -> list[_Relay]:
        if not sources or len(sources) != len(targets):
            raise InputError("name the topics to jam, and then none or as many to relay them to.")
        try:
            names = [self.node.resolve_topic_name(name) for name in sources + targets]
        except (NameValidationException, RuntimeError, ValueError):
            raise InputError(
                f"one of {', '.join(sources + targets)} is no topic's name. Use letters, digits, "
                "_ and /."
            ) from None
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"{twice[0]} is named twice. Relay each topic to a new name.")
        return [*map(_Relay, names[: len(sources)], names[len(sources) :])]

    def _follow_publishers(self, relay: _Relay) -> None:
        """Take up the type and the QoS of a topic's publishers, and again if those change."""
        node = self.node
        if not (found := node.get_publishers_info_by_topic(relay.source)):
            if time.monotonic() - self._began > PATIENCE:
                self.health.warn(relay.source, f"waiting for a publisher on {relay.source}")
            return
        kinds = sorted({publisher.topic_type for publisher in found})
        kind = relay.shape[0] if relay.shape and relay.shape[0] in kinds else kinds[0]
        if len(kinds) > 1:
            self.health.warn(
                relay.source, f"{relay.source} has several types: only {kind} is relayed"
            )
        shape = kind, *_matching([each.qos_profile for each in found if each.topic_type == kind])
        if shape == relay.shape:
            return
        if relay.shape:
            self.spinner.retire(relay.subscription)
            node.destroy_publisher(relay.publisher)
        relay.shape, (_, heard, offered) = shape, shape
        relay.publisher = node.create_publisher(
            message := message_type(kind), relay.target, offered
        )
        take = partial(self._on_message, relay)
        relay.subscription = self.spinner.subscribe(message, relay.source, take, heard, raw=True)
        policies = f"{offered.reliability.short_key}, {offered.durability.short_key}"
        node.get_logger().info(f"relaying {relay.source} to {relay.target} ({kind}; {policies})")

    def _on_message(self, relay: _Relay, data: bytes) -> None:
        delays = self._jammer.delays(now := self.now())
        for delay in delays:
            if not delay:
                relay.send(data)
            elif self._bytes + len(data) > _MOST_HELD:
                self.health.error("full", "over 1 GB is being delayed, so messages are lost too")
            else:
                self._bytes += len(data)
                self._held.put(now + delay, partial(self._release, relay, relay.shape, data))
        self._counts["passed" if delays else "losses"] += 1

    def _release(self, relay: _Relay, shape: Any, data: bytes) -> None:
        self._bytes -= len(data)
        if relay.shape and relay.shape[0] == shape[0]:  # else the topic has another type by now
            relay.send(data)

    def _tell_truth(self, now: float) -> float:
        """Publish a row for each step that has begun, and return when the next one does."""
        jammer, step = self._jammer, self._jammer.step_at(now)
        if jammer.start is None:
            return math.inf
        if not self._run:
            self._run = max(
                self.node.get_clock().now().nanoseconds - round((now - jammer.start) * 1e9), 1
            )
        for each in (
            range(max(self._told + 1, step - _DEPTH), step + 1) if self._truth.listeners() else ()
        ):
            row = np.array([[jammer.attacked(each), jammer.manual, False]], dtype=float)
            self._truth.send(Packet(self._run, each, ATTACK_FIELDS, row))
        self._told = step
        return jammer.start + (step + 1) * self._period

    def work(self) -> float:
        """Release the messages whose delay is over, and look for publishers."""
        due = self._held.release(self.now)
        if (steady := time.monotonic()) >= self._next_search:
            for relay in self._relays:
                self._follow_publishers(relay)
            self._next_search = steady + _LOOK[all(relay.shape for relay in self._relays)]
        return min(due, self._tell_truth(self.now()))

    def diagnose(self) -> dict[str, Any]:
        """Return the attack's state and the counts."""
        jammer = self._jammer
        mode = "manual" if jammer.manual else "attacked" if jammer.attacked(self._told) else "free"
        counts = {key: self._counts[key] for key in ("passed", "losses")}
        return {"mode": mode, "step": self._told, **counts, "held": len(self._held)}
