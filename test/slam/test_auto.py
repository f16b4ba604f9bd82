"""The preset auto, on simulated robots of any size and on real ones."""

import json
from dataclasses import dataclass, replace
from functools import cache
from itertools import count, pairwise

import gtsam
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from slam.scenes import play

from benchmarks import scoring
from dcsam_ros.cli.main import main
from dcsam_ros.errors import ConfigError, InputError
from dcsam_ros.io.logs import Log, read_log, write_log
from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.io.params.presets import load_config
from dcsam_ros.io.report.evaluation import trajectory_error
from dcsam_ros.simulation import Scenario, simulate
from dcsam_ros.slam import Config, Detection, SemanticSlam
from dcsam_ros.slam.run import Run
from dcsam_ros.slam.tuning import tuner

AUTO = load_config("auto")
PERIOD = 0.2
CONES = np.array(
    [
        (x, y, 0.0)
        for x, y in [
            *[(-3.1, -2.2), (-1.2, -2.9), (0.9, -2.4), (2.8, -2.7), (4.1, -0.6), (3.6, 1.9)],
            *[(1.7, 2.8), (-0.4, 2.3), (-2.6, 2.9), (-4.2, 0.7), (-1.6, 0.1), (1.4, -0.2)],
        ]
    ]
)


@dataclass(frozen=True)
class Robot:
    """Drives figures of eight among the cones. Each error is given by the setting that mends it."""

    size: float = 1.0
    turn_gain: float = 1.0
    scale: float = 1.0
    mounting: float = 0.0
    time_offset: float = 0.0
    sway: float = 0.0  # radians of roll and pitch
    seconds: float = 100.0
    seed: int = 0

    def poses(self, times):
        phase = times / 8 + 0.25 * np.sin(times / 2)
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        poses[:, :2, 3] = self.size * np.c_[3 * np.sin(phase), 1.4 * np.sin(2 * phase)]
        yaw = np.arctan2(2.8 * np.cos(2 * phase), 3 * np.cos(phase))
        tilts = self.sway * np.c_[np.sin(0.9 * times), np.sin(0.7 * times)]
        poses[:, :3, :3] = Rotation.from_euler("ZYX", np.c_[yaw, tilts]).as_matrix()
        return poses

    def drive(self):
        """The log, and the true poses."""
        rng, stamps = np.random.default_rng(self.seed), np.arange(0, self.seconds, PERIOD)
        truth = self.poses(stamps)
        late = [gtsam.Pose3(pose) for pose in self.poses(stamps - self.time_offset)]
        sigmas = 0.002 * np.array([self.sway, self.sway, 1, self.size, self.size, 0])
        odometry = late[:1]
        for before, after in pairwise(late):
            twist = before.logmap(after) / np.repeat([self.turn_gain, self.scale], 3)
            odometry.append(odometry[-1].expmap(twist + rng.normal(0, sigmas)))
        sensor_R_body = Rotation.from_euler("z", -self.mounting).as_matrix()
        detections = []
        for pose in truth:
            points = (self.size * CONES - pose[:3, 3]) @ pose[:3, :3] @ sensor_R_body.T
            ranges = np.linalg.norm(points, axis=1)
            seen = (points[:, 0] > 0.4 * ranges) & (ranges < 5 * self.size)
            points += rng.normal(0, 0.015 * self.size, points.shape)
            detections.append([Detection("cone", position=point) for point in points[seen]])
        return Log(stamps, np.array([pose.matrix() for pose in odometry]), detections), truth


FAULTY = Robot(turn_gain=0.6, scale=1.1, mounting=0.15, time_offset=0.3)


@cache
def run(robot):
    (log, truth), slam = robot.drive(), SemanticSlam(AUTO)
    return slam, play(slam, log), truth


def error(poses, truth):
    return trajectory_error(poses, truth)[0]


@pytest.mark.parametrize(
    "robot",
    [FAULTY, replace(FAULTY, size=0.05, turn_gain=1.4, time_offset=-0.3), replace(FAULTY, size=30)],
    ids=["room", "desk", "field"],
)
def test_a_robot_of_any_size_is_calibrated_and_maps_each_object_once(robot):
    _, result, truth = run(robot)
    tuned = Config().updated(result.tuned)
    found = tuned.calibration
    assert found.turn_gain == pytest.approx(robot.turn_gain, rel=0.02)
    assert found.scale == pytest.approx(robot.scale, abs=0.02)
    assert found.mounting == pytest.approx((0, 0, robot.mounting), abs=0.02)
    assert found.time_offset == pytest.approx(robot.time_offset, abs=0.03)
    assert tuned.objects.max_range == pytest.approx(5.2 * robot.size, rel=0.1)
    assert 0.015 < tuned.sightings.lateral_sigma / robot.size < 0.05
    assert tuned.odometry.slope_sigma == 0
    assert len(result.map.landmarks) == len(CONES)
    assert error(result.trajectory, truth) < 0.04 * robot.size < error(result.odometry, truth) / 10


