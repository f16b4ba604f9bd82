"""Matches that later evidence changes: by the solver during a run, and in hindsight at its end."""

from collections import Counter

import numpy as np
import pytest
from slam.scenes import block, feed, irregular_row, pose, positions, run, straight

from dcsam_ros.io.report.evaluation import trajectory_error
from dcsam_ros.slam import Config, Detection, SemanticSlam

CARS = irregular_row(10, 130, seed=1)
NOTHING_MOVES = {"tracking.speed_sigma": 0.0}


def slipped(poses, frame, slip):
    """The odometry of these poses, with one motion that never took place."""
    odom_T_world = poses[frame] @ slip @ np.linalg.inv(poses[frame])
    return poses[:frame] + [odom_T_world @ later for later in poses[frame:]]


def error(result, poses):
    return trajectory_error(result.trajectory, np.array(poses))[0]


def stare(slam, start, frames, sightings):
    """The robot stands, and sees these pairs of a class and a position."""
    for frame in range(frames):
        stamp = start + frame / 10
        slam.add_odometry(stamp, pose())
        found = [
            Detection(name, 0.6, np.array(at), id=round(100 * stamp) + row)
            for row, (name, at) in enumerate(sightings)
        ]
        slam.add_detections(stamp, found)


@pytest.mark.parametrize("has_mixtures", [True, False])
def test_later_labels_switch_an_ambiguous_match_to_the_other_candidate(has_mixtures):
    changes = {"association.hindsight": 0, "sightings.outlier_probability": 0.1 * has_mixtures}
    slam = SemanticSlam(Config().updated(NOTHING_MOVES | changes))
    stare(slam, 0, 20, [("car", (10, 0.5, 0)), ("truck", (10, -0.5, 0))])
    stare(slam, 2, 16, [])
    stare(slam, 3.6, 5, [("car", (10, 0, 0))])
    stare(slam, 4.1, 60, [("truck", (10, 0, 0))])
    result = slam.finish()
    names = {one.id: one.class_name for one in result.map.landmarks}
    assert len(names) == 2
    assert (result.associations[1000] == result.associations[1]) == has_mixtures
    assert result.counts.get("matches switched", 0) == has_mixtures


def test_an_object_that_is_never_seen_with_its_neighbour_is_a_duplicate():
    def landmarks(second_pass, hindsight):
        changes = {"association.hindsight": hindsight, "association.new_density": 0.1}
        slam = SemanticSlam(Config().updated(NOTHING_MOVES | changes))
        stare(slam, 0, 20, [("car", (10, 0, 0))])
        stare(slam, 2, 20, [])
        stare(slam, 4, 10, [("car", at) for at in second_pass])
        return len(slam.finish().map.landmarks)

    assert landmarks([(10, 1.2, 0)], hindsight=0) == 2
    assert landmarks([(10, 1.2, 0)], hindsight=4) == 1
    assert landmarks([(10, 1.2, 0), (10, 0, 0)], hindsight=4) == 2


def test_hindsight_gives_a_displaced_stretch_back_to_the_mapped_objects():
    poses, cars = block(2, length=70), irregular_row(10, 75, seed=2)
    cars += [(70 - x, 24 + y, z) for x, y, z in irregular_row(15, 75, seed=3)]
    odometry = slipped(poses, round(0.71 * len(poses)), pose(y=4))
    changes = {"closure__pattern_size": 0, "odometry__jump_distance": 0.0}
    before = run(poses, cars, odometry, association__hindsight=0, **changes)
    after = run(poses, cars, odometry, **changes)
    assert len(before.map.landmarks) > len(cars) + 3
    assert len(after.map.landmarks) == len(cars)
    assert error(after, poses) < error(before, poses) / 2


def test_hindsight_leaves_a_sound_map_as_it_is():
    before, after = (run(block(2), CARS, association__hindsight=passes) for passes in (0, 4))
    assert after.associations == before.associations
    np.testing.assert_allclose(positions(after), positions(before), atol=1e-6)


def test_a_slip_of_the_odometry_is_bridged_by_the_objects_in_view():
    poses = straight(120, speed=4)
    cones = [(x, y, 0.0) for x in range(10, 80, 7) for y in (-5, 5.5)]
    slam = SemanticSlam(Config().updated(NOTHING_MOVES))
    camera = feed(slam, poses, cones, slipped(poses, 60, pose(yaw=0.12)))
    result = slam.finish()
    assert result.counts["odometry slips"] == 1
    assert np.linalg.norm((result.odometry[-1] - poses[-1])[:3, 3]) > 2.5
    assert np.linalg.norm((result.trajectory[-1] - poses[-1])[:3, 3]) < 0.4
    owners = {(camera.objects[id_], landmark) for id_, landmark in result.associations.items()}
    assert max(Counter(obj for obj, _ in owners).values()) == 1


def test_objects_that_give_way_to_others_are_no_slip():
    rows = [[(x, y, 0.0) for x in range(10, 60, 7)] for y in (-5, 5)]
    result = run(straight(60, speed=4), lambda frame: rows[frame // 30])
    assert "odometry slips" not in result.counts


def test_a_strong_pattern_closes_a_loop_whose_drift_lies_outside_the_gate():
    poses, cars = block(1.5, length=200), irregular_row(10, 200, seed=1)
    odometry = slipped(poses, len(poses) // 2, pose(x=14, y=14))
    result = run(poses, cars, odometry, odometry__jump_distance=0.0)
    assert [closure.accepted for closure in result.map.closures] == [True]
    assert len(result.map.landmarks) == len(cars)
    assert np.linalg.norm((result.trajectory[-1] - poses[-1])[:3, 3]) < 3


def test_a_loops_misfit_stays_where_the_odometry_was_bad():
    poses, cars = block(2.2, length=300), irregular_row(10, 300, seed=1)
    start, end = (round(share * len(poses)) for share in (0.75, 0.8))
    odometry = poses
    for frame in range(start, end):
        odometry = slipped(odometry, frame, pose(x=0.25))
    before, after = (run(poses, cars, odometry, association__hindsight=n) for n in (0, 4))
    assert {closure.accepted for closure in after.map.closures} == {True}
    assert error(after, poses) < 0.75 * error(before, poses)
