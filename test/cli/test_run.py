"""The run, simulate and export commands, as a user calls them."""

import gc
import importlib.util
import itertools
import json
import os
import pkgutil
import pty
import shutil
import signal
import subprocess
import sys
import termios
import time

import cv2
import numpy as np
import pytest
import recordings as make
from ros.checks import OUTPUTS
from scipy.spatial.transform import Rotation

from benchmarks import scoring
from dcsam_ros.cli import main
from dcsam_ros.io.logs import read_log
from dcsam_ros.io.msgs.tf_tree import BODY_T_OPTICAL
from dcsam_ros.io.sources import open_input

COMMAND = [sys.executable, "-m", "dcsam_ros.cli"]


def dcsam(*arguments):
    return main([str(argument) for argument in arguments])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def landmarks(folder):
    return np.loadtxt(folder / "landmarks.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4))


def assert_same_map(first, second):
    assert len(landmarks(first)) > 2
    assert landmarks(second) == pytest.approx(landmarks(first), abs=1e-3)
    assert (second / "associations.csv").read_text() == (first / "associations.csv").read_text()
    for name in ("trajectory.txt", "online.txt"):
        assert np.loadtxt(second / name) == pytest.approx(np.loadtxt(first / name), abs=1e-3, rel=0)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A short simulated log, and its run."""
    folder = tmp_path_factory.mktemp("town")
    log, out = folder / "log", folder / "out"
    assert dcsam("simulate", "--out", log, "--frames", 120) == 0
    assert dcsam("run", log, "--out", out, "--truth", log / "truth/poses.txt") == 0
    return log, out


def test_a_run_writes_every_output(town):
    log, out = town
    assert {path.name for path in out.iterdir()} == OUTPUTS
    assert np.loadtxt(out / "trajectory.txt").shape == (120, 8)
    rows = (out / "associations.csv").read_text().splitlines()
    assert len(rows) == 1 + read_log(log).detection_count


def test_a_log_loads_only_what_it_needs(town, tmp_path):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "run", town[0], "--out", tmp_path]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "gtsam" in loaded
    assert not loaded & {"cv2", "rosbags", "tqdm", "matplotlib.pyplot", "plotly"}
    assert not loaded & {"scipy.interpolate", "scipy.ndimage"}


def test_a_run_leaves_the_garbage_collector_as_it_was(town, tmp_path):
    for source, status in ((town[0], 0), (tmp_path / "missing", 1)):
        assert dcsam("run", source, "--out", tmp_path) == status
        assert (gc.isenabled(), gc.get_freeze_count()) == (True, 0)


def test_the_errors_are_those_of_the_scoring_tool(town):
    score = scoring.score(*town)
    errors = summary(town[1])["errors"]
    assert errors["final"]["ate_m"] == pytest.approx(score["ate_m"], abs=1e-3)
    assert errors["odometry"]["ate_deg"] == pytest.approx(score["odometry_deg"], abs=1e-3)
    assert score["map_precision"] > 0.8


@pytest.mark.parametrize(("storage", "options"), [("mcap", []), ("sqlite3", ["--boxes"])])
def test_a_log_and_its_bag_give_the_same_map(tmp_path, storage, options):
    dcsam("simulate", "--out", tmp_path / "log", "--frames", 120, *options)
    assert dcsam("export", tmp_path / "log", "--out", tmp_path / "bag", "--storage", storage) == 0
    for name in ("log", "bag"):
        assert dcsam("run", tmp_path / name, "--out", tmp_path / f"of-{name}") == 0
    assert_same_map(tmp_path / "of-log", tmp_path / "of-bag")


def test_a_folder_its_bag_and_its_saved_log_give_the_same_map(tmp_path, real, require):
    require(importlib.util.find_spec("ultralytics"), "the yolo extra is not installed")
    day, model = real("stereo/2011_09_26"), real("yolo11n_int8_openvino_model")
    clip = tmp_path / "clip"
    for camera in day.glob("*/image_0?"):
        (clip / camera.name / "data").mkdir(parents=True)
        shutil.copyfile(camera / "timestamps.txt", clip / camera.name / "timestamps.txt")
        for picture in sorted((camera / "data").iterdir())[-20:]:
            shutil.copyfile(picture, clip / camera.name / "data" / picture.name)
    shutil.copyfile(day / "calib_cam_to_cam.txt", clip / "calib_cam_to_cam.txt")
    assert dcsam("export", clip, "--out", tmp_path / "bag") == 0
    for name in ("clip", "bag"):
        assert (
            dcsam("run", tmp_path / name, "--out", tmp_path / f"of-{name}", "--model", model) == 0
        )
    assert dcsam("run", tmp_path / "of-clip/log", "--out", tmp_path / "of-log") == 0
    assert_same_map(tmp_path / "of-clip", tmp_path / "of-bag")
    assert_same_map(tmp_path / "of-clip", tmp_path / "of-log")


def test_late_detections_from_a_mounted_camera_give_the_logs_map(town, tmp_path):
    log, body_T_camera = read_log(town[0]), BODY_T_OPTICAL.copy()
    body_T_camera[:3, 3] = 0.002, 0, 0.001
    turn = Rotation.from_matrix(body_T_camera[:3, :3])
    mount = make.transform("base_link", "camera", body_T_camera[:3, 3], turn.as_quat())
    arrivals = [(0.0, "/tf_static", mount)]
    for stamp, pose, frame in zip(1e9 + log.stamps, log.odometry, log.detections, strict=True):
        quaternion = Rotation.from_matrix(pose[:3, :3]).as_quat()
        arrivals.append((stamp, "/odom", make.odometry(stamp, pose[:3, 3], quaternion)))
        entries = [
            make.point(
                turn.inv().apply(found.position - body_T_camera[:3, 3]),
                [make.result(found.class_name.upper(), found.confidence)],
            )
            for found in frame
        ]
        arrivals.append((stamp + 0.5, "/cars", make.points(stamp, entries, "camera")))
    make.record(tmp_path / "bag", [item[1:] for item in sorted(arrivals, key=lambda a: a[0])])
    assert dcsam("run", tmp_path / "bag", "--out", tmp_path / "out") == 0
    assert landmarks(tmp_path / "out") == pytest.approx(landmarks(town[1]), abs=0.01)


def test_depth_images_place_the_objects_of_a_bag(tmp_path):
    entries = [("/camera_info", make.camera_info())]
    for stamp in 1 + np.arange(20) / 10:
        depth = np.full((48, 64), 30.0, "f4")
        depth[16:32, 22:42] = 20.0  # the box's height alone would put this car at 9 m
        entries.append(("/odom", make.odometry(stamp)))
        entries.append(("/depth", make.image(depth, "32FC1", stamp)))
        entries.append(("/boxes", make.boxes(stamp, [make.box(32, 24, 20, 16)])))
    entries.append(("/tf_static", make.transform("base_link", "camera", (0, 0, 0), (0, 0, 0, 1))))
    assert dcsam("run", make.record(tmp_path / "bag", entries), "--out", tmp_path / "out") == 0
    assert landmarks(tmp_path / "out") == pytest.approx([0, 0, 21.5], abs=1.5)


def test_faulty_stamps_are_counted_and_a_loop_starts_a_new_map(tmp_path, capsys):
    stamps = [20, 20.1, 20.1, 0, 20.3, 20.2, 20.4, 5, 5.1, 5.2, 5.3, 5.4]
    bag = make.record(tmp_path / "bag", [("/odom", make.odometry(stamp)) for stamp in stamps])
    assert dcsam("run", bag, "--out", tmp_path / "out") == 0
    first, second = summary(tmp_path / "out"), summary(tmp_path / "out/run-2")
    assert (first["poses"], second["poses"]) == (4, 5)
    for reason in ("repeated stamp", "zero stamp", "stamp out of order"):
        assert first["counts"][f"dropped: {reason}"] == 1
    assert capsys.readouterr().err.count("time jumps") == 1


def test_each_sensor_of_a_bag_has_its_own_order_of_stamps(tmp_path):
    assert dcsam("run", make.two_sensors(tmp_path / "bag"), "--out", tmp_path) == 0
    assert sorted(landmarks(tmp_path)[:, 0]) == pytest.approx([-10, 15], abs=0.01)


@pytest.mark.parametrize(
    ("body", "base_T_body", "up"),
    [("r1/base_footprint", None, [0.0, 0.0, 1.0]), ("mounted", BODY_T_OPTICAL, [0.0, -1.0, 0.0])],
)
def test_a_bags_frames_give_up_unless_the_user_has(tmp_path, body, base_T_body, up):
    def trajectory(name, body, setting):
        (config := tmp_path / f"{name}.yaml").write_text(f"odometry.up: {setting}")
        bag, out = make.pitching_drive(tmp_path / name, body, base_T_body), tmp_path / f"of-{name}"
        assert dcsam("run", bag, "--config", config, "--out", out) == 0
        return np.loadtxt(out / "trajectory.txt")

    found, sideways = trajectory("found", body, [0.0] * 3), [0.6, 0.0, 0.8]
    assert found == pytest.approx(trajectory("told", "unknown", up), abs=1e-4)
    assert abs(found - trajectory("nothing", "unknown", [0.0] * 3)).max() > 0.1
    assert trajectory("own", body, sideways) == pytest.approx(
        trajectory("same", "unknown", sideways)
    )


def test_input_beyond_the_limits_is_refused_by_name(town, tmp_path, capsys):
    def refusal(source, status):
        assert dcsam("run", source, "--out", tmp_path / "out") == status
        return capsys.readouterr().err

    log = shutil.copytree(town[0], tmp_path / "log")
    rows = ["frame,class_name,confidence,x,y,z", *["3,car,0.9,9,2,0"] * 1001]
    (log / "detections.csv").write_text("\n".join(rows))
    assert "line 1002: frame 3 has too many detections; the limit is 1000" in refusal(log, 1)

    wide = np.ones((40, 8193), "u2")
    entries = [
        ("/odom", make.odometry(1.0)),
        ("/camera_info", make.camera_info()),
        ("/boxes", make.boxes(1.0, [make.box()] * 1001)),
        ("/boxes", make.boxes(1.1, [make.box()])),
        ("/depth", make.image(wide, "16UC1", 1.1)),
        ("/odom", make.odometry(1.1)),
    ]
    warnings = refusal(make.record(tmp_path / "bag", entries), 0)
    assert "a message has 1001 detections; the limit is 1000" in warnings
    assert "the image is 8193x40; each side must be 1 to 8192 pixels" in warnings

    folder = make.kitti_folder(tmp_path / "kitti", frames=1)
    cv2.imwrite(str(folder / "image_0/000000.png"), wide)
    assert "000000.png: the image is 8193x40; each side must be 1 to 8192" in refusal(folder, 1)


def test_a_real_bag_of_odometry_alone_gives_its_poses(real, tmp_path, capsys):
    assert dcsam("run", real("bags/zero_covariance"), "--out", tmp_path) == 0
    assert np.isfinite(np.loadtxt(tmp_path / "trajectory.txt")).sum() == 68 * 8
    assert "has no detections" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run {tmp}/none --out {tmp}/out", "none: No such file"),
        ("run {log}/times.txt --out {tmp}/out", "this is not a log"),
        ("run {log} --out {log}/times.txt", "cannot create this folder"),
        ("run {log} --out {tmp}/out --config kity", "kity"),
        ("run {log} --out {tmp}/out --truth {log}/times.txt", "times.txt, line 1: expected 8 or"),
        ("run {log} --out {tmp}/out --truth {tmp}/short.txt", "1 true poses for 120 frames"),
        ("run {tmp}/kitti --out {tmp}/out --model {tmp}/none.pt", "none.pt"),
        ("export {log} --out {log}", "exists already"),
        ("simulate --out {tmp}/out --frames 0", "frames must be at least 2"),
    ],
)
def test_bad_input_gets_one_line(town, tmp_path, capsys, arguments, message):
    (tmp_path / "short.txt").write_text("1 0 0 0 0 1 0 0 0 0 1 0")
    make.kitti_folder(tmp_path / "kitti")
    assert dcsam(*(word.format(tmp=tmp_path, log=town[0]) for word in arguments.split())) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("dcsam: error: ")
    assert message in line


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"]])
def test_help_loads_nothing_heavy(arguments):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, env=environment)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.stdout.startswith("usage: dcsam")
    assert "argparse" in loaded
    assert not loaded & {"gtsam", "torch", "matplotlib", "numpy"}


def test_simulate_never_replaces_a_recorded_log(tmp_path):
    (tmp_path / "odometry.txt").write_text("precious")
    assert dcsam("simulate", "--out", tmp_path) == 1
    assert (tmp_path / "odometry.txt").read_text() == "precious"


def test_a_terminal_gets_a_progress_bar(town, tmp_path, monkeypatch):
    reader, writer = pty.openpty()
    termios.tcsetwinsize(writer, (24, 80))
    with os.fdopen(writer, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        assert dcsam("export", town[0], "--out", tmp_path / "bag") == 0
    with os.fdopen(reader, "rb", buffering=0) as screen:
        assert b"0/120" in screen.read(4096)


@pytest.fixture(scope="module")
def long_log(tmp_path_factory):
    dcsam("simulate", "--out", log := tmp_path_factory.mktemp("long"), "--frames", 6000)
    return log


@pytest.mark.parametrize("names", ["SIGINT", "SIGTERM", "SIGHUP", "nohup SIGHUP SIGTERM"])
def test_a_signal_writes_what_has_been_mapped(long_log, tmp_path, names):
    out, signals = tmp_path / "out", names.removeprefix("nohup ").split()
    command = [*COMMAND, "run", long_log, "--out", out, "--truth", long_log / "truth/poses.txt"]
    hangup = signal.SIG_IGN if "nohup" in names else signal.SIG_DFL
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, hangup),
    ) as process:
        while not out.exists() and process.poll() is None:
            time.sleep(0.05)
        for name in signals:
            time.sleep(0.5)
            process.send_signal(signal.Signals[name])
        (line,) = process.stderr
    assert process.returncode == 128 + signal.Signals[name] and name in line
    assert {path.name for path in out.iterdir()} == OUTPUTS
    assert 0 < summary(out)["poses"] < 6000
    assert "errors" in summary(out)


def fail_after(monkeypatch, target, calls=0):
    """Make one of the package's own functions raise an error that nothing foresees."""
    original, count = pkgutil.resolve_name(target), itertools.count()

    def failing(*arguments):
        if next(count) >= calls:
            raise RuntimeError("out of\nluck")
        return original(*arguments)

    monkeypatch.setattr(target, failing)


@pytest.mark.parametrize(
    ("target", "calls", "missing"),
    [
        ("io.log_source.DetectionEvent", 100, ""),
        (
            "slam.SemanticSlam.finish",
            0,
            "online.txt associations.csv summary.json map.png report.html",
        ),
        ("slam.SemanticSlam.snapshot", 0, "map.dcsam"),
        ("io.report.ended_run.write_map", 0, "map.dcsam"),
        ("io.report.outputs.write_poses", 0, "trajectory.txt online.txt map.png report.html"),
        ("io.report.plot.draw_map", 0, "map.png"),
    ],
)
def test_a_failure_is_one_line_and_the_rest_is_written(
    town, tmp_path, monkeypatch, capsys, target, calls, missing
):
    fail_after(monkeypatch, f"dcsam_ros.{target}", calls)
    assert dcsam("run", town[0], "--out", tmp_path) == 1
    assert capsys.readouterr().err == "dcsam: error: RuntimeError: out of luck\n"
    assert {path.name for path in tmp_path.iterdir()} == OUTPUTS - set(missing.split())
    assert len(landmarks(tmp_path)) > 2


@pytest.mark.parametrize(
    ("target", "calls"), [("perception.StereoPipeline.process", 2), ("io.logs.write_log", 0)]
)
def test_a_run_on_images_survives_its_perception_and_its_log(
    real, require, tmp_path, monkeypatch, capsys, target, calls
):
    require(importlib.util.find_spec("ultralytics"), "the yolo extra is not installed")
    fail_after(monkeypatch, f"dcsam_ros.{target}", calls)
    model, out = real("yolo11n_int8_openvino_model"), tmp_path / "out"
    assert dcsam("run", make.kitti_folder(tmp_path / "in"), "--out", out, "--model", model) == 1
    assert capsys.readouterr().err.endswith("dcsam: error: RuntimeError: out of luck\n")
    assert {path.name for path in out.iterdir()} >= OUTPUTS
    assert not calls or len(read_log(out / "log").stamps) == summary(out)["poses"] == calls


def test_a_future_stamp_in_a_bag_costs_one_pose_and_a_pause_none(tmp_path):
    stamps = [*(20 + np.arange(10) / 10), 60, 60.1, 90]
    good = [
        ("/odom", make.odometry(t, (row / 10, 0, 0), twist=0.01)) for row, t in enumerate(stamps)
    ]
    faulty = [*good[:5], ("/odom", make.odometry(1020)), *good[5:]]
    steps = []
    for name, entries in (("good", good), ("faulty", faulty)):
        bag, out = make.record(tmp_path / name, entries), tmp_path / f"of-{name}"
        assert dcsam("run", bag, "--out", out) == 0
        assert np.loadtxt(out / "trajectory.txt")[:, 0] == pytest.approx(stamps)
        with open_input(bag) as source:
            steps.append([event.step_covariance for event in source if 20 < event.stamp < 100])
    assert summary(out)["counts"]["dropped: stamp in the future"] == 1
    np.testing.assert_array_equal(*steps)


def test_a_run_localises_in_a_saved_map_and_says_if_it_cannot(tmp_path, capsys, caplog):
    for name, seed in (("town", 0), ("elsewhere", 5)):
        dcsam("simulate", "--frames", 350, "--seed", seed, "--out", tmp_path / name)
    dcsam("run", tmp_path / "town", "--out", tmp_path / "first")
    in_map = ("--map", tmp_path / "first/map.dcsam", "--localize", "--out")

    assert dcsam("run", tmp_path / "town", *in_map, tmp_path / "again") == 0
    assert 0 < summary(tmp_path / "again")["localized_at"] < 25
    assert landmarks(tmp_path / "again") == pytest.approx(landmarks(tmp_path / "first"))

    assert dcsam("run", tmp_path / "elsewhere", *in_map, tmp_path / "lost") == 0
    assert "localized_at" not in summary(tmp_path / "lost")
    assert "no place was recognised" in capsys.readouterr().err + caplog.text

    assert dcsam("run", tmp_path / "town", "--localize", "--out", tmp_path / "no") == 1
    assert "--localize needs a map" in capsys.readouterr().err


def test_the_health_of_a_run_is_in_its_summary_and_on_the_terminal(tmp_path, capsys):
    assert dcsam("simulate", "--frames", 100, "--out", tmp_path / "log") == 0
    assert dcsam("run", tmp_path / "log", "--out", tmp_path / "cars") == 0
    assert summary(tmp_path / "cars")["health"] == {"verdict": "good", "findings": []}
    assert "Health: good\n" in capsys.readouterr().out

    assert dcsam("run", tmp_path / "log", "--config", "park", "--out", tmp_path / "trees") == 0
    health = summary(tmp_path / "trees")["health"]
    assert (health["verdict"], health["findings"][0]["code"]) == ("bad", "unknown_classes")
    lines = f"Health: bad\n  unknown_classes: {health['findings'][0]['message']}\n"
    assert lines in capsys.readouterr().out