def test_a_sound_robot_is_left_as_it_is():
    found = Config().updated(run(Robot(seconds=60))[1].tuned).calibration
    assert (found.turn_gain, found.scale, found.range_scale) == pytest.approx((1, 1, 1), abs=0.002)
    assert (*found.drift, *found.mounting, found.time_offset) == pytest.approx([0] * 7, abs=0.002)


def test_a_noisy_odometry_keeps_its_scale_and_gets_its_noise():
    noise = {"rotation_noise": 0.004, "translation_noise": 0.16, "position_noise": 0.01}
    log = simulate(Scenario(seed=1, frames=500, range_noise=0.001, **noise)).log
    tuned = Config().updated(play(SemanticSlam(AUTO), log).tuned)
    assert tuned.calibration.scale / tuned.calibration.range_scale == pytest.approx(1, abs=0.03)
    assert 0.12 < min(tuned.odometry.translation_sigma) < 0.35
    assert 0.003 < min(tuned.odometry.rotation_sigma) < 0.01


def test_a_hand_held_sensor_is_told_from_a_robot_on_a_floor():
    _, result, truth = run(Robot(sway=0.3, seconds=60))
    roll, _, yaw = result.tuned["odometry.rotation_sigma"]
    assert roll == yaw
    roll, _, yaw = run(Robot(seconds=60))[1].tuned["odometry.rotation_sigma"]
    assert roll < yaw / 4
    assert len(result.map.landmarks) == len(CONES)
    assert error(result.trajectory, truth) < 0.04


def test_poses_are_located_from_the_raw_odometry():
    robot = replace(FAULTY, time_offset=0.0, seconds=30)
    log, truth = robot.drive()
    slam = SemanticSlam(Config().updated(run(FAULTY)[1].tuned | {"calibration.time_offset": 0.0}))
    located = []
    for stamp, pose, detections in zip(log.stamps, log.odometry, log.detections, strict=True):
        slam.add_odometry(stamp, pose)
        slam.add_detections(stamp, detections)
        located.append(slam.correction.locate(pose)[0])
    metres, degrees = trajectory_error(np.array(located), truth)
    assert metres < 0.05 and degrees < 1.5
    assert slam.finish().odometry == pytest.approx(log.odometry, abs=1e-9)


def test_the_order_of_arrival_changes_nothing():
    robot = Robot(seconds=60)
    (log, _), slam = robot.drive(), SemanticSlam(AUTO)
    for start in range(0, len(log.stamps), 4):
        for frame in range(start, start + 4):
            slam.add_odometry(log.stamps[frame], log.odometry[frame])
        for frame in range(start, start + 4):
            slam.add_detections(log.stamps[frame], log.detections[frame])
    result, expected = slam.finish(), run(robot)[1]
    assert result.tuned == expected.tuned
    assert result.online == pytest.approx(expected.online, abs=1e-9)
    assert result.trajectory == pytest.approx(expected.trajectory, abs=1e-9)
    assert result.counts == expected.counts
    assert result.counts["detections"] == log.detection_count


def test_a_second_robot_is_right_from_its_start_with_the_first_ones_file(tmp_path):
    write_log(replace(FAULTY, seconds=60).drive()[0], tmp_path / "log")
    assert not main(["run", str(tmp_path / "log"), "--config", "auto", "--out", str(tmp_path)])
    tuned = load_config(tmp_path / "tuned.yaml")
    assert tuned == Config().updated(read_map(tmp_path / "map.dcsam").tuned)
    assert not tuned.learn and tuned.objects.classes == ("cone",)
    log, truth = replace(FAULTY, seed=1, seconds=30).drive()
    result = play(SemanticSlam(tuned), log)
    late = round(FAULTY.time_offset / PERIOD)  # live poses are those of the odometry's samples
    assert error(result.online[late:], truth[:-late]) < 0.1
    assert len(result.map.landmarks) <= len(CONES) and not result.tuned


def test_a_saved_map_brings_its_settings(tmp_path):
    slam, first, _ = run(FAULTY)
    write_map(slam.snapshot(), tmp_path / "map.dcsam")
    again = SemanticSlam(AUTO, read_map(tmp_path / "map.dcsam"), localize=True)
    assert again.config == Config().updated(first.tuned | {"learn": True})
    again.set_pose(first.trajectory[0])
    result = play(again, replace(FAULTY, seed=1, seconds=20).drive()[0])
    assert np.abs(result.trajectory - first.trajectory[:100])[5:-5, :3, 3].max() < 0.15


