"""Places each odometry pose in the map at once, between the estimator's updates."""

from dataclasses import dataclass, replace

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.config import CalibrationConfig, OdometryConfig
from dcsam_ros.slam.core.geometry import inverse
from dcsam_ros.slam.factors.odometry import step_covariance
from dcsam_ros.slam.frontend.calibrator import dead_reckoned
from dcsam_ros.slam.frontend.synchronizer import OdometrySample


@dataclass(frozen=True, eq=False)
class Correction:
    """The newest keyframe's estimate, from which any later odometry pose can be placed."""

    stamp: float
    world_T_odom: Transform
    localized: bool  # False while the world frame is not yet that of the saved map
    _odom_T_keyframe: Transform
    _covariance: Array
    _config: OdometryConfig
    _calibration: CalibrationConfig | None = None
    earth_T_world: Transform | None = None  # into ECEF, once GNSS fixes have placed the map

    def locate(self, odom_T_body: Transform) -> tuple[Transform, Array]:
        """Return `world_T_body` and its covariance: rotation first, in the body frame."""
        step = gtsam.Pose3(inverse(self._odom_T_keyframe) @ odom_T_body)
        if self._calibration:
            twist = gtsam.Pose3.Logmap(step)
            odom_T_body = dead_reckoned(self._odom_T_keyframe, twist, self._calibration, 0.0)
            step = gtsam.Pose3(inverse(self._odom_T_keyframe) @ odom_T_body)
        adjoint = step.inverse().AdjointMap()
        covariance = adjoint @ self._covariance @ adjoint.T + step_covariance(step, self._config)
        return self.world_T_odom @ odom_T_body, covariance

    def rebased(self, odom_T_other: Transform) -> "Correction":
        """The same correction, for odometry that is given in another frame."""
        return replace(
            self,
            world_T_odom=self.world_T_odom @ odom_T_other,
            _odom_T_keyframe=inverse(odom_T_other) @ self._odom_T_keyframe,
        )

    def for_raw(self, odom_T_keyframe: Transform, calibration: CalibrationConfig) -> "Correction":
        """The same correction, for the odometry as it was before this calibration."""
        rebased = self.rebased(self._odom_T_keyframe @ inverse(odom_T_keyframe))
        return replace(rebased, _calibration=calibration)


def first_correction(sample: OdometrySample, config: OdometryConfig) -> Correction:
    """At the start of a new map, whose frame is the odometry's."""
    return Correction(sample.stamp, np.eye(4), True, sample.odom_T_body, np.zeros((6, 6)), config)
