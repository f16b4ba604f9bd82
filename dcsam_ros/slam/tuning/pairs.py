"""Pairs of sightings of one object: how far they disagree, and which noise could explain it."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dcsam_ros.arrays import Array, Rows
from dcsam_ros.slam.tuning.dead_reckoning import DeadReckoning
from dcsam_ros.slam.tuning.drive import lengths, transformed
from dcsam_ros.slam.tuning.scene import Scene

# A view is a new one when the object has shifted in it by this share of its range.
NEW_VIEW = 0.5
# Tilt and translation noise take a radian for this share of the typical range in travel.
TURN_SHARE = 0.25


class Noise(IntEnum):
    """The variance components. Each has the unit of the setting that it is named for."""

    RANGE = 0
    RANGE_FRACTION = 1
    LATERAL = 2
    BEARING = 3
    VIEW_RANGE_FRACTION = 4  # these two change with the view, and not from frame to frame
    VIEW_LATERAL = 5
    HEIGHT_FRACTION = 6
    YAW_PER_METRE = 7
    YAW_PER_RADIAN = 8
    ROTATION_JITTER = 9
    TILT = 10
    TRANSLATION = 11
    TRANSLATION_JITTER = 12


YAW_NOISES = [Noise.YAW_PER_METRE, Noise.YAW_PER_RADIAN, Noise.ROTATION_JITTER]
TRANSLATION_NOISES = [Noise.TRANSLATION, Noise.TRANSLATION_JITTER]


@dataclass(frozen=True, eq=False)
class Residuals:
    """For each pair and axis: along the ray, across it, and upwards unless all is in a plane."""

    values: Array
    jacobian: Array  # by the calibration
    loadings: Array  # the variance that a unit of each `Noise` gives


def residuals(placed: DeadReckoning, first: Rows, second: Rows, scene: Scene) -> Residuals:
    ends = np.array([first, second])
    # All but the values rest on the pair's middle, or noise would seem to explain itself.
    rays = placed.points[ends].mean(axis=0) - placed.origins[ends]
    ranges = lengths(rays)[..., None] + 1e-12
    up = placed.odom_R_body[first] @ scene.up
    axes = _axes((rays / ranges).sum(axis=0), up)[:, : 2 if scene.planar else 3]
    loadings = np.empty((len(Noise), *axes.shape[:2]))

    projections = np.einsum("nak,enk->ena", axes, rays)
    along = projections**2
    across = ranges**2 - along
    in_body = np.einsum("enk,enkj->enj", rays, placed.odom_R_body[ends])
    from_box = placed.rays.from_box[first, None]
    # A box also changes as the camera goes round its object.
    shifts = np.maximum(
        lengths(in_body[1] - in_body[0]), from_box[:, 0] * lengths(rays[1] - rays[0])
    )
    novelty = np.minimum(shifts[:, None] / ranges.mean(0) / NEW_VIEW, 1)
    loadings[Noise.RANGE] = (along / ranges**2).sum(axis=0)
    loadings[Noise.RANGE_FRACTION] = along.sum(axis=0)
    loadings[Noise.LATERAL] = 2 - loadings[Noise.RANGE]
    loadings[Noise.BEARING] = across.sum(axis=0)
    loadings[Noise.VIEW_RANGE_FRACTION] = novelty * loadings[Noise.RANGE_FRACTION]
    loadings[Noise.VIEW_LATERAL] = novelty * loadings[Noise.LATERAL]
    loadings[Noise.HEIGHT_FRACTION] = from_box * (projections[1] - projections[0]) ** 2

    amounts = placed.amounts[second] - placed.amounts[first]
    metres, radians, move_jitter, turn_jitter = amounts.T[..., None]
    motion = metres + TURN_SHARE * scene.typical_range * radians
    by_turn = across.mean(axis=0)
    by_yaw = (np.einsum("nak,enk->ena", axes, np.cross(up, rays)) ** 2).mean(axis=0)
    loadings[Noise.YAW_PER_METRE] = metres * by_yaw
    loadings[Noise.YAW_PER_RADIAN] = radians * by_yaw
    loadings[Noise.ROTATION_JITTER] = turn_jitter * (by_yaw if scene.upright else by_turn / 3)
    loadings[Noise.TILT] = 0 if scene.flat else motion * np.maximum(by_turn - by_yaw, 0)
    loadings[Noise.TRANSLATION] = motion
    loadings[Noise.TRANSLATION_JITTER] = move_jitter

    values = transformed(axes, placed.points[second] - placed.points[first])
    return Residuals(values, axes @ placed.jacobian(first, second), np.moveaxis(loadings, 0, -1))


def _axes(rays: Array, up: Array) -> Array:
    along = _unit(rays)
    across = _unit(np.cross(up, along))
    return np.stack([along, across, np.cross(along, across)], axis=1)


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(lengths(vectors), 1e-12)[:, None]
