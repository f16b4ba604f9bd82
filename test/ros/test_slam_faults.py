"""The SLAM node in overload, and when the solver fails."""

import time

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from ros import checks, scenes
from vision_msgs.msg import Detection3DArray

from dcsam_ros.io.maps import read_map
from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.decode import seconds, xyz
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build
from dcsam_ros.slam import Detection

# No input is known to make the system singular, so two points that are tied only to each other
# are slipped into the graph of the estimator's process.
SINGULAR = """
import gtsam, numpy as np
from dcsam_ros.slam.backend.graph import Graph

def update(graph, added, removed, initial, focus=(), update=Graph.update, calls=[]):
    calls.append(None)
    if len(calls) == 6:
        keys, values = [gtsam.symbol("t", 10**6 + n) for n in range(2)], gtsam.Values()
        for key in keys:
            values.insert(key, np.zeros(3))
        loose = gtsam.BetweenFactorPoint3(*keys, np.ones(3), gtsam.noiseModel.Unit.Create(3))
        return update(graph, [loose], [], lambda _: values)
    return update(graph, added, removed, initial, focus)

Graph.update = update
"""


def test_at_ten_times_the_sensor_rate_it_sheds_detections_and_answers_all_odometry(bench):
    poses = bench.record(PoseWithCovarianceStamped, "/dcsam/pose")
    node = bench.start("dcsam_node", out="out", max_backlog=50)
    odom = bench.publisher(Odometry, "/odom")
    objects = bench.publisher(Detection3DArray, "/detections_3d")
    # A full car park keeps pace with the robot, so that every frame is much work.
    cars = [
        Detection("car", 0.9, np.array([x, y, 0.0])) for x in range(3, 23, 2) for y in range(-7, 8)
    ]
    crowd = build(encode.positions(conversion.header(0, "base_link"), cars))
    tail, step, started = serialize_message(crowd)[12:], 0, time.monotonic()

    while step < 200 or "dropped: detections, because" not in node.output:
        assert step < 3000
        odom.publish(message := scenes.odometry(step / 10))
        objects.publish(serialize_message(message)[:12] + tail)  # the stamp comes first
        step += 1
        bench.wait(lambda step=step: time.monotonic() > started + step / 100, poll=0.001)
        # If the machine holds either process up, a burst must not overflow the queues of DDS.
        bench.wait(lambda step=step: len(poses) > step - 50, poll=0.001)
    bench.wait(lambda: len(poses) == step)
    assert [seconds(pose) for pose in poses] == [scenes.START + n / 10 for n in range(step)]
    assert bench.wait_for_metric("dropped: detections shed in overload", 1)
    assert bench.metrics()["backlog"] <= 4 * 50

    # At the sensor's own rate it maps again.
    for late in range(step, step + 60):
        bench.send(odom, scenes.odometry(late / 10))
        clear_of_the_crowd = scenes.car_seen((late - step) / 10) + np.array([0.0, 15.0, 0.0])
        seen = Detection("truck", 0.9, clear_of_the_crowd)
        header = conversion.header(scenes.START + late / 10, "base_link")
        bench.send(objects, build(encode.positions(header, [seen])))
    assert node.interrupt() == 0
    assert checks.summary(bench.folder / "out")["landmarks_by_class"]["truck"] == 1


@pytest.mark.parametrize("restart", [50, 80], ids=["in a shed message", "just after the last"])
def test_a_restart_of_odometry_that_is_being_shed_is_not_taken_as_motion(bench, restart):
    poses = bench.record(PoseWithCovarianceStamped, "/dcsam/pose")
    node = bench.start("dcsam_node", out="out", max_backlog=2)
    odom = bench.publisher(Odometry, "/odom")
    quarter_turn = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])

    def odometry(step):
        message = scenes.odometry(step / 10)
        for start in (restart, 110):
            if step >= start:
                pose = quarter_turn @ scenes.pose_at((step - start) / 10)
                message.pose.pose = conversion.pose(pose)
        return message

    for step in range(20):
        bench.send(odom, odometry(step))
    with node.stuck_estimator():
        for step in range(20, 80):
            odom.publish(odometry(step))
        assert bench.wait_for_metric("dropped: odometry shed in overload", 52) == 52
    bench.wait(lambda: bench.metrics()["backlog"] == 0)
    for step in range(80, 140):
        bench.send(odom, odometry(step))
    bench.wait(lambda: len(poses) == 140)
    assert bench.wait_for_metric("odometry jumps", 2) == 2
    assert node.interrupt() == 0

    counts = checks.summary(bench.folder / "out")["counts"]
    assert counts["odometry jumps"] == 2 and "odometry gaps" not in counts
    live = np.array([(seconds(pose), *xyz(pose.pose.pose.position)) for pose in poses])
    for rows in (live, np.loadtxt(bench.folder / "out" / "trajectory.txt")):
        expected = np.outer(rows[:, 0] - scenes.START, [scenes.SPEED, 0, 0])
        assert rows[:, 1:4] == pytest.approx(expected, abs=0.05)


def test_a_singular_update_is_undone_and_reported_and_the_node_goes_on(bench):
    bench.patch(SINGULAR)
    node = bench.start("dcsam_node", out="out")
    odom = bench.publisher(Odometry, "/odom")
    objects = bench.publisher(Detection3DArray, "/detections_3d")
    for step in range(80):
        bench.send(odom, scenes.odometry(step / 10))
        bench.send(objects, scenes.positions(step / 10))
    assert bench.wait_for_metric("updates undone", 1) == 1
    assert node.interrupt() == 0
    (line,) = (line for line in node.output.splitlines() if "was undone" in line)
    assert "[WARN]" in line
    along = np.loadtxt(bench.folder / "out" / "trajectory.txt")[:, 1]
    assert along == pytest.approx(scenes.SPEED * np.arange(80) / 10, abs=0.02)
    places = read_map(bench.folder / "out" / "map.dcsam")["landmarks"]["position"]
    assert abs(places - scenes.CAR).max() < 0.02