def test_a_map_with_impossible_settings_is_refused(tmp_path):
    saved = replace(run(FAULTY)[0].snapshot(), tuned={"calibration.scale": -1.0})
    write_map(saved, tmp_path / "map.dcsam")
    with pytest.raises(InputError, match=r"calibration\.scale must be above 0"):
        read_map(tmp_path / "map.dcsam")


def labelled(log, name_at):
    frames = zip(log.stamps, log.detections, strict=True)
    seen = [[replace(one, class_name=name_at(t, one)) for one in frame] for t, frame in frames]
    return replace(log, detections=seen)


def test_every_class_is_mapped_but_people_and_animals(tmp_path):
    names = "Cone", "0", "dog", "56"  # by COCO's numbers, a person and a chair
    log = labelled(Robot(seconds=20).drive()[0], lambda stamp, _: names[int(stamp / 5)])
    result = play(SemanticSlam(AUTO), log)
    assert result.tuned["objects.classes"] == ("cone", "chair")
    assert result.tuned["objects.heights"] == (1.0, 0.8)
    assert {landmark.class_name for landmark in result.map.landmarks} == {"cone", "chair"}

    write_log(log, tmp_path / "log")
    for preset in ("auto", "kitti"):
        command = ["run", str(tmp_path / "log"), "--out", str(tmp_path), "--config", preset]
        assert not main([*command, "--classes", "dog"])
        summary = json.loads((tmp_path / "summary.json").read_text())
        assert list(summary["landmarks_by_class"]) == ["dog"]


def test_a_class_that_comes_late_is_added_without_repeating_the_run(monkeypatch):
    monkeypatch.setattr(tuner, "MAX_TAPE", 100)
    log = labelled(Robot(seconds=40).drive()[0], lambda stamp, _: "cone" if stamp < 20 else "crate")
    landmarks = play(SemanticSlam(AUTO), log).map.landmarks
    assert {one.class_name for one in landmarks} == {"cone", "crate"}
    assert all(list(one.probabilities) == ["cone", "crate"] for one in landmarks)


def test_what_the_user_sets_is_not_learnt():
    slam = SemanticSlam(AUTO.updated({"objects.max_range": 3.0}))
    slam.configure({"sightings.shared_sigma": 0.07})
    tuned = play(slam, Robot(seconds=20).drive()[0]).tuned
    assert (slam.config.objects.max_range, slam.config.sightings.shared_sigma) == (3.0, 0.07)
    assert (tuned["objects.max_range"], tuned["sightings.shared_sigma"]) == (3.0, 0.07)
    with pytest.raises(ConfigError, match="needs `learn`"):
        SemanticSlam(AUTO.updated({"learn": False}))


def test_a_drive_too_long_to_repeat_goes_on_learning(monkeypatch):
    monkeypatch.setattr(tuner, "MAX_TAPE", 100)
    result = play(SemanticSlam(AUTO), Robot(turn_gain=0.9, seconds=60).drive()[0])
    assert result.counts["runs repeated"] <= 2
    assert result.tuned["calibration.turn_gain"] == pytest.approx(0.9, abs=0.02)
    # One cone is in view only while the turns are still wrong, and may then seem to move.
    assert len(CONES) - 1 <= len(result.map.landmarks) <= len(CONES)


@pytest.mark.parametrize(("frames", "objects"), [(1, 0), (1, 2), (2, 1), (40, 0), (40, 3)])
def test_a_robot_that_never_moves_maps_what_it_sees(frames, objects):
    seen = [Detection("cone", position=point) for point in CONES[:objects]]
    log = Log(PERIOD * np.arange(frames), np.tile(np.eye(4), (frames, 1, 1)), [seen] * frames)
    result = play(SemanticSlam(AUTO), log)
    assert result.trajectory == pytest.approx(log.odometry, abs=1e-6)
    assert len(result.map.landmarks) == (objects if frames > 2 else 0)
    assert "fits failed" not in result.counts


def scored(real, tmp_path, name):
    folder = real(name)
    assert not main(["run", str(folder), "--config", "auto", "--out", str(tmp_path)])
    return scoring.score(folder, tmp_path)


def test_a_real_robot_whose_turns_are_far_off(real):
    log, frames = read_log(real("robots/mrclam9-r3")), slice(1500)
    log = Log(log.stamps[frames], log.odometry[frames], log.detections[frames])
    result = play(SemanticSlam(AUTO.updated({"objects.classes": ["tube"]})), log)
    assert result.tuned["calibration.turn_gain"] == pytest.approx(0.62, abs=0.04)
    assert result.tuned["calibration.range_distortion"] == pytest.approx(1.1, abs=0.2)
    assert len(result.map.landmarks) <= 18


def test_a_real_car_with_a_good_odometry(real, tmp_path):
    figures = scored(real, tmp_path, "logs/tracking-0001")
    assert figures["ate_m"] < 0.625
    assert min(figures["map_precision"], figures["map_recall"]) >= 0.9


