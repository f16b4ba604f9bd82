"""Subscriptions that receive from any kind of publisher."""

import time
from collections import deque
from collections.abc import Callable, Collection
from importlib import import_module
from typing import Any

from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from dcsam_ros.io.msgs.types import type_name

# A subscription lags if a message has waited this long, and behind this many others.
LAG_SECONDS, LAG_MESSAGES = 0.2, 20
_LASTING = DurabilityPolicy.TRANSIENT_LOCAL


def latched(depth: int = 1) -> QoSProfile:
    """A late subscriber gets the newest messages too."""
    return QoSProfile(depth=depth, durability=_LASTING)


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
        *,
        raw: bool = False,
        transient_local: bool = False,
        other_types: Collection[str] = (),
        other_topic: str = "",
    ) -> None:
        """With `transient_local`, also get what latched publishers sent earlier.

        A `qos` that is latched itself never changes. Where only they are published, one of the
        `other_types` takes the place of `kind`, and `other_topic` that of `topic`.
        """
        self.name: str = node.resolve_topic_name(topic)
        self.kind = kind
        self.received = 0
        self.last_arrival = time.monotonic()
        self.lagging = False
        self.fault = ""  # why a publisher cannot be heard
        self._taken: deque[float] = deque(maxlen=LAG_MESSAGES)  # wall times
        self._node, self._callback, self._raw = node, callback, raw
        self._topics = {node.resolve_topic_name(one): one for one in (topic, other_topic) if one}
        self._transient_local, self._other_types = transient_local, other_types
        self._qos, self._is_fixed = qos, qos.durability == _LASTING
        self._subscribe(*self._suited())

    @property
    def connected(self) -> bool:
        return bool(self._subscription.get_publisher_count())

    def follow_publishers(self) -> None:
        """Subscribe anew if the publishers now need that."""
        if (wanted := self._suited()) != (self.name, self.kind, self._qos):
            self.close()
            self._subscribe(*wanted)

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)

    def _suited(self) -> tuple[str, type, QoSProfile]:
        self.fault = ""
        for name in self._topics:
            if publishers := self._node.get_publishers_info_by_topic(name):
                kind = self._suited_type(name, {one.topic_type for one in publishers})
                offers = [
                    one.qos_profile for one in publishers if one.topic_type == type_name(kind)
                ]
                return name, kind, self._suited_qos(offers) if offers else self._qos
        return self.name, self.kind, self._qos

    def _suited_type(self, topic: str, published: set[str]) -> type:
        kind = self.kind
        if type_name(kind) not in published and (known := published & {*self._other_types}):
            package, _, name = min(known).split("/")
            try:
                kind = getattr(import_module(f"{package}.msg"), name)
            except (ImportError, AttributeError):
                self.fault = f"{topic} has {min(known)}; source the workspace that has {package}"
                return kind
        if others := ", ".join(sorted(published - {type_name(kind)})):
            self.fault = f"{topic} has a publisher of {others}, but takes {type_name(kind)}"
        return kind

    def _suited_qos(self, offers: list[QoSProfile]) -> QoSProfile:
        lasts = all(offer.durability == _LASTING for offer in offers)
        if self._is_fixed:
            if not lasts:
                self.fault = f"a publisher on {self.name} is not transient local, and is not heard"
            return self._qos
        wanted = QoSProfile(depth=self._qos.depth)
        if any(offer.reliability == ReliabilityPolicy.BEST_EFFORT for offer in offers):
            wanted.reliability = ReliabilityPolicy.BEST_EFFORT
        if self._transient_local and lasts:
            wanted.durability = _LASTING
        return wanted

    def _subscribe(self, name: str, kind: type, qos: QoSProfile) -> None:
        # rclpy's own warning would say that a publisher which does not match is never heard.
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        self.name, self.kind, self._qos = name, kind, qos
        self._subscription = self._node.create_subscription(
            kind, self._topics[name], self._receive, qos, event_callbacks=quiet, raw=self._raw
        )

    def _receive(self, message: Any, info: dict[str, Any]) -> None:
        now, queued = time.time(), (info.get("received_timestamp") or 0) / 1e9  # 0 if not known
        crowded = len(self._taken) == LAG_MESSAGES and 0 < queued < self._taken[0]
        self.lagging = crowded and now - queued > LAG_SECONDS
        self._taken.append(now)
        self.received += 1
        self.last_arrival = time.monotonic()
        self._callback(message)
