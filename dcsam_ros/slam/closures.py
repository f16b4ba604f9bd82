"""Loop closures on trial: each has a switch until the evidence confirms or rejects it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcsam_ros.slam.association import MISS_PENALTY, Pair, PatternMatch
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.graph import Graph
from dcsam_ros.slam.keyframes import Keyframe, Keyframes
from dcsam_ros.slam.objects import MapObject, ObjectMap
from dcsam_ros.slam.results import LoopClosure
from dcsam_ros.solver import Component, Discrete, DiscreteFactor, HybridFactor

OFF, ON = 0, 1
MATCH_CREDIT = 1.0  # log odds for each later object that the closure predicts
# What a link may cost before it counts against its closure: its mean, and as much again.
EXPECTED_ERROR = 3.0


@dataclass(eq=False)
class Trial:
    number: int
    switch: Discrete
    keyframe: Keyframe
    old_keyframe: Keyframe
    odds: float  # log odds from the pattern and from the objects seen since
    prior: Any = None
    links: dict[Pair, HybridFactor] = field(default_factory=dict)
    judged: set[int] = field(default_factory=set)  # objects already counted as missed


class Closures:
    def __init__(
        self, config: Config, graph: Graph, keyframes: Keyframes, objects: ObjectMap
    ) -> None:
        self.trial: Trial | None = None
        self._config = config
        self._graph = graph
        self._keyframes = keyframes
        self._objects = objects
        self._decided: list[LoopClosure] = []

    def duplicates(self) -> set[int]:
        """The objects that the closure on trial takes for older ones."""
        return {new.id for new, _ in self.trial.links} if self.trial else set()

    def all(self) -> list[LoopClosure]:
        return self._decided + ([self._report(self.trial)] if self.trial else [])

    def propose(self, match: PatternMatch) -> None:
        """Put a matched pattern on trial, with its switch on."""
        number = len(self._decided)
        odds = min(match.margin, self._config.closure.confirm_odds / 2)
        old_keyframe = match.pairs[0][1].first_seen
        switch = Discrete(f"closure {number}", 2)
        self.trial = Trial(number, switch, self._keyframes.newest, old_keyframe, odds)
        for pair in match.pairs:
            self._link(self.trial, pair)
        self._weigh(self.trial, 0.0)
        self._graph.guess(switch, ON)

    def support(self, pair: Pair) -> None:
        """Add a match that rests on the closure on trial, so that both stand or fall together."""
        assert self.trial is not None
        self._link(self.trial, pair)
        refund = MISS_PENALTY * (pair[0].id in self.trial.judged)
        self._weigh(self.trial, MATCH_CREDIT + refund)

    def doubt(self, thing: MapObject) -> None:
        """Count an object that the closure on trial should have matched and did not."""
        assert self.trial is not None
        self.trial.judged.add(thing.id)
        self._weigh(self.trial, -MISS_PENALTY)

    def release(self, thing: MapObject) -> None:
        """Drop the links of an object that is about to change."""
        for pair in list(self.trial.links) if self.trial else []:
            if self.trial and thing in pair:
                self._graph.remove(self.trial.links.pop(pair))

    def review(self, final: bool = False) -> bool:
        """End the trial if it is decided or has run its course. Returns whether it ended."""
        trial, config = self.trial, self._config.closure
        if trial is None:
            return False
        report = self._report(trial)
        travelled = self._keyframes.newest.travelled - trial.keyframe.travelled
        over = final or trial.odds >= config.confirm_odds or travelled > config.pattern_length
        if report.accepted and not over:
            return False
        self.trial = None
        self._decided.append(report)
        self._graph.remove(trial.prior, *trial.links.values())
        for new, old in trial.links:
            if not report.accepted:
                new.refused |= {visit.track.id for visit in old.visits}
            else:
                self._objects.merge(new, old)
        return True

    def _link(self, trial: Trial, pair: Pair) -> None:
        new, old = pair
        links = [self._objects.link(visit, old) for visit in new.visits]
        # Off costs what links that fit would cost, so only a misfit speaks against the closure.
        normaliser = 1.5 * np.log(2 * np.pi * self._config.sightings.shared_sigma**2)
        off = Component([], len(links) * (normaliser + EXPECTED_ERROR))
        trial.links[pair] = HybridFactor(trial.switch, [off, Component(links)])
        self._graph.add(trial.links[pair])

    def _weigh(self, trial: Trial, evidence: float) -> None:
        trial.odds += evidence
        if trial.prior is not None:
            self._graph.remove(trial.prior)
        # The allowance for well-fitting links is no evidence in itself, so it is taken back.
        allowance = (EXPECTED_ERROR - 1.5) * sum(len(new.visits) for new, _ in trial.links)
        trial.prior = DiscreteFactor.from_costs([trial.switch], [trial.odds - allowance, 0.0])
        self._graph.add(trial.prior)

    def _report(self, trial: Trial) -> LoopClosure:
        probability = float(self._graph.solver.probabilities(trial.switch)[ON])
        accepted = self._graph.solver.mode(trial.switch) == ON and bool(trial.links)
        keyframes = trial.keyframe.index, trial.old_keyframe.index
        return LoopClosure(*keyframes, len(trial.links), probability, accepted)
