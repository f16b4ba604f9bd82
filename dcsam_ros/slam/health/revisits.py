"""What the robot saw where it came back: the landmarks that it had mapped there, or new ones.

All lengths are in units of the typical range of a sighting, so no size of world is assumed.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array, Mask, Rows
from dcsam_ros.slam.frontend.sighting_log import Observations

# Frames between which the view has changed by less than this, in ranges or radians, are one view.
VIEW_STEP = 0.1
PASS_GAP = 10  # views' worth of motion out of sight, which end a pass
CELL = 0.25
CORE = 0.8  # the field of view is taken to be the densest cells, which hold this share of sightings
MIN_VIEWS = 3
CHANCE = 0.05  # that a landmark is missed for a whole pass by bad luck, at most
MAX_PAIRS = 200_000  # of a view and a landmark in its reach; beyond, landmarks are sampled
TWIN_DISTANCE = 0.2
MAX_PLACES = 200
MIN_LOOP, MAX_DRIFT = 10.0, 0.1


class Passes(NamedTuple):
    """For each landmark: the passes that saw it, and those that should have and did not."""

    seen: Array
    missed: Array


class Revisits:
    def __init__(self, observed: Observations, positions: Array) -> None:
        """At least one sighting must have a landmark."""
        used = observed.landmarks >= 0
        self._frames, self._landmarks = observed.frames[used], observed.landmarks[used]
        ranges = np.linalg.norm(observed.points[used], axis=1)
        unit = float(np.median(ranges))
        self.twin_distance = TWIN_DISTANCE * unit  # in metres
        self._reach = float(np.quantile(ranges, 0.95)) / unit
        self._points, self._positions = observed.points[used] / unit, positions / unit

        change = np.diff(observed.odom_T_body[:, :3], axis=0) / [2**0.5, 2**0.5, 2**0.5, unit]
        motion = np.r_[0, np.cumsum(np.linalg.norm(change, axis=(1, 2)))] / VIEW_STEP
        self._motion, first, views = np.unique(
            motion.astype(int), return_index=True, return_inverse=True
        )
        self._views = views[self._frames]
        self._rotations = observed.world_T_body[first, :3, :3]
        self._origins = observed.world_T_body[first, :3, 3] / unit

    def passes(self) -> Passes:
        count = len(self._origins)
        hits, one_each = np.unique(self._landmarks * count + self._views, return_index=True)
        expected, stride = self._in_view(self._points[one_each])
        hits = hits[hits // count % stride == 0]
        pairs = np.union1d(expected, hits)
        is_hit, is_expected = np.isin(pairs, hits), np.isin(pairs, expected)
        landmarks, views = np.divmod(pairs, count)
        starts = np.diff(landmarks, prepend=-1) > 0
        starts |= np.diff(self._motion[views], prepend=0) > PASS_GAP
        passes, owners = np.cumsum(starts) - 1, landmarks[starts]

        def by_landmark(values: NDArray[Any]) -> Array:
            return np.bincount(owners, values, len(self._positions)).astype(float)

        seen, chances = np.bincount(passes, is_hit) > 0, np.bincount(passes, is_expected)
        # How readily each landmark is detected, judged by the passes on which it was.
        found, tried = (
            by_landmark(np.bincount(passes, is_hit & is_expected)),
            by_landmark(chances * seen),
        )
        rates = (found + found.sum() / max(tried.sum(), 1)) / (tried + 3)
        missed = ~seen & (chances >= MIN_VIEWS) & ((1 - rates[owners]) ** chances < CHANCE)
        return Passes(by_landmark(seen), by_landmark(missed))

    def twins(self) -> int:
        """The landmarks that stand beside an older one, and yet never shared a frame with it."""
        shape = len(self._positions), self._frames.max() + 1
        seen = coo_array(
            (np.ones(len(self._frames)), (self._landmarks, self._frames)), shape
        ).tocsr()
        pairs = KDTree(self._positions).query_pairs(TWIN_DISTANCE, output_type="ndarray")
        pairs = pairs[np.isin(pairs, self._landmarks).all(axis=1)]
        shared = seen[pairs[:, 0]].multiply(seen[pairs[:, 1]]).sum(axis=1)
        return len(np.unique(pairs[shared == 0, 1]))

    def open_loops(self, saved: Mask) -> float:
        """The share of the path that lies near a part which it is tied to only the long way round.

        There drift may have put a revisit beside the old path, out of sight of its landmarks.
        The landmarks that are `saved` are tied to each other by the map that they came with.
        """
        travel = np.r_[0, np.cumsum(np.linalg.norm(np.diff(self._origins, axis=0), axis=1))]
        spacing = max(1.0, travel[-1] / MAX_PLACES)
        _, first, places = np.unique(travel // spacing, return_index=True, return_inverse=True)
        count, distances = len(first), cdist(self._origins[first], self._origins[first])
        shape = count, len(self._positions)
        seen = coo_array((np.ones(len(self._views)), (places[self._views], self._landmarks)), shape)
        in_saved = seen @ saved
        tied = (seen @ seen.T).toarray() + np.outer(in_saved, in_saved) + np.eye(count, k=1) > 0
        ways = dijkstra(np.where(tied, distances + VIEW_STEP, 0), directed=False)
        return float(
            ((ways > MIN_LOOP * spacing) & (distances < MAX_DRIFT * ways)).any(axis=1).mean()
        )

    def _in_view(self, sightings: Array) -> tuple[Rows, int]:
        """The pairs of landmark and view, as one number each, for every so many landmarks."""
        # Height drifts most and says least, so the field of view is drawn in its two widest axes.
        centred = sightings - sightings.mean(axis=0)
        plane = np.linalg.eigh(centred.T @ centred)[1][:, 1:]

        def cells(points: Array) -> Rows:
            return np.floor(points @ plane / CELL).astype(np.intp) @ [2**24, 1]

        names, counts = np.unique(cells(sightings), return_counts=True)
        order = np.argsort(-counts, kind="stable")
        core = names[order[: np.searchsorted(np.cumsum(counts[order]), CORE * len(sightings)) + 1]]

        views = KDTree(self._origins)
        stride = 1 + views.count_neighbors(KDTree(self._positions), self._reach) // MAX_PAIRS
        near = KDTree(self._positions[::stride]).sparse_distance_matrix(
            views, self._reach, output_type="ndarray"
        )
        landmarks, rows = near["i"] * stride, near["j"]
        offsets = self._positions[landmarks] - self._origins[rows]
        visible = np.isin(cells(np.einsum("nji,nj->ni", self._rotations[rows], offsets)), core)
        return (landmarks * len(self._origins) + rows)[visible], stride
