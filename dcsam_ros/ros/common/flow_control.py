"""Flow control: nodes say how far they are, so that a player need never outrun them.

A report has the last stamp that a node finished on each input (None until it is connected), and
the last that it published on each output. Reports travel on a hidden topic, and only while a
player listens.
"""

import json
import math
from collections.abc import Collection
from typing import Any

from rclpy.node import Node
from rclpy.publisher import Publisher
from std_msgs.msg import String

from dcsam_ros.ros.common.subscriptions import Input, latched

TOPIC = "_dcsam_progress"
NEVER = -math.inf


def _described(outputs: dict[Publisher, float]) -> dict[str, tuple[float, int]]:
    return {out.topic_name: (at, out.get_subscription_count()) for out, at in outputs.items()}


class Progress:
    """One node's side."""

    def __init__(self, node: Node) -> None:
        self.inputs: dict[Input, float] = {}
        self.outputs: dict[Publisher, float] = {}
        self.holding = False  # whether a message that counts as finished is yet to be used
        self._name = node.get_name()
        self._publisher = node.create_publisher(String, TOPIC, latched())
        self._last = ""

    @property
    def watched(self) -> bool:
        return bool(self._publisher.get_subscription_count())

    def finished(self, source: Input, stamp: float) -> None:
        if source in self.inputs and stamp != self.inputs[source]:
            self.inputs[source] = stamp
            self.send()

    def send(self) -> None:
        if not self.watched:
            return
        inputs = {item.name: at if item.connected else None for item, at in self.inputs.items()}
        outputs = _described(self.outputs)
        text = json.dumps({"node": self._name, "in": inputs, "out": outputs, "held": self.holding})
        if text != self._last:
            self._last = text
            self._publisher.publish(String(data=text))


class Pipeline:
    """The player's view of the nodes that it feeds, directly or through each other."""

    def __init__(self, node: Node, names: Collection[str]) -> None:
        self.outputs: dict[Publisher, float] = {}  # the player's own
        self._names = names
        self._reports: dict[str, dict[str, Any]] = {}
        if names:
            node.create_subscription(String, TOPIC, self._receive, latched(100))

    def unconnected(self) -> list[str]:
        """The nodes or topics to wait for, before no message can get lost."""
        if idle := [name for name in self._names if not self._reports.get(name, {}).get("in")]:
            return idle
        waiting = []
        for topic, (_, matched) in self._sent().items():
            readers = [r["in"][topic] for r in self._reports.values() if topic in r["in"]]
            if None in readers or matched < len(readers):
                waiting.append(topic)
        return waiting

    def behind(self, horizon: float = math.inf, only: Collection[str] = ()) -> list[str]:
        """The nodes that have not finished what was sent up to a stamp, on all topics or some."""
        sent = {topic: at for topic, (at, _) in self._sent().items() if not only or topic in only}

        def done(topic: str, at: float | None) -> bool:
            last = sent.get(topic, NEVER)
            # A stamp beyond the last one is from before the clock went back.
            return last == NEVER or (at is not None and min(last, horizon) <= at <= last)

        return [
            name
            for name, report in self._reports.items()
            if not all(done(*item) for item in report["in"].items())
        ]

    def unfinished(self) -> list[str]:
        """The nodes that are behind, or still hold a message back."""
        return self.behind() or [name for name, report in self._reports.items() if report["held"]]

    def _sent(self) -> dict[str, tuple[float, int]]:
        sent = _described(self.outputs)
        for report in self._reports.values():
            sent |= report["out"]
        return sent

    def _receive(self, message: String) -> None:
        report = json.loads(message.data)
        if report["node"] in self._names:
            self._reports[report["node"]] = report
