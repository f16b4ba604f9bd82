"""What plain statistics of the input say about the robot, its detector and its world."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array
from dcsam_ros.slam.tuning.drive import Rays, Steps

# Motion about or along other axes, as a share of the whole, below which the floor is flat.
FLAT = 0.003
MIN_TURN = 0.1  # radians that show the axis of a robot's turns
# A hand-held sensor turns about a second axis, by this share of the first and this fast at least.
TILT_SHARE, TILT_RATE = 0.3, 0.03


@dataclass(frozen=True, eq=False)
class Scene:
    reach: float  # metres within which nearly all sightings lie
    typical_range: float
    spacing: float  # metres from an object to its neighbour
    view_axis: Array  # the middle of the field of view
    mean_cosine: float  # of the angles from that: near 1 for a camera, 0 for a view all round
    boxes: float  # share of the ranges that rest on an assumed height
    up: Array  # the body axis that the robot turns about most
    upright: bool  # a ground vehicle, and not a hand-held or flying sensor
    flat: bool  # its odometry never leaves the plane
    planar: bool  # nor do its sightings
    white_share: float  # of the jitter of its moves, that is white noise on one axis


def survey(steps: Steps, rays: Rays) -> Scene:
    typical_range, reach = np.quantile(rays.ranges, [0.5, 0.95]).tolist()
    mean_direction = rays.directions.mean(axis=0)
    mean_cosine = float(np.linalg.norm(mean_direction))

    turns = steps.turns_by_second()
    squares, axes = np.linalg.eigh(turns.T @ turns)
    up, (_, tilt, turn) = axes[:, 2], np.sqrt(np.maximum(squares, 0))
    climbs = np.abs(steps.moves @ up).sum() > FLAT * steps.amounts[0].sum()
    flat = bool(turn > MIN_TURN and tilt < FLAT * turn and not climbs)
    return Scene(
        reach=reach,
        typical_range=typical_range,
        spacing=_spacing(rays, reach),
        view_axis=mean_direction / max(mean_cosine, 1e-12),
        mean_cosine=mean_cosine,
        boxes=float(rays.from_box.mean()),
        up=up,
        upright=bool(tilt <= max(TILT_SHARE * turn, TILT_RATE * np.sqrt(len(turns)))),
        flat=flat,
        planar=flat and bool(np.std(rays.vectors @ up) < FLAT * typical_range / 10),
        white_share=float(steps.white_noise[0].mean() / (steps.amounts[2].sum() + 1e-30)),
    )


def _spacing(rays: Rays, reach: float) -> float:
    """The mean distance to the nearest object of the same frame, or else half the reach."""
    apart = np.c_[rays.vectors, reach * rays.frames]
    distances = KDTree(apart).query(apart, k=[2], distance_upper_bound=reach / 2)[0]
    return float(np.clip(distances, reach / 100, reach / 2).mean())
