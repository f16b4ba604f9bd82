"""Links sightings into short tracks, with no map and gates as wide as the model is unsure."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array, Mask, Rows
from dcsam_ros.slam.tuning.dead_reckoning import DeadReckoning
from dcsam_ros.slam.tuning.error_model import ErrorModel
from dcsam_ros.slam.tuning.pairs import residuals
from dcsam_ros.slam.tuning.pausing import Pausing
from dcsam_ros.slam.tuning.scene import Scene

# Frames from one sighting of a track to the next. Each group has its turn before the later ones.
LAGS = (1,), (2,), (3, 4, 5), tuple(range(6, 14))
CANDIDATES = 2
GATE = 30.0  # squared sigmas; a tight gate would feed on itself


def link(placed: DeadReckoning, scene: Scene, model: ErrorModel) -> Pausing[Rows]:
    """The track of each sighting. Two are linked if each is the other's best, the nearest first."""
    rays, radius = placed.rays, scene.reach / 2
    # Other frames and classes lie out of a search's reach, along two further axes.
    keys = np.c_[placed.points, scene.reach * rays.frames, scene.reach * rays.classes]
    is_last, is_first = np.ones((2, len(rays)), dtype=bool)
    links = []
    for lags in LAGS:
        yield
        old, new = np.flatnonzero(is_last), np.flatnonzero(is_first)
        ahead = keys[old, None] + np.outer(lags, [0, 0, 0, scene.reach, 0])
        nearest = KDTree(keys[new]).query(ahead, CANDIDATES, distance_upper_bound=radius)[1]
        found = nearest < len(new)
        first, second = old[found.nonzero()[0]], new[nearest[found]]
        costs = model.distances(residuals(placed, first, second, scene))
        taken = (costs < GATE) & _is_best(first, costs) & _is_best(second, costs)
        links.append([first[taken], second[taken]])
        is_last[first[taken]] = is_first[second[taken]] = False
    edges = np.hstack(links)
    graph = coo_array((np.ones(edges.shape[1]), edges), shape=(len(rays), len(rays)))
    return connected_components(graph, directed=False)[1]


def _is_best(rows: Rows, costs: Array) -> Mask:
    """Whether each candidate is the cheapest of its row."""
    order, best = np.argsort(costs, kind="stable"), np.zeros(len(rows), dtype=bool)
    best[order[np.unique(rows[order], return_index=True)[1]]] = True
    return best
