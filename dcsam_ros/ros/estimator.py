"""The process that holds the estimator. GTSAM keeps the GIL, so a thread would stall the node.

It also builds and serialises the map's messages, which is the other slow work.
"""

import math
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rclpy.serialization import serialize_message

from dcsam_ros.arrays import Array
from dcsam_ros.errors import DcsamError, InputError
from dcsam_ros.io.events import DetectionEvent, OdometryEvent
from dcsam_ros.io.node_settings import SlamNodeSettings
from dcsam_ros.io.outputs import write_outputs
from dcsam_ros.io.truth import TruthFile
from dcsam_ros.ros import conversion
from dcsam_ros.ros.markers import MarkerPainter
from dcsam_ros.slam import Config, Correction, Result, SemanticMap, SemanticSlam

MAP_SHARE = 0.1  # of the time, at most, goes into map messages
REPORT_SECONDS = 0.05  # between reports while there is a backlog


@dataclass(frozen=True)
class Finish:
    """End the run, write it to `folder` if there is one, and start afresh."""

    folder: Path | None
    truth: TruthFile | None
    detection_count: int
    node_counts: Counter[str]  # what the node dropped

    def write(self, result: Result, folder: Path) -> str:
        result.counts.update(self.node_counts + Counter(result.counts))
        try:
            poses, remark = self.truth.at(result.stamps) if self.truth else None, ""
        except InputError as error:  # as when the run was cut short
            poses, remark = None, f"; it is not scored, because {error}"
        write_outputs(result, folder, poses, self.detection_count)
        return f"written to {folder}{remark}"


Request = OdometryEvent | DetectionEvent | Finish


class Outcome(NamedTuple):
    success: bool
    message: str = ""


@dataclass
class Report:
    """What has happened since the last report."""

    handled: int = 0  # requests
    correction: Correction | None = None
    figures: dict[str, object] = field(default_factory=dict)
    faults: list[tuple[str, str]] = field(default_factory=list)  # reason and message
    maps: dict[str, bytes] = field(default_factory=dict)  # serialised, by topic
    outcome: Outcome | None = None  # of a `Finish`


class Estimator:
    def __init__(self, connection: Connection, config: Config, settings: SlamNodeSettings) -> None:
        self._connection, self._config, self._settings = connection, config, settings
        up = conversion.map_T_level(settings.optical_axes)[:3, 2]
        self._painter = MarkerPainter(config.objects.classes, config.objects.heights, up)
        self._report = Report()
        self._reported = self._next_map = -math.inf
        self._start_run()

    def serve(self) -> None:
        """Answer requests until the node closes the connection."""
        self._send()
        while True:
            changed = self._slam.correction is not self._drawn
            wait = self._next_map - time.monotonic() if changed else None
            if wait is not None and wait <= 0:
                self._guarded(self._draw_newest)
                self._send()
            elif self._connection.poll(wait):
                self._guarded(self._handle, self._connection.recv())
                self._report.handled += 1
                due = self._report.outcome or time.monotonic() > self._reported + REPORT_SECONDS
                if due or not self._connection.poll():
                    self._send()

    def _start_run(self) -> None:
        self._slam = SemanticSlam(self._config)
        self._odometry: list[Array] = []  # a position for each correction
        self._drawn: Correction | None = None

    def _guarded(self, work: Callable[..., None], *arguments: object) -> None:
        try:
            work(*arguments)
        except InputError as error:
            self._report.faults.append(("refused by the estimator", str(error)))
        except Exception as error:  # one failed update must not end a drive
            self._report.faults.append(("estimator error", _one_line(error)))

    def _handle(self, request: Request) -> None:
        before = self._slam.correction
        match request:
            case OdometryEvent(stamp, odom_T_body, covariance):
                self._slam.add_odometry(stamp, odom_T_body, covariance)
                self._position = odom_T_body[:3, 3]
            case DetectionEvent(stamp, detections, camera, body_T_sensor):
                self._slam.add_detections(stamp, detections, camera, body_T_sensor)
            case Finish():
                self._finish(request)
                return
        if self._slam.correction is not before:
            self._report.correction = self._slam.correction
            self._odometry.append(self._position)

    def _finish(self, request: Finish) -> None:
        try:
            result = self._slam.finish()
            text = f"{len(result.stamps)} poses and {len(result.map.landmarks)} landmarks"
            if request.folder:
                text += f", {request.write(result, request.folder)}"
            self._draw(result.map)
            self._report.outcome = Outcome(True, text)
        except Exception as error:
            self._report.outcome = Outcome(False, _one_line(error))
        self._report.figures = self._figures()
        self._start_run()

    def _draw_newest(self) -> None:
        started = time.monotonic()
        self._drawn = self._slam.correction
        self._draw(self._slam.map())
        cost = time.monotonic() - started
        self._next_map = started + max(self._settings.map_period, cost / MAP_SHARE)

    def _draw(self, world: SemanticMap) -> None:
        header = conversion.header(float(world.stamps[-1]), self._settings.map_frame)
        messages = {
            "~/path": conversion.path(header, world),
            "~/landmarks": conversion.landmarks(header, world),
            "~/markers": self._painter.markers(header, world, np.array(self._odometry)),
        }
        self._report.maps = {topic: serialize_message(m) for topic, m in messages.items()}

    def _figures(self) -> dict[str, object]:
        recent = self._slam.update_seconds[-100:] or [0.0]
        return {
            "solve time, last (ms)": round(1000 * recent[-1], 1),
            "solve time, longest of 100 (ms)": round(1000 * max(recent), 1),
            **self._slam.counts,
        }

    def _send(self) -> None:
        report, self._report = self._report, Report()
        report.figures = report.figures or self._figures()
        self._connection.send(report)
        self._reported = time.monotonic()


def _one_line(error: Exception) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, DcsamError) else f"{type(error).__name__}: {text}"


def main() -> None:
    """The node decides when this ends, so that the outputs are written first."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    with Connection(int(sys.argv[1])) as connection, suppress(EOFError, ConnectionError):
        Estimator(connection, *connection.recv()).serve()
