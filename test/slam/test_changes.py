"""What may change while a drive goes on: its settings, and which objects the map has."""

import numpy as np
import pytest
from slam.scenes import block, drifting, feed, irregular_row, pose, positions, straight

from dcsam_ros.errors import ConfigError
from dcsam_ros.io.report.evaluation import trajectory_error
from dcsam_ros.slam import Config, SemanticSlam

CARS = irregular_row(10, 190, seed=1)


def test_new_noise_holds_for_what_is_measured_afterwards():
    slam, poses, cars = SemanticSlam(), straight(101), [(20.0, 4.0, 0.0), (75.0, 4.0, 0.0)]
    feed(slam, poses[:51], cars)
    slam.configure({"odometry.translation_sigma": [0.08] * 3, "sightings.lateral_sigma": 1.5})
    feed(slam, poses[51:], cars, start=5.1)
    saved = slam.snapshot()
    np.testing.assert_allclose(
        saved["steps"]["covariance"][:, 3, 3] / 8, [0.04**2] * 5 + [0.08**2] * 5, rtol=1e-3
    )
    before, after = saved["measurements"]["covariance"][[0, -1], 2, 2]
    assert after > 20 * before


@pytest.mark.slow
def test_a_drift_that_is_allowed_for_only_later_is_still_found():
    poses = block(3.4, length=200)
    odometry, lap = drifting(poses, 0.00015), len(poses) * 10 // 34
    unbiased = {"odometry.rotation_bias_sigma": [0.0] * 3, "odometry.turn_gain_sigma": 0.0}
    slam = SemanticSlam(Config().updated(unbiased))
    feed(slam, poses[:lap], CARS, odometry)
    slam.configure({"odometry.rotation_bias_sigma": [0.0003] * 3})
    feed(slam, poses[lap:], CARS, odometry[lap:], start=lap / 10)
    result = slam.finish()
    assert "updates undone" not in result.counts
    assert slam.snapshot()["stretches"]["bias"][:, 2] == pytest.approx([0.0, -0.5], abs=0.1)
    assert trajectory_error(result.trajectory[lap:], np.array(poses[lap:]))[0] < 0.5


def test_the_classes_and_the_method_cannot_change():
    with pytest.raises(ConfigError, match=r"association\.method cannot change"):
        SemanticSlam().configure({"association.method": "paper"})


@pytest.mark.slow
def test_an_object_is_removed_whether_it_is_in_the_window_or_not():
    slam, poses, cars = SemanticSlam(), straight(900), irregular_row(10, 560, seed=2)
    feed(slam, poses[:800], cars)
    objects = slam._run.session.mapper.objects
    first, *_, last = objects.objects.values()
    assert (first in objects.active, last in objects.active) == (False, True)
    objects.remove(first)
    objects.remove(last)
    feed(slam, poses[800:], cars, start=80.0)
    assert len(slam.snapshot()["landmarks"]) == len(cars) - 2
    result = slam.finish()
    assert "updates undone" not in result.counts
    np.testing.assert_allclose(positions(result), cars[1:-1], atol=0.01)
    np.testing.assert_allclose(result.trajectory[-1], pose(0.8 * 899), atol=0.01)


def test_an_object_of_a_fixed_map_is_removed_and_the_others_stay_where_they_were():
    first, poses = SemanticSlam(), straight(150)
    feed(first, poses, CARS)
    mapped = positions(first.finish())
    slam = SemanticSlam(saved=first.snapshot(), localize=True)
    slam.set_pose(poses[0])
    feed(slam, poses[:20], CARS)
    objects = slam._run.session.mapper.objects
    objects.remove([obj for obj in objects.objects.values() if obj.fixed][-2])
    feed(slam, poses[20:], CARS, start=2.0)
    result = slam.finish()
    assert "updates undone" not in result.counts
    np.testing.assert_array_equal(positions(result), np.delete(mapped, -2, axis=0))
