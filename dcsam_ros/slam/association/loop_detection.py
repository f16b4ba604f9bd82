"""Recognises the latest objects, as one constellation, among those of earlier passes."""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array, Mask
from dcsam_ros.slam.association.joint_compatibility import (
    UNMATCHED,
    joint_compatibility_search,
)
from dcsam_ros.slam.association.local import MAX_CANDIDATES, allowed, prior_odds
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import ClosureConfig, Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.compiled import compiled
from dcsam_ros.slam.core.geometry import GATE, widest_sigma
from dcsam_ros.slam.core.marginal import Marginal, gated_pairs
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack, Pair

# Log odds against a match for each object that it puts among mapped ones without a partner.
MISS_PENALTY = 1.5
# `new_density` holds where this many objects stand within `coverage` of each other.
USUAL_CROWD = 4
# A second placement that fits well shows a repeating pattern, in which one object that has come or
# gone tips the balance. So its score counts this many times against the best.
RIVAL_WEIGHT = 2.0
# Or else the best must lead by this much over successive searches. Each lead includes about so much
# from the odometry, which must not count again.
SURE_LEAD, PRIOR_LEAD = 18.0, 2.0
# As a share of the travel. This keeps the way just behind the robot from passing for a match.
MAX_DRIFT = 0.3
NEIGHBOURS = 12  # mapped objects that stand for their surroundings


@dataclass(frozen=True)
class LoopMatch:
    pairs: list[Pair]
    margin: float  # log odds over the best rival, which may be no match at all


class RunningLead:
    """Along a row of like objects no constellation is clear, but one placement keeps winning."""

    def __init__(self) -> None:
        self._partners: dict[MapObject, MapObject] = {}
        self._total = 0.0

    def add(self, pairs: list[Pair], lead: float) -> float:
        """Take a search's best pairs and their lead. Return the lead of all that have agreed."""
        shared = [self._partners[new] is old for new, old in pairs if new in self._partners]
        if 2 * sum(shared) > len(shared):
            self._total += (lead - PRIOR_LEAD) * (1 - len(shared) / len(pairs))
        else:
            self._total = lead
        self._partners = dict(pairs)
        return self._total


def is_revisit(new: MapObject | MappedTrack, old: MapObject, config: ClosureConfig) -> bool:
    """Whether `old` was first seen on an earlier pass than the latest sighting of `new`."""
    return new.last_seen.travelled - old.first_seen.travelled > config.min_loop


def recent_objects(estimate: MapEstimate, metres: float, most: int) -> Iterator[MapObject]:
    since, latest = estimate.poses.newest.travelled - metres, estimate.objects.latest()
    return islice(takewhile(lambda obj: obj.last_seen.travelled >= since, latest), most)


def recent_constellation(
    size: int, taken: Set[MapObject], estimate: MapEstimate, config: ClosureConfig
) -> list[MapObject]:
    """The latest objects that no earlier pass is known to have seen."""
    recent = recent_objects(estimate, config.pattern_length, 2 * size)
    new = (obj for obj in recent if obj not in taken and not is_revisit(obj, obj, config))
    return list(islice(filter(estimate.objects.in_window, new), size))


def earlier_objects(
    constellation: list[MapObject],
    taken: Set[MapObject],
    radius: float,
    estimate: MapEstimate,
    config: ClosureConfig,
) -> dict[MapObject, float]:
    """Those that drift may have taken the constellation away from, by rising distance."""
    nearby, distances = estimate.around(estimate.positions(constellation), radius)
    then = np.array([obj.last_seen.travelled for obj in nearby])
    between = np.array([obj.last_seen.travelled for obj in constellation]) - then[:, None]
    possible = (between > config.min_loop) & (distances < MAX_DRIFT * between)
    gaps = np.where(possible, distances, np.inf).min(axis=1).tolist()
    rows = sorted((row for row, gap in enumerate(gaps) if gap <= radius), key=gaps.__getitem__)
    skipped = taken | set(constellation)
    return {nearby[row]: gaps[row] for row in rows if nearby[row] not in skipped}


