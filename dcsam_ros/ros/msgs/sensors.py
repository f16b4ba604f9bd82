"""Odometry, detections and images as ROS messages, in the form that `io.msgs.decode` reads back."""

from array import array
from collections.abc import Sequence

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header
from vision_msgs.msg import Detection2D, Detection2DArray, Detection3D, Detection3DArray

from dcsam_ros.arrays import Array
from dcsam_ros.io.events import OdometryEvent
from dcsam_ros.io.msgs.encode import twist
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.slam import Camera, Detection


def odometry(
    event: OdometryEvent, previous: OdometryEvent | None, frame: str, child: str
) -> Odometry:
    """The twist is the step from `previous` for each second, and carries its covariance."""
    message = Odometry(header=conversion.header(event.stamp, frame), child_frame_id=child)
    message.pose.pose = conversion.pose(event.odom_T_body)
    linear, angular, covariance = twist(event, previous)
    message.twist.twist.linear = conversion.vector(linear)
    message.twist.twist.angular = conversion.vector(angular)
    message.twist.covariance = covariance.ravel()
    return message


def detections_2d(header: Header, detections: Sequence[Detection]) -> Detection2DArray:
    """A position, where there is one, goes in the result's pose."""
    message = Detection2DArray(header=header)
    for detection in detections:
        entry = Detection2D(header=header, results=_results(detection))
        if detection.box:
            x1, y1, x2, y2 = map(float, detection.box)
            centre = entry.bbox.center.position
            centre.x, centre.y = (x1 + x2) / 2, (y1 + y2) / 2
            entry.bbox.size_x, entry.bbox.size_y = x2 - x1, y2 - y1
        message.detections.append(entry)
    return message


def detections_3d(header: Header, detections: Sequence[Detection]) -> Detection3DArray:
    message = Detection3DArray(header=header)
    for detection in detections:
        entry = Detection3D(header=header, results=_results(detection))
        entry.bbox.center = entry.results[0].pose.pose
        message.detections.append(entry)
    return message


def camera_info(header: Header, camera: Camera, projection: Array) -> CameraInfo:
    return CameraInfo(
        header=header,
        width=int(camera.width),
        height=int(camera.height),
        distortion_model="plumb_bob",
        d=[0.0] * 5,
        k=projection[:, :3].ravel(),
        r=np.eye(3).ravel(),
        p=projection.ravel(),
    )


def image(header: Header, pixels: np.ndarray) -> Image:
    """8-bit grey or BGR, or depth in float32 metres."""
    colours = "mono8" if pixels.ndim == 2 else "bgr8"
    return Image(
        header=header,
        height=pixels.shape[0],
        width=pixels.shape[1],
        encoding="32FC1" if pixels.dtype == np.float32 else colours,
        step=pixels[0].nbytes,
        data=array("B", pixels.tobytes()),  # any other type is checked byte by byte
    )


def _results(detection: Detection) -> list[object]:
    return [
        conversion.hypothesis(
            detection.class_name, detection.confidence, detection.position, detection.covariance
        )
    ]
