"""Matches objects jointly with their neighbours while the gate is tight."""

from collections.abc import Set

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array
from dcsam_ros.slam.association.joint_compatibility import joint_compatibility_search
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.geometry import GATE
from dcsam_ros.slam.map.map_object import MapObject, Pair
from dcsam_ros.slam.map.object_map import ObjectMap

MAX_QUERIES = 16
MAX_CANDIDATES = 80


def gate_radius(config: Config) -> float:
    return GATE**0.5 * config.association.tight_sigma


def match_nearby(
    queries: list[MapObject], taken: Set[MapObject], estimate: MapEstimate, config: Config
) -> list[Pair]:
    """Pair each query with the same object under another id, where that is certain enough."""
    positions, radius = estimate.positions(queries), gate_radius(config)
    nearby = [obj for obj in estimate.near(positions, radius) if obj not in taken]
    objects = queries + [obj for obj in nearby if obj not in queries][:MAX_CANDIDATES]
    possible = cdist(positions, estimate.positions(objects)) <= radius
    possible &= allowed(objects, len(queries), estimate.objects)

    # The marginal is the costly part, so ask only for the objects that can still pair.
    if not possible.any():
        return []
    rows = np.flatnonzero(possible.any(axis=1)).tolist()
    columns = list(dict.fromkeys(rows + np.flatnonzero(possible.any(axis=0)).tolist()))
    objects, possible = [objects[i] for i in columns], possible[rows][:, columns]
    marginal = estimate.marginal(objects)
    possible = marginal.gated(possible, config.association.tight_sigma)
    if not possible.any():
        return []
    # Without this, one duplicate in the map would make every later pass ambiguous, and so another.
    spread = np.sqrt(2 * GATE) * config.sightings.shared_sigma
    duplicates = cdist(marginal.means, marginal.means) < spread
    for row, obj in zip(duplicates, objects, strict=True):
        excluded = estimate.objects.exclusions(obj) if row.sum() > 1 else set()
        row[[other.id in excluded for other in objects]] = False
    hypotheses = joint_compatibility_search(marginal, prior_odds(objects, possible, config))
    pairs = hypotheses.certain_pairs(config.association.min_probability, duplicates)
    return [(objects[query], objects[match]) for query, match in pairs]


def allowed(objects: list[MapObject], queries: int, object_map: ObjectMap) -> NDArray[np.bool_]:
    """Which of the objects each of the first ones may be."""
    rows = []
    for query in objects[:queries]:
        # Only the newer of two queries asks, so that no pair is counted twice.
        newer = {obj.id for obj in objects[:queries] if obj.id >= query.id}
        ruled_out = object_map.exclusions(query) | newer
        rows.append([obj.id not in ruled_out for obj in objects])
    return np.array(rows)


def prior_odds(objects: list[MapObject], possible: NDArray[np.bool_], config: Config) -> Array:
    """Log odds before geometry that each of the first objects is each object, and not a new one."""
    attributes = Attributes.stack(obj.attributes for obj in objects)
    likeness = attributes[: len(possible)].log_likelihood(attributes)
    return np.where(possible, likeness - np.log(config.association.new_density), -np.inf)
