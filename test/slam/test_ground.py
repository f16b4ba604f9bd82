"""Which way is up: it is given, or earned by a turn, and never guessed."""

from itertools import accumulate, pairwise

import gtsam
import numpy as np
import pytest
from slam.scenes import feed, irregular_row, pose, run, straight

from dcsam_ros.io.report.evaluation import trajectory_error
from dcsam_ros.slam import Config, SemanticSlam


def course(*parts):
    """Each part is a number of steps of 2 m, and the angle that they turn by."""
    steps = [pose(2.0, 0, angle / count) for count, angle in parts for _ in range(count)]
    return list(accumulate(steps, np.matmul, initial=pose()))


def over_hills(poses, wavelength, grade=0.05):
    """The same course, on ground that rises and falls along it."""
    steps = [np.linalg.solve(*pair) for pair in pairwise(poses)]
    lengths = [np.linalg.norm(step[:3, 3]) for step in steps]
    phase = 2 * np.pi * np.r_[0, np.cumsum(lengths)] / wavelength
    hilly = []
    for flat, angle in zip(poses, phase, strict=True):
        hilly.append(flat @ pitched(-grade * np.sin(angle)))
        hilly[-1][2, 3] = grade * wavelength / (2 * np.pi) * (1 - np.cos(angle))
    return hilly


def pitched(angle):
    return gtsam.Pose3(gtsam.Rot3.Pitch(angle), np.zeros(3)).matrix()


def drifting_upwards(poses, per_step=1.5e-4):
    steps = (np.linalg.solve(*pair) @ pitched(-per_step) for pair in pairwise(poses))
    return list(accumulate(steps, np.matmul, initial=poses[0]))


def error(result, poses):
    return trajectory_error(result.trajectory, np.array(poses))[0]


@pytest.mark.parametrize("wavelength", [130.0, 1000.0])
def test_hills_are_not_taken_for_turns(wavelength):
    poses = over_hills(course((2500, 0.0), (20, np.pi / 2), (500, 0.0)), wavelength)
    slam = SemanticSlam()
    feed(slam, poses, [])
    np.testing.assert_allclose(slam.finish().trajectory, poses, atol=0.01)


def test_a_vehicle_among_hills_is_held_level_against_a_pitch_drift_and_keeps_its_hills():
    flat = course((40, np.pi / 2), (800, 0.0))
    poses = over_hills(flat, wavelength=440.0)
    free, held = (
        run(poses, [], drifting_upwards(poses), odometry__slope_sigma=sigma)
        for sigma in (0.0, 0.04)
    )
    assert error(held, poses) < 0.5 * error(free, poses)
    assert error(held, poses) < 0.5 * error(held, flat)


def test_a_given_up_axis_levels_a_drive_that_never_turns():
    poses = straight(2500)
    unknown, given = (
        run(poses, [], drifting_upwards(poses), odometry__up=up) for up in ([0, 0, 0], [0, 0, 1])
    )
    np.testing.assert_allclose(unknown.trajectory, unknown.odometry, atol=0.01)
    assert error(given, poses) < 0.3 * error(unknown, poses)


def test_a_given_up_axis_overrules_a_turn_about_another():
    loop = [pose(0.8) @ pitched(-0.02)] * 100 + [pose(0.8)] * 50
    slam = SemanticSlam(Config().updated({"odometry.up": [0, 0, 1]}))
    feed(slam, list(accumulate(loop, np.matmul, initial=pose())), [])
    np.testing.assert_allclose(abs(slam.snapshot()["stretches"]["body_axes"][0, :, 2]), [0, 0, 1])


@pytest.mark.parametrize("one_side", [False, True])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_a_straight_street_entered_from_its_far_end_gives_the_right_place_or_none(seed, one_side):
    rng, cars = np.random.default_rng(seed), irregular_row(10, 300, seed)
    cars = [(x, 4.0, 0.0) for x, _, _ in cars] if one_side else cars
    there = straight(400)
    shaky = [p @ gtsam.Pose3.Expmap(np.r_[rng.normal(0, 1e-3, 3), 0, 0, 0]).matrix() for p in there]
    mapper, back = SemanticSlam(), [p @ pose(yaw=np.pi) for p in there[::-1]]
    feed(mapper, there, cars, shaky)
    mapper.finish()
    for up in [0, 0, 0], [0, 0, 1]:
        slam = SemanticSlam(Config().updated({"odometry.up": up}), mapper.snapshot(), localize=True)
        feed(slam, back, cars, there)
        result = slam.finish()
        # A single row looks the same upside down.
        assert slam.localized == (any(up) or not one_side)
        if slam.localized:
            offset = gtsam.Pose3(result.trajectory[200]).logmap(gtsam.Pose3(back[200]))
            assert np.abs(offset[:3]).max() < 0.05
            assert np.abs(offset[3:]).max() < 1.0
