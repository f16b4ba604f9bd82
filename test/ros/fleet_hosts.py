"""The fleet test of test_two_hosts.py. It runs as the robots' host, in a new network namespace."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from fleet.robots import FIRST, SECOND, THIRD, TOWN, mapped, misplacement, piece
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from ros.harness import Bench
from ros.two_hosts import UDP_ONLY, ip, second_host
from tf2_msgs.msg import TFMessage
from vision_msgs.msg import Detection3D, Detection3DArray

from dcsam_ros.io.events import OdometryEvent
from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.decode import pose_matrix, seconds, xyz
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build
from dcsam_ros.slam.map.serialization import as_loaded

FLEET = "dcsam_fleet"


class Robot:
    def __init__(self, bench, programs, name, *more):
        self._bench, self._name = bench, name
        arguments = f"-r __ns:=/{name} -p map_frame:={name}/map -p map_period:=0.2".split()
        command = [programs / "dcsam_node", "--ros-args", *arguments, *more]
        self._poses = bench.record(PoseWithCovarianceStamped, f"/{name}/dcsam/pose")
        self.child = bench.start_command(command, f"{name}-dcsam")
        self._odom = bench.node.create_publisher(Odometry, f"/{name}/odom", 1000)
        self._seen = bench.node.create_publisher(Detection3DArray, f"/{name}/detections_3d", 1000)

    def drive(self, span):
        """Until it has answered the last odometry with a pose."""
        bench, log, name = self._bench, piece(span), self._name
        bench.wait(lambda: "mapping" in self.child.output)
        bench.wait(lambda: all(x.get_subscription_count() for x in (self._odom, self._seen)))
        for stamp, pose, seen in zip(log.stamps, log.odometry, log.detections, strict=True):
            odometry = encode.odometry(OdometryEvent(stamp, pose), None, f"{name}/odom", name)
            self._seen.publish(build(encode.positions(conversion.header(stamp, name), seen)))
            self._odom.publish(build(odometry))
            bench.wait(lambda at=stamp: self._poses and seconds(self._poses[-1]) == at)

    def stop(self):
        assert self.child.interrupt() == 0
        for publisher in (self._odom, self._seen):
            self._bench.node.destroy_publisher(publisher)


def drive(bench, programs, there):
    (profile := bench.folder / "udp.xml").write_text(UDP_ONLY)
    variables = [f"{name}_DEFAULT_PROFILES_FILE={profile}" for name in ("FASTDDS", "FASTRTPS")]
    command = ["env", *variables, programs / FLEET, "--ros-args", "-p", "period:=0.3"]
    fleet = bench.start_command([*there, *command], FLEET)
    fused = bench.record(Detection3DArray, f"/{FLEET}/landmarks", latched())
    tf = {"/tf": bench.record(TFMessage, "/tf")}

    def link(frame, topic="/tf"):
        """The next `fleet_T_map` of this frame."""
        tf[topic].clear()

        def newest():
            found = (x for message in tf[topic] for x in message.transforms)
            return next(
                (x for x in found if (x.header.frame_id, x.child_frame_id) == ("fleet", frame)),
                None,
            )

        moved = bench.wait(newest).transform
        return pose_matrix(xyz(moved.translation), (*xyz(moved.rotation), moved.rotation.w))

    def says(text):
        bench.wait(lambda: text in bench.status(FLEET).message)

    a, b = Robot(bench, programs, "a"), Robot(bench, programs, "b")
    a.drive(FIRST)
    assert np.allclose(link("a/map"), np.eye(4))

    # A robot maps with no link, and is aligned once that is back.
    ip("link set wire down", there)
    b.drive(SECOND)
    assert "/b/dcsam is aligned" not in fleet.output
    ip("link set wire up", there)
    assert misplacement(link("b/map"), FIRST, SECOND) < 4.0

    # The robot that gave the frame leaves, and starts again elsewhere with a TF of its own.
    a.stop()
    says("/a/dcsam is out of reach")
    tf["/a/tf"] = bench.record(TFMessage, "/a/tf")
    (a := Robot(bench, programs, "a", "-r", "/tf:=tf")).drive(THIRD)
    expected = len(mapped((0, TOWN.frames))["landmarks"])
    bench.wait(lambda: abs(len(fused[-1].detections) - expected) <= 5)
    fleet_T_b = link("b/map")
    assert misplacement(fleet_T_b, FIRST, SECOND) < 4.0
    assert misplacement(np.linalg.inv(fleet_T_b) @ link("a/map", "/a/tf"), SECOND, THIRD) < 4.0

    # A third publisher sends a landmark with no class, and then a map in the frame of another.
    world, header = as_loaded(mapped(SECOND)), conversion.header(1.0, "b/map")
    path = bench.node.create_publisher(PathMessage, "/c/dcsam/path", latched())
    objects = bench.node.create_publisher(Detection3DArray, "/c/dcsam/landmarks", latched())
    path.publish(conversion.path(header, replace(world, first=0)))
    objects.publish(conversion.landmarks(header, [Detection3D(id="1")]))
    bench.wait_for_metric("dropped: unusable map", 1, FLEET)
    objects.publish(conversion.landmarks(header, list(map(conversion.detection, world.landmarks))))
    says("/c/dcsam is not on TF")
    assert fleet.interrupt() == 0


def main(built, folder):
    workspace = SimpleNamespace(**json.loads(built))
    with second_host() as there:
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SUBNET"
        with Bench(workspace, Path(folder)) as bench:
            drive(bench, Path(workspace.programs), there)


if __name__ == "__main__":
    main(*sys.argv[1:])
