"""Reading `initialpose`, as RViz's "2D Pose Estimate" or another program sends it."""

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from dcsam_ros.errors import InputError
from dcsam_ros.io.msgs.decode import decode_pose, usable_covariance
from dcsam_ros.io.msgs.tf_tree import frame_name
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.ros.estimator.protocol import InitialPose
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.slam.core.geometry import inverse


def decode_initial_pose(
    message: PoseWithCovarianceStamped, settings: SlamNodeSettings
) -> InitialPose:
    """In the map's frame it is a pose like `~/pose`. In the level frame, x is always forward."""
    world = frame_name(settings.map_frame)
    frame = frame_name(message.header.frame_id) or world
    if frame not in (world, f"{world}_level"):
        raise InputError(f"its frame is '{frame}', but must be '{world}' or '{world}_level'")
    map_T_frame = conversion.map_T_level(settings.optical_axes and frame != world)
    frame_T_body = decode_pose(message.pose.pose) @ inverse(map_T_frame)
    covariance = usable_covariance(np.reshape(message.pose.covariance, (6, 6)))
    if covariance is not None:
        change = conversion.covariance_change(frame_T_body)
        covariance = change.T @ covariance @ change
    z_is_up = frame != world or not settings.optical_axes
    return InitialPose(map_T_frame @ frame_T_body, covariance, z_is_up and frame_T_body[2, 3] == 0)
