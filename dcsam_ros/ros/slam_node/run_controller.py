"""Mapping from topics. Odometry is answered at once; all solving is left to a second process."""

from collections import deque
from pathlib import Path

from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.task import Future
from sensor_msgs.msg import NavSatFix
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from dcsam_ros.errors import ConfigError, InputError
from dcsam_ros.io.events import DetectionEvent, GnssEvent, OdometryEvent
from dcsam_ros.io.msgs.decode import decode_odometry, decode_pose, seconds
from dcsam_ros.io.msgs.nav_sat import decode_fix
from dcsam_ros.io.msgs.robot_frames import RobotFrames
from dcsam_ros.io.msgs.stamp_order import Jump, StampOrder
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.ros.common.diagnostics import Monitor
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.common.tf import Transforms
from dcsam_ros.ros.estimator.protocol import Command, Configure, EndRun, Load, Outcome, Report, Save
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.slam_node.detection_input import DetectionInput
from dcsam_ros.ros.slam_node.earth_to_map import EarthToMap
from dcsam_ros.ros.slam_node.estimator_client import EstimatorClient
from dcsam_ros.ros.slam_node.initial_pose import decode_initial_pose
from dcsam_ros.ros.slam_node.map_to_odom import MapToOdom
from dcsam_ros.ros.slam_node.odometry_input import OdometryInput
from dcsam_ros.ros.slam_node.pose_publisher import PosePublisher
from dcsam_ros.slam import Config
from dcsam_ros.slam.frontend.jump_filter import OdometryJumpFilter
from dcsam_ros.slam.frontend.synchronizer import OdometrySample

_SEARCHING = "not yet localised in the saved map; drive on, or send an initial pose"
_PAUSED = "paused: detections are ignored"
_UNWRITTEN = "a run is not written yet; clear the cause and call ~/finish"

# What an input is called, and the multiple of `max_backlog` at which it is shed.
_SHED_AT = {
    DetectionEvent: ("detections", 1),
    GnssEvent: ("fixes", 2),
    OdometrySample: ("odometry", 4),
}


