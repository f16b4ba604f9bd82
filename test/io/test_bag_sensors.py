"""Bags of robots with several sensors, other projects' detectors, and frames as they come."""

import sqlite3
from contextlib import closing

import detector_layouts as other
import numpy as np
import pytest
import recordings as make
from scipy.spatial.transform import Rotation

from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.topic_selection import Topics
from dcsam_ros.io.events import DetectionEvent, OdometryEvent
from dcsam_ros.io.sources import open_input

ODOMETRY = [("/odom", make.odometry(1.0))]
MOUNTS = [("/tf_static", make.transform("base_link", frame)) for frame in ("camera", "rear")]
WIDE_P = make.LEFT_P * [[2, 1, 1, 1], [1, 2, 1, 1], [1, 1, 1, 1]]


def record(folder, entries, storage="mcap"):
    return make.record(folder / "bag", MOUNTS + entries, storage, others=other.typestore())


def events_of(bag, kind=DetectionEvent, **options):
    with open_input(bag, **options) as source:
        return [event for event in source if isinstance(event, kind)]


def on_body(event):
    body_T_sensor = np.eye(4) if event.body_T_sensor is None else event.body_T_sensor
    return (body_T_sensor @ [*event.detections[0].position, 1])[:3]


def depth(metres, frame, stamp=1.0):
    return make.image(np.full((48, 64), metres, "f4"), "32FC1", stamp, 0, frame)


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_every_detector_is_read_from_the_bags_own_definitions(tmp_path, storage, caplog):
    entries = [
        ("/yolo/detections_3d", other.yolo(1.0, [other.yolo_entry((10, 1, 2))])),
        ("/zed/objects", other.zed(1.0, [other.zed_entry((20, 1, 2))])),
        ("/oak/spatial", other.depthai(1.0, [other.depthai_entry((30, -1, 2))])),
        ("/lidar/objects", other.autoware(1.0, [other.autoware_entry((40, 1, 2))])),
        ("/cars", make.points(1.0, [make.point((50, 1, 2))])),
    ]
    events = events_of(record(tmp_path, ODOMETRY + entries, storage))
    assert list(map(on_body, events)) == pytest.approx(
        np.array([[x, 1, 2] for x in range(10, 60, 10)])
    )
    assert [event.detections[0].id for event in events] == [0, 1, 2, 3, 4]
    assert len({event.sensor for event in events}) == 5
    assert not caplog.messages


def test_a_definition_in_idl_and_none_at_all(tmp_path, caplog):
    def idl(name, fields, package="depthai_ros_msgs"):
        fields = fields.replace("own::", f"{package}::msg::")
        body = f"module {package} {{ module msg {{ struct {name} {{ {fields} }}; }}; }};"
        return f"{'=' * 80}\nIDL: {package}/msg/{name}\n{body}\n"

    definition = (
        idl("SpatialDetectionArray", "std_msgs::msg::Header header; sequence<own::D> detections;")
        + idl("D", "sequence<own::H> results; double b[5]; own::P position; boolean t; string i;")
        + idl("H", "string class_id; double score;")
        + idl("P", "double x; double y; double z;")
        + idl("Header", "builtin_interfaces::msg::Time stamp; string frame_id;", "std_msgs")
        + idl("Time", "int32 sec; uint32 nanosec;", "builtin_interfaces")
    )
    found = "/oak", other.depthai(1.0, [other.depthai_entry((3, -1, 2))])
    bag = record(tmp_path, [*ODOMETRY, found], "sqlite3")
    with closing(sqlite3.connect(next(bag.glob("*.db3")))) as database:
        update = (
            "UPDATE message_definitions SET encoding = 'ros2idl', encoded_message_definition = ?"
        )
        database.execute(update, [definition])
        database.commit()
        assert on_body(events_of(bag)[0]) == pytest.approx([3, 1, 2])
        database.executescript("DROP TABLE message_definitions")
    with pytest.raises(InputError, match=r"no definition of depthai.* 1 messages on /oak cannot"):
        open_input(bag, Topics(detections_topic="/oak"))
    assert not events_of(bag) and "1 messages on /oak cannot be read" in caplog.text


