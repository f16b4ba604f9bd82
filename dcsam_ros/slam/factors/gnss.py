"""A GNSS fix as a hybrid factor: it holds, or it is multipath and says nothing."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Table, Transform
from dcsam_ros.slam.core.datum import Datum
from dcsam_ros.slam.core.geometry import apply, rotated
from dcsam_ros.slam.core.keys import pose_key
from dcsam_ros.slam.factors.null_hypothesis import Hypothesis
from dcsam_ros.slam.factors.pose_measurement import Columns, PoseMeasurement
from dcsam_ros.slam.factors.priors import pose_prior
from dcsam_ros.solver import Component

NO_HEIGHT = 1e5  # metres; the vertical sigma of a fix whose altitude is not used
# Of the first pose, once fixes hold the map: radians of tilt and heading, and metres.
LOOSE_TILT, LOOSE_HEADING, LOOSE_POSITION = 0.05, 0.5, 30.0
HELD = 1e-3


@dataclass(frozen=True, eq=False)
class GnssMeasurement(PoseMeasurement):
    """It is saved in WGS 84, so that it stays true when maps are moved or joined."""

    TABLE = "gnss"
    COLUMNS: ClassVar[Columns] = [
        ("keyframe", "<i8"),
        ("geodetic", "<f8", (3,)),
        ("antenna", "<f8", (3,)),
        ("sigmas", "<f8", (2,)),
        ("weight", "<f8"),
        ("gate", "<f8"),
    ]
    OBSERVES_SCALE = True

    geodetic: Array  # latitude, longitude and altitude
    antenna: Array  # in the body frame
    sigmas: Array  # horizontal and vertical
    weight: float  # the share of an independent fix that it counts for
    gate: float  # in sigmas; beyond it the null hypothesis is the likelier
    world_T_local: Transform  # at the fix, with z up

    def make_factor(self) -> Hypothesis:
        """The weight scales the costs of both modes, so it leaves the gate where it is."""
        covariance = rotated(self.world_T_local, np.diag(self.sigmas[[0, 0, 1]] ** 2 / self.weight))
        # Every fix enters as an inlier, and a wild one must not drag the map away meanwhile.
        huber = gtsam.noiseModel.mEstimator.Huber.Create(self.gate * self.weight**0.5)
        noise = gtsam.noiseModel.Robust.Create(
            huber, gtsam.noiseModel.Gaussian.Covariance(covariance)
        )
        position = self.world_T_local[:3, 3]
        inlier = gtsam.GPSFactorArm(pose_key(self.keyframe), position, self.antenna, noise)
        return Hypothesis(
            Component(inlier, normalize=False), Component(cost=self.weight * self.gate**2 / 2)
        )

    def moved(self, keyframe: int, keyframe_T_body: Transform) -> Self:
        return replace(self, keyframe=keyframe, antenna=apply(keyframe_T_body, self.antenna))

    def misfit(self, world_T_body: Transform) -> float:
        """How many sigmas it lies from where this pose has the antenna."""
        offset = apply(world_T_body, self.antenna) - self.world_T_local[:3, 3]
        return float(np.linalg.norm(offset @ self.world_T_local[:3, :3] / self.sigmas[[0, 0, 1]]))

    @classmethod
    def from_row(cls, row: tuple[Any, ...], tables: Mapping[str, Table]) -> Self:
        keyframe, place, antenna, sigmas, weight, gate = row
        datum = Datum(*tables["datum"][0].tolist())
        if not datum.has_altitude:  # that of a map which this fix's map was joined to
            place, sigmas = place * [1, 1, 0], np.array([sigmas[0], NO_HEIGHT])
        return cls(keyframe, place, antenna, sigmas, weight, gate, datum.world_T_local(*place))


def loose_anchor(world_T_first: Transform, fixes: list[GnssMeasurement]) -> gtsam.PriorFactorPose3:
    """A prior on the first pose that leaves to these fixes all that they can tell."""
    has_heights = any(fix.sigmas[1] < NO_HEIGHT for fix in fixes)
    tilt, height = (LOOSE_TILT, LOOSE_POSITION) if has_heights else (HELD, HELD)
    sigmas = [tilt, tilt, LOOSE_HEADING, LOOSE_POSITION, LOOSE_POSITION, height]
    nearest = min(fixes, key=lambda fix: fix.misfit(world_T_first))
    body_R_local = world_T_first[:3, :3].T @ nearest.world_T_local[:3, :3]
    root = np.kron(np.eye(2), body_R_local) * sigmas
    return pose_prior(0, world_T_first, root @ root.T)