class RunController:
    """A series of runs. One begins with its first odometry, and ends when it is written.

    Commands return the future of an `Outcome`, so that poses go on while they are carried out.
    """

    def __init__(self, node: Node, config: Config, settings: SlamNodeSettings) -> None:
        for name in "localize", "start_pose":
            if getattr(settings, name) and not settings.map:
                raise ConfigError(f"{name} needs a saved map: give one with the parameter 'map'")
        if config.odometry.planar and settings.optical_axes:
            raise ConfigError("odometry.planar needs a body with z up, but optical_axes is set")
        self._config, self._settings, self._logger = config, settings, node.get_logger()
        self._estimator = EstimatorClient(node, config, settings, self._on_report)
        self._monitor = monitor = Monitor(node, self._estimator.when_idle)
        self._transforms = Transforms(node, monitor, settings.publish_tf)
        tree = self._transforms.tree
        self._frames = RobotFrames(tree, monitor.warn)
        self._odometry = OdometryInput(node, monitor, tree, settings.tf_odometry, self._on_odometry)
        self._detections = DetectionInput(node, monitor, self._frames, settings, self._submit)
        self._link = MapToOdom(node, self._transforms, settings)
        self._earth = EarthToMap(node, settings)
        self._poses = PosePublisher(node, self._link, config, settings.map_frame)
        frame, map_T_level = settings.map_frame, conversion.map_T_level(settings.optical_axes)
        level = conversion.transform(Header(frame_id=frame), f"{frame}_level", map_T_level)
        node.create_publisher(TFMessage, "/tf_static", latched()).publish(level)

        self._commands: deque[tuple[Command, Future]] = deque()  # that are yet to be done
        self._has_map = bool(settings.map)
        self._order = self._new_order()
        self._start_run()

    def listen(self) -> None:
        self._odometry.listen()
        self._monitor.subscribe(PoseWithCovarianceStamped, "initialpose", self._on_initial_pose, 1)
        self._monitor.subscribe(NavSatFix, "fix", self._on_fix)
        self._detections.listen()
        self._transforms.listen(self._on_transforms)

    def stop_listening(self) -> None:
        self._monitor.unsubscribe()
        self._link.restart()

    def pause(self, paused: bool) -> None:
        self._detections.paused = paused
        self._monitor.set_condition(_PAUSED, paused)

    def save(self) -> Future:
        return self._command(Save())

    async def load(self, path: Path) -> Outcome:
        """If the map is usable, finish the run and begin the next one in it."""
        outcome: Outcome = await self._command(Load(path))
        if outcome.success:
            await self.finish()
        return outcome

    def finish(self, keep: bool = True, last: bool = False) -> Future:
        """End the run and write it, with any earlier one that could not be written."""
        if keep:
            with self._monitor.guard("odom"):
                self._order.flush()
            self._detections.release(flush=True)
        self._order = self._new_order()
        return self._end_run(keep, last)

    def wait(self, future: Future) -> Outcome:
        """Block, for when no executor runs or no pose is due."""
        self._estimator.wait()
        outcome: Outcome = future.result()
        return outcome

    def close(self) -> None:
        self._estimator.close()

    def _start_run(self) -> None:
        self._jump_filter = OdometryJumpFilter(self._config)
        self._previous_stamp: float | None = None
        self._knows_up = any(self._config.odometry.up)
        self._counts_before = self._monitor.counts.copy()
        self._frames.restart()
        self._detections.restart()
        self._poses.restart(searching=self._has_map)
        self._monitor.set_condition(_SEARCHING, self._has_map)

    def _end_run(self, keep: bool, last: bool = False) -> Future:
        counts = self._monitor.counts - self._counts_before
        future = self._command(EndRun(keep, last, self._detections.count, counts))
        if not last:
            self._start_run()
        return future

    def _on_transforms(self, links: list[TransformStamped]) -> None:
        for link in links:
            self._odometry.add_link(link)
            self._link.follow(link)
        self._detections.release()

    def _on_odometry(self, message: Odometry) -> None:
        self._frames.admit(message)
        try:
            decode_pose(message.pose.pose)  # the stamp of a lost odometry must not count
        except InputError:
            self._jump_filter.note_loss()
            raise
        self._order.add(seconds(message), message)

    def _add_odometry(self, message: Odometry) -> None:
        event = decode_odometry(message, self._previous_stamp)
        sample = self._without_jumps(event)
        self._poses.publish(message.header, sample, self._jump_filter.smooth_T_odom)
        if not self._knows_up and (up := self._transforms.tree.up(message.child_frame_id)):
            self._knows_up = True
            self._estimator.submit(Configure({"odometry.up": up}))
        self._submit(sample)
        self._monitor.stamp = self._previous_stamp = event.stamp
        self._frames.add_odometry(message)
        self._detections.release()

    def _without_jumps(self, event: OdometryEvent) -> OdometrySample:
        jump_filter = self._jump_filter
        jumps, gaps = jump_filter.jumps, jump_filter.gaps
        sample = jump_filter.filter(event.stamp, event.odom_T_body, event.step_covariance)
        if jump_filter.gaps > gaps:
            self._monitor.counts["odometry gaps"] += 1
        if jump_filter.jumps > jumps:
            self._monitor.counts["odometry jumps"] += 1
            text = f"the odometry jumped at {event.stamp:.3f} s; that is not taken as motion"
            self._monitor.warn("odometry jump", text)
        return sample

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        self._estimator.submit(decode_initial_pose(message, self._settings))

    def _on_fix(self, message: NavSatFix) -> None:
        frames, antenna, monitor = self._frames, self._settings.antenna(), self._monitor
        if not frames.body:
            monitor.counts["GNSS messages before the odometry"] += 1
        elif event := decode_fix(message, frames.tree, frames.body, antenna, monitor.warn):
            self._submit(event)
        else:
            monitor.counts["GNSS messages with no fix"] += 1

    def _submit(self, event: OdometrySample | DetectionEvent | GnssEvent) -> None:
        """In overload, detections go first: odometry is cheap, and holds the graph together."""
        kind, share = _SHED_AT[type(event)]
        self._monitor.metrics["backlog"] = backlog = self._estimator.backlog
        if backlog >= share * self._settings.max_backlog:
            text = f"{kind}, because the estimator is {backlog} messages behind"
            self._monitor.drop(f"{kind} shed in overload", text)
        else:
            self._estimator.submit(event)

    def _command(self, command: Command) -> Future:
        self._commands.append((command, future := Future()))
        self._estimator.submit(command)
        return future

    def _on_report(self, report: Report) -> None:
        of_this_run = not any(isinstance(command, EndRun) for command, _ in self._commands)
        if report.correction and of_this_run:
            if self._poses.searching and report.correction.localized:
                self._logger.info(f"localised in the saved map at {report.correction.stamp:.3f} s")
            self._poses.correct(report.correction)
            self._earth.follow(report.correction)
            self._jump_filter.config = report.config or self._config
            self._monitor.set_condition(_SEARCHING, self._poses.searching)
        if health := report.health:
            texts = {f.code: f"health {f.severity}, {f.code}: {f.message}" for f in health.findings}
            self._monitor.set_findings(texts)
        for reason, text in report.drops:
            self._monitor.drop(reason, text)
        for fault in report.faults:
            self._monitor.warn(*fault)
        self._monitor.metrics = {"backlog": self._estimator.backlog, **report.metrics}
        if report.outcome:
            self._on_outcome(report.outcome)
        self._monitor.set_condition(_UNWRITTEN, bool(report.metrics["unwritten runs"]))

    def _on_outcome(self, outcome: Outcome) -> None:
        command, future = self._commands.popleft()
        self._has_map |= isinstance(command, Load) and outcome.success
        if outcome.success and outcome.message:
            self._logger.info(outcome.message)
        elif not outcome.success and not (isinstance(command, EndRun) and command.last):
            self._monitor.warn(type(command).__name__, outcome.message, severe=True, always=True)
        future.set_result(outcome)

    def _new_order(self) -> StampOrder[Odometry]:
        def drop(reason: str) -> None:
            self._monitor.drop(reason, f"odometry ({reason})")

        return StampOrder(self._add_odometry, drop, self._on_jump)

    def _on_jump(self, jump: Jump | None) -> None:
        if jump:
            text = "stamps went back from {:.3f} to {:.3f}; saving, and starting afresh"
            self._monitor.warn("jump", text.format(*jump))
        self._end_run(keep=bool(jump))
