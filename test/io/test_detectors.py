"""Each detector's message gives the same kind of detection."""

import detector_layouts as other
import numpy as np
import pytest
import recordings as make
from scipy.spatial.transform import Rotation

from dcsam_ros.io.msgs.detectors import decode_detections, detection_frame, position_frame

TURN = Rotation.from_euler("z", 30, degrees=True)


def only(message):
    (found,), dropped = decode_detections(message)
    assert not dropped
    return found


def test_a_turned_box_becomes_the_one_that_encloses_it():
    entry = make.box(width=30, height=10)
    entry["bbox"]["center"]["theta"] = np.pi / 2
    assert only(make.boxes(1, [entry])).box == pytest.approx((25, 5, 35, 35))


@pytest.mark.parametrize("posed", [(0, 0, 0), (4, 5, 6)])
def test_a_3d_box_gives_its_size_and_orientation(posed):
    entry = make.point((4, 5, 6), [make.result(position=posed)])
    entry["bbox"]["center"]["orientation"] = make.vector(TURN.as_quat())
    entry["bbox"]["size"] = make.vector((4, 2, 1.5))
    found = only(make.points(1, [entry]))
    assert (found.position.tolist(), found.size.tolist()) == ([4, 5, 6], [4, 2, 1.5])
    assert found.orientation == pytest.approx(TURN.as_matrix())


def test_a_3d_box_in_pixels_or_without_a_size_gives_none():
    pixels = make.point((320, 240, 0), [make.result(position=(1, 2, 3))])
    pixels["bbox"]["size"] = make.vector((80, 60, 0.01))
    found, _ = decode_detections(make.points(1, [pixels, make.point((4, 5, 6))]))
    assert [one.size for one in found] == [None, None]


def test_yolo_ros_has_boxes_and_with_depth_positions_in_a_frame_of_their_own():
    message = other.yolo(1, [other.yolo_entry(), other.yolo_entry((9, 1, 0))])
    (flat, solid), _ = decode_detections(message)
    assert (flat.class_name, flat.confidence) == ("car", 0.9)
    assert (flat.box, flat.position, flat.size) == ((25, 16, 35, 24), None, None)
    assert (solid.position.tolist(), solid.size.tolist()) == ([9, 1, 0], [4, 2, 1.5])
    assert (detection_frame(message), position_frame(message)) == ("camera", "base_link")


def test_zed_has_percent_a_triangle_of_covariance_and_corners():
    top = [(-2, 1, 0.75), (2, 1, 0.75), (2, -1, 0.75), (-2, -1, 0.75)]
    corners = TURN.apply([*top, *np.multiply(top, (1, 1, -1))]) + np.array([9, 1, 0])
    entry = other.zed_entry(
        (9, 1, 0),
        position_covariance=(4, 1, 0, 3, 0.5, 2),
        bounding_box_3d={"corners": [{"kp": corner} for corner in corners]},
    )
    found = only(other.zed(1, [entry]))
    assert (found.class_name, found.confidence) == ("Car", pytest.approx(0.9))
    assert found.covariance.tolist() == [[4, 1, 0], [1, 3, 0.5], [0, 0.5, 2]]
    assert found.size == pytest.approx((4, 2, 1.5), abs=1e-5)
    assert found.orientation == pytest.approx(TURN.as_matrix(), abs=1e-5)
    plain = only(other.zed(1, [other.zed_entry((9, 1, 0), dimensions_3d=(2, 1.5, 4))]))
    assert (plain.size.tolist(), plain.orientation) == ([4, 2, 1.5], None)


def test_zed_objects_that_were_not_measured_are_left_out():
    entries = [other.zed_entry((9, 1, 0), tracking_state=2), other.zed_entry((np.nan,) * 3)]
    found, dropped = decode_detections(other.zed(1, entries))
    assert not found
    assert dropped == {"dropped: predicted, not seen": 1, "dropped: position not finite": 1}


def test_depthai_has_y_up_and_zero_for_no_depth():
    message = other.depthai(1, [other.depthai_entry((1, 0.5, 9)), other.depthai_entry((0, 0, 0))])
    (found,), dropped = decode_detections(message)
    assert (found.class_name, found.position.tolist()) == ("2", [1, -0.5, 9])
    assert dropped == {"dropped: detection without a position": 1}


def test_autoware_has_numbered_labels_and_three_shapes():
    entries = [
        other.autoware_entry((9, 1, 0), TURN.as_quat()),
        other.autoware_entry((9, 1, 0), shape=1, size=(0.5, 0, 2), existence=0),
        other.autoware_entry((9, 1, 0), shape=2, size=(0, 0, 2)),
    ]
    entries[0]["kinematics"]["has_position_covariance"] = True
    (box, cylinder, polygon), _ = decode_detections(other.autoware(1, entries))
    assert (box.class_name, box.confidence) == ("car", pytest.approx(0.9))
    assert box.orientation == pytest.approx(TURN.as_matrix())
    assert (box.size.tolist(), box.covariance.tolist()) == ([4, 2, 1.5], np.eye(3).tolist())
    assert (cylinder.size.tolist(), cylinder.confidence) == ([0.5, 0.5, 2], 0.75)
    assert (polygon.size, polygon.covariance) == (None, None)
