"""Subscriptions that receive from any kind of publisher."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

# A subscription lags if a message has waited this long, and behind this many others.
LAG_SECONDS, LAG_MESSAGES = 0.2, 20


def latched(depth: int = 1) -> QoSProfile:
    """A late subscriber gets the newest messages too."""
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Input:
    """A subscription that is reliable if its publishers are, and best effort otherwise.

    Best effort alone would match them all, but it loses about a third of large images.
    """

    def __init__(
        self,
        node: Node,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        qos: QoSProfile,
        transient_local: bool = False,
        raw: bool = False,
    ) -> None:
        """With `transient_local`, also get what a latched publisher sent earlier."""
        self.name: str = node.resolve_topic_name(topic)
        self.received = 0
        self.last_arrival = time.monotonic()
        self.lagging = False
        self._taken: deque[float] = deque(maxlen=LAG_MESSAGES)  # wall times
        self._node, self._kind, self._topic, self._callback = node, kind, topic, callback
        self._transient_local, self._raw = transient_local, raw
        self._subscribe(self._suited(qos))

    @property
    def connected(self) -> bool:
        return bool(self._subscription.get_publisher_count())

    def follow_publishers(self) -> None:
        """Subscribe anew if the publishers now need another quality of service."""
        if (wanted := self._suited(self._qos)) != self._qos:
            self.close()
            self._subscribe(wanted)

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)

    def _suited(self, current: QoSProfile) -> QoSProfile:
        offers = [info.qos_profile for info in self._node.get_publishers_info_by_topic(self.name)]
        if not offers:
            return current
        wanted = QoSProfile(depth=current.depth)
        if any(offer.reliability == ReliabilityPolicy.BEST_EFFORT for offer in offers):
            wanted.reliability = ReliabilityPolicy.BEST_EFFORT
        lasts = all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
        if self._transient_local and lasts:
            wanted.durability = DurabilityPolicy.TRANSIENT_LOCAL
        return wanted

    def _subscribe(self, qos: QoSProfile) -> None:
        # rclpy's own warning would say that a publisher which does not match is never heard.
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        self._qos = qos
        self._subscription = self._node.create_subscription(
            self._kind, self._topic, self._receive, qos, event_callbacks=quiet, raw=self._raw
        )

    def _receive(self, message: Any, info: dict[str, Any]) -> None:
        now, queued = time.time(), (info.get("received_timestamp") or 0) / 1e9  # 0 if not known
        crowded = len(self._taken) == LAG_MESSAGES and 0 < queued < self._taken[0]
        self.lagging = crowded and now - queued > LAG_SECONDS
        self._taken.append(now)
        self.received += 1
        self.last_arrival = time.monotonic()
        self._callback(message)
