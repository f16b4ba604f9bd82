"""Finds the latest objects in a saved map, with no hint of where they are."""

from dataclasses import dataclass

import gtsam
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.association.loop_detection import MISS_PENALTY, USUAL_CROWD, recent_objects
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.geometry import apply, gaussian, inverse, rotated, transposed
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.frontend.up_axis import possible_up_axes
from dcsam_ros.slam.map.saved_map import SavedMap

MAX_SEED_PAIRS = 16
MAX_PLACEMENTS = 30
SEED_SPAN = (0.5, 6.0)  # of a seed pair, in units of `coverage`
RIVAL_SHARE = 0.3  # of `fix_odds`, by which the best place must beat every other
RIVAL_ANGLE = 0.5  # radians between two placements that make them different ones


@dataclass(frozen=True, eq=False)
class Constellation:
    """Objects as one rigid shape in the world frame."""

    ids: list[int]
    points: Array
    noise: Array  # of each point against its partner in a map
    attributes: Attributes

    @property
    def tolerance(self) -> float:
        return 2.5 * float(np.sqrt(np.median(np.trace(self.noise, axis1=1, axis2=2)) / 3))


@dataclass(frozen=True, eq=False)
class Relocalization:
    map_T_world: Transform
    same: dict[int, int]  # the map's id for each of the constellation's that it has
    score: float

    def differs_from(self, other: "Relocalization") -> bool:
        """A row of objects has the same partners however it is rolled."""
        turn = gtsam.Rot3((inverse(self.map_T_world) @ other.map_T_world)[:3, :3]).axisAngle()[1]
        shared = len(self.same.items() & other.same.items())
        return abs(turn) > RIVAL_ANGLE or 2 * shared < len(other.same)


