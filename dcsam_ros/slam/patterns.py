"""Recognises the latest objects, as one pattern, among those of earlier passes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array
from dcsam_ros.slam.association import MAX_CANDIDATES, allowed, prior_odds
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import GATE, rotated, widest_sigma
from dcsam_ros.slam.keyframes import Keyframes
from dcsam_ros.slam.matching import UNMATCHED, Hypotheses, search
from dcsam_ros.slam.objects import ObjectMap
from dcsam_ros.slam.visits import MapObject, Pair

# Log odds against a match for each object that it puts among mapped ones without a partner.
MISS_PENALTY = 1.5
# `new_density` holds where this many objects stand within `coverage` of each other.
USUAL_CROWD = 4
# A second placement that fits well shows a repeating pattern, in which one car that has come or
# gone tips the balance. So its score counts this many times against the best.
RIVAL_WEIGHT = 2.0
# As a share of the travel. This keeps the road just behind a pattern from passing for its match.
MAX_DRIFT = 0.3
NEIGHBOURS = 12  # mapped objects that stand for their surroundings


@dataclass(frozen=True)
class PatternMatch:
    pairs: list[Pair]  # the recent object first
    margin: float  # log odds over the best rival, which may be no match at all


@dataclass(frozen=True, eq=False)
class Pattern:
    """The latest objects as one rigid shape in the world frame."""

    ids: list[int]
    points: Array
    covariances: Array  # of each point within the shape
    classes: Array  # probabilities
    world_R_body: Array


class PatternMatcher:
    def __init__(self, config: Config, keyframes: Keyframes, objects: ObjectMap) -> None:
        self._config = config
        self._keyframes = keyframes
        self._objects = objects
        self._tried: set[int] = set()

    def is_revisit(self, new: MapObject, old: MapObject) -> bool:
        """Whether `old` was first seen on an earlier pass than the latest sighting of `new`."""
        return new.last_seen.travelled - old.first_seen.travelled > self._config.closure.min_loop

    def match(self, taken: set[int]) -> PatternMatch | None:
        """Search again if the pattern has grown. The objects in `taken` are matched already."""
        config, objects = self._config.closure, self._objects
        pattern = self._pattern(taken)
        ids = {thing.id for thing in pattern}
        if len(pattern) < config.min_matches or ids <= self._tried:
            return None
        self._tried = ids
        old = self._candidates(pattern, taken | ids)
        if len(old) < config.min_matches:
            return None

        things, size = pattern + old, len(pattern)
        marginal = objects.marginal(things)
        possible = allowed(things, size, objects)
        possible[:, :size] = False
        possible = marginal.gated(possible)
        if possible.any(axis=1).sum() < config.min_matches:
            return None
        odds = prior_odds(things, possible, self._config)
        # In a crowded street almost any shift finds partners, so a partner proves less.
        crowd = (cdist(marginal.means[size:], marginal.means[size:]) <= config.coverage).sum(axis=1)
        odds[:, size:] -= np.log(crowd / USUAL_CROWD)
        hypotheses = search(marginal, odds)
        best, margin = best_placement(hypotheses, config.coverage)
        pairs = [(things[query], things[match]) for query, match in hypotheses.pairs(best)]
        if len(pairs) < config.min_matches or margin < config.min_margin:
            return None
        return PatternMatch(pairs, margin)

    def is_missed(self, thing: MapObject) -> bool:
        """Whether a new object stands on ground that an earlier pass is known to have mapped."""
        objects = self._objects
        nearby = objects.near(objects.positions([thing]), self._config.closure.coverage)
        neighbour = next((other for other in nearby if self.is_revisit(thing, other)), None)
        if neighbour is None or self.is_revisit(thing, thing):
            return False
        spread = objects.marginal([thing, neighbour]).gaps(1)[1][0, 1]
        return bool(widest_sigma(spread) <= self._config.association.tight_sigma)

    def shape(self) -> Pattern:
        """The latest objects, for a search in another map."""
        config = self._config.closure
        # With no hint of the place it takes more evidence, so the pattern is twice as large.
        things = list(islice(self._recent(2 * config.pattern_length), 2 * config.pattern_size))
        measurements = [thing.visits[-1].track.measurements[-1] for thing in things]
        covariances = [
            rotated(self._keyframes.pose(m.keyframe), m.covariance) for m in measurements
        ]
        return Pattern(
            [thing.id for thing in things],
            self._objects.positions(things),
            np.reshape(covariances, (-1, 3, 3)),
            np.array([thing.probabilities for thing in things]),
            self._keyframes.world_T_newest.rotation().matrix(),
        )

    def _candidates(self, pattern: list[MapObject], skipped: set[int]) -> list[MapObject]:
        """The objects of earlier passes that the drift may have taken the pattern away from."""
        config, objects = self._config.closure, self._objects
        sigma = float(widest_sigma(self._keyframes.covariance()[3:, 3:]))
        ids, distances = objects.landmarks.around(objects.positions(pattern), self._radius(sigma))
        nearby = [objects.objects[id_] for id_ in ids]
        then = np.array([thing.last_seen.travelled for thing in nearby])
        between = np.array([thing.last_seen.travelled for thing in pattern]) - then[:, None]
        possible = (between > config.min_loop) & (distances < MAX_DRIFT * between)
        gaps = np.where(possible, distances, np.inf).min(axis=1)
        ranked = [(gaps[row], nearby[row]) for row in np.argsort(gaps, kind="stable").tolist()]
        ranked = [
            (gap, t) for gap, t in ranked if gap <= self._radius(sigma) and t.id not in skipped
        ]
        if len(ranked) > NEIGHBOURS:
            # Far from its start the whole map is unsure, but only the drift from this part counts.
            marginal = objects.marginal([pattern[0], *(thing for _, thing in ranked[:NEIGHBOURS])])
            sigma = min(sigma, float(widest_sigma(marginal.gaps(1)[1]).max()))
        return [thing for gap, thing in ranked[:MAX_CANDIDATES] if gap <= self._radius(sigma)]

    def _radius(self, sigma: float) -> float:
        config = self._config.closure
        return min(GATE**0.5 * sigma + config.coverage, config.max_radius)

    def _recent(self, metres: float) -> Iterator[MapObject]:
        since = self._keyframes.newest.travelled - metres
        return takewhile(lambda thing: thing.last_seen.travelled >= since, self._objects.latest())

    def _pattern(self, taken: set[int]) -> list[MapObject]:
        """The latest objects that no earlier pass is known to have seen."""
        config = self._config.closure
        new = (
            thing
            for thing in islice(self._recent(config.pattern_length), 2 * config.pattern_size)
            if thing.id not in taken
            and not self.is_revisit(thing, thing)
            and self._objects.live_visits(thing)
        )
        return list(islice(new, config.pattern_size))


def best_placement(hypotheses: Hypotheses, coverage: float) -> tuple[int, float]:
    """The best hypothesis, and its log odds over the best that puts the pattern elsewhere."""
    size = hypotheses.matches.shape[1]
    placed, mapped = hypotheses.means[:, :size], hypotheses.means[:, size:]
    nearest = np.linalg.norm(placed[:, :, None] - mapped[:, None], axis=3).min(axis=2)
    missed = (hypotheses.matches == UNMATCHED) & (nearest < coverage)
    scores: Array = hypotheses.scores - MISS_PENALTY * missed.sum(axis=1)
    best = int(np.argmax(scores))
    matched = hypotheses.matches[best] != UNMATCHED
    agreeing = (hypotheses.matches == hypotheses.matches[best])[:, matched].sum(axis=1)
    rivals = scores[2 * agreeing < matched.sum()]
    return best, float(scores[best] - RIVAL_WEIGHT * rivals.max(initial=0.0))
