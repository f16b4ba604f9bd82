"""The part of each solid that a camera sees, found by casting rays to points on its surface."""

from dataclasses import dataclass

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.simulation.room.furniture import Solid
from dcsam_ros.slam.inputs import Camera

_AROUND, _LEVELS = 24, 8  # of the points on a solid's sides; a cuboid's corners are among them
_NEAR_METRES = 0.05
_MARGIN = 1e-3  # of a ray's length: what an object stands on does not hide it


@dataclass(frozen=True, eq=False)
class Views:
    """By frame and object."""

    boxes: Array  # round what no other solid hides; they may reach beyond the image
    shares: Array  # how much is in the image and not hidden, from 0 to 1


def observe(solids: list[Solid], room_T_cameras: Array, camera: Camera) -> Views:
    image = np.array([camera.width, camera.height])
    camera_T_rooms = np.linalg.inv(room_T_cameras).astype(float)
    surfaces = [_surface(solid) for solid in solids]
    outlines = np.stack([_bounds(_project(s, camera_T_rooms, camera)) for s in surfaces], axis=1)
    boxes, shares = np.zeros_like(outlines), np.zeros(outlines.shape[:2])
    for index, points in enumerate(surfaces):
        in_image = _overlap(outlines[:, index], np.append([0, 0], image))
        frames = np.flatnonzero(in_image & np.isfinite(outlines[:, index]).all(axis=1))
        hidden = np.zeros((len(frames), len(points)), bool)
        for other, solid in enumerate(solids):
            rows = _overlap(outlines[frames, index], outlines[frames, other])
            if other != index and rows.any():
                hidden[rows] |= _blocks(solid, room_T_cameras[frames[rows], :3, 3], points)
        pixels = _project(points, camera_T_rooms[frames], camera)
        pixels[np.broadcast_to(hidden[:, None], pixels.shape)] = np.nan
        boxes[frames, index] = _bounds(pixels)
        shares[frames, index] = ((pixels >= 0) & (pixels <= image[:, None])).all(axis=1).mean(1)
    return Views(boxes, shares)


def _surface(solid: Solid) -> Array:
    """Points on the solid's sides, in the room's frame."""
    angles = np.arange(_AROUND) * 2 * np.pi / _AROUND
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    if solid.kind.shape == "cuboid":
        ring /= abs(ring).max(axis=1, keepdims=True)
    heights = np.linspace(-1, 1, _LEVELS).repeat(_AROUND)
    points = np.column_stack([np.tile(ring, (_LEVELS, 1)), heights]) * solid.size / 2
    return points @ solid.room_T_object[:3, :3].T + solid.room_T_object[:3, 3]


def _project(points: Array, camera_T_rooms: Array, camera: Camera) -> Array:
    """Frames x 2 x points. A solid's part behind the camera is infinitely far out to its side."""
    local = camera_T_rooms[:, :3, :3] @ points.T + camera_T_rooms[:, :3, 3:]
    sideways, depth = local[:, :2], local[:, 2:]
    slopes = np.where(
        depth > _NEAR_METRES, sideways / depth.clip(min=_NEAR_METRES), np.copysign(np.inf, sideways)
    )
    slopes[(depth <= _NEAR_METRES).all(axis=(1, 2))] = np.nan
    return slopes * [[camera.fx], [camera.fy]] + [[camera.cx], [camera.cy]]


def _bounds(pixels: Array) -> Array:
    return np.hstack([np.fmin.reduce(pixels, axis=2), np.fmax.reduce(pixels, axis=2)])


def _overlap(first: Array, second: Array) -> np.ndarray:
    sides = (first[:, :2] < second[..., 2:]) & (second[..., :2] < first[:, 2:])
    return sides[:, 0] & sides[:, 1]


def _blocks(solid: Solid, eyes: Array, points: Array) -> np.ndarray:
    """Eyes x points: whether the solid lies between the two."""
    # In these coordinates the opaque part of the solid reaches from -1 to 1 on each axis.
    share = solid.kind.solid_share
    halves = solid.size / 2 * [1, 1, share]
    room_R_object = solid.room_T_object[:3, :3]
    middle = solid.room_T_object[:3, 3] + [0, 0, solid.size[2] / 2 - halves[2]]
    start = ((eyes - middle) @ room_R_object / halves).T[:, :, None].astype(np.float32)
    end = ((points - middle) @ room_R_object / halves).T[:, None, :].astype(np.float32)
    ray = end - start
    ray[ray == 0] = 1e-12
    with np.errstate(invalid="ignore"):  # a ray that passes a cylinder by has no root
        closest, reach = -start / ray, 1 / abs(ray)
        if solid.kind.shape == "cylinder":
            squared = (ray[:2] ** 2).sum(axis=0)
            closest[:2] = -(start[:2] * ray[:2]).sum(axis=0) / squared
            reach[:2] = np.sqrt(closest[0] ** 2 - ((start[:2] ** 2).sum(axis=0) - 1) / squared)
        enters, leaves = (closest - reach).max(axis=0), (closest + reach).min(axis=0)
    return enters.clip(min=0) < leaves.clip(max=1 - _MARGIN)
