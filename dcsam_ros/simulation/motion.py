"""How the vehicle moves along a route, and what its odometry makes of that."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Protocol

import numpy as np
from numpy.random import Generator
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, rigid_transform
from dcsam_ros.simulation.routes import Route
from dcsam_ros.simulation.scenario import Room, Scenario

LANE_OFFSET = 1.7  # metres to the right of the street's middle
SENSOR_HEIGHT = 1.65
_SAMPLE_METRES = 0.5
_TURN_METRES = 6.5
_BRAKING_METRES = 6.0  # the speed halves in a turn of this radius
_HILL_METRES = 1.0
_HILL_SCALES = np.array([70.0, 45.0])


class Lane(Protocol):
    """What other traffic needs of a road."""

    length: float

    def lift(self, points: Array, height: Array | float) -> Array: ...

    def place(self, along: Array, left: float = 0.0) -> Array: ...


class Road:
    """The lane that is driven, over gentle hills, with z up. Places are given by arc length."""

    def __init__(self, route: Route) -> None:
        self._origin = route.corners[0]
        along = _arc_length(route.corners)
        samples = np.arange(-50.0, along[-1] + 50.0, _SAMPLE_METRES)
        middle = make_interp_spline(along, route.corners, k=1)(samples)
        middle = gaussian_filter1d(middle, _TURN_METRES / _SAMPLE_METRES, axis=0, mode="nearest")
        # The samples beyond both ends were only there to keep the ends straight.
        middle = middle[(samples >= 0) & (samples <= along[-1])]
        lane = middle - LANE_OFFSET * left_of(np.gradient(middle, axis=0))
        self._along = _arc_length(lane)
        self._lane = make_interp_spline(self._along, lane, k=3)
        self.length = float(self._along[-1])

    def lift(self, points: Array, height: Array | float) -> Array:
        """Put points of the street plan this high above the ground."""
        hills = _HILL_METRES * (1 - np.cos((points - self._origin) / _HILL_SCALES)).sum(axis=1)
        return np.column_stack([points, hills + height])

    def place(self, along: Array, left: float = 0.0) -> Array:
        return self._lane(along) + left * left_of(self._lane(along, nu=1))

    def poses(self, along: Array) -> Array:
        """world_T_body, with x forward and z up."""
        behind, here, ahead = (
            self.lift(self.place(along + step), SENSOR_HEIGHT) for step in (-0.1, 0.0, 0.1)
        )
        forward = (ahead - behind) / np.linalg.norm(ahead - behind, axis=1, keepdims=True)
        left = np.column_stack([left_of(forward[:, :2]), np.zeros(len(along))])
        return rigid_transform(np.stack([forward, left, np.cross(forward, left)], axis=2), here)

    def progress(self, scenario: Scenario) -> Array:
        """The arc length at each frame, slower in turns."""
        step = scenario.speed / scenario.rate
        laps = scenario.route == "laps"
        distance = self.length if laps else min(self.length, (scenario.frames - 1) * step)
        curvature = np.linalg.norm(self._lane(self._along, nu=2), axis=1)
        pace = gaussian_filter1d(1 + _BRAKING_METRES * curvature, _TURN_METRES / _SAMPLE_METRES)
        clock = np.cumsum(pace * np.diff(self._along, prepend=0.0))
        frames = round(distance / step) + 1 if laps else scenario.frames
        ticks = np.linspace(0.0, np.interp(distance, self._along, clock), frames)
        return np.interp(ticks, clock, self._along)


def drift(
    poses: Array, scenario: Scenario | Room, rng: Generator, axes: Sequence[int] = (1,) * 6
) -> Array:
    """Odometry that starts at the first true pose and gathers white and systematic error.

    `axes` has a 1 for each of the body's axes that drifts, rotation first.
    """
    steps = np.linalg.inv(poses[:-1]) @ poses[1:]
    turns, moves = Rotation.from_matrix(steps[:, :3, :3]).as_rotvec(), steps[:, :3, 3]
    metres = np.linalg.norm(moves, axis=1, keepdims=True)
    turns = turns * rng.normal(1, scenario.turn_gain_error)
    turns += metres * rng.normal(0, scenario.rotation_bias, 3) * axes[:3]
    moves = moves * rng.normal(1, scenario.scale_error)
    white = np.sqrt(metres) * rng.normal(size=(len(steps), 6)) * axes
    turns += scenario.rotation_noise * white[:, :3]
    moves += scenario.translation_noise * white[:, 3:]
    measured = rigid_transform(Rotation.from_rotvec(turns).as_matrix(), moves)
    return np.array(list(accumulate(measured, np.matmul, initial=poses[0])))


def left_of(directions: Array) -> Array:
    """Unit vectors a quarter turn to the left of planar directions."""
    return directions[..., ::-1] * [-1, 1] / np.linalg.norm(directions, axis=-1, keepdims=True)


def _arc_length(points: Array) -> Array:
    return np.cumsum(np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1))
