"""Reading sensor_msgs/NavSatFix, from a topic or a bag."""

import math
from collections.abc import Callable
from typing import Any

from dcsam_ros.io.events import GnssEvent
from dcsam_ros.io.msgs.decode import seconds
from dcsam_ros.io.msgs.tf_tree import TfTree, frame_name
from dcsam_ros.slam import GnssFix

NO_FIX = -1  # not "unknown", -2, which is the default that a driver may leave in the status
COVARIANCE_UNKNOWN, COVARIANCE_DIAGONAL = 0, 2


def decode_fix(
    message: Any,
    tree: TfTree,
    body: str,
    antenna: tuple[float, ...] | None,
    warn: Callable[[str, str], None],
) -> GnssEvent | None:
    """None if the receiver has no fix. Without an `antenna`, TF says where that is."""
    if message.status.status == NO_FIX:
        return None
    frame = frame_name(message.header.frame_id) or body
    if antenna is None and (body_T_antenna := tree.lookup(body, frame)) is not None:
        antenna = tuple(body_T_antenna[:3, 3].tolist())
    if antenna is None:
        text = f"TF does not join '{frame}' to '{body}'; the antenna is taken to be at the latter"
        warn("antenna", f"{text}. Publish that link, or set 'gnss_antenna'")
    east, north, up = (float(message.position_covariance[i]) for i in (0, 4, 8))
    is_known = message.position_covariance_type != COVARIANCE_UNKNOWN
    sigmas = [v**0.5 if is_known and 0 < v < math.inf else None for v in (max(east, north), up)]
    altitude = None if math.isnan(message.altitude) else float(message.altitude)
    place = float(message.latitude), float(message.longitude), altitude
    return GnssEvent(seconds(message), GnssFix(*place, sigmas[0], sigmas[1], antenna or (0, 0, 0)))
