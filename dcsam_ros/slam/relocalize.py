"""Finds a pattern of objects in a saved map, with no hint of where it is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import apply, gaussian, inverse, rotated, transposed
from dcsam_ros.slam.patterns import MISS_PENALTY, USUAL_CROWD, Pattern
from dcsam_ros.slam.saved import SavedMap

MAX_SEED_PAIRS = 16
MAX_PLACEMENTS = 30
SEED_SPAN = (0.5, 6.0)  # of a seed pair, in units of `coverage`
RIVAL_SHARE = 0.3  # of `fix_odds`, by which the best place must beat every other


@dataclass(frozen=True, eq=False)
class Fix:
    map_T_world: Transform
    same: dict[int, int]  # the map's id for each of the pattern's that it has
    score: float


class Relocalizer:
    """Two matching pairs of objects and the up axis give a placement; the other objects test it."""

    def __init__(self, saved: SavedMap, config: Config) -> None:
        self._config = config
        self._ids = saved["landmarks"]["id"]
        self._points = points = saved["landmarks"]["position"]
        self._tree = KDTree(points)
        coverage = config.closure.coverage
        crowd = self._tree.query_ball_point(points, coverage, return_length=True)
        self._log_density = np.log(config.association.new_density * crowd / USUAL_CROWD)

        tracks, rotations = saved["tracks"], saved["keyframes"]["world_T_body"][:, :3, :3]
        self._classes = saved.class_probabilities()
        # The vehicle's up axis is the one that it has turned about.
        turns = Rotation.from_matrix(np.r_[[np.eye(3)], saved["steps"]["start_T_end"][:, :3, :3]])
        self._body_up = np.linalg.eigh(turns.as_rotvec().T @ turns.as_rotvec())[1][:, 2]
        self._ups = np.zeros_like(points)
        self._ups[tracks["landmark"]] = rotations[tracks["last"]] @ self._body_up

        pairs = self._tree.query_pairs(SEED_SPAN[1] * coverage, output_type="ndarray")
        pairs = np.concatenate([pairs, pairs[:, ::-1]])
        lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        self._pairs, self._lengths = pairs[np.argsort(lengths)], np.sort(lengths)

    def find(self, pattern: Pattern) -> Fix | None:
        """The one place where the pattern fits far better than chance allows, if there is one."""
        config = self._config.closure
        if len(pattern.ids) < config.min_matches or not len(self._points):
            return None
        # Each object is unsure in the pattern and, about as much, in the map.
        noise = 2 * pattern.covariances + 2 * self._config.sightings.shared_sigma**2 * np.eye(3)
        tolerance = 2.5 * float(np.sqrt(np.median(np.trace(noise, axis1=1, axis2=2)) / 3))
        up = pattern.world_R_body @ self._body_up
        seeds = self._seeds(pattern.points, up, tolerance)
        placed = pattern.points @ transposed(seeds[:, :3, :3]) + seeds[:, None, :3, 3]
        distances = self._tree.query(placed, distance_upper_bound=2 * tolerance)[0]
        votes = np.exp(-((distances / tolerance) ** 2)).sum(axis=1)
        fixes = [
            self._judged(self._refined(seed, pattern.points, up, tolerance), pattern, noise)
            for seed in seeds[np.argsort(-votes)[:MAX_PLACEMENTS]]
        ]
        if not fixes:
            return None
        best = max(fixes, key=lambda fix: fix.score)
        rivals = [
            f.score for f in fixes if 2 * len(f.same.items() & best.same.items()) < len(best.same)
        ]
        # The more places there are to try, the better the best of them fits by chance.
        needed = max(
            [
                config.fix_odds + np.log(len(self._points)),
                *np.add(rivals, RIVAL_SHARE * config.fix_odds),
            ]
        )
        return best if best.score >= needed else None

    def _seeds(self, points: Array, up: Array, tolerance: float) -> Array:
        """Every `map_T_world` that lays a pair of the pattern onto an equally long pair."""
        low, high = np.multiply(SEED_SPAN, self._config.closure.coverage)
        lengths, (first, second) = pdist(points), np.triu_indices(len(points), 1)
        usable = np.flatnonzero((low < lengths) & (lengths < high))
        chosen = usable[:: -(-len(usable) // MAX_SEED_PAIRS) or 1]
        seeds = [np.zeros((0, 4, 4))]
        for one, other, length in zip(first[chosen], second[chosen], lengths[chosen], strict=True):
            begin, end = np.searchsorted(self._lengths, [length - tolerance, length + tolerance])
            a, b = self._pairs[begin:end].T
            map_T_pair = _pair_frame(self._points[a], self._points[b], self._ups[a])
            seeds.append(map_T_pair @ inverse(_pair_frame(points[one], points[other], up)))
        return np.concatenate(seeds)

    def _refined(
        self, map_T_world: Transform, points: Array, up: Array, tolerance: float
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
                np.r_[target - target.mean(0), [lever * self._ups[rows].mean(0)]],
                np.r_[source - source.mean(0), [lever * up]],
            )
            map_T_world = np.eye(4)
            map_T_world[:3, :3] = rotation.as_matrix()
            map_T_world[:3, 3] = target.mean(0) - rotation.apply(source.mean(0))
        return map_T_world

    def _judged(self, map_T_world: Transform, pattern: Pattern, noise: Array) -> Fix:
        placed = apply(map_T_world, pattern.points)
        rows: NDArray[np.intp]
        distances, rows = self._tree.query(placed)
        agreement = np.maximum((pattern.classes * self._classes[rows]).sum(axis=1), 1e-12)
        gains = gaussian(placed - self._points[rows], rotated(map_T_world, noise))[1]
        gains += np.log(agreement) - self._log_density[rows]
        scores = -MISS_PENALTY * (distances < self._config.closure.coverage)
        same: dict[int, int] = {}
        for i in np.argsort(-gains).tolist():
            if gains[i] > 0 and self._ids[rows[i]] not in same.values():
                same[pattern.ids[i]], scores[i] = int(self._ids[rows[i]]), gains[i]
        return Fix(map_T_world, same, float(scores.sum()))


def _pair_frame(start: Array, end: Array, up: Array) -> Array:
    """The frame midway between two points, with x along them and z as near to `up` as it can be."""
    along = end - start
    side = np.cross(up, along)
    axes = np.stack([along, side, np.cross(along, side)], axis=-1)
    frame = np.zeros((*along.shape[:-1], 4, 4))
    frame[..., :3, :3] = axes / np.maximum(np.linalg.norm(axes, axis=-2, keepdims=True), 1e-12)
    frame[..., :3, 3], frame[..., 3, 3] = (start + end) / 2, 1
    return frame
