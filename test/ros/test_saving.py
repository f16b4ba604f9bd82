"""The SLAM node's services, and saves that survive a crash or a full disk."""

import os
import resource
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from nav_msgs.srv import LoadMap
from ros import checks, scenes
from std_srvs.srv import Trigger
from vision_msgs.msg import Detection3DArray

from dcsam_ros.io.maps import read_map
from dcsam_ros.ros.common.subscriptions import latched


class Rover:
    def __init__(self, bench, **parameters):
        self.bench, self.step, self.out = bench, 0, bench.folder / "out"
        self.poses = bench.record(PoseWithCovarianceStamped, "/dcsam/pose")
        self.node = bench.start("dcsam_node", **{"out": "out", "save_period": 0} | parameters)
        self.odom = bench.publisher(Odometry, "/odom")
        self.objects = bench.publisher(Detection3DArray, "/detections_3d")

    def drive(self, steps=40):
        for _ in range(steps):
            self.bench.send(self.odom, scenes.odometry(self.step / 10))
            self.bench.send(self.objects, scenes.positions(self.step / 10))
            self.step += 1

    def expect_poses(self, steps):
        """Drive without waiting for the estimator."""
        for _ in range(steps):
            self.odom.publish(scenes.odometry(self.step / 10))
            self.step += 1
            self.bench.wait(lambda: len(self.poses) == self.step)

    def call(self, name):
        return self.bench.call(Trigger, f"/dcsam/{name}")

    def load(self, path):
        return self.bench.call(LoadMap, "/dcsam/load", map_url=str(path)).result


