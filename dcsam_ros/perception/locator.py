"""From a box and the depth in it to the object's centre and its covariance."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from dcsam_ros.perception.config import DepthSettings
from dcsam_ros.perception.disparity import stereo_depth
from dcsam_ros.perception.images import Image, grey_pair
from dcsam_ros.perception.stereo import StereoCamera
from dcsam_ros.slam.inputs import Camera, Detection


class ObjectLocator:
    def __init__(self, settings: DepthSettings | None = None) -> None:
        self.settings = settings or DepthSettings()

    def from_stereo(
        self, detections: Sequence[Detection], stereo: StereoCamera, left: Image, right: Image
    ) -> list[Detection]:
        left, right = grey_pair(left, right, stereo.left)
        return [
            self._locate(d, stereo.left, lambda r: stereo_depth(stereo, left, right, r))
            for d in detections
        ]

    def from_depth(
        self, detections: Sequence[Detection], camera: Camera, depth: Image
    ) -> list[Detection]:
        scale = 0.001 if depth.dtype == np.uint16 else 1.0
        return [
            self._locate(d, camera, lambda r: depth[r[1] : r[3], r[0] : r[2]] * scale)
            for d in detections
        ]

    def _locate(self, detection: Detection, c: Camera, depth_in) -> Detection:  # type: ignore
        if detection.box is None or detection.position is not None:
            return detection
        x1, y1, x2, y2 = detection.box
        dx, dy = (x2 - x1) / 5, (y2 - y1) / 5
        depths = depth_in(
            (max(int(x1 + dx), 0), max(int(y1 + dy), 0), int(x2 - dx) + 1, int(y2 - dy) + 1)
        )
        depths = depths[depths > self.settings.min_range]
        if not depths.size or (z := float(np.median(depths))) > self.settings.max_range:
            return detection
        ray = np.array([((x1 + x2) / 2 - c.cx) / c.fx, ((y1 + y2) / 2 - c.cy) / c.fy, 1.0])
        position = ray * (z + min(0.4 * z * (x2 - x1) / c.fx, 1.2))
        covariance = 0.04 * np.eye(3) + np.outer(ray, ray) * (0.25 + (z * z / 1200) ** 2)
        return dataclasses.replace(detection, position=position, covariance=covariance)