def test_one_detectors_stages_count_once(tmp_path, caplog):
    entries = [
        ("/camera_info", make.camera_info()),
        ("/yolo/detections", other.yolo(1.0, [other.yolo_entry()])),
        ("/yolo/tracking", other.yolo(1.0, [other.yolo_entry()])),
        ("/yolo/detections_3d", other.yolo(1.0, [other.yolo_entry((10, 1, 2))])),
        ("/doors", make.boxes(1.0, [make.box(results=[make.result("door")])])),
    ]
    bag = record(tmp_path, ODOMETRY + entries)
    car, door = (event.detections[0] for event in events_of(bag))
    assert (*car.position, door.class_name) == (10, 1, 2, "door")
    assert "/yolo/tracking repeats the detections of /yolo/detections_3d" in caplog.text
    chosen = events_of(bag, topics=Topics(detections_topic="yolo/tracking, /doors"))
    assert [event.sensor for event in chosen] == ["camera", "doors/camera"]
    assert chosen[0].detections[0].position is None


@pytest.mark.parametrize("namespaces", [("/front", "/rear"), ("", "")], ids=["own", "shared"])
def test_each_camera_has_its_own_calibration_and_depth(tmp_path, namespaces):
    front, rear = namespaces
    entries = [
        (f"{front}/boxes", make.boxes(1.0, [make.box()])),
        (f"{rear}/boxes", make.boxes(0.87, [make.box()], "rear")),
        ("/a/depth", depth(3, "camera")),
        ("/b/depth", depth(7, "rear", 0.87)),
        (f"{front}/camera_info", make.camera_info()),
        (f"{rear}/camera_info", make.camera_info(frame="rear", p=WIDE_P)),
    ]
    first, second = events_of(record(tmp_path, ODOMETRY + entries))
    assert [(e.camera.fx, e.depth[0, 0]) for e in (first, second)] == [(100, 3), (200, 7)]
    assert first.sensor != second.sensor


def test_depth_in_another_frame_is_not_used_and_says_so(tmp_path, caplog):
    entries = [("/camera_info", make.camera_info()), ("/depth", depth(3, "infrared"))]
    entries.append(("/boxes", make.boxes(1.0, [make.box()])))
    assert events_of(record(tmp_path, ODOMETRY + entries))[0].depth is None
    assert "/depth is in the frame 'infrared' and the boxes are in 'camera'" in caplog.text


def test_a_camera_that_starts_late_gets_its_own_calibration(tmp_path):
    early = [("/camera_info", make.camera_info()), ("/boxes", make.boxes(1.0, []))] * 110
    late = [
        ("/boxes", make.boxes(1.0, [make.box()])),
        ("/boxes", make.boxes(1.0, [make.box()], "rear")),
        ("/camera_info", make.camera_info(frame="rear", p=WIDE_P)),
    ]
    assert events_of(record(tmp_path, ODOMETRY + early + late))[-1].camera.fx == 200


def test_boxes_never_borrow_another_cameras_calibration_or_mounting(tmp_path):
    entries = [
        ("/camera_info", make.camera_info()),
        ("/front", make.boxes(1.0, [make.box()])),
        ("/back", make.boxes(1.0, [make.box()], "rear")),
    ]
    with pytest.raises(InputError, match=r"/back needs a CameraInfo topic, .* none for 'rear'"):
        open_input(record(tmp_path, ODOMETRY + entries))
    entries.append(("/camera_info", make.camera_info(frame="rear")))
    with pytest.raises(InputError, match="'mounting' places one sensor"):
        open_input(record(tmp_path / "two", ODOMETRY + entries), body_T_sensor=np.eye(4))


@pytest.mark.parametrize(("frame", "x"), [("odom", 110), ("map", 610)])
def test_detections_in_a_world_frame_are_moved_onto_the_body(tmp_path, frame, x):
    entries = []
    for stamp in (1.0, 1.1):
        entries += [
            ("/odom", make.odometry(stamp, (100, 0, 0), (0, 0, 1, 1))),
            ("/tf", make.transform("map", "odom", (500, 0, 0), stamp=stamp)),
            ("/cars", make.points(stamp, [make.point((x, 2, 0))], frame)),
        ]
    for event in events_of(record(tmp_path, entries)):
        assert on_body(event) == pytest.approx([2, -10, 0])


def test_a_turning_head_is_waited_for_and_the_recorded_order_is_kept(tmp_path):
    entries = []
    for step in range(10, 20):
        turn = Rotation.from_euler("z", (step - 3) / 10).as_quat()
        entries += [
            ("/odom", make.odometry(step / 10)),
            ("/cars", make.points(step / 10, [make.point((1, 0, 0))], "head")),
            ("/tf", make.transform("base_link", "head", quaternion=turn, stamp=(step - 3) / 10)),
        ]
    events = events_of(record(tmp_path, entries), object)
    assert list(map(type, events)) == [OdometryEvent, DetectionEvent] * 10
    for event in events[1:14:2]:
        assert on_body(event)[:2] == pytest.approx([np.cos(event.stamp), np.sin(event.stamp)])


