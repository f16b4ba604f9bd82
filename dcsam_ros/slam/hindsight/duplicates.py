"""Finds the objects that the map can do without.

Two objects that stand side by side are sooner or later seen in one frame. So where a neighbour was
free at nearly every sighting of an object, and fits it, the two are one.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.geometry import GATE, IDENTITY, apply, gaussian, rotated
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack

NEIGHBOURS = 6
MIN_EXPLAINED = 0.8  # share of an object's sightings


def redundant_objects(
    estimate: MapEstimate, config: Config
) -> Iterator[dict[MappedTrack, MapObject | None]]:
    """For each of them, where its tracks go, if anywhere. Move those before taking the next."""
    objects, tracks = list(estimate.objects.objects.values()), estimate.objects.tracks
    if len(objects) < 2:
        return
    positions, poses = estimate.positions(objects), estimate.all_poses()
    nearest = KDTree(positions).query(positions, min(NEIGHBOURS + 1, len(objects)))[1]
    shared = 2 * config.sightings.shared_sigma**2 * IDENTITY

    def other_owner(track: MappedTrack, rows: list[int]) -> MapObject | None:
        seen_with = {tracks[id_].owner for id_ in track.summary.covisible if id_ in tracks}
        free = [row for row in rows if objects[row].tracks and objects[row] not in seen_with]
        if not free:
            return None
        best = min(track.summary.measurements, key=lambda m: m.covariance.trace())
        world_T_body = poses[best.keyframe]
        residuals = positions[free] - apply(world_T_body, best.point)
        distances = gaussian(residuals, (rotated(world_T_body, best.covariance) + shared)[None])[0]
        others = Attributes.stack(objects[row].attributes for row in free)
        distances -= 2 * Attributes.stack([track.summary.attributes]).log_likelihood(others)[0]
        return objects[free[distances.argmin()]] if distances.min() < GATE else None

    for row in np.argsort([obj.sightings for obj in objects], kind="stable").tolist():
        obj, rows = objects[row], nearest[row].tolist()
        if obj.first_seen.index < estimate.poses.first:  # users know a saved object by its id
            continue
        moves = {track: other_owner(track, rows) for track in obj.tracks}
        explained = sum(track.summary.sightings for track, to in moves.items() if to)
        if explained >= MIN_EXPLAINED * obj.sightings:
            yield moves
