"""Mapping from topics. Odometry is answered at once; all solving is left to a worker process."""

import pathlib

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage
from vision_msgs.msg import Detection3DArray
from visualization_msgs.msg import MarkerArray

from dcsam_ros.io.atomic import make_folder
from dcsam_ros.io.events import DetectionEvent, OdometryEvent
from dcsam_ros.io.messages import decode_odometry, decode_pose, seconds
from dcsam_ros.io.node_settings import SlamNodeSettings
from dcsam_ros.io.stamps import StampOrder
from dcsam_ros.io.truth import TruthFile
from dcsam_ros.ros import conversion
from dcsam_ros.ros.detection_input import DetectionInput
from dcsam_ros.ros.diagnostics import Monitor
from dcsam_ros.ros.estimator import Finish, Outcome, Report
from dcsam_ros.ros.runtime import every
from dcsam_ros.ros.topics import latched
from dcsam_ros.ros.transforms import Transforms
from dcsam_ros.ros.worker import Worker
from dcsam_ros.slam import Config, Correction, SemanticSlam

_MAP_TOPICS = {"~/path": Path, "~/landmarks": Detection3DArray, "~/markers": MarkerArray}


class LiveMapping:
    """A series of runs. One begins with its first odometry, and ends when it is written."""

    def __init__(self, node: Node, config: Config, settings: SlamNodeSettings) -> None:
        self._config, self._settings, self._logger = config, settings, node.get_logger()
        # A folder that cannot be written must show now, not when the drive is over.
        out, truth = (pathlib.Path(text).expanduser() for text in (settings.out, settings.truth))
        self._out = make_folder(out) if settings.out else None
        self._truth = TruthFile(truth) if settings.truth else None

        self._worker = Worker(node, config, settings, self._on_report)
        self._monitor = monitor = Monitor(node, self._worker.when_idle)
        self._transforms = Transforms(node, monitor, settings.publish_tf)
        self._detections = DetectionInput(monitor, self._transforms.tree, settings, self._submit)
        every(node, 0.2, self._detections.release)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self._maps = {
            topic: node.create_publisher(kind, topic, latched())
            for topic, kind in _MAP_TOPICS.items()
        }
        frame, map_T_level = settings.map_frame, conversion.map_T_level(settings.optical_axes)
        level = conversion.transform(Header(frame_id=frame), f"{frame}_level", map_T_level)
        node.create_publisher(TFMessage, "/tf_static", latched()).publish(level)

        self._runs = 0  # that have ended
        self._runs_ending = 0  # whose end the worker has yet to reach
        self._outcome = Outcome(True)
        self._order = self._new_order()
        self._start_run()

    def _start_run(self) -> None:
        self._correction: Correction | None = None
        self._previous: float | None = None  # the stamp of the estimator's newest pose
        self._counts_before = self._monitor.counts.copy()
        self._detections.restart()

    @property
    def has_begun(self) -> bool:
        return self._correction is not None

    def listen(self) -> None:
        self._monitor.expect(self._monitor.subscribe(Odometry, "odom", self._on_odometry, 1000))
        self._detections.listen()
        self._transforms.listen(self._detections.release)

    def stop_listening(self) -> None:
        self._monitor.unsubscribe()

    def finish(self) -> Outcome:
        """End the run, and wait until it is written."""
        self._outcome = Outcome(True)
        if self.has_begun:
            self._detections.release(flush=True)
            self._end_run()
            self._order = self._new_order()
        self._worker.wait()
        return self._outcome

    def close(self) -> None:
        self._worker.close()

    def _on_odometry(self, message: Odometry) -> None:
        decode_pose(message.pose.pose)  # the stamp of a lost odometry must not count
        self._order.add(seconds(message), message)

    def _add_odometry(self, stamp: float, message: Odometry) -> None:
        event = decode_odometry(message, self._previous)
        self._correction = correction = self._correction or self._first_correction(event)
        world = Header(stamp=message.header.stamp, frame_id=self._settings.map_frame)
        world_T_body, covariance = correction.locate(event.odom_T_body)
        self._pose.publish(conversion.pose_with_covariance(world, world_T_body, covariance))
        self._transforms.publish(world, message.header.frame_id or "odom", correction.world_T_odom)

        if self._submit(event):
            self._previous = stamp
        self._monitor.stamp = stamp
        self._detections.body_frame = message.child_frame_id
        self._detections.release()

    def _submit(self, event: OdometryEvent | DetectionEvent) -> bool:
        """In overload, detections go first: odometry is cheap, and holds the graph together."""
        kind, share = ("odometry", 4) if isinstance(event, OdometryEvent) else ("detections", 1)
        self._monitor.figures["backlog"] = backlog = self._worker.backlog
        if backlog >= share * self._settings.max_backlog:
            text = f"{kind}, because the estimator is {backlog} messages behind"
            self._monitor.drop(f"{kind} shed in overload", text)
            return False
        self._worker.submit(event)
        return True

    def _first_correction(self, event: OdometryEvent) -> Correction:
        """The worker's first one comes only after it has waited for the detector."""
        slam = SemanticSlam(self._config)
        slam.add_odometry(event.stamp, event.odom_T_body)
        slam.finish()
        assert slam.correction
        return slam.correction

    def _on_report(self, report: Report) -> None:
        if report.correction and not self._runs_ending:
            self._correction = report.correction
        for topic, data in report.maps.items():
            self._maps[topic].publish(data)
        for reason, text in report.faults:
            self._monitor.drop(reason, text)
        self._monitor.figures = {"backlog": self._worker.backlog, **report.figures}
        if report.outcome:
            self._runs_ending -= 1
            self._outcome = report.outcome
            if report.outcome.success:
                self._logger.info(report.outcome.message)
            else:
                self._monitor.warn("results", report.outcome.message, severe=True)

    def _new_order(self) -> StampOrder[Odometry]:
        def drop(reason: str) -> None:
            self._monitor.drop(reason, f"odometry ({reason})")

        return StampOrder(self._add_odometry, drop, self._on_jump)

    def _on_jump(self, before: float, after: float) -> None:
        if before:
            text = f"stamps went back from {before:.3f} to {after:.3f}; saving, and starting afresh"
            self._monitor.warn("jump", text)
        self._end_run(keep=bool(before))  # a lone stamp of zero was no run

    def _end_run(self, keep: bool = True) -> None:
        """Later runs go into folders of their own, so that none replaces another."""
        folder = self._out if keep else None
        if folder and self._runs:
            folder /= f"run-{self._runs + 1}"
        counts = self._monitor.counts - self._counts_before
        self._worker.submit(Finish(folder, self._truth, self._detections.count, counts))
        self._runs += keep
        self._runs_ending += 1
        self._start_run()
