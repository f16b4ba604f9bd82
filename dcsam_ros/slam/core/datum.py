"""Where a map lies on the Earth. The frame `earth` is WGS 84's Earth-centred, Earth-fixed one."""

from dataclasses import dataclass

import numpy as np
import pymap3d

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.core.geometry import apply, inverse


@dataclass(frozen=True, eq=False)
class Datum:
    earth_T_world: Transform
    has_altitude: bool  # if not, the drive is taken to begin at altitude 0

    def world_T_local(self, latitude: float, longitude: float, altitude: float) -> Transform:
        return inverse(self.earth_T_world) @ earth_T_local(latitude, longitude, altitude)


def earth_T_local(latitude: float, longitude: float, altitude: float) -> Transform:
    """The frame at this place whose axes point east, north and up."""
    frame = np.eye(4)
    frame[:3, :3] = pymap3d.enu2uvw(*np.eye(3), latitude, longitude)
    frame[:3, 3] = pymap3d.geodetic2ecef(latitude, longitude, altitude)
    return frame


def geodetic(earth_T_world: Transform, points: Array) -> Array:
    """Latitude, longitude and altitude of points in the world frame (N x 3)."""
    if not len(points):
        return np.zeros((0, 3))
    return np.column_stack(pymap3d.ecef2geodetic(*apply(earth_T_world, points).T))
