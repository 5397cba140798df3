"""The event loop.

rclpy's executor rebuilds its wait set in Python on every turn, which takes longer than a whole
control step. So subscriptions on the control path are served here directly, as
`rclpy.wait_for_message` does it, and the executor is called only for everything else.
"""

from collections.abc import Callable
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

__all__ = ["Spinner"]

_MOST_AT_ONCE = 200  # messages from one topic, so that a flood cannot starve the deadlines


class Spinner:
    """Waits for messages and service calls, and hands them to their callbacks.

    Attributes:
        info: What the middleware says of the message being handed over, such as when it came.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)
        self._subscriptions: list[tuple[Any, int, Callable[[Any], None]]] = []
        self._services: list[Any] = []
        self._retired: list[Any] = []
        self._wait_set: Any = None
        self.info: dict[str, Any] = {}

    def refresh(self) -> None:
        """Note that subscriptions or services were added."""
        self._wait_set = None

    def retire(self, subscription: Any) -> None:
        """Destroy a subscription before the next wait. A callback may ask for this."""
        self._retired.append(subscription)
        self.refresh()

    def _rebuild(self) -> None:
        while self._retired:
            self._node.destroy_subscription(self._retired.pop())
        self._subscriptions = [(s, s.handle.pointer, s.callback) for s in self._node.subscriptions]
        self._services = [service.handle for service in self._node.services]
        self._wait_set = rclpy_implementation.WaitSet(
            len(self._subscriptions), 1, 0, 0, len(self._services), 0, self._node.context.handle
        )

    def wait(self, seconds: float) -> None:
        """Return once something has been served, or after `seconds`."""
        if self._wait_set is None:
            self._rebuild()
        wait_set = self._wait_set
        wait_set.clear_entities()
        for subscription, _, _ in self._subscriptions:
            wait_set.add_subscription(subscription.handle)
        for service in self._services:
            wait_set.add_service(service)
        wait_set.wait(int(max(seconds, 0) * 1e9))

        ready = wait_set.get_ready_entities("subscription")
        for subscription, pointer, callback in self._subscriptions:
            if pointer in ready:
                for _ in range(_MOST_AT_ONCE):
                    taken = subscription.handle.take_message(
                        subscription.msg_type, subscription.raw
                    )
                    if taken is None:
                        break
                    message, self.info = taken
                    callback(message)
        if wait_set.get_ready_entities("service"):
            self._executor.spin_once(timeout_sec=0)

    def close(self) -> None:
        """Release the wait set and the executor."""
        self._wait_set = None
        self._executor.shutdown(timeout_sec=0)
