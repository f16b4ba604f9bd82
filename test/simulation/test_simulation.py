import dataclasses

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dcsam_ros.errors import ConfigError
from dcsam_ros.io.logs import read_log
from dcsam_ros.simulation import Scenario, simulate, write_drive
from dcsam_ros.simulation.scenario import ROUTES

EXACT_SIGHTINGS = {"pass_offset": 0, "position_noise": 0, "range_noise": 0, "bearing_noise": 0}


def revisits(poses):
    """Metres driven again in the same, and in the opposite direction."""
    places, headings = poses[:, :3, 3], poses[:, :3, 0]
    early, late = KDTree(places).query_pairs(4.0, output_type="ndarray").T
    cosines = np.where(late - early > 100, (headings[early] * headings[late]).sum(axis=1), 0)
    return [0.8 * len(set(late[sign * cosines > 0.95])) for sign in (1, -1)]


def parked_sightings(drive):
    """Frames, objects, measured positions and true positions, in the body frame."""
    truth = drive.truth
    found = [(i, d) for i, frame in enumerate(drive.log.detections) for d in frame]
    found = [(i, truth.objects[d.id], d.position) for i, d in found if truth.static[d.id]]
    frames, objects, measured = map(np.array, zip(*found, strict=True))
    offsets = truth.positions[objects] - truth.poses[frames, :3, 3]
    return frames, objects, measured, np.einsum("nji,nj->ni", truth.poses[frames, :3, :3], offsets)


def step_errors(drive):
    true, measured = (
        np.linalg.inv(p[:-1]) @ p[1:] for p in (drive.truth.poses, drive.log.odometry)
    )
    turns = [Rotation.from_matrix(steps[:, :3, :3]).as_rotvec() for steps in (true, measured)]
    metres = np.linalg.norm(true[:, :3, 3], axis=1, keepdims=True)
    return turns[1] - turns[0], measured[:, :3, 3] - true[:, :3, 3], metres


def test_a_seed_fixes_the_drive_and_the_detector_leaves_the_odometry_alone():
    first, again, other = (simulate(Scenario(seed=seed, frames=200)) for seed in (1, 1, 2))
    assert np.array_equal(parked_sightings(first)[2], parked_sightings(again)[2])
    assert not np.allclose(first.log.odometry, other.log.odometry)
    blind = simulate(Scenario(seed=1, frames=200, missed=1, false_detections=0))
    assert np.array_equal(blind.log.odometry, first.log.odometry)
    assert blind.log.detection_count == 0


@pytest.mark.parametrize("seed", range(10))
def test_the_default_drive_is_smooth_and_has_loops_in_both_directions(seed):
    poses = simulate(Scenario(seed=seed)).truth.poses
    steps = np.linalg.inv(poses[:-1]) @ poses[1:]
    assert len(poses) == 1500
    assert min(revisits(poses)) > 30
    assert steps[:, 0, 3].mean() == pytest.approx(0.8, rel=0.01)
    assert abs(steps[:, 1:3, 3]).max() < 0.08
    assert Rotation.from_matrix(steps[:, :3, :3]).magnitude().max() < 0.2


@pytest.mark.parametrize(
    ("route", "least", "most"), [("no_loop", 0, 0), ("street", 0, 0), ("street_loop", 200, 300)]
)
def test_how_much_each_route_drives_twice(route, least, most):
    same, opposite = revisits(simulate(Scenario(route=route)).truth.poses)
    assert least <= same <= most
    assert opposite == 0


def test_the_street_has_identical_cars_at_even_spacing():
    truth = simulate(Scenario(route="street")).truth
    assert set(truth.classes) == {"car"}
    gaps = KDTree(truth.positions).query(truth.positions, k=2)[0][:, 1]
    assert gaps == pytest.approx(7.0, abs=0.01)


def test_laps_pass_the_same_cars():
    short, long = (simulate(Scenario(route="laps", laps=laps)).truth for laps in (2, 20))
    assert len(long.poses) == pytest.approx(10 * len(short.poses), rel=0.02)
    assert np.array_equal(short.positions, long.positions)


def test_the_town_grows_with_the_drive():
    short, long = (simulate(Scenario(frames=n, missed=0.95)).truth for n in (3000, 30_000))
    assert len(long.poses) == 30_000
    assert len(long.positions) > 6 * len(short.positions)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("route", ROUTES)
def test_the_smallest_and_emptiest_drives(route):
    drive = simulate(Scenario(route=route, frames=2, laps=1, occupancy=0, traffic=0, boxes=True))
    assert np.isfinite(drive.log.odometry).all()


def test_odometry_has_the_stated_white_noise():
    drive = simulate(Scenario(frames=5000, rotation_bias=0, turn_gain_error=0, scale_error=0))
    turns, moves, metres = step_errors(drive)
    assert (turns / np.sqrt(metres)).std(axis=0) == pytest.approx(0.001, rel=0.05)
    assert (moves / np.sqrt(metres)).std(axis=0) == pytest.approx(0.04, rel=0.05)


