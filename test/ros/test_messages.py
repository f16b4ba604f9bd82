import json
from dataclasses import replace
from pathlib import Path

import gtsam
import numpy as np
import pytest
import tf2_msgs
import vision_msgs
from rclpy.serialization import deserialize_message, serialize_message
from scipy.spatial.transform import Rotation
from visualization_msgs.msg import Marker

from dcsam_ros.errors import InputError
from dcsam_ros.io.events import OdometryEvent
from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.decode import decode_odometry, decode_pose, seconds, xyz
from dcsam_ros.io.msgs.detectors import decode_detections
from dcsam_ros.io.msgs.images import decode_depth, decode_image
from dcsam_ros.ros.msgs import cache, conversion, markers
from dcsam_ros.ros.msgs.drafts import build
from dcsam_ros.ros.msgs.serialized_detections import SerializedDetections
from dcsam_ros.slam import Detection, SemanticMap
from dcsam_ros.slam.results import Landmark, LoopClosure

HEADER = conversion.header(1_317_000_000.25, "map")
POSE = gtsam.Pose3(gtsam.Rot3.Ypr(1.1, -0.4, 0.3), [40.0, -7.0, 2.0])


def over_the_wire(message):
    return deserialize_message(serialize_message(message), type(message))


def random_covariance(size, scale, seed=0):
    root = np.random.default_rng(seed).normal(size=(size, size)) * scale
    return root.T @ root


@pytest.fixture
def world():
    keyframes = np.tile(np.eye(4), (3, 1, 1))
    keyframes[:, 0, 3] = 0, 10, 20
    landmarks = [
        Landmark(4, np.array([1, 2, 3]), random_covariance(3, 1), {"car": 0.2, "truck": 0.8}, 5),
        Landmark(9, np.array([19.0, 2, 0]), np.eye(3), {"car": 0.9, "truck": 0.1}, 7),
    ]
    closures = [LoopClosure(2, 0, 5, 0.99, True), LoopClosure(1, 0, 4, 0.01, False)]
    return SemanticMap(np.array([1.0, 2.0, 3.0]), keyframes, landmarks, closures)


def painted(world):
    painter = markers.MarkerPainter(["car", "truck"], [1.5, 2.5], np.array([0.0, -1.0, 0.0]))
    return over_the_wire(painter.markers(HEADER, world, world.keyframes[:, :3, 3])).markers


@pytest.mark.parametrize(
    ("package", "name", "digest"),
    [
        (tf2_msgs, "TFMessage", "e369d0f05a23ae52508854b66f6aa0437f3449d652e8cbf22d5abe85d020f087"),
        (
            vision_msgs,
            "Detection2DArray",
            "214274120007f4a683866481336b70310268cfa107aebe9d594a6acf75bda968",
        ),
        (
            vision_msgs,
            "Detection3DArray",
            "793f5eab9595ac1c0da07873cc859db42eae51f0ee76056db8562515d830e018",
        ),
    ],
)
def test_message_types_have_the_upstream_hashes(package, name, digest):
    share = Path(package.__file__).parents[4] / "share" / package.__name__
    hashes = json.loads((share / "msg" / f"{name}.json").read_text())["type_hashes"]
    assert hashes[0]["hash_string"] == f"RIHS01_{digest}"


def test_published_covariance_matches_sampling():
    covariance = random_covariance(6, np.array([0.002, 0.01, 0.005, 0.5, 0.05, 0.2]))
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(6), covariance, 20_000)
    samples = np.array([POSE.retract(draw).matrix() for draw in draws])
    # ROS means the position in the header's frame, and rotation about that frame's fixed axes.
    turns = Rotation.from_matrix(samples[:, :3, :3] @ POSE.rotation().transpose()).as_rotvec()
    sampled = np.cov(np.hstack([samples[:, :3, 3], turns]).T)

    message = over_the_wire(conversion.pose_with_covariance(HEADER, POSE.matrix(), covariance))
    scale = np.outer(*[np.sqrt(sampled.diagonal())] * 2)
    assert message.pose.covariance.reshape(6, 6) / scale == pytest.approx(sampled / scale, abs=0.04)
    assert decode_pose(message.pose.pose) == pytest.approx(POSE.matrix())


def test_odometry_carries_the_steps_covariance():
    event = OdometryEvent(5.1, POSE.matrix(), random_covariance(6, 0.01))
    message = build(encode.odometry(event, OdometryEvent(5.0, np.eye(4)), "odom", "base_link"))
    read = decode_odometry(over_the_wire(message), 5.0)
    assert read.stamp == 5.1
    assert read.odom_T_body == pytest.approx(event.odom_T_body)
    assert read.step_covariance == pytest.approx(event.step_covariance)
    assert message.twist.twist.linear.x == pytest.approx(400.0)


