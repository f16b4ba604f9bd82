"""vision_msgs/Detection2DArray and Detection3DArray, in the layouts of all versions."""

import math
from typing import Any

from dcsam_ros.errors import InputError
from dcsam_ros.io.msgs.decode import field, xyz
from dcsam_ros.io.msgs.detectors.fields import (
    detection,
    enclosing_box,
    position_covariance,
    rotation,
)
from dcsam_ros.slam.inputs import Detection


def read_2d(entry: Any, number: int) -> Detection:
    (name, score), posed, bbox = best_class(entry), _posed(entry), entry.bbox
    box = enclosing_box(bbox.center, bbox.size_x, bbox.size_y, posed is not None)
    if posed is None:
        return detection(number, name, score, box=box)
    position, covariance = xyz(posed.pose.position), position_covariance(posed)
    return detection(number, name, score, position=position, box=box, covariance=covariance)


def read_3d(entry: Any, number: int) -> Detection:
    (name, score), posed = best_class(entry), _posed(entry)
    centre, size = entry.bbox.center, xyz(entry.bbox.size)
    position = xyz(centre.position if posed is None else posed.pose.position)
    if posed is not None and not any(xyz(centre.position)):
        centre = posed.pose
    # Depth cameras put the position in the pose, and may leave pixels in the box.
    in_metres = math.dist(xyz(centre.position), position) <= min(size)
    return detection(
        number,
        name,
        score,
        position=position,
        covariance=None if posed is None else position_covariance(posed),
        size=size if in_metres else None,
        orientation=rotation(centre.orientation),
    )


def best_class(entry: Any) -> tuple[object, float]:
    if not len(entry.results):
        raise InputError("detection without a class")
    best = _hypothesis(_best(entry))
    return field(best, "class_id", "id"), best.score


def _posed(entry: Any) -> Any:
    poses = _best(entry).pose, entry.results[0].pose
    return next((pose for pose in poses if any(xyz(pose.pose.position))), None)


def _best(entry: Any) -> Any:
    return max(entry.results, key=lambda result: _hypothesis(result).score)


def _hypothesis(result: Any) -> Any:
    return getattr(result, "hypothesis", result)  # flat before vision_msgs 3
