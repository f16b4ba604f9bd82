"""Finds a constellation among mapped objects by its shape alone, wherever it may lie."""

from dataclasses import dataclass
from functools import cached_property

import gtsam
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.association.loop_detection import MISS_PENALTY, USUAL_CROWD
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.compiled import compiled
from dcsam_ros.slam.core.geometry import apply, gaussian, inverse, rotated, transposed
from dcsam_ros.slam.map.map_object import MapObject

MAX_SEED_PAIRS = 16
SEED_SPAN = (0.5, 6.0)  # of a seed pair, in units of `coverage`
# So many seeds may win, and so many are refined to see whether the winner has a rival.
MAX_CONTENDERS, MAX_PLACEMENTS = 5, 30
RIVAL_SHARE = 0.3  # of `fix_odds`, by which the best place must beat every other
RIVAL_ANGLE = 0.5  # radians between two placements that make them different ones


@dataclass(frozen=True, eq=False)
class Constellation:
    """Objects as one rigid shape in the world frame."""

    ids: list[int]
    points: Array
    noise: Array  # of each point against its partner in a map
    attributes: Attributes
    world_R_body: Array

    @classmethod
    def of(cls, objects: list[MapObject], estimate: MapEstimate, config: Config) -> "Constellation":
        own = np.array([obj.tracks[-1].measured(estimate.keyframe_poses)[1] for obj in objects])
        # Each object is unsure here and, about as much, in the map.
        noise = 2 * (own + config.sightings.shared_sigma**2 * np.eye(3))
        attributes = Attributes.stack(obj.attributes for obj in objects)
        world_R_body = estimate.pose(estimate.poses.newest.index)[:3, :3]
        ids = [obj.id for obj in objects]
        return cls(ids, estimate.positions(objects), noise, attributes, world_R_body)

    @cached_property
    def tolerance(self) -> float:
        return 2.5 * float(np.sqrt(np.median(np.trace(self.noise, axis1=1, axis2=2)) / 3))


@dataclass(frozen=True, eq=False)
class Placement:
    map_T_world: Transform
    same: dict[int, int]  # the map's id for each of the constellation's that it has
    score: float

    def differs_from(self, other: "Placement") -> bool:
        """A row of objects has the same partners however it is rolled."""
        turn = gtsam.Rot3((inverse(self.map_T_world) @ other.map_T_world)[:3, :3]).axisAngle()[1]
        shared = len(self.same.items() & other.same.items())
        return abs(turn) > RIVAL_ANGLE or 2 * shared < len(other.same)


