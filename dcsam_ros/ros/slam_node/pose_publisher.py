"""`~/pose` and TF: each odometry pose, placed at once with the estimator's newest correction."""

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from std_msgs.msg import Header

from dcsam_ros.arrays import Transform
from dcsam_ros.ros.common.tf import Transforms
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.slam import Config
from dcsam_ros.slam.core.geometry import inverse
from dcsam_ros.slam.correction import Correction, first_correction
from dcsam_ros.slam.frontend.synchronizer import OdometrySample


class PosePublisher:
    def __init__(self, node: Node, transforms: Transforms, config: Config, frame: str) -> None:
        self._transforms, self._config, self._frame = transforms, config.odometry, frame
        self._publisher = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self.restart(searching=False)

    def restart(self, searching: bool) -> None:
        """While the robot is `searching` for itself in a saved map, it has no pose to publish."""
        self._correction: Correction | None = None
        self.searching = searching

    def correct(self, correction: Correction) -> None:
        self._correction, self.searching = correction, not correction.localized

    def publish(self, header: Header, sample: OdometrySample, smooth_T_odom: Transform) -> None:
        """`header` is the odometry's. Samples and corrections are in the frame without jumps."""
        if self.searching:
            return
        # The estimator's first correction comes only after it has waited for the detector.
        self._correction = correction = self._correction or first_correction(sample, self._config)
        world = Header(stamp=header.stamp, frame_id=self._frame)
        located = correction.locate(sample.odom_T_body)
        self._publisher.publish(conversion.pose_with_covariance(world, *located))
        map_T_odom = located[0] @ inverse(sample.odom_T_body) @ smooth_T_odom
        self._transforms.publish(world, header.frame_id or "odom", map_T_odom)
