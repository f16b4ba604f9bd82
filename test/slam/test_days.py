"""Objects that go leave the map, and a map that is driven every day does not grow."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from slam.scenes import block, drifting, feed, irregular_row, play, pose, positions, straight

from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.io.report.landmark_table import write_landmarks
from dcsam_ros.simulation import Scenario, simulate
from dcsam_ros.slam import Config, GnssFix, SemanticSlam, find_objects
from dcsam_ros.slam.core.datum import earth_T_local, geodetic
from dcsam_ros.slam.lifelong.folding import folded

STREET = irregular_row(10, 100, seed=1)
LEAVES = STREET[5]
WITHOUT = [one for one in STREET if one != LEAVES]


def day(saved, objects, poses=None, localize=False):
    slam = SemanticSlam(saved=saved, localize=localize)
    if saved:
        slam.set_pose(np.eye(4), 0.01 * np.eye(6))
    feed(slam, poses or straight(130), objects)
    return slam.finish(), slam.snapshot()


def at(world, place):
    return find_objects(world, near=place, radius=1.0)


@cache
def first_day():
    return day(None, STREET)


@cache
def second_day():
    return day(first_day()[1], WITHOUT)


def test_an_object_that_has_gone_leaves_the_map_but_not_the_graph(tmp_path):
    result, saved = second_day()
    assert at(first_day()[0].map, LEAVES) and not at(result.map, LEAVES)
    assert [landmark.existence for landmark in result.map.landmarks] == [1.0] * len(WITHOUT)
    write_map(saved, tmp_path / "map.dcsam")
    saved = read_map(tmp_path / "map.dcsam")
    assert len(saved["landmarks"]) == len(STREET) and not at(saved, LEAVES)
    assert not at(day(saved, WITHOUT, localize=True)[0].map, LEAVES)
    write_landmarks(tmp_path / "landmarks.csv", result.map.landmarks)
    header, row, *_ = (tmp_path / "landmarks.csv").read_text().splitlines()
    assert header.endswith("qw,existence") and row.endswith(",1.0")


def test_it_stays_gone_until_it_is_seen_again_and_then_has_its_id():
    saved = second_day()[1]
    result, later = day(saved, STREET, straight(10))
    assert not at(result.map, LEAVES) and later.existence().min() == saved.existence().min()
    (back,), (before,) = at(day(saved, STREET)[0].map, LEAVES), at(first_day()[0].map, LEAVES)
    assert (back.id, back.existence) == (before.id, 1.0)


def test_what_lies_outside_the_view_is_not_missed():
    beside, poses = (90.0, 20.0, 0.0), straight(110)  # within reach, but never ahead
    turning = [poses[-1] @ pose(yaw=step / 20) for step in range(1, 40)]
    saved = day(None, [*STREET, beside], poses + turning)[1]
    (landmark,) = at(day(saved, STREET)[0].map, beside)
    assert landmark.existence == 1.0


def test_what_is_hidden_is_not_missed():
    def parked(saved, objects):
        return day(saved, objects, straight(150, speed=0.0))

    others, far, screen = (
        [(12.0, -6.0, 0.0), (20.0, 8.0, 0.0), (21.0, 1.5, 0.0)],
        (20, 0, 0),
        (16, -0.9, 0),
    )
    saved = parked(None, [*others, far])[1]
    assert at(parked(saved, [*others, screen])[0].map, far)[0].existence == 1.0
    assert not at(parked(saved, others)[0].map, far)


def test_within_a_drive_it_takes_more_than_one_miss():
    poses, existence, slam = block(4.4), [], SemanticSlam()
    lap = len(block(1))

    def objects(frame):
        if frame and frame % lap == 0:
            existence.extend(landmark.existence for landmark in at(slam.map(), LEAVES))
        return STREET if frame < lap else WITHOUT

    feed(slam, poses, objects)
    assert existence[0] == 1.0 and 0.5 < existence[1] < 0.95 and not at(slam.map(), LEAVES)
    result = slam.finish()
    assert set(result.associations.values()) == {one.id for one in result.map.landmarks}


@pytest.mark.slow
def test_a_map_of_many_days_stays_small_and_up_to_date(tmp_path):
    scenario, path, sizes = (
        Scenario(seed=1, route="laps", laps=1, rate=5, turnover=0),
        tmp_path / "map",
        [],
    )
    for number in range(6):
        drive = simulate(replace(scenario, day=number))
        slam = SemanticSlam(saved=read_map(path) if number else None)
        result = play(slam, drive.log)
        assert slam.localized and "updates undone" not in result.counts
        write_map(slam.snapshot(), path)
        sizes.append(path.stat().st_size)
    assert max(sizes[3:]) < sizes[2]
    is_same = cdist(positions(result), drive.truth.positions) < 2.5
    assert is_same.any(axis=1).mean() >= 0.9 and is_same.any(axis=0).mean() >= 0.9


@cache
def three_days():
    """With fixes, and an odometry that the objects and the fixes have to correct."""
    saved, poses = None, block(1.3)
    for drift in 2e-4, -1e-4, 1e-4:
        slam = SemanticSlam(saved=saved)
        if saved:
            slam.set_pose(np.eye(4), 0.01 * np.eye(6))
        places = geodetic(earth_T_local(10.0, 20.0, 0.0), np.array(poses)[::10, :3, 3])
        for second, place in enumerate(places):
            slam.add_gnss(second, GnssFix(*place))
        feed(slam, poses, STREET, drifting(poses, drift))
        slam.finish()
        saved = slam.snapshot()
    return saved


def test_folding_keeps_the_solution_the_objects_and_the_datum(tmp_path):
    saved = three_days()
    write_map(folded(saved, Config()), tmp_path / "map.dcsam")
    small = read_map(tmp_path / "map.dcsam")
    assert len(small["keyframes"]) < len(saved["keyframes"]) / 3
    assert small["gnss"]["weight"].sum() == pytest.approx(saved["gnss"]["weight"].sum())
    result, again = day(small, [], straight(2))
    solved = result.map.keyframes[: result.map.first]
    assert solved == pytest.approx(small["keyframes"]["world_T_body"], abs=1e-3)
    assert positions(result) == pytest.approx(saved["landmarks"]["position"], abs=1e-3)
    assert [one.id for one in result.map.landmarks] == saved["landmarks"]["id"].tolist()
    assert again["datum"] == saved["datum"]


def test_a_map_stays_whole_with_two_drives_with_strange_tables_and_if_it_is_not_extended():
    two, three = second_day()[1], three_days()
    strange = replace(three, tables=three.tables | {"notes": np.zeros(1, [("keyframe", "<i8")])})
    assert folded(two, Config()) is two and folded(strange, Config()) is strange
    lost = SemanticSlam(saved=three)
    feed(lost, straight(5), [])
    assert lost.snapshot() is three


@pytest.mark.parametrize(("frames", "stays"), [(5, False), (25, True)])
def test_an_object_that_earlier_laps_have_missed_stays_only_if_it_was_seen_well(frames, stays):
    poses, late = block(3.3), (30.0, 9.0, 0.0)
    start = len(block(3)) + 8
    slam = SemanticSlam()
    feed(slam, poses, lambda frame: STREET + [late] * (start <= frame < start + frames))
    result = slam.finish()
    assert len(slam.snapshot()["landmarks"]) == len(result.map.landmarks) + (not stays)
    assert bool(at(result.map, late)) == stays
