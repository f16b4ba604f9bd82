"""The SLAM node with a GNSS receiver."""

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros import scenes
from sensor_msgs.msg import NavSatFix
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.tf_tree import TfTree
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build
from dcsam_ros.slam import GnssFix
from dcsam_ros.slam.core.datum import earth_T_local, geodetic


def test_fixes_give_earth_to_map_and_bad_ones_are_counted(bench):
    heard = bench.record(TFMessage, "/tf_static", latched(100))
    bench.start("dcsam_node", out=str(bench.folder / "out"))
    odom, receiver = bench.publisher(Odometry, "/odom"), bench.publisher(NavSatFix, "/fix")
    mast, north = np.eye(4), np.eye(4)
    mast[:3, 3], north[:2, :2] = (-1.0, 0.5, 2.0), [[0, -1], [1, 0]]
    link = conversion.transform(conversion.header(scenes.START, "base_link"), "gps", mast)
    bench.send(bench.publisher(TFMessage, "/tf_static", latched()), link)
    earth_T_map = earth_T_local(48.0, 8.0, 100.0) @ north
    for elapsed in np.arange(30.0):
        bench.send(odom, scenes.odometry(elapsed))
        place = geodetic(earth_T_map, (scenes.pose_at(elapsed) @ mast)[None, :3, 3])[0]
        header = conversion.header(scenes.START + elapsed, "gps")
        message = build(encode.nav_sat_fix(header, GnssFix(*place, 0.2, 0.4)))
        if elapsed == 3:
            message.latitude = np.nan
        bench.send(receiver, message)

    bench.wait(lambda: any(one.transforms[0].header.frame_id == "earth" for one in heard))
    tree = TfTree()
    for message in heard:
        tree.add(message, static=True)
    assert tree.lookup("earth", "map") == pytest.approx(earth_T_map, abs=0.01)
    assert bench.wait_for_metric("dropped: unusable fix", 1) == 1
    assert bench.call(Trigger, "/dcsam/finish").success
    path = np.loadtxt(bench.folder / "out/trajectory_wgs84.csv", delimiter=",", skiprows=1)
    assert path[0, 1:3] == pytest.approx([48.0, 8.0], abs=1e-7)
