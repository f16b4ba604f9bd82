"""Matches objects jointly with their neighbours while the gate is tight."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array, Mask
from dcsam_ros.slam.association.joint_compatibility import UNMATCHED, joint_compatibility_search
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.geometry import (
    GATE,
    nearest_first,
    point_jacobian,
    transposed,
    widest_sigma,
)
from dcsam_ros.slam.core.marginal import gated_pairs
from dcsam_ros.slam.map.map_object import MapObject
from dcsam_ros.slam.map.object_map import ObjectMap

MAX_QUERIES = 16
MAX_CANDIDATES = 80
MIN_ALTERNATIVE = 0.01  # posterior
# Candidates within so many `shared_sigma`s form one max-mixture. A wrong choice among farther ones
# would move the pose so far that the solver could not undo it, so such a match waits.
MIXTURE_REACH = 11.4


class Match(NamedTuple):
    new: MapObject
    old: MapObject
    alternatives: list[MapObject]  # to `old`


def gate_radius(config: Config) -> float:
    return GATE**0.5 * config.association.tight_sigma


def live_radius(queries: list[MapObject], estimate: MapEstimate, config: Config) -> float:
    """For objects around the robot. While it is sure of its pose, far ones cannot match."""
    by_pose = point_jacobian(
        estimate.positions(queries), estimate.pose(estimate.poses.newest.index)
    )
    own = np.array([obj.tracks[-1].summary.measurements[-1].covariance for obj in queries])
    drift = widest_sigma(by_pose @ estimate.pose_covariance() @ transposed(by_pose)).max()
    variance = drift**2 + 2 * (widest_sigma(own).max() ** 2 + config.sightings.shared_sigma**2)
    return min(math.sqrt(2 * GATE * variance), gate_radius(config))


def match_nearby(
    queries: list[MapObject],
    around: list[MapObject],
    radius: float,
    estimate: MapEstimate,
    config: Config,
) -> tuple[list[Match], list[MapObject]]:
    """Pair each query with the same object under another id. Also return those still in doubt.

    That object is one of the queries, or one of those `around` them that is within `radius`.
    """
    objects = queries + [obj for obj in around if obj not in queries]
    places = estimate.positions(objects)
    gaps = cdist(places[: len(queries)], places)
    np.fill_diagonal(gaps, np.inf)
    # Most often no query has a neighbour, and this is the cheapest way to find that out.
    rows = (gaps <= radius).any(axis=1).nonzero()[0].tolist()
    if not rows:
        return [], []
    nearby = nearest_first(gaps[:, len(queries) :].T, radius)[:MAX_CANDIDATES]
    columns = rows + [len(queries) + row for row in nearby]
    objects = [objects[i] for i in columns]
    possible = (gaps[rows][:, columns] <= radius) & allowed(objects, len(rows), estimate.objects)

    # The marginal is the costly part, so ask only for the objects that can still pair.
    if not possible.any():
        return [], []
    rows = np.flatnonzero(possible.any(axis=1)).tolist()
    columns = list(dict.fromkeys(rows + np.flatnonzero(possible.any(axis=0)).tolist()))
    objects, possible = [objects[i] for i in columns], possible[rows][:, columns]
    marginal = estimate.marginal(objects)
    possible = gated_pairs(marginal, possible, np.inf)
    doubtful = [objects[i] for i in np.flatnonzero(possible.any(axis=1))]
    possible = gated_pairs(marginal, possible, config.association.tight_sigma)
    if not possible.any():
        return [], doubtful
    odds = prior_odds(Attributes.stack(obj.attributes for obj in objects), possible, config)
    # Each pass that has shown an object would have shown a new one beside it too.
    odds += np.log([len(obj.tracks) for obj in objects])
    hypotheses = joint_compatibility_search(marginal, odds)
    apart, matches = cdist(marginal.means, marginal.means), []
    reach = MIXTURE_REACH * config.sightings.shared_sigma
    for query, best in hypotheses.pairs(0):
        posterior = hypotheses.posterior(query)
        close = {i: p for i, p in posterior.items() if i != UNMATCHED and apart[best, i] < reach}
        if sum(close.values()) >= config.association.min_probability:
            others = [objects[i] for i, p in close.items() if i != best and p > MIN_ALTERNATIVE]
            matches.append(Match(objects[query], objects[best], others))
    return matches, doubtful


def allowed(objects: list[MapObject], queries: int, object_map: ObjectMap) -> Mask:
    """Which of the objects each of the first ones may be."""
    rows = []
    for query in objects[:queries]:
        # Only the newer of two queries asks, so that no pair is counted twice.
        newer = {obj.id for obj in objects[:queries] if obj.id >= query.id}
        ruled_out = object_map.exclusions(query) | newer
        rows.append([obj.id not in ruled_out for obj in objects])
    return np.array(rows)


def prior_odds(attributes: Attributes, possible: Mask, config: Config) -> Array:
    """Log odds before geometry that each of the first objects is each object, and not a new one."""
    likeness = attributes[: len(possible)].log_likelihood(attributes)
    return np.where(possible, likeness - np.log(config.association.new_density), -np.inf)
