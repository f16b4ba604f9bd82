import functools
import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import rigid_transform
from dcsam_ros.cli.main import main
from dcsam_ros.io.logs import read_log
from dcsam_ros.io.msgs.tf_tree import BODY_T_OPTICAL
from dcsam_ros.simulation import Room, simulate
from dcsam_ros.simulation.room.boxes import CAMERA
from dcsam_ros.simulation.room.furniture import Solid
from dcsam_ros.simulation.room.visibility import observe

EXACT = {"pixel_noise": 0, "box_noise": 0, "missed": 0, "mislabelled": 0, "doubled": 0}
CORNERS = np.array(list(itertools.product([-0.5, 0.5], repeat=3)))


@functools.cache
def filmed(**changes):
    return simulate(Room(frames=240, rate=3, **changes))


def boxes_of(drive):
    found = ((frame, d) for frame, boxes in enumerate(drive.log.detections) for d in boxes)
    return [(frame, drive.truth.objects[d.id], d) for frame, d in found if drive.truth.static[d.id]]


def seen_from_the_origin(*solids):
    """Each solid is a class, a size and a centre; the camera looks along x."""
    placed = [
        Solid(name, np.array(size), rigid_transform(np.eye(3), np.array(centre)))
        for name, size, centre in solids
    ]
    views = observe(placed, BODY_T_OPTICAL[None], CAMERA)
    return views.boxes[0], views.shares[0]


def test_a_cuboid_and_a_cylinder_have_their_own_outlines():
    cuboid = seen_from_the_origin(("chair", [1, 1, 1], [3, 0, 0]))[0][0]
    cylinder = seen_from_the_origin(("vase", [1, 1, 1], [3, 0, 0]))[0][0]
    assert cuboid == pytest.approx([215, 135, 425, 345])
    half = 525 * np.tan(np.arcsin(0.5 / 3))
    assert cylinder == pytest.approx([320 - half, 135, 320 + half, 345], abs=0.5)


@pytest.mark.parametrize("name", ["chair", "vase"])
def test_a_nearer_object_hides_a_farther_one(name):
    far = ("tv", [0.01, 1, 1], [6, 0, 0])
    assert seen_from_the_origin(far, (name, [1, 1, 1], [3, 0, 0]))[1].tolist() == [0, 1]
    boxes, shares = seen_from_the_origin(far, (name, [1, 1, 1], [3, 0.51, 0]))
    assert shares[0] == pytest.approx(0.5, abs=0.1)
    assert boxes[0] == pytest.approx([320, 196, 364, 284], abs=1)


def test_one_sees_under_a_table():
    table = ("dining table", [1, 1, 1], [3, 0, 0])
    assert seen_from_the_origin(("cup", [0.1] * 3, [6, 0, 0]), table)[1][0] == 1


@pytest.mark.parametrize("camera", ["handheld", "wheeled"])
def test_boxes_lie_within_the_true_cuboids_and_show_objects_from_several_sides(camera):
    drive = filmed(camera=camera, **EXACT)
    truth, whole, directions = drive.truth, [], {}
    for frame, index, detection in boxes_of(drive):
        pose, centre = truth.poses[frame], truth.positions[index]
        corners = centre + CORNERS * truth.sizes[index] @ truth.orientations[index].T
        local = (corners - pose[:3, 3]) @ pose[:3, :3]
        pixels = (525 * local[:, :2] / local[:, 2:] + [320, 240]).clip(0, [640, 480])
        inset = (detection.box - np.append(pixels.min(0), pixels.max(0))) * [1, 1, -1, -1]
        assert inset.min() > -0.06
        if truth.shapes[index] == "cuboid":
            whole.append(inset.max() < 0.06)
        ray = pose[:3, 3] - centre
        directions.setdefault(index, []).append(ray / np.linalg.norm(ray))
    assert 0.5 < np.mean(whole) < 0.98
    assert 20 <= len(directions) == len(truth.classes) <= 30
    cosines = [(np.array(rays) @ np.transpose(rays)).min() for rays in directions.values()]
    assert np.median(cosines) < 0  # over a quarter turn


def test_wheels_keep_the_camera_and_its_odometry_level():
    wheeled, handheld = (filmed(camera=camera, **EXACT) for camera in ("wheeled", "handheld"))
    for poses in (wheeled.truth.poses, wheeled.log.odometry):
        assert poses[:, 1] == pytest.approx(np.tile([0, 1, 0, 0], (240, 1)), abs=1e-9)
    assert 0.1 < abs(wheeled.log.odometry - wheeled.truth.poses).max() < 3
    up = handheld.truth.orientations[0][:, 2]
    assert (handheld.truth.poses[:, :3, 2] @ up).mean() < -0.25


def test_boxes_are_missed_false_mislabelled_and_doubled():
    drive, exact = filmed(), filmed(camera="handheld", **EXACT)
    found = boxes_of(drive)
    seen = {(frame, index) for frame, index, _ in found}
    assert len(seen) / len(boxes_of(exact)) == pytest.approx(0.9, abs=0.03)
    assert len(found) / len(seen) == pytest.approx(1.03, abs=0.015)
    wrong = [d.class_name != drive.truth.classes[index] for _, index, d in found]
    assert np.mean(wrong) == pytest.approx(0.075, abs=0.02)
    assert 10 < (~drive.truth.static).sum() < 40


def test_the_command_writes_the_room_with_its_sizes(tmp_path):
    assert main(["simulate", "--room", "wheeled", "--frames", "20", "--out", str(tmp_path)]) == 0
    drive = simulate(Room(camera="wheeled", frames=20))
    assert repr(read_log(tmp_path).detections) == repr(drive.log.detections)
    path = tmp_path / "truth/landmarks.csv"
    shapes = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(5, 12))
    assert shapes[:, :3] == pytest.approx(drive.truth.sizes, abs=1e-4)
    rotations = Rotation.from_quat(shapes[:, 3:]).as_matrix()
    assert rotations == pytest.approx(drive.truth.orientations, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [("--room wheeled --trucks 0", "--trucks does not apply"), ("--doubled 0", "needs --room")],
)
def test_an_option_of_the_other_world_is_refused(tmp_path, capsys, options, message):
    assert main(["simulate", *options.split(), "--out", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err