def test_odometry_has_the_stated_systematic_errors():
    base = Scenario(frames=20, rotation_noise=0, translation_noise=0, turn_gain_error=0)
    biases, scales = [], []
    for seed in range(60):
        turns, moves, metres = step_errors(
            simulate(base.updated({"seed": seed, "route": "street"}))
        )
        assert np.ptp(turns / metres, axis=0).max() < 1e-9
        biases.append(turns[0] / metres[0])
        scales.append(moves[0, 0] / metres[0])
    assert np.std(biases) == pytest.approx(0.00015, rel=0.2)
    assert np.std(scales) == pytest.approx(0.007, rel=0.3)


def test_sightings_have_the_stated_noise_along_and_across_the_ray():
    _, _, measured, true = parked_sightings(simulate(Scenario(pass_offset=0)))
    ranges = np.linalg.norm(true, axis=1)
    along = ((measured - true) * true).sum(axis=1) / ranges
    across = np.sqrt((((measured - true) ** 2).sum(axis=1) - along**2) / 2)
    assert np.mean((along / (0.1 + 0.015 * ranges)) ** 2) == pytest.approx(1, rel=0.1)
    assert np.mean((across / (0.1 + 0.005 * ranges)) ** 2) == pytest.approx(1, rel=0.1)


def test_each_pass_has_one_offset_and_some_cars_come_and_go():
    changes = EXACT_SIGHTINGS | {"pass_offset": 0.25, "missed": 0, "turnover": 0.5}
    drive = simulate(Scenario(route="laps", laps=10, **changes))
    frames, objects, measured, true = parked_sightings(drive)
    errors = np.einsum("nij,nj->ni", drive.truth.poses[frames, :3, :3], measured - true)
    offsets, passes = [], []
    for car in set(objects):
        starts = np.diff(frames[objects == car], prepend=-99) > 50
        own = errors[objects == car]
        assert abs(np.diff(own, axis=0)[~starts[1:]]).max(initial=0) < 1e-3
        offsets.extend(own[starts])
        passes.append(starts.sum())
    assert np.std(offsets) == pytest.approx(0.25, rel=0.1)
    assert 0.25 < np.mean(np.array(passes) < 9) < 0.75


def test_detections_are_missed_false_mislabelled_and_moving():
    scenario = Scenario(frames=5000)
    drive, keen = simulate(scenario), simulate(dataclasses.replace(scenario, missed=0))
    truth, found = drive.truth, [d for frame in drive.log.detections for d in frame]
    assert [detection.id for detection in found] == list(range(len(truth.objects)))
    assert truth.static.sum() / keen.truth.static.sum() == pytest.approx(0.8, abs=0.03)
    assert (truth.objects == -1).sum() == pytest.approx(500, rel=0.15)
    wrong = [
        d.class_name != truth.classes[truth.objects[d.id]] for d in found if truth.static[d.id]
    ]
    assert np.mean(wrong) == pytest.approx(0.05, abs=0.01)
    assert 25 < len(set(truth.objects[truth.objects >= len(truth.positions)])) < 55


def test_boxes_are_centred_on_their_objects_in_camera_axes():
    drive = simulate(Scenario(frames=200, boxes=True, **EXACT_SIGHTINGS))
    camera, truth, checked = drive.log.camera, drive.truth, 0
    for pose, frame in zip(truth.poses, drive.log.detections, strict=True):
        for detection in (d for d in frame if truth.static[d.id]):
            x, y, z = (truth.positions[truth.objects[detection.id]] - pose[:3, 3]) @ pose[:3, :3]
            x1, y1, x2, y2 = detection.box
            if min(x1, y1, camera.width - x2, camera.height - y2) > 0:
                centre = camera.cx + camera.fx * x / z, camera.cy + camera.fy * y / z
                assert ((x1 + x2) / 2, (y1 + y2) / 2) == pytest.approx(centre, abs=0.1)
                checked += 1
    assert checked > 100


@pytest.mark.parametrize("boxes", [False, True])
def test_the_written_log_is_the_simulated_one(tmp_path, boxes):
    drive = simulate(Scenario(frames=100, boxes=boxes))
    write_drive(drive, tmp_path)
    log = read_log(tmp_path)
    assert log.odometry == pytest.approx(drive.log.odometry, abs=1e-9)
    assert log.camera == drive.log.camera
    assert repr(log.detections) == repr(drive.log.detections)
    labels = np.loadtxt(tmp_path / "truth/objects.csv", delimiter=",", skiprows=1)
    assert np.array_equal(labels.T, [drive.truth.objects, drive.truth.static])


def test_settings_are_checked():
    with pytest.raises(ConfigError, match="missed must be at most 1"):
        Scenario(missed=20)
