"""The converters of benchmarks/make_log.py, on inputs whose logs can be worked out by hand."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymap3d
import pytest
from scipy.io import savemat

from benchmarks.converters import hand_held, indoor, kitti, simulated, victoria
from dcsam_ros.arrays import rigid_transform
from dcsam_ros.io.files.fixes import read_fixes
from dcsam_ros.io.files.trajectories import read_poses, write_poses
from dcsam_ros.io.logs import read_log


def write(folder, files):
    for name, lines in files.items():
        (folder / name).write_text("".join(f"{line}\n" for line in lines))
    return [folder / name for name in files]


def rows(path):
    return path.read_text().split()


def true_places(log):
    return read_poses(log / "truth/poses.txt")[1][:, :3, 3]


def forward(metres):
    """Poses of a camera that moves straight ahead."""
    return np.array([rigid_transform(np.eye(3), [0, 0, z]) for z in metres])


def test_a_robot_of_mrclam_becomes_a_log_with_a_frame_for_each_image(tmp_path):
    files = {
        "Robot2_Odometry.dat": ["# time, speed, turn rate", "100 2 0", "101 0 0"],
        "Robot2_Measurement.dat": ["100.3 14 3 0", "100.3 90 2 1.5708", "100.3 77 1 0"],
        "Barcodes.dat": ["1 14", "6 90"],
        "Landmark_Groundtruth.dat": ["6 0.6 2 0 0", "7 5 5 0 0"],
    }
    write(tmp_path, files)
    indoor.mrclam(tmp_path, out := tmp_path / "log", robot=2)
    log = read_log(out)
    assert log.stamps.tolist() == [0, 0.3, 0.5, 0.75]
    assert log.odometry[:, 0, 3] == pytest.approx(2 * log.stamps)
    assert [found.class_name for found in log.detections[1]] == ["robot", "tube", "tube"]
    assert log.detections[1][1].position == pytest.approx([0, 2, 0], abs=1e-4)
    assert (out / "truth/objects.csv").read_text().split()[1:] == ["1,0", "6,1", "-1,0"]


def test_tracking_keeps_confident_cars_and_tells_parked_from_moving(tmp_path):
    path = forward([5, 8]).transpose(1, 2, 0)
    savemat(poses := tmp_path / "drive.mat", {"poses_est": path, "poses_gt": path})
    cars = [(0, 2, -3, 20), (0, 0.5, 3, 20), (1, 2, 3, 20.5), (1, 2, 9, 9)]
    labelled = [(0, 7, -3, 20), (1, 7, -3, 17), (0, 8, 3, 20), (1, 8, 3, 20)]
    files = {
        "cars.txt": [f"{k},2,0,0,9,9,{score},2,2,4,{x},1.5,{z},0,0" for k, score, x, z in cars],
        "labels.txt": [f"{k} {n} Car 0 0 0 0 0 9 9 2 2 4 {x} 1.5 {z} 0" for k, n, x, z in labelled],
    }
    source, labels = write(tmp_path, files)
    kitti.tracking(source, out := tmp_path / "log", labels, poses)
    log = read_log(out)
    assert log.odometry == pytest.approx(forward([0, 3]))
    (first,) = log.detections[0]
    assert [*first.position, first.confidence] == pytest.approx([-3, 0.5, 20, 0.881], abs=1e-3)
    assert rows(out / "truth/objects.csv")[1:] == ["7,1", "8,0", "-1,0"]


def test_the_truth_of_victoria_park_weighs_the_trees_against_the_odometry(tmp_path):
    lines = ["LANDMARK 0 1 5 0 1 0 1", "ODOMETRY 0 2 1 0 0 2 0 0 2 0 2", "LANDMARK 2 1 3 0 1 0 1"]
    victoria.victoria_park(*write(tmp_path, {"park.txt": lines}), out := tmp_path / "log")
    log = read_log(out)
    assert log.odometry[:, 0, 3].tolist() == [0, 1]
    assert log.detections[1][0].position.tolist() == [3, 0, 0]
    assert true_places(out)[:, 0] == pytest.approx([0, 1.5], abs=1e-3)


def test_victoria_raw_follows_the_laser_and_counts_frames_that_have_a_fix(tmp_path):
    trees = {"lidar_ranges": [[4, 0], [0, 0], [2, 3]], "lidar_bearings": [[0, 0], [0, 0], [1, 2]]}
    for name, content in {
        "aa3_dr": {"time": [1000, 3000], "speed": [2.0, 2], "steering": [0.0, 0]},
        "aa3_gpsx": {"timeGps": [900, 3000], "Lo_m": [0.0, 0], "La_m": [0.0, 111]},
        "lidar_measurements": trees,
        "scans": {"laserTime": np.array([1000, 2000, 3000, 4000], np.uint32)},
    }.items():
        savemat(tmp_path / f"{name}.mat", content)
    out, fixes = tmp_path / "log", tmp_path / "fixes.csv"
    victoria.victoria_raw(tmp_path, out, tmp_path / "scans.mat", fixes)
    log = read_log(out)
    assert log.odometry[:, 0, 3] == pytest.approx([3.78, 5.78, 7.78])
    assert list(map(len, log.detections)) == [1, 0, 2]
    assert log.detections[0][0].position.tolist() == [0, -4, 0]
    assert rows(out / "truth/valid.txt") == ["0", "2"]
    (event,) = read_fixes(fixes)
    assert (event.stamp, event.fix.latitude) == pytest.approx((2, -33.8852), abs=1e-5)


def test_starry_night_triangulates_markers_into_the_frame_of_the_head(tmp_path):
    pixels, still = np.full((4, 3, 2), -1.0), np.zeros((3, 3))
    pixels[:, 1, 1] = 60, 49, 50, 51
    camera = {"fu": 100, "fv": 100, "cu": 50, "cv": 50, "b": 0.2, "rho_v_c_v": [0, 0, 1]}
    camera["C_c_v"] = [[0, -1, 0], [0, 0, -1], [1, 0, 0]]
    motion = {"t": [0, 1, 3], "v_vk_vk_i": np.outer([1, 0, 0], [1, 2, 9]), "w_vk_vk_i": still}
    truth = {"theta_vk_i": still, "r_i_vk_i": still + 1, "rho_i_pj_i": [[1, 4], [2, 5], [3, 6]]}
    savemat(source := tmp_path / "starry.mat", camera | motion | truth | {"y_k_j": pixels})
    hand_held.starry(source, out := tmp_path / "log")
    log = read_log(out)
    assert log.odometry[:, 0, 3].tolist() == [1, 2, 6]
    assert log.detections[1][0].position == pytest.approx([2, -0.2, 1])
    assert rows(out / "truth/objects.csv")[1:] == ["1,1"]
    assert rows(out / "truth/landmarks.csv")[1:] == ["0,1,2,3", "1,4,5,6"]


def test_the_command_interpolates_the_desks_paths_to_its_images(tmp_path):
    box = {"category_id": 41, "detection_score": 0.5, "bbox": [10, 20, 30, 40]}
    images = [{"file_name": f"{t}.png", "detections": [box]} for t in (100.0, 100.5)]
    paths = {f"{x}.txt": ["100 0 0 0 0 0 0 1", f"101 {x} 0 0 0 0 0 1"] for x in (2, 4)}
    source, odometry, truth = write(tmp_path, {"boxes.json": [json.dumps(images)]} | paths)
    script, out = Path(__file__).parents[1] / "benchmarks/make_log.py", tmp_path / "log"
    arguments = ["tum-desk", source, out, "--odometry", odometry, "--truth", truth]
    subprocess.run([sys.executable, script, *arguments], check=True)
    log = read_log(out)
    assert (log.stamps.tolist(), log.odometry[1, 0, 3], true_places(out)[1, 0]) == ([0, 0.5], 1, 2)
    assert (log.detections[1][0].class_name, log.camera.width) == ("41", 640)
    assert rows(out / "truth/valid.txt") == ["0"]


def test_simulated_cars_line_the_true_path_and_simulated_fixes_follow_it(tmp_path):
    write_poses(path := tmp_path / "path.txt", forward(np.arange(300)))
    simulated.simulated_cars(path, out := tmp_path / "log", odometry=path)
    found = [one.position for frame in read_log(out).detections for one in frame]
    static = np.loadtxt(out / "truth/objects.csv", delimiter=",", skiprows=1)[:, 1] == 1
    aside, below, ahead = np.array(found)[static].T
    assert np.median([abs(aside), below], axis=1) == pytest.approx([4.6, 0.9], abs=0.3)
    assert ahead.min() > 0

    simulated.simulated_fixes(out, tmp_path / "fixes.csv")
    truth = {e.stamp: e.fix for e in read_fixes(tmp_path / "fixes-truth.csv")}
    pairs = [(e.fix, truth[e.stamp]) for e in read_fixes(tmp_path / "fixes.csv")]
    errors = [
        pymap3d.geodetic2enu(a.latitude, a.longitude, 0, b.latitude, b.longitude, 0)
        for a, b in pairs
    ]
    assert (len(truth), len(pairs)) == (300, 30)
    assert 0.1 < np.quantile(np.linalg.norm(errors, axis=1), 0.25) < 3  # the rest may be multipath
