"""Fixes from a log, a file and a bag, and the results in WGS 84."""

import json

import numpy as np
import pytest
import recordings

from dcsam_ros.cli.main import main
from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.topic_selection import Topics
from dcsam_ros.io.bag.writer import new_message
from dcsam_ros.io.events import GnssEvent
from dcsam_ros.io.files.fixes import read_fixes
from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.io.sources import open_input
from dcsam_ros.simulation import Scenario, simulate, write_drive
from dcsam_ros.slam import GnssFix
from dcsam_ros.slam.core.datum import geodetic


def dcsam(*words):
    assert main([str(word) for word in words]) == 0


def path_of(folder):
    return np.loadtxt(folder / "trajectory_wgs84.csv", delimiter=",", skiprows=1)


def test_a_log_a_file_and_a_bag_give_the_same_place_on_the_earth(tmp_path):
    drive, log, out = (
        simulate(Scenario(frames=200, rate=5, gnss=True)),
        tmp_path / "log",
        tmp_path / "out",
    )
    write_drive(drive, log)
    dcsam("run", log, "--out", out)
    path, truth = path_of(out), drive.truth
    assert path[:, 0] == pytest.approx(drive.log.stamps)
    wanted = geodetic(truth.earth_T_world, truth.poses[:, :3, 3])
    assert path[:, 1:3] == pytest.approx(wanted[:, :2], abs=1e-4)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["datum"]["latitude"] == pytest.approx(wanted[0, 0], abs=1e-4)
    features = json.loads((out / "landmarks.geojson").read_text())["features"]
    assert len(features) == summary["landmarks"]
    cars = geodetic(truth.earth_T_world, truth.positions)[:, 1::-1]
    assert abs(cars - features[0]["geometry"]["coordinates"][:2]).max(axis=1).min() < 1e-4

    dcsam("export", log, "--out", tmp_path / "bag")
    dcsam("run", tmp_path / "bag", "--out", out)
    assert path_of(out) == pytest.approx(path, abs=1e-3)
    dcsam("run", log, "--gnss", (log / "gnss.csv").rename(tmp_path / "fixes.csv"), "--out", out)
    assert path_of(out) == pytest.approx(path, abs=1e-9)

    saved = read_map(out / "map.dcsam")
    del saved.tables["datum"]
    write_map(saved, tmp_path / "damaged.dcsam")
    with pytest.raises(InputError, match="one datum"):
        read_map(tmp_path / "damaged.dcsam")

    dcsam("run", tmp_path / "bag", "--gnss", "none", "--out", out)
    assert not list(out.glob("*wgs84*")) + list(out.glob("*.geojson"))


def test_a_file_may_leave_out_what_the_receiver_did_not_know(tmp_path):
    rows = (
        "Time;Lat;Lon;Alt;sigma_horizontal\n2;48,5;8,25;NaN;0\n1;48,5;8,5;100;2\n3;;;;\n4;0;0;0;0"
    )
    (tmp_path / "fixes.csv").write_text(rows)
    assert read_fixes(tmp_path / "fixes.csv") == [
        GnssEvent(1.0, GnssFix(48.5, 8.5, 100.0, 2.0)),
        GnssEvent(2.0, GnssFix(48.5, 8.25)),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,latitude\n0,1", "no column longitude"),
        ("t,latitude,longitude\n", "no fixes"),
        ("t,latitude,longitude\n0,4807.038,1131.0", "2.*latitude 4807.038 is not between"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, cause, tmp_path):
    (tmp_path / "fixes.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_fixes(tmp_path / "fixes.csv")


def test_a_bags_fixes_take_their_antenna_from_tf_and_one_of_two_topics(tmp_path, caplog):
    def fix(stamp, **fields):
        fields = {"latitude": 48.0, "longitude": 8.0, "altitude": np.nan} | fields
        header = recordings.header(stamp, "gps")
        return new_message("sensor_msgs/msg/NavSatFix", header=header, **fields)

    known = {"position_covariance": np.diag([1.0, 4.0, 9.0]), "position_covariance_type": 2}
    messages = [fix(1), fix(2, status={"status": -1}), fix(3, latitude=np.nan), fix(4, **known)]
    entries = [("/tf_static", recordings.transform("base_link", "gps", (0, 0, 2)))]
    entries += [("/odom", recordings.odometry(0.5)), ("/raw", fix(1))]
    bag = recordings.record(tmp_path / "bag", entries + [("/fix", one) for one in messages])
    with open_input(bag, Topics(gnss_topic="fix")) as source:
        assert [event for event in source if isinstance(event, GnssEvent)] == [
            GnssEvent(1.0, GnssFix(48.0, 8.0, antenna=(0.0, 0.0, 2.0))),
            GnssEvent(4.0, GnssFix(48.0, 8.0, None, 2.0, 3.0, (0.0, 0.0, 2.0))),
        ]
        assert source.counts == {"GNSS messages with no fix": 1, "dropped: unusable fix": 1}
    with open_input(bag) as source:
        assert not any(isinstance(event, GnssEvent) for event in source)
    assert "choose one of /fix, /raw with --gnss-topic" in caplog.text