@pytest.mark.parametrize("draft", [encode.boxes, encode.positions])
def test_integers_and_float32_arrive_as_numbers(draft):
    position, spread = np.array([1, 2, 3], np.float32), np.eye(3, dtype=np.float32)
    sent = Detection("car", 1, position, (10, 20, 31, 40), spread)
    (read,), dropped = decode_detections(over_the_wire(build(draft(HEADER, [sent]))))
    assert (read.class_name, read.confidence, list(read.position)) == ("car", 1.0, [1, 2, 3])
    assert read.box == (sent.box if draft is encode.boxes else None)
    assert (read.covariance == spread).all() and not dropped


@pytest.mark.parametrize(
    ("shape", "kind", "decode"),
    [((4, 6), "u1", decode_image), ((4, 6, 3), "u1", decode_image), ((4, 6), "f4", decode_depth)],
)
def test_images_arrive_whole(shape, kind, decode):
    pixels = np.random.default_rng(0).integers(1, 255, shape).astype(kind)[:, ::-1]
    assert (decode(over_the_wire(build(encode.image(HEADER, pixels)))) == pixels).all()


def test_landmarks_list_every_class_with_the_covariance(world):
    detections = list(map(conversion.detection, world.landmarks))
    first, _ = over_the_wire(conversion.landmarks(HEADER, detections)).detections
    ranked = [(result.hypothesis.class_id, result.hypothesis.score) for result in first.results]
    assert (first.id, ranked) == ("4", [("truck", 0.8), ("car", 0.2)])
    assert xyz(first.bbox.center.position) == (1, 2, 3)
    spread = first.results[0].pose.covariance.reshape(6, 6)[:3, :3]
    assert spread == pytest.approx(world.landmarks[0].covariance)


def test_markers_show_classes_covariances_and_closures(world):
    first, *rest = painted(world)
    found = {(marker.ns, marker.id): marker for marker in rest}
    assert first.action == Marker.DELETEALL and len(found) == len(rest)
    truck, car = found["landmarks", 0].colors
    assert truck != car and truck == found["labels", 4].color
    assert found["labels", 4].text.split() == ["truck", "80%"]
    assert found["labels", 4].pose.position.y < 2  # above, where y is down

    ellipsoid = found["covariance", 4]
    radii = np.array(xyz(ellipsoid.scale)) / 2
    axes = decode_pose(ellipsoid.pose)[:3, :3] * radii
    assert axes @ axes.T / 7.815 == pytest.approx(world.landmarks[0].covariance, rel=1e-3)
    assert [point.x for point in found["loop closures", 0].points] == [20, 10, 10, 0]
    assert [point.x for point in found["rejected closures", 0].points] == [10, 5, 5, 0]


def test_only_the_nearest_landmarks_get_markers_of_their_own(world, monkeypatch):
    monkeypatch.setattr(markers, "MAX_DETAILED", 1)
    assert [marker.id for marker in painted(world) if marker.ns == "labels"] == [9]


@pytest.mark.parametrize("frame", ["", "a", "abc", "base", "caméra"])
@pytest.mark.parametrize("draft", [encode.boxes, encode.positions])
def test_detections_are_counted_before_they_are_unpacked(draft, frame):
    def pack(count):
        message = build(draft(conversion.header(7.25, frame), [Detection("car", 1, np.ones(3))]))
        message.detections *= count
        return SerializedDetections(type(message), serialize_message(message))

    assert (pack(0).count, seconds(pack(0)), len(pack(3).unpack().detections)) == (0, 7.25, 3)
    with pytest.raises(InputError, match="1001 detections; the limit is 1000"):
        pack(1001).unpack()


def test_one_detection_with_endless_hypotheses_is_not_unpacked():
    message = build(encode.positions(HEADER, [Detection("car", 1, np.ones(3))]))
    message.detections[0].results *= 25_000
    with pytest.raises(InputError, match="bytes; the limit is 8388608"):
        SerializedDetections(type(message), serialize_message(message)).unpack()


def test_a_long_path_is_thinned_but_for_its_newest_part():
    poses = np.tile(np.eye(4), (30_000, 1, 1))
    poses[:, 0, 3] = stamps = np.arange(30_000.0)
    path = conversion.path(HEADER, SemanticMap(stamps, poses, [], [])).poses
    places = [one.pose.position.x for one in path]
    assert 3000 < len(path) <= cache.MAX_LINE_POINTS
    assert places == sorted(places) == [one.header.stamp.sec for one in path]
    assert places[0] == 0 and places[-300:] == stamps[-300:].tolist()


def test_only_a_landmark_that_has_changed_gets_a_new_message(world):
    detections, (truck, car) = cache.PerLandmark(conversion.detection), world.landmarks
    before = detections([truck, car])
    after = detections([replace(truck, position=np.zeros(3)), car])
    assert after[1] is before[1]
    assert xyz(after[0].bbox.center.position) == (0, 0, 0)
