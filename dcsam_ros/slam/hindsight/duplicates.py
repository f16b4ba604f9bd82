"""Finds the objects that the map can do without.

Two objects that stand side by side are sooner or later seen in one frame. So where a neighbour was
free at nearly every sighting of an object, and fits it, the two are one.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.extents import rotated_extents
from dcsam_ros.slam.core.geometry import GATE, IDENTITY, gaussian
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack

NEIGHBOURS = 6
MIN_EXPLAINED = 0.8  # share of an object's sightings
STRAY = 0.05  # share of a track's sightings that may be second boxes, or those of another object
FEW_PASSES = 4
CENTRE_SIGMA = 0.25  # of an object's centre from the middle of its box, in boxes
WRONG_RANGE_SIGMA = 0.5  # of the logarithm of a range that a track has got wrong


def redundant_objects(
    estimate: MapEstimate, config: Config
) -> Iterator[dict[MappedTrack, MapObject | None]]:
    """For each of them, where its tracks go, if anywhere. Move those before taking the next."""
    if len(estimate.objects.objects) < 2:
        return
    neighbours = _Neighbours(estimate, config)
    for obj in sorted(estimate.objects.objects.values(), key=lambda obj: obj.sightings):
        if obj.first_seen.index < estimate.poses.first:  # users know a saved object by its id
            continue
        moves = {track: neighbours.beside(track) for track in obj.tracks}
        is_vague = len(moves) <= FEW_PASSES
        explained = (t for t, to in moves.items() if to or (is_vague and neighbours.is_in_line(t)))
        if sum(track.summary.sightings for track in explained) >= MIN_EXPLAINED * obj.sightings:
            yield moves


class _Neighbours:
    def __init__(self, estimate: MapEstimate, config: Config) -> None:
        self._estimate, self._config = estimate, config
        self._objects = list(estimate.objects.objects.values())
        self._positions, self._poses = estimate.positions(self._objects), estimate.all_poses()
        self._tree = KDTree(self._positions)
        nearest = self._tree.query(self._positions, min(NEIGHBOURS + 1, len(self._objects)))[1]
        passes = ([track.last_seen.travelled for track in obj.tracks] for obj in self._objects)
        ties = (own for own in passes if max(own) - min(own) > config.closure.min_loop)
        self._ties = sorted([math.inf, *chain.from_iterable(ties)])  # where loops are closed
        self._nearest = dict(zip(self._objects, nearest.tolist(), strict=True))

    def beside(self, track: MappedTrack) -> MapObject | None:
        """Another object that the track fits."""
        if not (free := self._free(track, self._nearest[track.owner])):
            return None
        point, covariance = track.measured(self._poses.__getitem__)
        shared = 2 * track.summary.shared_sigma(self._config.sightings) ** 2 * IDENTITY
        distances = gaussian(self._positions[free] - point, (covariance + shared)[None])[0]
        return self._best(track.summary.attributes, free, distances)

    def is_in_line(self, track: MappedTrack) -> bool:
        """Whether its boxes are those of a better known object, at a range that it got wrong."""
        extents = rotated_extents(self._poses[track.last_seen.index], track.summary.extents)
        centre = self._estimate.track_position(track)
        if not track.summary.range_sigma or len(extents) < 2 or centre is None:
            return False
        reach = 2 * min(m.distance for m in track.summary.measurements)
        rows, own = self._tree.query_ball_point(centre, reach), track.owner.sightings
        if not (free := self._free(track, (r for r in rows if self._objects[r].sightings > own))):
            return False
        across = (extents["normals"][:, 0] - extents["normals"][:, 1]) / 2
        offsets = abs((self._positions[free] - centre) @ across.T) / extents["extent"]
        distances = (np.quantile(offsets, 0.75, axis=1) / CENTRE_SIGMA) ** 2
        origin = self._poses[track.last_seen.index][:3, 3]
        ray = centre - origin
        shares = (self._positions[free] - origin) @ ray / (ray @ ray)
        distances += (np.log(shares.clip(1e-9)) / WRONG_RANGE_SIGMA) ** 2
        classes = Attributes.of_classes(track.summary.attributes.class_evidence)
        return self._best(classes, free, distances) is not None

    def _free(self, track: MappedTrack, rows: Iterable[int]) -> list[int]:
        """Those of the objects that are still there, and in next to none of the track's frames.

        Those of another pass count only near a closed loop.
        """
        tracks, own = self._estimate.objects.tracks, track.summary
        rows = [row for row in rows if self._objects[row].tracks]
        rule, at = self._config.closure, track.last_seen.travelled
        tie = self._ties[bisect_left(self._ties, at - rule.pattern_length)]
        if tie > at + rule.pattern_length:  # drift may lay any object on another
            rows = [
                r for r in rows if abs(self._objects[r].last_seen.travelled - at) < rule.min_loop
            ]
        candidates, frames = {self._objects[row] for row in rows}, set(own.frames)
        taken = {track.owner}
        for other in (tracks[id_] for id_ in own.covisible if id_ in tracks):
            if other.owner in candidates and other.owner not in taken:
                shared = len(frames.intersection(other.summary.frames))
                if not 0 < shared <= STRAY * min(own.sightings, other.summary.sightings):
                    taken.add(other.owner)
        return [row for row in rows if self._objects[row] not in taken]

    def _best(self, attributes: Attributes, rows: list[int], distances: Array) -> MapObject | None:
        others = Attributes.stack(self._objects[row].attributes for row in rows)
        distances = distances - 2 * Attributes.stack([attributes]).log_likelihood(others)[0]
        return self._objects[rows[distances.argmin()]] if distances.min() < GATE else None
