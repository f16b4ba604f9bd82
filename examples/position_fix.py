"""A new sensor as one module: position fixes in the map's frame, on a simulated drive."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Self

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.simulation import Scenario, simulate
from dcsam_ros.slam import SemanticSlam
from dcsam_ros.slam.core.geometry import apply
from dcsam_ros.slam.core.keys import pose_key
from dcsam_ros.slam.factors.pose_measurement import Columns, PoseMeasurement


@dataclass(frozen=True, eq=False)
class PositionFix(PoseMeasurement):
    TABLE = "position_fixes"
    COLUMNS: ClassVar[Columns] = [
        ("keyframe", "<i8"),
        ("position", "<f8", (3,)),
        ("antenna", "<f8", (3,)),
        ("sigma", "<f8"),
    ]
    OBSERVES_SCALE = True

    position: Array  # in the world frame
    antenna: Array  # in the body frame
    sigma: float

    def make_factor(self) -> gtsam.NonlinearFactor:
        noise = gtsam.noiseModel.Isotropic.Sigma(3, self.sigma)
        return gtsam.GPSFactorArm(pose_key(self.keyframe), self.position, self.antenna, noise)

    def moved(self, keyframe: int, keyframe_T_body: Transform) -> Self:
        return replace(self, keyframe=keyframe, antenna=apply(keyframe_T_body, self.antenna))


def main() -> dict[str, float]:
    drive, rng = simulate(Scenario(route="no_loop", frames=1200)), np.random.default_rng(0)
    slam, log, truth = SemanticSlam(), drive.log, drive.truth.poses
    antenna, sigma = np.array([-1.0, 0.0, 0.5]), 1.0
    for frame, stamp in enumerate(log.stamps):
        slam.add_odometry(stamp, log.odometry[frame])
        slam.add_detections(stamp, log.detections[frame])
        if frame % 8 == 3:
            position = apply(truth[frame], antenna) + rng.normal(0, sigma, 3)
            slam.add_measurement(stamp, PositionFix(0, position, antenna, sigma))
    result = slam.finish()

    with tempfile.TemporaryDirectory() as folder:
        write_map(slam.snapshot(), Path(folder) / "map.dcsam")
        again = SemanticSlam(saved=read_map(Path(folder) / "map.dcsam"))
    again.set_pose(result.trajectory[-1])
    again.add_odometry(0.0, np.eye(4))
    reloaded = again.finish().map.keyframes[: len(result.map.keyframes)]

    def error(poses: Array, wanted: Array) -> float:
        return float(np.sqrt(((poses - wanted)[:, :3, 3] ** 2).sum(axis=1).mean()))

    return {
        "odometry": error(result.odometry, truth),
        "online": error(result.online, truth),
        "final": error(result.trajectory, truth),
        "change on reloading": error(reloaded, result.map.keyframes),
    }


if __name__ == "__main__":
    for name, metres in main().items():
        print(f"{name}: {metres:.2f} m")
