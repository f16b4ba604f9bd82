"""What the global graph keeps of an object: a point in the frame of a node."""

from dataclasses import dataclass

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.core.geometry import apply, rotated
from dcsam_ros.slam.core.keys import pose_key


@dataclass(frozen=True, eq=False)
class AnchoredPoint:
    node: int
    point: Array
    covariance: Array

    def moved(self, node: int, node_T_own: Transform) -> "AnchoredPoint":
        return AnchoredPoint(
            node, apply(node_T_own, self.point), rotated(node_T_own, self.covariance)
        )

    def fused(self, other: "AnchoredPoint") -> "AnchoredPoint":
        """The weighted mean with another on the same node."""
        gain = self.covariance @ np.linalg.inv(self.covariance + other.covariance)
        covariance = gain @ other.covariance
        point = self.point + gain @ (other.point - self.point)
        return AnchoredPoint(self.node, point, (covariance + covariance.T) / 2)

    def factor(self, landmark: int) -> gtsam.CustomFactor:
        """Ties a variable to the point. GTSAM's own factors on points take no full covariance."""
        node = pose_key(self.node)

        def residual(_: object, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
            pose, point = values.atPose3(node), values.atPoint3(landmark)
            if jacobians is None:
                return pose.transformTo(point) - self.point
            by_pose, by_point = np.empty((3, 6), order="F"), np.empty((3, 3), order="F")
            local = pose.transformTo(point, by_pose, by_point)
            jacobians[0], jacobians[1] = by_pose, by_point
            return local - self.point

        noise = gtsam.noiseModel.Gaussian.Covariance(self.covariance)
        return gtsam.CustomFactor(noise, [node, landmark], residual)