class Relocalizer:
    """Two matching pairs of objects and the up axis give a placement; the other objects test it."""

    def __init__(self, saved: SavedMap, config: Config) -> None:
        self._config = config
        self._ids = saved["landmarks"]["id"]
        self._points = points = saved["landmarks"]["position"]
        self._attributes = saved.landmark_attributes()
        self._tree = KDTree(points)
        coverage = config.closure.coverage
        crowd = self._tree.query_ball_point(points, coverage, return_length=True)
        self._log_density = np.log(config.association.new_density * crowd / USUAL_CROWD)
        self._searched: set[int] = set()

        steps, tracks = saved["steps"], saved["tracks"]
        driven = steps["start_T_end"][steps["end"] == steps["start"] + 1]
        self._body_ups = possible_up_axes(driven, Scales(config).slope_length)
        seen_from = saved["keyframes"]["world_T_body"][tracks["last"]]
        self._map_R_body = np.zeros((len(points), 3, 3))  # as the robot passed each object
        self._map_R_body[tracks["landmark"]] = seen_from[:, :3, :3]

        pairs = self._tree.query_pairs(SEED_SPAN[1] * coverage, output_type="ndarray")
        pairs = np.concatenate([pairs, pairs[:, ::-1]])
        lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        self._pairs, self._lengths = pairs[np.argsort(lengths)], np.sort(lengths)

    def find(self, estimate: MapEstimate, given_up: tuple[float, ...]) -> Relocalization | None:
        """The one place where the objects fit far better than chance allows, if there is one."""
        config = self._config.closure
        shape = self._constellation(estimate)
        if shape is None or not len(self._points):
            return None
        body_ups = self._body_ups
        if len(body_ups) > 1:  # the map's own turns have not shown it
            axes = estimate.poses.calibration.up_axis.best_axes(given_up)
            body_ups = body_ups if axes is None else [axes[:, 2]]
        world_R_body = estimate.pose(estimate.poses.newest.index)[:3, :3]
        found = [
            self._judged(placement, shape)
            for up in body_ups
            for placement in self._placements(shape, world_R_body @ up, self._map_R_body @ up)
        ]
        if not found:
            return None
        best = max(found, key=lambda one: one.score)
        rivals = [
            one.score + RIVAL_SHARE * config.fix_odds for one in found if one.differs_from(best)
        ]
        # The more places there are to try, the better the best of them fits by chance.
        needed = max([config.fix_odds + np.log(len(self._points)), *rivals])
        return best if best.score >= needed else None

    def _constellation(self, estimate: MapEstimate) -> Constellation | None:
        """With no hint it takes more evidence, so this is twice as large as for a loop."""
        config = self._config.closure
        objects = list(recent_objects(estimate, 2 * config.pattern_length, 2 * config.pattern_size))
        ids = [obj.id for obj in objects]
        if len(ids) < config.min_matches or self._searched.issuperset(ids):
            return None
        self._searched = set(ids)
        measurements = (obj.tracks[-1].summary.measurements[-1] for obj in objects)
        own = np.array([rotated(estimate.pose(m.keyframe), m.covariance) for m in measurements])
        # Each object is unsure here and, about as much, in the map.
        noise = 2 * (own + self._config.sightings.shared_sigma**2 * np.eye(3))
        attributes = Attributes.stack(obj.attributes for obj in objects)
        return Constellation(ids, estimate.positions(objects), noise, attributes)

    def _placements(self, shape: Constellation, up: Array, map_ups: Array) -> list[Transform]:
        """The best `map_T_world`s that lay a pair of the objects onto an equally long pair."""
        points, tolerance = shape.points, shape.tolerance
        low, high = np.multiply(SEED_SPAN, self._config.closure.coverage)
        lengths, (first, second) = pdist(points), np.triu_indices(len(points), 1)
        usable = np.flatnonzero((low < lengths) & (lengths < high))
        chosen = usable[:: -(-len(usable) // MAX_SEED_PAIRS) or 1]
        parts = [np.zeros((0, 4, 4))]
        for one, other, length in zip(first[chosen], second[chosen], lengths[chosen], strict=True):
            begin, end = np.searchsorted(self._lengths, [length - tolerance, length + tolerance])
            a, b = self._pairs[begin:end].T
            map_T_pair = _pair_frame(self._points[a], self._points[b], map_ups[a])
            parts.append(map_T_pair @ inverse(_pair_frame(points[one], points[other], up)))
        seeds = np.concatenate(parts)
        placed = points @ transposed(seeds[:, :3, :3]) + seeds[:, None, :3, 3]
        distances = self._tree.query(placed, distance_upper_bound=2 * tolerance)[0]
        votes = np.exp(-((distances / tolerance) ** 2)).sum(axis=1)
        best = seeds[np.argsort(-votes)[:MAX_PLACEMENTS]]
        return [self._refined(seed, points, up, map_ups, tolerance) for seed in best]

    def _refined(
        self, map_T_world: Transform, points: Array, up: Array, map_ups: Array, tolerance: float
    ) -> Transform:
        for reach in (2 * tolerance, tolerance):
            distances, rows = self._tree.query(apply(map_T_world, points))
            source, rows = points[distances < reach], rows[distances < reach]
            if len(rows) < 3:
                break
            target = self._points[rows]
            # A row of objects leaves the roll about it open; the up axis settles that.
            lever = self._config.closure.coverage
            rotation, _ = Rotation.align_vectors(
                np.r_[target - target.mean(0), [lever * map_ups[rows].mean(0)]],
                np.r_[source - source.mean(0), [lever * up]],
            )
            map_T_world = np.eye(4)
            map_T_world[:3, :3] = rotation.as_matrix()
            map_T_world[:3, 3] = target.mean(0) - rotation.apply(source.mean(0))
        return map_T_world

    def _judged(self, map_T_world: Transform, shape: Constellation) -> Relocalization:
        placed = apply(map_T_world, shape.points)
        distances, rows = self._tree.query(placed)
        gains = gaussian(placed - self._points[rows], rotated(map_T_world, shape.noise))[1]
        gains += shape.attributes.log_likelihood(self._attributes[rows]).diagonal()
        gains -= self._log_density[rows]
        scores = -MISS_PENALTY * (distances < self._config.closure.coverage)
        same: dict[int, int] = {}
        for i in np.argsort(-gains).tolist():
            if gains[i] > 0 and self._ids[rows[i]] not in same.values():
                same[shape.ids[i]], scores[i] = int(self._ids[rows[i]]), gains[i]
        return Relocalization(map_T_world, same, float(scores.sum()))


def _pair_frame(start: Array, end: Array, up: Array) -> Array:
    """The frame midway between two points, with x along them and z as near to `up` as it can be."""
    along = end - start
    side = np.cross(up, along)
    axes = np.stack([along, side, np.cross(along, side)], axis=-1)
    frame = np.zeros((*along.shape[:-1], 4, 4))
    frame[..., :3, :3] = axes / np.maximum(np.linalg.norm(axes, axis=-2, keepdims=True), 1e-12)
    frame[..., :3, 3], frame[..., 3, 3] = (start + end) / 2, 1
    return frame
