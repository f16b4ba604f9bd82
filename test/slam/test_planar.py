"""A robot on a floor, whose camera is pitched by 2° more than its mounting says."""

import gtsam
import numpy as np
import pytest

from dcsam_ros.io.params.presets import load_config
from dcsam_ros.slam import Detection, SemanticSlam

PITCHED = gtsam.Pose3(gtsam.Rot3.Pitch(np.radians(2)), np.zeros(3))


def drive(config):
    """Round a circle and a bit, with wheels that turn 1% too far. The truth and the result."""
    slam, random = SemanticSlam(config), np.random.default_rng(0)
    angles, radii = random.uniform(0, 2 * np.pi, 24), random.choice([11, 19], 24)
    cars = np.column_stack([radii * np.sin(angles), 15 - radii * np.cos(angles), np.zeros(24)])
    truth = [gtsam.Pose3.Expmap(np.array([0, 0, s / 15, s, 0, 0])) for s in np.arange(300) * 0.4]
    for frame, world_T_body in enumerate(truth):
        travel = 0.4 * frame
        wheels = gtsam.Pose3.Expmap(np.array([0, 0, 1.01 * travel / 15, travel, 0, 0]))
        slam.add_odometry(frame / 5, wheels.matrix())
        seen = [
            (world_T_body * PITCHED).transformTo(car) + random.normal(0, 0.03, 3) for car in cars
        ]
        ahead = [Detection("car", 0.9, at) for at in seen if abs(at[1]) < at[0] < 14]
        slam.add_detections(frame / 5, ahead)
    return np.array([pose.matrix() for pose in truth]), slam.finish()


@pytest.mark.parametrize("preset", ["kitti", "auto"])
def test_a_planar_estimate_is_corrected_but_stays_on_the_floor(preset):
    truth, result = drive(load_config(preset).updated({"odometry.planar": True}))
    for poses in result.online, result.trajectory:
        assert abs(poses[:, 2, 3]).max() < 0.01 and abs(poses[:, 2, :2]).max() < 0.001
    final, wheels = (
        np.linalg.norm(p[-1, :3, 3] - truth[-1, :3, 3])
        for p in (result.trajectory, result.odometry)
    )
    assert final < wheels / 4
