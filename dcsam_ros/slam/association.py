"""Decides which of the objects just seen were seen before."""

from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import GATE, gaussian, widest_sigma
from dcsam_ros.slam.graph import Graph, landmark_key, pose_key
from dcsam_ros.slam.index import LandmarkIndex
from dcsam_ros.slam.keyframes import Keyframes
from dcsam_ros.slam.matching import UNMATCHED, Hypotheses, Marginal, search
from dcsam_ros.slam.objects import MapObject, ObjectMap

Pair = tuple[MapObject, MapObject]

MAX_QUERIES = 16
MAX_CANDIDATES = 80
# Log odds against a match for each object that it puts among mapped ones without a partner.
MISS_PENALTY = 1.0
# Linearised marginals understate what a long loop can have drifted.
DRIFT_INFLATION = 1.0
DEBUG = None


@dataclass(frozen=True)
class PatternMatch:
    pairs: list[Pair]  # the recent object first
    margin: float  # log odds over the best rival, which may be no match at all


class Associator:
    def __init__(
        self, config: Config, graph: Graph, keyframes: Keyframes, objects: ObjectMap
    ) -> None:
        self.index = LandmarkIndex(graph, objects.objects)
        self._config = config
        self._graph = graph
        self._keyframes = keyframes
        self._objects = objects
        self._last_pattern: set[int] = set()

    def is_old(self, thing: MapObject) -> bool:
        """Whether the object was first seen on an earlier pass."""
        travelled = self._keyframes.newest.travelled - thing.first_seen.travelled
        return travelled > self._config.closure.min_loop

    def assign(self, queries: list[MapObject], taken: set[int]) -> list[Pair]:
        """Match objects jointly with neighbours whose relative position is known tightly."""
        config = self._config.association
        queries = [thing for thing in queries if thing.id not in taken][:MAX_QUERIES]
        if not queries or config.tight_sigma == 0:
            return []
        positions = self._graph.positions(thing.id for thing in queries)
        reach = np.sqrt(GATE) * config.tight_sigma
        things = self._with_candidates(queries, self.index.near(positions, reach), taken)
        log_priors = self._log_priors(len(queries), things)
        means = self._graph.positions(thing.id for thing in things)
        log_priors[cdist(positions, means) > reach] = -np.inf
        possible = np.isfinite(log_priors)
        rows = np.flatnonzero(possible.any(1))
        if not len(rows):
            return []
        columns = [*rows, *np.setdiff1d(np.flatnonzero(possible.any(0)), rows)]
        things, log_priors = [things[i] for i in columns], log_priors[np.ix_(rows, columns)]
        marginal = self._marginal(things)
        log_priors[widest_sigma(marginal.gaps(len(rows))[1]) > config.tight_sigma] = -np.inf
        pairs = search(marginal, log_priors).certain_pairs(config.min_probability)
        return [(things[query], things[match]) for query, match in pairs]

    def match_pattern(self) -> PatternMatch | None:
        """Look for the latest new objects, as one pattern, among those of earlier passes."""
        config = self._config.closure
        pattern = self._pattern()
        ids = {thing.id for thing in pattern}
        if len(pattern) < config.min_matches or ids <= self._last_pattern:
            return None
        self._last_pattern = ids
        pose = self._graph.solver.covariance(pose_key(self._keyframes.newest.index))
        radius = min(np.sqrt(GATE) * float(widest_sigma(pose[3:, 3:])), config.max_radius)
        nearby = self.index.near(self._graph.positions(ids), radius)
        since = self._keyframes.newest.travelled - config.min_loop
        old = [i for i in nearby if self._objects.objects[i].last_seen.travelled < since]
        things = self._with_candidates(pattern, old, set())
        if len(things) < len(pattern) + config.min_matches:
            return None
        log_priors = self._log_priors(len(pattern), things)
        log_priors[:, : len(pattern)] = -np.inf
        hypotheses = search(self._marginal(things), log_priors)
        best, margin = self._best(hypotheses, len(pattern))
        pairs = [(things[query], things[match]) for query, match in hypotheses.pairs(best)]
        if DEBUG:
            DEBUG(self, pattern, things, pairs, margin, hypotheses.scores[best])
        if len(pairs) < config.min_matches or margin < config.min_margin:
            return None
        return PatternMatch(pairs, margin)

    def is_missed(self, thing: MapObject) -> bool:
        """Whether an earlier pass mapped the ground where this object stands alone."""
        nearby = self.index.near(self._graph.positions([thing.id]), self._config.closure.coverage)
        return any(self.is_old(self._objects.objects[i]) for i in nearby)

    def _pattern(self) -> list[MapObject]:
        config = self._config.closure
        since = self._keyframes.newest.travelled - config.pattern_length
        recent = takewhile(lambda t: t.last_seen.travelled >= since, self._objects.latest())
        new = (
            thing
            for thing in islice(recent, 2 * config.pattern_size)
            if thing.last_seen.travelled - thing.first_seen.travelled < config.min_loop
        )
        return list(islice(new, config.pattern_size))

    def _best(self, hypotheses: Hypotheses, queries: int) -> tuple[int, float]:
        """The best hypothesis, and its log odds over the best that puts the pattern elsewhere."""
        placed, mapped = hypotheses.means[:, :queries], hypotheses.means[:, queries:]
        nearest = np.linalg.norm(placed[:, :, None] - mapped[:, None], axis=3).min(axis=2)
        missed = (hypotheses.matches == UNMATCHED) & (nearest < self._config.closure.coverage)
        scores = hypotheses.scores - MISS_PENALTY * missed.sum(axis=1)
        best = int(np.argmax(scores))
        matched = hypotheses.matches[best] != UNMATCHED
        agreeing = (hypotheses.matches == hypotheses.matches[best])[:, matched].sum(axis=1)
        rivals = scores[2 * agreeing < matched.sum()]
        return best, float(scores[best] - rivals.max(initial=0.0))

    def _with_candidates(
        self, queries: list[MapObject], ids: list[int], taken: set[int]
    ) -> list[MapObject]:
        skipped = taken | {thing.id for thing in queries}
        candidates = [self._objects.objects[i] for i in ids if i not in skipped]
        return queries + candidates[:MAX_CANDIDATES]

    def _log_priors(self, queries: int, things: list[MapObject]) -> Array:
        """Log odds of each pair before geometry: their classes, against a new object."""
        classes = np.array([thing.probabilities for thing in things])
        agreement = classes[:queries] @ classes.T
        log_priors = np.log(np.maximum(agreement, 1e-12) / self._config.association.new_density)
        for row, query in zip(log_priors, things, strict=False):
            excluded = self._objects.exclusions(query)
            # Only the newer of two queries asks, so that no pair is counted twice.
            row[
                [
                    t.id in excluded or (i < queries and t.id > query.id)
                    for i, t in enumerate(things)
                ]
            ] = -np.inf
        return log_priors

    def _marginal(self, things: list[MapObject]) -> Marginal:
        keys = [landmark_key(thing.id) for thing in things]
        blocks = self._graph.solver.covariance(*keys).reshape(len(keys), 3, len(keys), 3)
        return Marginal(self._graph.points(keys), blocks.swapaxes(1, 2))
