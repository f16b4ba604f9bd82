"""What must hold of the estimator's output after every update, whatever the input."""

import numpy as np

from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.slam import Config


def check_poses(poses):
    assert np.isfinite(poses).all(), "a pose is not finite"
    rotations = poses[..., :3, :3]
    error = np.abs(rotations @ rotations.swapaxes(-1, -2) - np.eye(3))
    assert (error < 1e-6).all(), "a pose is not rigid"


def check_covariances(matrices):
    assert np.isfinite(matrices).all(), "a covariance is not finite"
    size = np.abs(matrices).max(axis=(-1, -2), keepdims=True)
    assert (np.abs(matrices - matrices.swapaxes(-1, -2)) <= 1e-6 * size).all(), "not symmetric"
    assert (np.linalg.eigvalsh(matrices) > 0).all(), "a covariance is not positive definite"


def check_map(world):
    check_poses(world.keyframes)
    assert len(world.stamps) == len(world.keyframes) >= world.first
    assert (np.diff(world.stamps[world.first :]) >= 0).all(), "the keyframes are out of order"
    ids = [landmark.id for landmark in world.landmarks]
    assert len(set(ids)) == len(ids), "two landmarks have one id"
    if ids:
        check_covariances(np.array([landmark.covariance for landmark in world.landmarks]))
    for landmark in world.landmarks:
        assert np.isfinite(landmark.position).all(), "a landmark is not finite"
        assert abs(sum(landmark.probabilities.values()) - 1) < 1e-6, "classes do not sum to 1"
        assert landmark.sightings > 0, "a landmark was never seen"
    for closure in world.closures:
        ends = closure.keyframe, closure.old_keyframe
        assert 0 <= min(ends) <= max(ends) < len(world.stamps), "a closure has no keyframe"
        assert 0 <= closure.probability <= 1 + 1e-9, "a closure's probability is impossible"


def check_health(health):
    assert not [finding for finding in health.findings if finding.code == "unchecked"], health


def check_update(slam, odom_T_body):
    assert not slam.counts["updates undone"], "an update was undone"
    world_T_body, covariance = slam.correction.locate(odom_T_body)
    check_poses(world_T_body)
    check_covariances(covariance)
    world = slam.map()
    check_map(world)
    return world


def check_result(result, poses, frame_of):
    """`frame_of` gives the frame of each detection, by its id."""
    assert not result.counts.get("updates undone"), "an update was undone"
    assert not result.counts.get("fits failed"), "the settings could not be learnt"
    Config().updated(result.tuned)  # raises if they are impossible
    assert len(result.stamps) == poses, "a pose was lost"
    for trajectory in (result.odometry, result.trajectory, result.online):
        assert len(trajectory) == poses, "a pose was lost"
        check_poses(trajectory)
    check_map(result.map)
    check_health(result.health)
    ids = {landmark.id for landmark in result.map.landmarks}
    assert set(result.associations.values()) <= ids, "an association leads to no landmark"
    assert result.associations.keys() <= frame_of.keys(), "an association has no detection"
    pairs = {(frame_of[detection], id_) for detection, id_ in result.associations.items()}
    assert len(pairs) == len(result.associations), "one landmark has two detections of a frame"


def through_file(slam, path):
    """Reading a map checks its numbers, its references and that its graph is connected."""
    write_map(slam.snapshot(), path)
    return read_map(path)
