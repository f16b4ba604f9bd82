"""Each loop closure is a candidate under a switch, until the evidence confirms or rejects it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dcsam_ros.slam.association.loop_detection import MISS_PENALTY, LoopMatch
from dcsam_ros.slam.core.estimate import Estimate
from dcsam_ros.slam.factors.bearing_range import association_factor
from dcsam_ros.slam.factors.null_hypothesis import INLIER, Hypothesis
from dcsam_ros.slam.frontend.keyframe_selection import Keyframe
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack, Pair
from dcsam_ros.slam.map.object_map import ObjectMap
from dcsam_ros.slam.results import LoopClosure
from dcsam_ros.solver import Component, Discrete, DiscreteFactor, Factor

MATCH_CREDIT = 1.0  # log odds for each later object that the closure predicts
ALLOWANCE = 0.5  # error that a match may have before it counts against its closure


@dataclass(eq=False)
class LoopCandidate:
    switch: Discrete
    keyframe: Keyframe
    old_keyframe: Keyframe
    #: Multiplies the odds against the matches' misfit, which a large correction leaves.
    strength: float
    odds: float = 0.0  # log odds from the constellation and from the objects seen since
    prior: DiscreteFactor = field(init=False)
    #: For each pair, the factor that ties these tracks of the new object to the old one.
    matches: dict[Pair, tuple[list[MappedTrack], Hypothesis]] = field(default_factory=dict)
    checked: set[MapObject] = field(default_factory=set)  # passed by without a partner
    missed: set[MapObject] = field(default_factory=set)  # those of them that count against it

    def weigh(self, evidence: float) -> None:
        self.odds += evidence
        self.prior = DiscreteFactor.from_costs([self.switch], [0.0, self.strength * self.odds])


class LoopVerifier:
    """Later matches and misses count for the newest candidate, on whose correction they rest."""

    def __init__(self, objects: ObjectMap) -> None:
        self.candidates: list[LoopCandidate] = []
        self.decided: list[LoopClosure] = []
        self._objects = objects
        self.rejected: set[tuple[int, int]] = set()  # ids of paired objects

    def factors(self) -> Iterator[Factor]:
        for candidate in self.candidates:
            yield candidate.prior
            yield from (candidate.matches[pair][1] for pair in self._pairs(candidate))

    def duplicates(self) -> set[MapObject]:
        """The objects that candidates take for older ones."""
        return {new for candidate in self.candidates for new, _ in self._pairs(candidate)}

    def partners(self, estimate: Estimate) -> dict[MapObject, MapObject]:
        """For each of those the older object, if the solver holds the closure."""
        held = (c for c in self.candidates if self._report(c, estimate).accepted)
        groups: dict[MapObject, set[MapObject]] = {}
        for new, old in (pair for candidate in held for pair in self._pairs(candidate)):
            # As in a merge, a frame that has since shown both rules the pair out.
            group = groups.setdefault(old, {old})
            if self._objects.exclusions(new).isdisjoint(obj.id for obj in group):
                group.add(new)
        return {new: old for old, group in groups.items() for new in group - {old}}

    def closures(self, estimate: Estimate) -> list[LoopClosure]:
        reports = self.decided + [self._report(c, estimate) for c in self.candidates]
        return sorted(reports, key=lambda closure: closure.keyframe)

    def propose(self, match: LoopMatch) -> bool:
        """Make a candidate with its switch on, unless this match has failed before."""
        failed = sum((new.id, old.id) in self.rejected for new, old in match.pairs)
        if 2 * failed > len(match.pairs):
            return False
        switch = Discrete(f"closure {len(self.decided) + len(self.candidates)}", 2)
        (new, old), sure = match.pairs[0], self._objects.config.closure.confirm_odds
        strength = max(match.margin / sure, 1.0) if sure else 1.0
        candidate = LoopCandidate(switch, new.last_seen, old.tracks[0].last_seen, strength)
        self.candidates.append(candidate)
        for pair in match.pairs:
            self._tie(candidate, pair)
        # However strong the pattern, it is for the objects that follow to confirm or reject it.
        candidate.weigh(min(match.margin, sure / 2))
        if not sure:
            ends = candidate.keyframe.index, candidate.old_keyframe.index
            self._decide(candidate, LoopClosure(*ends, len(match.pairs), 1.0, True))
        return True

    def add_match(self, pair: Pair) -> None:
        """Put it under the newest switch, so that both stand or fall together."""
        candidate = self.candidates[-1]
        self._tie(candidate, pair)
        candidate.weigh(MATCH_CREDIT + MISS_PENALTY * (pair[0] in candidate.missed))

    def add_miss(self, obj: MapObject) -> None:
        """Count an object that the newest candidate should have matched and did not."""
        self.candidates[-1].missed.add(obj)
        self.candidates[-1].weigh(-MISS_PENALTY)

    def review(self, estimate: Estimate, travelled: float) -> bool:
        """End the candidates that are decided or have run their course. Say whether any ended."""
        config, before = self._objects.config.closure, len(self.candidates)
        for candidate, report in [(c, self._report(c, estimate)) for c in self.candidates]:
            is_old = travelled - candidate.keyframe.travelled > config.pattern_length
            if is_old or candidate.odds >= config.confirm_odds or not report.accepted:
                self._decide(candidate, report)
        return len(self.candidates) < before

    def _decide(self, candidate: LoopCandidate, report: LoopClosure) -> None:
        self.candidates.remove(candidate)
        self.decided.append(report)
        for new, old in self._pairs(candidate):
            if report.accepted:
                self._objects.merge(new, old)
            else:
                self.rejected.add((new.id, old.id))

    def _pairs(self, candidate: LoopCandidate) -> list[Pair]:
        """A match lapses when one of its objects has gone, or the new one has lost a track."""
        return [
            (new, old)
            for (new, old), (tracks, _) in candidate.matches.items()
            if old in self._objects and all(track in new.tracks for track in tracks)
        ]

    def _tie(self, candidate: LoopCandidate, pair: Pair) -> None:
        (new, old), noise = pair, self._objects.config.sightings
        tracks = self._objects.in_window(new)
        self._objects.activate(old)
        sigmas = {track.id: track.summary.shared_sigma(noise) for track in tracks}
        on = Component(association_factor(id_, old.id, sigma) for id_, sigma in sigmas.items())
        # Off costs what factors that fit would cost, so only a misfit speaks against the closure.
        normalisers = (1.5 * np.log(2 * np.pi * sigma**2) for sigma in sigmas.values())
        off = Component([], sum(normalisers) + len(tracks) * ALLOWANCE)
        candidate.matches[pair] = tracks, Hypothesis(on, off, switch=candidate.switch)

    def _report(self, candidate: LoopCandidate, estimate: Estimate) -> LoopClosure:
        matches = len(self._pairs(candidate))
        solved = candidate.switch in estimate and matches > 0
        probability = float(estimate.probabilities(candidate.switch)[INLIER]) if solved else 0.0
        accepted = solved and estimate.mode(candidate.switch) == INLIER
        ends = candidate.keyframe.index, candidate.old_keyframe.index
        return LoopClosure(*ends, matches, probability, accepted)
