"""A CameraInfo, and whether the images or boxes that come with it still have its distortion."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dcsam_ros.errors import InputError
from dcsam_ros.io.msgs.decode import decode_camera, decode_intrinsics, decode_projection, field
from dcsam_ros.io.msgs.tf_tree import frame_name
from dcsam_ros.perception.lens import Lens, Rectification
from dcsam_ros.slam.inputs import Camera, Detection

_RADIAL = ("plumb_bob", "rational_polynomial", "radtan", "")
_FISHEYE = ("equidistant", "fisheye")
_OFF_CENTRE = 0.07  # as a share of the image; see `_is_cropped`


class Calibration:
    """A camera's raw and rectified images share one CameraInfo, so D alone says nothing."""

    def __init__(self, info: Any) -> None:
        self.frame = frame_name(info.header.frame_id)
        self.camera = decode_camera(info)  # of the rectified image
        self.projection = decode_projection(info)
        self._intrinsics, self._model = decode_intrinsics(info), info.distortion_model.lower()
        self._coefficients = [float(value) for value in field(info, "d", "D")]
        rotation = np.array(field(info, "r", "R"), dtype=float).reshape(3, 3)
        self._rotation = rotation if rotation.any() else np.eye(3)
        self._values = _values(info)

    def describes(self, info: Any) -> bool:
        """Drivers repeat their CameraInfo with every image, and its tables are costly."""
        return _values(info) == self._values

    def is_raw(
        self, image_topics: Collection[str], undistort: str, warn: Callable[[str, str], None]
    ) -> bool:
        """Decide by the setting `undistort`, or else by the topics that the pixels may be from."""
        if undistort != "auto":
            return undistort == "always"
        if not (any(self._coefficients) or self._model in _FISHEYE) or self._is_cropped():
            return False
        kinds = {"rect" in topic for topic in image_topics if "rect" in topic or "raw" in topic}
        if len(kinds) == 1:
            return not kinds.pop()
        # Where P is only a copy of K, nobody has worked out a rectified image.
        raw = not kinds and np.allclose(self._intrinsics, self.projection[:, :3])
        taken, other = ("raw", "never") if raw else ("rectified", "always")
        warn(
            f"distortion of {self.frame}",
            f"the camera '{self.frame}' has distortion, and no topic's name tells whether its "
            f"pixels do; they are taken as {taken}. If they are not, set 'undistort' to {other}",
        )
        return raw

    def rectify(self, image: np.ndarray) -> np.ndarray:
        """A raw image as `camera` sees it."""
        return self._to_camera.image(image)

    def rectify_boxes(self, detections: Sequence[Detection]) -> list[Detection]:
        """Raw boxes as `camera` sees them."""
        return self._lens.undistort(detections, self.camera, self._rotation)

    def undistort(
        self, detections: Sequence[Detection], depth: np.ndarray | None = None
    ) -> tuple[list[Detection], Camera, np.ndarray | None]:
        """Raw boxes and depth in an ideal camera that, unlike `camera`, keeps the view's edges."""
        pinhole = self._lens.pinhole
        depth = None if depth is None else self._to_pinhole.depth(depth)
        return self._lens.undistort(detections, pinhole), pinhole, depth

    def _is_cropped(self) -> bool:
        """Whether K is for a larger image, as where a data set keeps only the rectified ones."""
        size = np.array([self.camera.width, self.camera.height])
        raw, rectified = (abs(m[:2, 2] - size / 2) for m in (self._intrinsics, self.projection))
        return bool(size.all() and (raw - rectified > _OFF_CENTRE * size).any())

    @cached_property
    def _lens(self) -> Lens:
        if self._model not in _RADIAL + _FISHEYE:
            raise InputError(f"the distortion model '{self._model}' is not supported")
        matrix = np.column_stack([self._intrinsics, np.zeros(3)])
        raw = Camera.from_projection(matrix, self.camera.width, self.camera.height)
        return Lens(raw, self._coefficients, fisheye=self._model in _FISHEYE)

    @cached_property
    def _to_camera(self) -> Rectification:
        return self._lens.rectification(self.camera, self._rotation)

    @cached_property
    def _to_pinhole(self) -> Rectification:
        return self._lens.rectification(self._lens.pinhole)


def _values(info: Any) -> tuple[object, ...]:
    matrices = (list(field(info, name, name.upper())) for name in "dkrp")
    region = info.roi.x_offset, info.roi.y_offset, info.roi.width, info.roi.height
    size = info.width, info.height, info.binning_x, info.binning_y
    return info.header.frame_id, info.distortion_model, *matrices, region, size