def within_drift(
    newest: MapObject, earlier: dict[MapObject, float], estimate: MapEstimate, config: ClosureConfig
) -> list[MapObject]:
    """Far from its start the whole map is unsure, but only the drift from this part counts."""
    marginal = estimate.marginal([newest, *islice(earlier, NEIGHBOURS)])
    radius = search_radius(marginal.pair_residuals(1)[1], config)
    return [obj for obj, gap in islice(earlier.items(), MAX_CANDIDATES) if gap <= radius]


def match_constellation(
    constellation: list[MapObject],
    earlier: list[MapObject],
    running: RunningLead,
    estimate: MapEstimate,
    config: Config,
) -> LoopMatch | None:
    objects, size, rule = constellation + earlier, len(constellation), config.closure
    marginal = estimate.marginal(objects)
    possible = allowed(objects, size, estimate.objects)
    possible[:, :size] = False
    possible = gated_pairs(marginal, possible, np.inf)
    if possible.any(axis=1).sum() < rule.min_matches:
        return None
    odds = prior_odds(Attributes.stack(obj.attributes for obj in objects), possible, config)
    odds = discounted_for_crowds(odds, marginal, rule.coverage)
    best, score, rival = best_placement(marginal, odds, rule.coverage)
    if len(best) < rule.min_matches or score < rule.min_margin:
        return None
    # Variants of the best placement can crowd all rivals out of the beam, so they get a second.
    odds[tuple(np.transpose(best))] = -np.inf
    rival = max(best_placement(marginal, odds, rule.coverage)[1], rival)
    pairs = [(objects[query], objects[match]) for query, match in best]
    margin = max(score - RIVAL_WEIGHT * rival, running.add(pairs, score - rival) - SURE_LEAD)
    return LoopMatch(pairs, margin) if margin >= rule.min_margin else None


def is_missed(obj: MapObject, estimate: MapEstimate, config: Config) -> bool:
    """Whether a new object stands on ground that an earlier pass is known to have mapped."""
    nearby = estimate.near(estimate.positions([obj]), config.closure.coverage)
    neighbour = next((other for other in nearby if is_revisit(obj, other, config.closure)), None)
    if neighbour is None or is_revisit(obj, obj, config.closure):
        return False
    spread = estimate.marginal([obj, neighbour]).pair_residuals(1)[1][0, 1]
    return bool(widest_sigma(spread) <= config.association.tight_sigma)


def search_radius(covariances: Array, config: ClosureConfig) -> float:
    sigma = float(widest_sigma(covariances).max())
    return min(GATE**0.5 * sigma + config.coverage, config.max_radius)


@compiled
def on_mapped_ground(means: Array, size: int, coverage: float) -> Mask:
    """For each hypothesis, which of the first landmarks have one of the others this near."""
    gaps = means[:, :size, None] - means[:, None, size:]
    return np.linalg.norm(gaps, axis=3).min(axis=2) < coverage


def discounted_for_crowds(odds: Array, marginal: Marginal, coverage: float) -> Array:
    """In a crowded place almost any shift finds partners, so a partner proves less."""
    earlier = marginal.means[len(odds) :]
    crowd = (cdist(earlier, earlier) <= coverage).sum(axis=1)
    return odds - np.r_[np.zeros(len(odds)), np.log(crowd / USUAL_CROWD)]


def best_placement(
    marginal: Marginal, log_priors: Array, coverage: float
) -> tuple[list[tuple[int, int]], float, float]:
    """The best pairs and their log odds, and those of the best that mostly differ from them."""
    hypotheses, size = joint_compatibility_search(marginal, log_priors), len(log_priors)
    missed = (hypotheses.matches == UNMATCHED) & on_mapped_ground(hypotheses.means, size, coverage)
    scores = hypotheses.scores - MISS_PENALTY * missed.sum(axis=1)
    best = hypotheses.matches[scores.argmax()]
    agreeing = (hypotheses.matches == best)[:, best != UNMATCHED]
    rival = scores[2 * agreeing.sum(axis=1) < agreeing.shape[1]].max(initial=0.0)
    return hypotheses.pairs(int(scores.argmax())), float(scores.max()), float(rival)