class ConstellationSearch:
    """Two matching pairs of objects and the up axis give a placement; the other objects test it."""

    def __init__(
        self,
        ids: list[int],
        points: Array,
        attributes: Attributes,
        map_R_body: Array,
        config: Config,
    ) -> None:
        """`map_R_body` is the robot's attitude as it passed each object."""
        self._ids, self._points, self._attributes = ids, points, attributes
        self._map_R_body, self._config = map_R_body, config
        self._tree, coverage = KDTree(points), config.closure.coverage
        crowd = self._tree.query_ball_point(points, coverage, return_length=True)
        self._log_density = np.log(config.association.new_density * crowd / USUAL_CROWD)
        pairs = self._tree.query_pairs(SEED_SPAN[1] * coverage, output_type="ndarray")
        pairs = np.concatenate([pairs, pairs[:, ::-1]])
        lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        self._pairs, self._lengths = pairs[np.argsort(lengths)], np.sort(lengths)

    def find(
        self,
        shape: Constellation,
        body_ups: list[Array],
        odds: float,
        max_angle: float = np.pi,
        larger: Constellation | None = None,
    ) -> Placement | None:
        """The one place where the shape scores these odds and far more than anywhere else.

        Against a close rival, it is enough that a `larger` shape around this one clearly agrees.
        """
        seeds = [(up, self._seeds(shape, up, max_angle)) for up in body_ups]

        def placements(ranks: slice) -> list[Placement]:
            refined = (self._refined(seed, shape, up) for up, own in seeds for seed in own[ranks])
            return [self._judged(map_T_world, shape) for map_T_world in refined]

        # The more places there are to try, the better the best of them fits by chance.
        found, needed = placements(slice(MAX_CONTENDERS)), odds + np.log(len(self._points))
        best = max(found, key=lambda one: one.score, default=None)
        if best is None or best.score < needed:
            return None
        found += placements(slice(MAX_CONTENDERS, MAX_PLACEMENTS))
        rival = max((one.score for one in found if one.differs_from(best)), default=-np.inf)
        if best.score - rival >= RIVAL_SHARE * self._config.closure.fix_odds:
            return best
        second = self.find(larger, body_ups, odds, max_angle) if larger else None
        return best if second and not second.differs_from(best) else None

    def _seeds(self, shape: Constellation, body_up: Array, max_angle: float) -> Array:
        """Each `map_T_world` that lays a pair of the shape on an equally long one, best first."""
        points, tolerance = shape.points, shape.tolerance
        low, high = np.multiply(SEED_SPAN, self._config.closure.coverage)
        lengths, pairs = pdist(points), np.column_stack(np.triu_indices(len(points), 1))
        usable = np.flatnonzero((low < lengths) & (lengths < high))
        chosen = usable[:: -(-len(usable) // MAX_SEED_PAIRS) or 1]
        begins, ends = np.searchsorted(self._lengths, lengths[chosen] + [[-tolerance], [tolerance]])
        rows = np.concatenate([np.zeros(0, int), *map(np.arange, begins, ends)])
        a, b = self._pairs[rows].T
        map_T_pair = pair_frames(self._points[a], self._points[b], self._map_R_body[a] @ body_up)
        start, end = points[pairs[chosen].T]
        world_T_pair = pair_frames(start, end, (shape.world_R_body @ body_up)[None])
        seeds = map_T_pair @ inverse(world_T_pair).repeat(ends - begins, axis=0)
        seeds = seeds[np.einsum("nii->n", seeds) >= 2 + 2 * np.cos(max_angle) - 1e-9]
        placed = points @ transposed(seeds[:, :3, :3]) + seeds[:, None, :3, 3]
        distances = self._tree.query(placed, distance_upper_bound=2 * tolerance)[0]
        return seeds[np.argsort(-np.exp(-((distances / tolerance) ** 2)).sum(axis=1))]

    def _refined(self, map_T_world: Transform, shape: Constellation, body_up: Array) -> Transform:
        for reach in (2 * shape.tolerance, shape.tolerance):
            distances, rows = self._tree.query(apply(map_T_world, shape.points))
            source, rows = shape.points[distances < reach], rows[distances < reach]
            if len(set(rows.tolist())) < 3:
                break
            target, share = self._points[rows], np.full(len(rows), 1 / len(rows))
            centre, middle = share @ target, share @ source
            # A row of objects leaves the roll about it open; the up axis settles that.
            lever = self._config.closure.coverage * body_up
            ups = np.outer(share @ (self._map_R_body[rows] @ lever), shape.world_R_body @ lever)
            rotation = gtsam.Rot3.ClosestTo((target - centre).T @ (source - middle) + ups).matrix()
            map_T_world = np.eye(4)
            map_T_world[:3, :3], map_T_world[:3, 3] = rotation, centre - rotation @ middle
        return map_T_world

    def _judged(self, map_T_world: Transform, shape: Constellation) -> Placement:
        placed = apply(map_T_world, shape.points)
        distances, rows = self._tree.query(placed)
        gains = gaussian(placed - self._points[rows], rotated(map_T_world, shape.noise))[1]
        gains += shape.attributes.log_likelihood(self._attributes[rows]).diagonal()
        gains -= self._log_density[rows]
        scores = -MISS_PENALTY * (distances < self._config.closure.coverage)
        same: dict[int, int] = {}
        for i in np.argsort(-gains).tolist():
            if gains[i] > 0 and self._ids[rows[i]] not in same.values():
                same[shape.ids[i]], scores[i] = self._ids[rows[i]], gains[i]
        return Placement(map_T_world, same, float(scores.sum()))


@compiled
def pair_frames(start: Array, end: Array, up: Array) -> Array:
    """Midway between each two points, with x along them and z as near to `up` as it can be."""
    along = end - start
    side = np.cross(up, along)
    axes = np.stack([along, side, np.cross(along, side)], axis=-1)
    frame = np.zeros((*along.shape[:-1], 4, 4))
    frame[..., :3, :3] = axes / np.maximum(np.linalg.norm(axes, axis=-2, keepdims=True), 1e-12)
    frame[..., :3, 3], frame[..., 3, 3] = (start + end) / 2, 1
    return frame
