"""The outlines of one track, from views that differ."""

import math
from collections import deque
from statistics import fmean
from typing import NamedTuple

import numpy as np

from dcsam_ros.arrays import Array, Table, Transform
from dcsam_ros.slam.core.extents import EXTENTS, NO_EXTENTS
from dcsam_ros.slam.core.geometry import IDENTITY
from dcsam_ros.slam.frontend import boxes
from dcsam_ros.slam.frontend.sensor_model import Sightings
from dcsam_ros.slam.inputs import Camera, Detection

NEW_VIEW = math.cos(0.15)  # of the angle from the last view
MAX_VIEWS = 24
_DIRECTIONS = np.r_[IDENTITY, np.sqrt(0.5) * np.array([[1, 1, 0], [1, -1, 0]])]


class _Planes(NamedTuple):
    """Two opposite planes that touch the object.

    Those of a box meet in the camera, so how far apart they pass the object is known only once its
    range is. Those of a 3D box are parallel.
    """

    normals: Array
    gap: float  # at the sensor
    upright: bool


class _View(NamedTuple):
    origin: Array
    planes: list[_Planes]
    box: boxes.Box | None  # if it is whole


class OutlineLog:
    """In the odometry's frame."""

    def __init__(self) -> None:
        self._views: deque[_View] = deque(maxlen=MAX_VIEWS)
        self._direction = 0.0, 0.0, 0.0  # of the last whole view

    def add(self, sightings: Sightings, column: int) -> None:
        found = sightings.detections[column]
        if found.size is None and found.box is None:
            return
        x, y, z = (sightings.points[column] - sightings.origin).tolist()
        distance, (a, b, c) = math.hypot(x, y, z), self._direction
        if a * x + b * y + c * z > NEW_VIEW * distance:
            return
        if self._views and sightings.is_cut[column]:  # half a view is only better than none
            return
        planes, box = _outline(found, sightings.camera)
        if len(planes) > 1:
            self._direction = x / distance, y / distance, z / distance
        if len(planes) > bool(self._views):
            planes = [one._replace(normals=one.normals @ sightings.axes.T) for one in planes]
            self._views.append(_View(sightings.origin, planes, box))

    def extents(self, centre: Array, odom_T_body: Transform) -> Table:
        """Of an object with this centre, in the frame of that body."""
        if not (rows := [(view.origin, *one) for view in self._views for one in view.planes]):
            return NO_EXTENTS
        origins, normals, gaps, upright = map(np.array, zip(*rows, strict=True))
        extents = np.empty(len(rows), EXTENTS)
        extents["normals"], extents["upright"] = normals @ odom_T_body[:3, :3], upright
        extents["extent"] = gaps + (normals.sum(axis=1) * (origins - centre)).sum(axis=1)
        return extents[extents["extent"] > 0]

    def height(self, centre: Array, box_depth: float) -> float:
        """The height at which its whole boxes would give it this centre, or 0."""
        heights = [
            math.dist(centre, view.origin)
            / math.hypot(*boxes.apparent_centre(view.box, boxes.WHOLE, 1.0, box_depth)[0])
            for view in self._views
            if view.box
        ]
        return fmean(heights) if heights else 0.0


def _outline(found: Detection, camera: Camera | None) -> tuple[list[_Planes], boxes.Box | None]:
    """In the sensor's frame."""
    if found.size is not None and found.position is not None:
        return _faces(found.position, found.size, found.orientation), None
    if found.box is None or camera is None:
        return [], None
    left, top, right, bottom = cuts = boxes.cut_edges(found.box, camera)
    box = boxes.normalized(found.box, camera)
    across, upright = boxes.edge_normals(box).reshape(2, 2, 3)
    planes = [] if left or right else [_Planes(across, 0.0, False)]
    planes += [] if top or bottom else [_Planes(upright, 0.0, True)]
    return planes, None if any(cuts) else box


def _faces(position: Array, size: Array, orientation: Array | None) -> list[_Planes]:
    """Those of a 3D box, and the planes across its corners, without which any heading would fit."""
    axes, size = IDENTITY if orientation is None else orientation, np.asarray(size)
    # A box along the axes of a sensor that looks along z has its top towards -y.
    if axes[2, 2] > 0.999 and position[2] > max(abs(position[0]) / 2, abs(position[1])):
        axes, size = axes[:, [0, 2, 1]] * [1, 1, -1], size[[0, 2, 1]]
    gaps = (abs(_DIRECTIONS) @ size).tolist()
    normals = _DIRECTIONS @ axes.T
    return list(
        map(_Planes, np.stack([normals, -normals], 1), gaps, (_DIRECTIONS[:, 2] > 0).tolist())
    )
