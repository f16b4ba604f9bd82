"""`~/pose` and TF: each odometry pose, placed at once with the estimator's newest correction."""

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from std_msgs.msg import Header

from dcsam_ros.io.events import OdometryEvent
from dcsam_ros.ros.common.diagnostics import Monitor
from dcsam_ros.ros.common.tf import Transforms
from dcsam_ros.ros.estimator.protocol import Move
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.slam import Config, Correction, SemanticSlam
from dcsam_ros.slam.frontend.jump_filter import OdometryJumpFilter


class PosePublisher:
    def __init__(
        self, node: Node, monitor: Monitor, transforms: Transforms, config: Config, frame: str
    ) -> None:
        self._monitor, self._transforms = monitor, transforms
        self._config, self._frame = config, frame
        self._publisher = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self.restart(searching=False)

    def restart(self, searching: bool) -> None:
        """While the robot is `searching` for itself in a saved map, it has no pose to publish."""
        # The estimator takes out jumps too, but its correction would come too late.
        self._guard = OdometryJumpFilter(self._config)
        self._correction: Correction | None = None
        self.searching = searching

    def correct(self, correction: Correction) -> None:
        self._correction, self.searching = correction, not correction.localized

    def publish(self, header: Header, event: OdometryEvent) -> Move:
        """`header` is the odometry's. Return what the estimator needs to know."""
        guard, jumps = self._guard, self._guard.jumps
        smooth_T_body = guard.filter(event.stamp, event.odom_T_body).odom_T_body
        if not self.searching:
            self._correction = correction = self._correction or self._first_correction(event)
            world = Header(stamp=header.stamp, frame_id=self._frame)
            located = correction.locate(smooth_T_body)
            self._publisher.publish(conversion.pose_with_covariance(world, *located))
            map_T_odom = correction.world_T_odom @ guard.smooth_T_odom
            self._transforms.publish(world, header.frame_id or "odom", map_T_odom)
        if guard.jumps > jumps:
            text = f"the odometry jumped at {event.stamp:.3f} s; that is not taken as motion"
            self._monitor.warn("odometry jump", text)
        return Move(event, guard.smooth_T_odom)

    def _first_correction(self, event: OdometryEvent) -> Correction:
        """The estimator's first one comes only after it has waited for the detector."""
        slam = SemanticSlam(self._config)
        slam.add_odometry(event.stamp, event.odom_T_body)
        slam.finish()
        assert slam.correction
        return slam.correction
