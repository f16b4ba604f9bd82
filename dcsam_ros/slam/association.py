"""Matches objects jointly with their neighbours while the gate is tight."""

import numpy as np
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import GATE, widest_sigma
from dcsam_ros.slam.matching import search
from dcsam_ros.slam.objects import MapObject, ObjectMap, Pair

MAX_QUERIES = 16
MAX_CANDIDATES = 80


def assign(
    queries: list[MapObject], objects: ObjectMap, taken: set[int], config: Config
) -> list[Pair]:
    """Pair each query with the same object under another id, where that is certain enough."""
    queries = [thing for thing in queries if thing.id not in taken]
    if not queries or config.association.tight_sigma == 0:
        return []
    positions = objects.positions(queries)
    reach = np.sqrt(GATE) * config.association.tight_sigma
    skipped = taken | {thing.id for thing in queries}
    things = (
        queries
        + [t for t in objects.near(positions, reach) if t.id not in skipped][:MAX_CANDIDATES]
    )
    odds = prior_odds(things, len(queries), objects, config)
    odds[cdist(positions, objects.positions(things)) > reach] = -np.inf

    # The marginal is the costly part, so ask only for the objects that can still pair.
    possible = np.isfinite(odds)
    rows = np.flatnonzero(possible.any(axis=1))
    if not len(rows):
        return []
    columns = [*rows, *np.setdiff1d(np.flatnonzero(possible.any(axis=0)), rows)]
    things, odds = [things[i] for i in columns], odds[np.ix_(rows, columns)]
    marginal = objects.marginal(things)
    odds[widest_sigma(marginal.gaps(len(rows))[1]) > config.association.tight_sigma] = -np.inf
    # Without this, one duplicate in the map would make every later visit ambiguous, and so another.
    alike = (
        cdist(marginal.means, marginal.means) < np.sqrt(2 * GATE) * config.sightings.shared_sigma
    )
    for row, thing in zip(alike, things, strict=True):
        excluded = objects.exclusions(thing) if row.sum() > 1 else set()
        row[[other.id in excluded for other in things]] = False
    pairs = search(marginal, odds).certain_pairs(config.association.min_probability, alike)
    return [(things[query], things[match]) for query, match in pairs]


def prior_odds(things: list[MapObject], queries: int, objects: ObjectMap, config: Config) -> Array:
    """Log odds before geometry that each of the first objects is each object, and not a new one."""
    classes = np.array([thing.probabilities for thing in things])
    odds = np.log(np.maximum(classes[:queries] @ classes.T, 1e-12) / config.association.new_density)
    ids = np.array([thing.id for thing in things])
    for row, query in zip(odds, things, strict=False):
        row[np.isin(ids, list(objects.exclusions(query)))] = -np.inf
        # Only the newer of two queries asks, so that no pair is counted twice.
        row[:queries][ids[:queries] > query.id] = -np.inf
    return odds