def test_odometry_with_no_child_frame_is_that_of_base_link(tmp_path, caplog):
    (nameless := make.odometry(1.0)).child_frame_id = ""
    entries = [
        ("/tf_static", make.transform("base_link", "lidar", (0, 0, 2))),
        ("/odom", nameless),
        ("/cars", make.points(1.0, [make.point((5, 0, 0))], "lidar")),
    ]
    assert on_body(events_of(record(tmp_path, entries))[0]) == pytest.approx([5, 0, 2])
    assert "no child_frame_id; it is taken to be 'base_link'" in caplog.text


def test_without_an_odometry_topic_tf_gives_the_poses(tmp_path):
    entries = [("/cars", make.points(1.1, [make.point((9, 2, 0))], "r1/odom"))]
    for step in range(3):
        entries += [
            ("/tf", make.transform("r1/odom", "base_link", (step, 0, 0), stamp=1 + step / 10)),
            ("/tf", make.transform("r1/odom", "dock", (7, 0, 0), stamp=1 + step / 10)),
            ("/tf", make.transform("map", "r1/odom", (50, 0, 0), stamp=1 + step / 10)),
        ]
    found, *poses = events_of(record(tmp_path, entries), object)
    assert [(pose.stamp, pose.odom_T_body[0, 3]) for pose in poses] == [(1, 0), (1.1, 1), (1.2, 2)]
    assert on_body(found) == pytest.approx([8, 2, 0])


def test_of_two_odometries_on_one_topic_one_is_kept(tmp_path, caplog):
    entries = []
    for step in range(50):
        rival = make.odometry(1.05 + step / 10, (0, 9, 0))
        rival.header.frame_id = "visual_odom"
        entries += [("/odom", make.odometry(1 + step / 10, (step, 0, 0))), ("/odom", rival)]
    with open_input(record(tmp_path, entries)) as source:
        assert [event.odom_T_body[0, 3] for event in source] == list(range(50))
    assert source.counts == {"dropped: second odometry": 50}
    assert "'odom' to 'base_link' is used, and 'visual_odom' to" in caplog.text


@pytest.mark.parametrize(("image", "moves"), [("image_raw", True), ("image_rect", False)])
def test_raw_boxes_and_raw_stereo_images_are_undistorted(tmp_path, image, moves):
    lens = {"k": make.LEFT_P[:, :3], "d": np.array([-0.4, 0, 0, 0, 0]), "r": np.eye(3)}
    entries = [*ODOMETRY, ("/boxes", make.boxes(1.0, [make.box(55, 40)]))]
    for side, projection in (("left", make.LEFT_P), ("right", make.RIGHT_P)):
        frame = "camera" if side == "left" else "right"
        entries.append((f"/{side}/camera_info", make.camera_info(1.0, frame, p=projection, **lens)))
        entries.append((f"/{side}/{image}", make.image(make.noise(), frame=frame)))
    (event,) = events_of(bag := record(tmp_path, entries))
    slope = (event.detections[0].box[2] - event.camera.cx) / event.camera.fx
    assert slope == pytest.approx(0.296 if moves else 0.28, abs=0.003)
    (pair,) = events_of(bag, object, prefer_images=True)
    assert np.array_equal(pair.right, make.noise()) != moves


def test_each_single_camera_is_chosen_once_among_its_image_topics(tmp_path):
    entries = [*ODOMETRY, ("/rear/image", make.image(make.noise(), frame="rear"))]
    entries += [("/rear/camera_info", make.camera_info(frame="rear"))]
    entries += [("/front/camera_info", make.camera_info()), ("/front/depth", depth(1, "camera"))]
    for topic in ("/front/image_raw", "/front/image_rect", "/yolo/dbg_rect"):
        entries.append((topic, make.image(make.noise())))
    entries.append(("/plot", make.image(make.noise(), frame="map")))
    entries += [(f"/front/{side}_rect", make.image(make.noise())) for side in ("left", "right")]
    with open_input(record(tmp_path, entries), Topics(odom_topic="/odom")) as source:
        assert source.cameras == ["/front/left_rect", "/rear/image"]
        assert source.uses["/front/depth"] == "depth"
