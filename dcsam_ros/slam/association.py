"""Matches objects jointly with their neighbours while the gate is tight."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import GATE
from dcsam_ros.slam.matching import search
from dcsam_ros.slam.objects import ObjectMap
from dcsam_ros.slam.visits import MapObject, Pair

MAX_QUERIES = 16
MAX_CANDIDATES = 80


def assign(
    queries: list[MapObject], objects: ObjectMap, taken: set[int], config: Config
) -> list[Pair]:
    """Pair each query with the same object under another id, where that is certain enough."""
    if config.association.tight_sigma == 0:
        return []
    free = [thing for thing in queries if thing.id not in taken]
    pairs: list[Pair] = []
    for start in range(0, len(free), MAX_QUERIES):
        batch = free[start : start + MAX_QUERIES]
        pairs += _jointly(batch, objects, taken | {new.id for new, _ in pairs}, config)
    return pairs


def _jointly(
    queries: list[MapObject], objects: ObjectMap, taken: set[int], config: Config
) -> list[Pair]:
    positions = objects.positions(queries)
    reach = np.sqrt(GATE) * config.association.tight_sigma
    skipped = taken | {thing.id for thing in queries}
    nearby = [t for t in objects.near(positions, reach) if t.id not in skipped]
    things = queries + nearby[:MAX_CANDIDATES]
    possible = cdist(positions, objects.positions(things)) <= reach
    possible &= allowed(things, len(queries), objects)

    # The marginal is the costly part, so ask only for the objects that can still pair.
    if not possible.any():
        return []
    rows = np.flatnonzero(possible.any(axis=1)).tolist()
    columns = list(dict.fromkeys(rows + np.flatnonzero(possible.any(axis=0)).tolist()))
    things, possible = [things[i] for i in columns], possible[rows][:, columns]
    marginal = objects.marginal(things)
    possible = marginal.gated(possible, config.association.tight_sigma)
    if not possible.any():
        return []
    # Without this, one duplicate in the map would make every later visit ambiguous, and so another.
    alike = (
        cdist(marginal.means, marginal.means) < np.sqrt(2 * GATE) * config.sightings.shared_sigma
    )
    for row, thing in zip(alike, things, strict=True):
        excluded = objects.exclusions(thing) if row.sum() > 1 else set()
        row[[other.id in excluded for other in things]] = False
    hypotheses = search(marginal, prior_odds(things, possible, config))
    pairs = hypotheses.certain_pairs(config.association.min_probability, alike)
    return [(things[query], things[match]) for query, match in pairs]


def allowed(things: list[MapObject], queries: int, objects: ObjectMap) -> NDArray[np.bool_]:
    """Which of the objects each of the first ones may be."""
    rows = []
    for query in things[:queries]:
        # Only the newer of two queries asks, so that no pair is counted twice.
        ruled_out = objects.exclusions(query) | {t.id for t in things[:queries] if t.id >= query.id}
        rows.append([thing.id not in ruled_out for thing in things])
    return np.array(rows)


def prior_odds(things: list[MapObject], possible: NDArray[np.bool_], config: Config) -> Array:
    """Log odds before geometry that each of the first objects is each object, and not a new one."""
    classes = np.array([thing.probabilities for thing in things])
    agreement = np.maximum(classes[: len(possible)] @ classes.T, 1e-12)
    return np.where(possible, np.log(agreement / config.association.new_density), -np.inf)
