"""How the camera moves: carried on a figure of eight round the tables, or driven round both."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, rigid_transform
from dcsam_ros.io.msgs.tf_tree import BODY_T_OPTICAL
from dcsam_ros.simulation.room.furniture import TABLE_X
from dcsam_ros.simulation.scenario import Room

# The optical axes along which the camera moves, rotation first. Wheels keep it in a plane.
FREE_AXES = {"handheld": (1, 1, 1, 1, 1, 1), "wheeled": (0, 1, 0, 1, 0, 1)}

_HALF_EXTENTS = np.array([3.9, 2.1])
_MAST_METRES = 1.0
_MAST_YAW = np.radians(65.0)  # towards the tables, which a camera facing forward would never see
_HAND_METRES = 1.45
_GAZE_METRES = 0.6  # the height of what a person looks at


def poses(stamps: Array, room: Room, rng: Generator) -> Array:
    """room_T_camera, in optical axes."""
    if room.camera == "wheeled":
        places, ahead = _follow(_oval, room.speed * stamps)
        positions = np.insert(places, 2, _MAST_METRES, axis=1)
        angles = np.outer(np.arctan2(ahead[:, 1], ahead[:, 0]) + _MAST_YAW, [1, 0, 0])
    else:
        places, ahead = _follow(_figure_of_eight, room.speed * stamps)
        positions = np.insert(places, 2, _HAND_METRES, axis=1)
        positions += _sway(stamps, 6.0, rng) * [0.06, 0.06, 0.15]
        angles = _gaze(positions, ahead) + _sway(stamps, 7.0, rng) * [0.25, 0.07, 0.05]
        angles += _sway(stamps, 0.4, rng) * 0.004  # the hand shakes
    room_R_body = Rotation.from_euler("ZYX", angles).as_matrix()
    return rigid_transform(room_R_body, positions) @ BODY_T_OPTICAL


def _oval(phase: Array) -> Array:
    return _HALF_EXTENTS * np.column_stack([np.cos(phase), np.sin(phase)])


def _figure_of_eight(phase: Array) -> Array:
    return _HALF_EXTENTS * np.column_stack([np.cos(phase), np.sin(2 * phase)])


def _follow(curve: Callable[[Array], Array], metres: Array) -> tuple[Array, Array]:
    """The places and directions at these arc lengths along a closed curve."""
    samples = np.linspace(0, 2 * np.pi, 4001, dtype=float)
    along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(curve(samples), axis=0), axis=1)))
    phase = np.interp(metres % along[-1], along, samples)
    ahead = curve(phase + 1e-4) - curve(phase - 1e-4)
    return curve(phase), ahead / np.linalg.norm(ahead, axis=1, keepdims=True)


def _gaze(positions: Array, ahead: Array) -> Array:
    """Yaw, pitch and roll to look at the nearer table, and ahead on the way between the two."""
    side = np.tanh(positions[:, :1])
    target = side * [TABLE_X, 0.0] + 2.0 * (1 - side**2) * ahead
    x, y = (target - positions[:, :2]).T
    pitch = np.arctan2(positions[:, 2] - _GAZE_METRES, np.hypot(x, y).clip(min=2.0))
    return np.column_stack([np.arctan2(y, x), pitch, np.zeros(len(side))])


def _sway(stamps: Array, seconds: float, rng: Generator) -> Array:
    """Three smooth random signals of unit variance, with periods of about this length."""
    waves = 4
    periods = seconds * rng.uniform(0.6, 2.0, (3, waves))
    phases = 2 * np.pi * (stamps[:, None, None] / periods + rng.random((3, waves)))
    return np.sin(phases).sum(axis=2) * np.sqrt(2 / waves)
