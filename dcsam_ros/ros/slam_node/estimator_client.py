"""The node's handle on the estimator's process. Nothing here makes a callback wait for a solve."""

import os
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe

from rclpy.node import Node

from dcsam_ros.errors import DcsamError
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.ros.estimator.map_publisher import TOPICS
from dcsam_ros.ros.estimator.protocol import Report, Request, Setup
from dcsam_ros.slam import Config

_PROGRAM = "from dcsam_ros.ros.estimator.process import main; main()"
_EXIT_SECONDS = 10.0


class EstimatorClient:
    """Threads carry requests and reports; `on_report` runs in the node's executor."""

    def __init__(
        self,
        node: Node,
        config: Config,
        settings: SlamNodeSettings,
        on_report: Callable[[Report], None],
    ) -> None:
        self._node, self._on_report = node, on_report
        self._connection, theirs = Pipe()
        with theirs:
            # A session of its own keeps the terminal's Ctrl-C from it, even while it starts.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                env={"OPENBLAS_NUM_THREADS": "1", **os.environ}
                | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
        self._requests: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._reports: queue.SimpleQueue[Report | None] = queue.SimpleQueue()
        self._pending: deque[list[Callable[[], None]]] = deque()
        self._wake = node.create_guard_condition(self._deliver_waiting)
        self._threads = [
            threading.Thread(target=job, daemon=True) for job in (self._write, self._read)
        ]
        for thread in self._threads:
            thread.start()
        topics = {topic: node.resolve_topic_name(topic) for topic in TOPICS}
        self._requests.put(Setup(config, settings, node.get_name(), node.get_namespace(), topics))
        ready = self._checked(self._reports.get()).outcome
        assert ready
        if not ready.success:
            self.close()
            raise DcsamError(ready.message)
        if ready.message:
            node.get_logger().info(ready.message)

    @property
    def backlog(self) -> int:
        return len(self._pending)

    def submit(self, request: Request) -> None:
        self._pending.append([])
        self._requests.put(request)

    def when_idle(self, callback: Callable[[], None]) -> None:
        """Call back once all that has been submitted so far is handled."""
        if self._pending:
            self._pending[-1].append(callback)
        else:
            callback()

    def wait(self) -> None:
        """Block until there is no backlog."""
        while self._pending:
            self._deliver_next()

    def close(self) -> None:
        self._requests.put(None)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_SECONDS)
        self._process.kill()
        self._process.wait()
        for thread in self._threads:
            thread.join()
        self._connection.close()
        self._node.destroy_guard_condition(self._wake)

    def _write(self) -> None:
        with suppress(OSError):  # `_read` reports the end of the process
            for request in iter(self._requests.get, None):
                self._connection.send(request)
            self._connection.send(None)

    def _read(self) -> None:
        report: Report | None = Report()
        while report is not None:
            try:
                report = self._connection.recv()
            except (EOFError, OSError):
                report = None
            self._reports.put(report)
            self._wake.trigger()

    def _deliver_waiting(self) -> None:
        while not self._reports.empty():
            self._deliver_next()

    def _checked(self, report: Report | None) -> Report:
        if report is None:
            self._reports.put(None)  # for whoever waits next
            raise DcsamError(f"the estimator's process ended with status {self._process.wait()}")
        return report

    def _deliver_next(self) -> None:
        report = self._checked(self._reports.get())
        for _ in range(report.handled):
            for callback in self._pending.popleft():
                callback()
        self._on_report(report)