def test_the_live_map_stays_in_place_when_a_run_is_repeated():
    (log, truth), slam = Robot(turn_gain=0.6, seconds=60).drive(), SemanticSlam(AUTO)
    turns = []
    for frame, stamp in enumerate(log.stamps):
        before = slam._run
        slam.add_odometry(stamp, log.odometry[frame])
        slam.add_detections(stamp, log.detections[frame] if stamp > 9 else [])
        if slam._run is not before and len((old := before.output.map()).stamps) > 8:
            world, saved = slam.map(), slam.snapshot()
            paths = [x.output.trajectory(w, 0)[1] for x, w in ((before, old), (slam._run, world))]
            np.testing.assert_allclose(*(path[:frame, :3, 3].mean(0) for path in paths), atol=0.05)
            turns.append(gtsam.Pose3(log.odometry[0]).logmap(gtsam.Pose3(world.keyframes[0]))[2])
            np.testing.assert_allclose(saved["keyframes"]["world_T_body"], world.keyframes)
            by_id = dict(zip(saved["landmarks"]["id"], saved["landmarks"]["position"], strict=True))
            for landmark in world.landmarks:
                np.testing.assert_allclose(by_id[landmark.id], landmark.position, atol=1e-9)
            live = slam.correction.locate(log.odometry[log.stamps.searchsorted(world.stamps[-1])])[
                0
            ]
            np.testing.assert_allclose(live, world.keyframes[-1], atol=0.2)
    assert np.abs(turns).max() > 0.05
    result = slam.finish()
    np.testing.assert_allclose(result.map.keyframes[0], truth[0], atol=1e-3)


def test_a_raised_laser_on_an_odometry_that_reports_much_noise_keeps_its_sightings_and_its_level():
    log, _ = Robot(scale=1.05, seconds=60).drive()
    slam = SemanticSlam(AUTO.updated({"odometry.trust_covariance": True}))
    body_T_laser, ids = gtsam.Pose3(gtsam.Rot3(), np.array([0, 0, 0.5])).matrix(), count()
    for stamp, pose, seen in zip(log.stamps, log.odometry, log.detections, strict=True):
        slam.add_odometry(stamp, pose, np.diag([0, 0, 3e-3, 3e-4, 3e-4, 0]))
        level = [replace(one, position=one.position * [1, 1, 0], id=next(ids)) for one in seen]
        slam.add_detections(stamp, level, body_T_sensor=body_T_laser)
    result = slam.finish()
    assert len(result.associations) > 0.7 * next(ids)
    assert [one.position[2] for one in result.map.landmarks] == pytest.approx([0.5] * 12, abs=0.005)


def test_a_constant_covariance_is_ignored_but_a_loss_of_odometry_is_not():
    robot, slam = Robot(seconds=60), SemanticSlam(AUTO)
    (log, _), usual = robot.drive(), np.diag([0, 0, 0.02, 0.01, 0.01, 0])
    for stamp, pose, seen in zip(log.stamps, log.odometry, log.detections, strict=True):
        slam.add_odometry(stamp, pose, usual)
        slam.add_detections(stamp, seen)
    np.testing.assert_allclose(slam._online, run(robot)[1].online[: len(slam._online)], atol=1e-6)
    assert slam.correction.locate(pose)[1][3, 3] < 0.1
    for step in range(1, 200):
        slam.add_odometry(stamp + step * PERIOD, pose, 100 * usual)
    assert slam.correction.locate(pose)[1][3, 3] > 100
    assert slam.finish().tuned["odometry.trust_covariance"] is False


def test_false_boxes_of_a_slow_detector_do_not_become_landmarks():
    drive = simulate(Scenario(route="laps", laps=2, seed=2, rate=5, boxes=True))
    result = play(SemanticSlam(AUTO), drive.log)
    real = {id_ for found, id_ in result.associations.items() if drive.truth.objects[found] >= 0}
    assert len(real) >= 23  # of 25
    assert {landmark.id for landmark in result.map.landmarks} == real


def test_a_repeated_run_catches_up_between_the_live_updates(monkeypatch):
    log, slam = Robot(turn_gain=0.6, seconds=60).drive()[0], SemanticSlam(AUTO)
    update, solved, most = Run._update, [], 0
    monkeypatch.setattr(Run, "_update", lambda run, *rest: solved.append(update(run, *rest)))
    for frame, stamp in enumerate(log.stamps):
        before = len(solved)
        slam.add_odometry(stamp, log.odometry[frame])
        slam.add_detections(stamp, log.detections[frame])
        most = max(most, len(solved) - before)
    assert len(solved) > len(slam.update_seconds) + 10 and most <= 2
