"""`~/pose` and TF: each odometry pose, placed at once with the estimator's newest correction."""

import math

import gtsam
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from std_msgs.msg import Header

from dcsam_ros.arrays import Transform
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.slam_node.map_to_odom import MapToOdom
from dcsam_ros.slam import Config
from dcsam_ros.slam.core.geometry import inverse
from dcsam_ros.slam.correction import Correction, first_correction
from dcsam_ros.slam.frontend.synchronizer import OdometrySample


class PosePublisher:
    def __init__(self, node: Node, link: MapToOdom, config: Config, frame: str) -> None:
        self._link, self._config = link, config.odometry
        self._frame = frame
        self._publisher = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self.restart(searching=False)

    def restart(self, searching: bool) -> None:
        """While the robot is `searching` for itself in a saved map, it has no pose to publish."""
        self._correction: Correction | None = None
        self.searching = searching
        self._link.restart()

    def correct(self, correction: Correction) -> None:
        self._correction, self.searching = correction, not correction.localized

    def publish(self, header: Header, sample: OdometrySample, smooth_T_odom: Transform) -> None:
        """`header` is the odometry's. Samples and corrections are in the frame without jumps."""
        if self.searching:
            return
        # The estimator's first correction comes only after it has waited for the detector.
        self._correction = correction = self._correction or first_correction(sample, self._config)
        map_T_body, covariance = correction.locate(sample.odom_T_body)
        odom_T_body = inverse(smooth_T_odom) @ sample.odom_T_body
        if self._config.planar:  # the estimate is flat only to within its floors of noise
            map_T_body = _on_plane(map_T_body, odom_T_body)
        world = Header(stamp=header.stamp, frame_id=self._frame)
        self._publisher.publish(conversion.pose_with_covariance(world, map_T_body, covariance))
        self._link.set(header, map_T_body @ inverse(odom_T_body))


def _on_plane(map_T_body: Transform, odom_T_body: Transform) -> Transform:
    """The map's x, y and yaw, with the odometry's height, roll and pitch."""
    turn = map_T_body[:3, :3] @ odom_T_body[:3, :3].T
    yaw = math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
    flat: Transform = gtsam.Pose3(gtsam.Pose2(0.0, 0.0, yaw)).matrix() @ odom_T_body
    flat[:2, 3] = map_T_body[:2, 3]
    return flat
