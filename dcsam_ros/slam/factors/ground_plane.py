"""A weak prior that a ground vehicle stays about level.

Loops hardly show a drift in pitch, which bends the map into a bowl. The vehicle's up axis and the
world's are known only roughly, so the graph estimates two small tilts of each.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Table, Transform
from dcsam_ros.slam.core.geometry import skew
from dcsam_ros.slam.core.keys import pose_key, tilt_key
from dcsam_ros.slam.factors.pose_measurement import Columns, PoseMeasurement

TILT_SIGMAS = np.array([0.02, 0.02, 0.2, 0.2])  # the vehicle's, then the world's


@dataclass(frozen=True, eq=False)
class GroundPlanePrior(PoseMeasurement):
    TABLE = "levels"
    COLUMNS: ClassVar[Columns] = [("keyframe", "<i8"), ("stretch", "<i8"), ("sigma", "<f8")]
    KEEPS_KEYFRAME = True

    segment: int
    sigma: float
    body_axes: Array  # two level ones, then up
    world_axes: Array

    def make_factor(self) -> gtsam.CustomFactor:
        """The angle between the vehicle's up axis and the world's."""
        keys = [pose_key(self.keyframe), tilt_key(self.segment)]
        body_axes, level = self.body_axes, self.world_axes[:, :2].T

        def residual(_: object, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
            tilts = values.atVector(keys[1])
            up = body_axes @ np.r_[tilts[:2], 1.0]
            project = level @ values.atPose3(keys[0]).rotation().matrix()
            if jacobians is not None:
                jacobians[0] = np.hstack([-project @ skew(up), np.zeros((2, 3))])
                jacobians[1] = np.hstack([project @ body_axes[:, :2], -np.eye(2)])
            return project @ up - tilts[2:]

        # A steep hill must not drag the map flat.
        huber = gtsam.noiseModel.mEstimator.Huber.Create(2.0)
        gaussian = gtsam.noiseModel.Isotropic.Sigma(2, self.sigma)
        return gtsam.CustomFactor(gtsam.noiseModel.Robust.Create(huber, gaussian), keys, residual)

    def moved(self, keyframe: int, keyframe_T_body: Transform) -> Self:
        return replace(self, keyframe=keyframe, body_axes=keyframe_T_body[:3, :3] @ self.body_axes)

    @classmethod
    def from_row(cls, row: tuple[Any, ...], tables: Mapping[str, Table]) -> Self:
        keyframe, segment, sigma = row
        axes = tables["stretches"][segment]
        return cls(keyframe, segment, sigma, axes["body_axes"], axes["world_axes"])
