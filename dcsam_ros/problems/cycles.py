"""Closures that vouch for each other through a short cycle of odometry."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array
from dcsam_ros.problems import rigid
from dcsam_ros.problems.evidence import ClosureModel, Residuals
from dcsam_ros.problems.pose_graph import Indices, PoseGraph

_NEIGHBOURS = 5
# Log likelihood ratios that join two closures, and that make a group credible.
_LINK_EVIDENCE = 5.0
_GROUP_EVIDENCE = 10.0


def consistent_groups(graph: PoseGraph, model: ClosureModel) -> tuple[list[Indices], ClosureModel]:
    """Return groups of agreeing closures, strongest first, and the noise scale that they show."""
    pairs, residuals = _cycles(graph)
    if not len(pairs):
        return [], model
    model = model.fitted(residuals)
    evidence = model.evidence(residuals)
    members = DisjointSet(np.unique(pairs).tolist())
    gain = np.zeros(len(graph.ends))
    # Only the links of a spanning tree are independent evidence.
    for link in np.argsort(-evidence)[: np.count_nonzero(evidence > _LINK_EVIDENCE)]:
        if members.merge(*pairs[link].tolist()):
            gain[pairs[link, 0]] += evidence[link]
    groups = [np.array(sorted(group)) for group in members.subsets()]
    groups = [group for group in groups if gain[group].sum() > _GROUP_EVIDENCE]
    return sorted(groups, key=lambda group: -gain[group].sum()), model


def _cycles(graph: PoseGraph) -> tuple[Indices, Residuals]:
    """Pair each closure with those whose ends are nearest in time, and go round each cycle."""
    ends, measured, covariances = _forward_edges(graph)
    poses, drift, chains = _dead_reckoning(graph, ends, measured, covariances)
    closures = np.flatnonzero(~graph.is_odometry)
    places = ends[closures] + 4 * len(poses) * chains[ends[closures]]
    nearest = KDTree(places).query(places, _NEIGHBOURS + 1, p=1)[1]
    pairs = np.column_stack([np.arange(nearest.size) // (_NEIGHBOURS + 1), nearest.ravel()])
    pairs = pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs[:, 1] < len(closures))]
    pairs = closures[np.unique(np.sort(pairs), axis=0)]
    pairs = pairs[(chains[ends[pairs[:, 0]]] == chains[ends[pairs[:, 1]]]).all(axis=1)]
    pairs = pairs[(ends[pairs[:, 0]] != ends[pairs[:, 1]]).any(axis=1)]  # A copy is no witness.
    if not len(pairs):
        return pairs, Residuals(np.zeros(0), np.zeros(0))

    # Closure a leads from i to j, and closure b from k to m.
    a, b = pairs.T
    (i, j), (k, m) = ends[a].T, ends[b].T
    j_T_world = np.linalg.inv(poses[j])
    j_T_world_by_a = np.linalg.inv(poses[i] @ measured[a])
    j_T_m = j_T_world @ poses[m]
    cycle = j_T_world_by_a @ poses[k] @ measured[b] @ np.linalg.inv(j_T_m)
    covariance = (
        covariances[a]
        + rigid.transported(j_T_m, covariances[b])
        + rigid.transported(j_T_world_by_a, drift[np.maximum(i, k)] - drift[np.minimum(i, k)])
        + rigid.transported(j_T_world, drift[np.maximum(j, m)] - drift[np.minimum(j, m)])
    )
    distances = np.abs(rigid.mahalanobis(rigid.coordinates(cycle), covariance))
    return pairs, Residuals(distances, np.linalg.slogdet(covariance)[1] / 2)


def _forward_edges(graph: PoseGraph) -> tuple[Indices, Array, Array]:
    """Return ends, measurements and covariances, with every edge pointing forward in time."""
    measured = graph.measurements.copy()
    covariances = np.linalg.inv(graph.information).astype(float)
    backward = graph.ends[:, 0] > graph.ends[:, 1]
    covariances[backward] = rigid.transported(measured[backward], covariances[backward])
    measured[backward] = np.linalg.inv(measured[backward])
    return np.sort(graph.ends), measured, covariances


def _dead_reckoning(
    graph: PoseGraph, ends: Indices, measured: Array, covariances: Array
) -> tuple[Array, Array, Indices]:
    """Return each vertex's pose, summed world-frame covariance, and unbroken chain's number."""
    edges = np.flatnonzero(graph.is_odometry)
    arriving = np.full(len(graph.ids), -1)
    arriving[ends[edges, 1]] = edges
    poses = np.tile(np.eye(measured.shape[-1]), (len(arriving), 1, 1))
    for vertex in np.flatnonzero(arriving >= 0).tolist():
        poses[vertex] = poses[vertex - 1] @ measured[arriving[vertex]]
    steps = rigid.transported(poses, covariances[arriving]) * (arriving >= 0)[:, None, None]
    return poses, np.cumsum(steps, axis=0), np.cumsum(arriving < 0)
