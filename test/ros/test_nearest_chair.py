"""The example that turns `~/landmarks` into a goal for Nav2, and the shapes that it relies on."""

import itertools
import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import Odometry
from ros import scenes
from scipy.spatial.transform import Rotation
from vision_msgs.msg import Detection3DArray
from visualization_msgs.msg import Marker

from dcsam_ros.io.msgs.decode import decode_pose, xyz
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.markers import MarkerPainter
from dcsam_ros.slam import Landmark, SemanticMap

EXAMPLE = Path(__file__).parents[2] / "examples" / "nearest_chair.py"
HEADER = conversion.header(5.0, "map")
TURN = Rotation.from_euler("z", 0.7).as_matrix()
CHAIR = Landmark(3, np.array([4.0, 4, 0.5]), np.eye(3), {"couch": 0.1, "chair": 0.9}, 9)
CHAIR = replace(CHAIR, size=np.array([0.6, 0.8, 1]), orientation=TURN, orientation_sigma=0.1)
FAR = replace(CHAIR, id=4, position=np.array([-6.0, 0, 0]), orientation_sigma=np.inf)
COUCH = Landmark(5, np.array([1.0, 1, 0]), np.eye(3), {"couch": 0.8, "chair": 0.2}, 9)


def test_landmarks_have_their_size_and_heading():
    chair, far, couch = map(conversion.detection, (CHAIR, FAR, COUCH))
    assert (xyz(chair.bbox.size), xyz(couch.bbox.size)) == ((0.6, 0.8, 1), (0, 0, 0))
    assert decode_pose(chair.bbox.center)[:3, :3] == pytest.approx(TURN)
    yaw_variances = [one.results[0].pose.covariance[35] for one in (chair, far)]
    assert yaw_variances == pytest.approx([0.01, np.pi**2 / 3])


def test_markers_show_objects_at_their_size_and_follow_their_frame():
    world = SemanticMap(np.ones(1), np.eye(4)[None], [CHAIR, FAR, COUCH], [])
    painter = MarkerPainter(["chair", "couch"], [0.2, 0.2], np.array([0.0, 0, 1]))
    markers = painter.markers(HEADER, world, np.zeros((1, 3))).markers
    found = {(marker.ns, marker.id): marker for marker in markers}
    assert [found["objects", id_].type for id_ in (3, 4)] == [Marker.CUBE, Marker.CYLINDER]
    assert xyz(found["objects", 3].scale) == (0.6, 0.8, 1)
    assert decode_pose(found["objects", 3].pose)[:3, :3] == pytest.approx(TURN)
    assert found["labels", 3].pose.position.z > 1
    centres = [tuple(one.position) for one in world.landmarks]
    assert list(map(xyz, found["landmarks", 0].points)) == centres
    assert all(marker.frame_locked for marker in markers)


def test_the_goal_faces_the_nearest_chair_and_is_clear_of_it():
    example, robot = runpy.run_path(str(EXAMPLE)), Point(x=1.0)
    landmarks = conversion.landmarks(HEADER, list(map(conversion.detection, (FAR, COUCH, CHAIR))))
    goal = example["goal_in_front"](example["nearest"](landmarks, "chair", robot), robot)
    # The chair lies along (0.6, 0.8), and its footprint reaches 0.5 m.
    assert xyz(goal.pose.position) == pytest.approx([4 - 1.1 * 0.6, 4 - 1.1 * 0.8, 0])
    assert decode_pose(goal.pose)[:3, 0] == pytest.approx([0.6, 0.8, 0])


def parked(stamp):
    return scenes.odometry(3.9, start=stamp - 3.9)


def test_the_example_gets_its_goal_from_the_running_node(bench):
    goals = bench.record(PoseStamped, "/goal_pose")
    bench.start("dcsam_node")
    odom = bench.publisher(Odometry, "/odom")
    objects = bench.publisher(Detection3DArray, "/detections_3d")
    with subprocess.Popen([sys.executable, EXAMPLE, "car"]) as example:
        try:
            for step in range(40):
                bench.send(odom, scenes.odometry(step / 10))
                bench.send(objects, scenes.positions(step / 10))
            stamps = itertools.count(scenes.START + 4.0, 0.05)
            bench.wait(lambda: goals or bench.send(odom, parked(next(stamps))))
            assert example.wait(60) == 0
        finally:
            example.kill()
    (goal,) = goals
    car = np.linalg.solve(decode_pose(goal.pose), [*scenes.CAR, 1])
    assert (goal.header.frame_id, *car[:2]) == pytest.approx(("map", 0.6, 0), abs=0.05)
