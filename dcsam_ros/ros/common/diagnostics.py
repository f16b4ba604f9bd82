"""A node's inputs and their health: rates, silence, and what was dropped and why."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import call
from typing import Any, Protocol

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from rclpy.qos import QoSProfile

from dcsam_ros.errors import InputError, one_line
from dcsam_ros.io.msgs.decode import seconds
from dcsam_ros.ros.common.flow_control import NEVER, Progress
from dcsam_ros.ros.common.runtime import every
from dcsam_ros.ros.common.subscriptions import Input
from dcsam_ros.ros.msgs.conversion import header

SILENCE_SECONDS = 5.0
WARNING_SECONDS = 5.0  # how long a fault keeps the status at WARN
REPEAT_SECONDS = 30.0  # between log lines about one kind of fault


class Expected(Protocol):
    """An input whose silence is a fault."""

    name: str
    last_arrival: float


class Monitor:
    """Owns a node's subscriptions, and reports on them in the log and on /diagnostics."""

    def __init__(self, node: Node, when_idle: Callable[[Callable[[], None]], None] = call) -> None:
        """`when_idle` runs its argument once the work that callbacks have queued is done."""
        self.counts: Counter[str] = Counter()  # of this node's drops and other faults
        self.metrics: dict[str, object] = {}  # shown as they are
        self.stamp = 0.0  # of the newest data
        self.progress = Progress(node)
        self._node, self._when_idle = node, when_idle
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._inputs: dict[Input, int] = {}  # with their counts at the last report
        self._expected: list[Sequence[Expected]] = []
        self._faults: dict[str, tuple[float, str, bool]] = {}
        self._conditions: set[str] = set()
        self._findings: dict[str, str] = {}
        self._logged: dict[str, float] = {}
        self._reported = self._expected_since = time.monotonic()
        every(node, 0.2, self._reconnect)
        every(node, 1.0, self._report)

    def subscribe(
        self,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        qos: QoSProfile | int = 100,
        wrapper: Callable[[type, bytes], object] | None = None,
        **options: Any,
    ) -> Input:
        """A message whose callback raises is dropped and counted. `options` are `Input`'s.

        With a `wrapper`, the callback gets what that makes of the serialised message.
        """

        def guarded(message: Any) -> None:
            with self.guard(topic):
                message = wrapper(source.kind, message) if wrapper else message
                callback(message)
            if self.progress.watched:
                stamp = seconds(message) if hasattr(message, "header") else 0.0
                self._when_idle(lambda: self.progress.finished(source, stamp))

        profile = QoSProfile(depth=qos) if isinstance(qos, int) else qos
        source = Input(self._node, kind, topic, guarded, profile, raw=bool(wrapper), **options)
        self.progress.inputs[source] = NEVER
        self._inputs[source] = 0
        return source

    @contextmanager
    def guard(self, topic: str) -> Iterator[None]:
        """Count an error as a dropped message. No message may bring a running node down."""
        try:
            yield
        except Exception as error:
            reason = "unusable" if isinstance(error, InputError) else "failure on"
            text = f"{self._node.resolve_topic_name(topic)}: {one_line(error)}"
            self.drop(f"{reason} {topic}", text)

    def expect(self, *alternatives: Expected) -> None:
        """Warn whenever all of these are silent."""
        self._expected.append(alternatives)

    def unsubscribe(self) -> None:
        for source in self._inputs:
            source.close()
        self._inputs.clear()
        self._expected.clear()
        self.progress.inputs.clear()

    def drop(self, reason: str, text: str = "", count: int = 1) -> None:
        self.counts[f"dropped: {reason}"] += count
        self.warn(reason, f"dropped: {text or reason}")

    def warn(self, kind: str, text: str, severe: bool = False, always: bool = False) -> None:
        """Report a fault. One that repeats is logged only now and then, unless `always`."""
        now = time.monotonic()
        self._faults[kind] = (now, text, severe)
        if always or kind not in self._logged or now - self._logged[kind] > REPEAT_SECONDS:
            self._logged[kind] = now
            if severe:
                self._node.get_logger().error(text)
            else:
                self._node.get_logger().warning(text)

    def set_condition(self, text: str, holds: bool) -> None:
        """Keep a warning in the status for as long as it holds."""
        if not holds:
            self._conditions.discard(text)
        elif text not in self._conditions:
            self._conditions.add(text)
            self._node.get_logger().warning(text)

    def set_findings(self, texts: dict[str, str]) -> None:
        """Replace a group of warnings. Their figures change, so each kind is logged only once."""
        for kind, text in texts.items():
            if kind not in self._findings:
                self._node.get_logger().warning(text)
        self._findings = texts

    def _reconnect(self) -> None:
        for source in self._inputs:
            with self.guard(source.name):
                source.follow_publishers()
            if source.fault:
                self.warn(f"publisher on {source.name}", source.fault)
        self.progress.send()

    def _report(self) -> None:
        now = time.monotonic()
        elapsed, self._reported = now - self._reported, now
        # A player sends nothing until every node has loaded, and says itself what it waits for.
        if self.progress.watched and not any(source.received for source in self._inputs):
            self._expected_since = now
        # If this node itself was held up, messages may be waiting for it.
        for group in self._expected if elapsed < 2 else ():
            heard = max(self._expected_since, *(source.last_arrival for source in group))
            if (silence := now - heard) > SILENCE_SECONDS:
                names = " or ".join(source.name for source in group)
                self.warn(names, f"no message on {names} for {silence:.0f} s")
        values: dict[str, object] = {}
        for source, before in self._inputs.items():
            values[f"{source.name} (Hz)"] = round((source.received - before) / elapsed, 1)
            self._inputs[source] = source.received
        values |= self.metrics | dict(sorted(self.counts.items()))
        faults = dict.fromkeys([*sorted(self._conditions), *self._findings.values()], False) | {
            text: bad for at, text, bad in self._faults.values() if now - at < WARNING_SECONDS
        }
        fault_level = DiagnosticStatus.ERROR if any(faults.values()) else DiagnosticStatus.WARN
        status = DiagnosticStatus(
            level=fault_level if faults else DiagnosticStatus.OK,
            name=self._node.get_fully_qualified_name().lstrip("/"),
            message="; ".join(faults) or ("running" if self._inputs else "not active"),
            hardware_id="none",
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        self._publisher.publish(DiagnosticArray(header=header(self.stamp), status=[status]))