def state(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except OSError:
        return "Z"


def test_save_pause_resume_reset_and_load(bench):
    maps = bench.record(Detection3DArray, "/dcsam/landmarks", latched())
    rover = Rover(bench, map_period=0)
    path = rover.out / "map.dcsam"
    assert rover.call("save").message == "there is no map without odometry"

    assert rover.call("pause").success
    rover.drive(30)
    assert rover.call("save").success and not len(read_map(path)["landmarks"])
    bench.wait(lambda: len(rover.poses) == 30 and "paused" in bench.status().message)
    assert bench.wait_for_metric("dropped: detections while paused", 30) == 30
    assert rover.call("resume").success
    rover.drive(40)
    assert rover.call("save").message == "saved to out/map.dcsam"
    assert read_map(path)["landmarks"]["position"] == pytest.approx(scenes.CAR[None], abs=0.01)
    bench.wait(lambda: maps)  # the publisher may still be unknown
    bench.wait(lambda: maps[-1].detections and "paused" not in bench.status().message)

    assert rover.call("reset").success
    bench.wait(lambda: not maps[-1].detections)
    assert [entry.name for entry in rover.out.iterdir()] == ["map.dcsam"]
    kept = path.read_bytes()

    # A map that cannot be loaded leaves the run as it is.
    rover.drive(5)
    (cut := bench.folder / "cut.dcsam").write_bytes(kept[:-100])
    assert rover.load("nowhere") == LoadMap.Response.RESULT_MAP_DOES_NOT_EXIST
    assert rover.load(cut) == LoadMap.Response.RESULT_INVALID_MAP_DATA
    assert "nowhere: No such file" in rover.node.output and "truncated" in rover.node.output
    rover.drive(5)
    assert rover.load(path.as_uri()) == LoadMap.Response.RESULT_SUCCESS
    assert checks.summary(rover.out / "run-2")["poses"] == 10
    bench.wait(lambda: "not yet localised" in bench.status().message)
    bench.wait(lambda: maps[-1].detections and not maps[-1].header.stamp.sec)

    rover.drive(5)
    assert rover.node.interrupt() == 0 and "no place was recognised" in rover.node.output
    assert len(rover.poses) == 80
    assert len(read_map(rover.out / "run-3" / "map.dcsam")["landmarks"]) == 1
    assert path.read_bytes() == kept


def test_without_a_folder_a_save_says_what_to_set(bench):
    rover = Rover(bench, out="")
    rover.drive(3)
    answer = rover.call("save")
    assert not answer.success and "set the parameter 'out'" in answer.message


def test_poses_go_on_while_a_service_waits_for_the_estimator(bench):
    rover = Rover(bench)
    rover.drive()
    with rover.node.stuck_estimator():
        answers = [bench.ask(Trigger, f"/dcsam/{name}") for name in ("save", "finish")]
        assert rover.call("resume").success
        rover.expect_poses(20)
        assert not any(answer.done() for answer in answers)
    bench.wait(lambda: all(answer.done() for answer in answers))
    assert answers[1].result().success
    assert rover.node.interrupt() == 0
    runs = [rover.out, *rover.out.glob("run-*")]
    assert sum(checks.summary(run)["poses"] for run in runs) == 60


def test_a_full_disk_loses_neither_the_old_map_nor_the_run(bench, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(bench.folder))
    rover = Rover(bench, save_period=0.1)
    path = rover.out / "map.dcsam"
    rover.drive(20)
    assert rover.call("save").success

    # To the estimator's process, this limit on a file's size is a full disk.
    worker = rover.node.estimator_pid()
    room = resource.prlimit(worker, resource.RLIMIT_FSIZE, (500, resource.RLIM_INFINITY))
    rover.drive(1)
    old = path.read_bytes()
    rover.drive(19)
    bench.wait(lambda: "the map is not saved" in bench.status().message)
    assert bench.status().level == DiagnosticStatus.ERROR
    assert not rover.call("save").success
    answer = rover.call("finish")
    assert not answer.success and "cannot write" in answer.message and "retry" in answer.message
    assert bench.wait_for_metric("unwritten runs", 1) == 1
    assert path.read_bytes() == old and not list(rover.out.glob(".*"))

    resource.prlimit(worker, resource.RLIMIT_FSIZE, room)
    assert rover.call("finish").success
    checks.assert_whole(rover.out)
    assert (checks.summary(rover.out)["poses"], len(read_map(path)["landmarks"])) == (40, 1)

    # At Ctrl-C there is no later try, so the run goes wherever it can.
    (rover.out / "run-2").write_text("in the way")
    rover.drive(7)
    assert rover.node.interrupt() == 1
    (rescued,) = bench.folder.glob("dcsam-*")
    assert f"instead it was written to {rescued}" in rover.node.output.splitlines()[-1]
    assert checks.summary(rescued)["poses"] == 7


def test_kill_9_in_the_middle_of_a_save_leaves_the_last_one_whole(bench):
    rover = Rover(bench, save_period=0.001)
    path, worker = rover.out / "map.dcsam", rover.node.estimator_pid()
    rover.drive()
    bench.wait(lambda: path.exists() and len(read_map(path)["landmarks"]))

    def half_written():
        return list(rover.out.glob(".*"))

    def freeze_while_saving():
        for _ in range(10):  # enough for a keyframe, which makes a save due
            rover.odom.publish(scenes.odometry(rover.step / 10))
            rover.step += 1
        deadline = time.monotonic() + 0.3
        while time.monotonic() < deadline and not half_written():
            pass
        os.kill(worker, signal.SIGSTOP)
        bench.wait(lambda: state(worker) == "T")
        return half_written() or os.kill(worker, signal.SIGCONT)

    try:
        bench.wait(freeze_while_saving)
        bench.wait(lambda: len(rover.poses) == rover.step)
        rover.expect_poses(10)  # a save that hangs delays no pose
    finally:
        for pid in (rover.node.process.pid, worker):
            os.kill(pid, signal.SIGKILL)
    last = path.read_bytes()
    assert read_map(path)["landmarks"]["position"] == pytest.approx(scenes.CAR[None], abs=0.01)

    # Started again by a supervisor, without `map`, it does not save over that.
    node = bench.start("dcsam_node", out="out", save_period=0.001)

    def saves_again():
        rover.odom.publish(scenes.odometry(rover.step / 10))
        rover.step += 1
        return path.read_bytes() != last

    bench.wait(saves_again)
    worker = node.estimator_pid()
    node.process.kill()
    bench.wait(lambda: state(worker) == "Z")  # it does not outlive the node
    assert (rover.out / "map.previous.dcsam").read_bytes() == last and not half_written()
    assert np.all(read_map(path)["keyframes"]["stamp"] > scenes.START + 4)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGKILL"])
def test_the_run_is_written_whichever_signal_ends_the_node(bench, name):
    rover = Rover(bench)
    rover.drive()
    estimator = rover.node.estimator_pid()
    if name != "SIGKILL":  # a service manager signals both processes
        os.kill(estimator, signal.Signals[name])
    rover.node.process.send_signal(signal.Signals[name])
    assert rover.node.wait() == (-signal.SIGKILL if name == "SIGKILL" else 0)
    bench.wait(lambda: state(estimator) == "Z")
    checks.assert_whole(rover.out)
    assert checks.summary(rover.out)["poses"] == 40


def test_a_run_that_cannot_be_finished_leaves_its_map_and_keyframes(bench):
    bench.patch("from dcsam_ros.slam.estimator import Estimator; Estimator.finish = lambda _: 1/0")
    rover = Rover(bench)
    rover.drive()
    assert rover.node.interrupt() == 1
    assert "ZeroDivisionError" in rover.node.output.splitlines()[-1]
    assert len(read_map(rover.out / "map.dcsam")["landmarks"]) == 1
    assert np.loadtxt(rover.out / "trajectory.txt")[-1, 1] > 5


def test_a_future_stamp_costs_one_pose_and_a_pause_none(bench):
    rover = Rover(bench)
    rover.drive(20)
    bench.send(rover.odom, scenes.odometry(1.95, scenes.START + 1000))
    for steps in (20, 5, 1):
        rover.drive(steps)
        rover.step += 100
    assert rover.node.interrupt() == 0
    summary = checks.summary(rover.out)
    assert (summary["poses"], summary["counts"]["dropped: stamp in the future"]) == (46, 1)
