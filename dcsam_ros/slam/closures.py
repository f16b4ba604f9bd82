"""Loop closures on trial: each has a switch until the evidence confirms or rejects it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcsam_ros.slam.config import Config
from dcsam_ros.slam.graph import Graph
from dcsam_ros.slam.keyframes import Keyframe, Keyframes
from dcsam_ros.slam.objects import ObjectMap
from dcsam_ros.slam.patterns import MISS_PENALTY, PatternMatch
from dcsam_ros.slam.results import LoopClosure
from dcsam_ros.slam.visits import MapObject, Pair
from dcsam_ros.solver import Component, Discrete, DiscreteFactor, HybridFactor

ON = 1
MATCH_CREDIT = 1.0  # log odds for each later object that the closure predicts
LINK_ALLOWANCE = 0.5  # error that a link may have before it counts against its closure


@dataclass(eq=False)
class Trial:
    switch: Discrete
    keyframe: Keyframe
    old_keyframe: Keyframe
    odds: float  # log odds from the pattern and from the objects seen since
    prior: Any = None
    links: dict[Pair, HybridFactor] = field(default_factory=dict)
    judged: set[int] = field(default_factory=set)  # objects that passed without a partner
    missed: set[int] = field(default_factory=set)  # those of them that count against it


class Closures:
    """Later matches and misses count for the newest trial, on whose correction they rest."""

    def __init__(
        self, config: Config, graph: Graph, keyframes: Keyframes, objects: ObjectMap
    ) -> None:
        self.trials: list[Trial] = []
        self._config = config
        self._graph = graph
        self._keyframes = keyframes
        self._objects = objects
        self.decided: list[LoopClosure] = []
        self._rejected: set[tuple[int, int]] = set()

    def duplicates(self) -> set[int]:
        """The objects that closures on trial take for older ones."""
        return {new.id for trial in self.trials for new, _ in trial.links}

    def partners(self) -> dict[int, int]:
        """For each of those, the id of the older object, if the solver holds the closure."""
        held = (trial for trial in self.trials if self._report(trial).accepted)
        return {new.id: old.id for trial in held for new, old in trial.links}

    def all(self) -> list[LoopClosure]:
        reports = self.decided + [self._report(trial) for trial in self.trials]
        return sorted(reports, key=lambda closure: closure.keyframe)

    def propose(self, match: PatternMatch) -> bool:
        """Put a matched pattern on trial with its switch on, unless it has failed before."""
        if 2 * sum((new.id, old.id) in self._rejected for new, old in match.pairs) > len(
            match.pairs
        ):
            return False
        switch = Discrete(f"closure {len(self.decided) + len(self.trials)}", 2)
        odds = min(match.margin, self._config.closure.confirm_odds / 2)
        new, old = match.pairs[0]
        trial = Trial(switch, new.last_seen, old.visits[0].last_seen, odds)
        if self._config.closure.confirm_odds == 0:
            for pair in match.pairs:
                self.merge(*pair)
            self.decided.append(
                LoopClosure(
                    trial.keyframe.index, trial.old_keyframe.index, len(match.pairs), 1.0, True
                )
            )
            return True
        self.trials.append(trial)
        for pair in match.pairs:
            self._link(trial, pair)
        self._weigh(trial, 0.0)
        return True

    def support(self, pair: Pair) -> None:
        """Add a match under the newest switch, so that both stand or fall together."""
        trial = self.trials[-1]
        self._link(trial, pair)
        self._weigh(trial, MATCH_CREDIT + MISS_PENALTY * (pair[0].id in trial.missed))

    def doubt(self, thing: MapObject) -> None:
        """Count an object that the newest closure should have matched and did not."""
        trial = self.trials[-1]
        trial.missed.add(thing.id)
        self._weigh(trial, -MISS_PENALTY)

    def release(self, thing: MapObject) -> None:
        """Drop the links of an object that is about to change."""
        for trial in self.trials:
            for pair in [pair for pair in trial.links if thing in pair]:
                self._graph.remove(trial.links.pop(pair))

    def review(self, final: bool = False) -> bool:
        """End the trials that are decided or have run their course. Return whether any ended."""
        config, ended = self._config.closure, []
        for trial in self.trials:
            report = self._report(trial)
            travelled = self._keyframes.newest.travelled - trial.keyframe.travelled
            over = final or trial.odds >= config.confirm_odds or travelled > config.pattern_length
            if over or not report.accepted:
                ended.append((trial, report))
        for trial, report in ended:
            self.trials.remove(trial)
            self.decided.append(report)
            self._graph.remove(trial.prior, *trial.links.values())
            for new, old in trial.links:
                if report.accepted:
                    self.merge(new, old)
                else:
                    self._rejected.add((new.id, old.id))
        return bool(ended)

    def merge(self, one: MapObject, other: MapObject) -> None:
        """Merge two objects for good. No link on trial may lead to the one that goes."""
        self.release(max(one.current(), other.current(), key=lambda thing: thing.id))
        self._objects.merge(one, other)

    def _link(self, trial: Trial, pair: Pair) -> None:
        new, old = pair
        links = [self._objects.link(visit, old) for visit in self._objects.live_visits(new)]
        # Off costs what links that fit would cost, so only a misfit speaks against the closure.
        normaliser = 1.5 * np.log(2 * np.pi * self._config.sightings.shared_sigma**2)
        off = Component([], len(links) * (normaliser + LINK_ALLOWANCE))
        trial.links[pair] = HybridFactor(trial.switch, [off, Component(links)])
        self._graph.add(trial.links[pair])
        self._graph.guess(trial.switch, ON)

    def _weigh(self, trial: Trial, evidence: float) -> None:
        trial.odds += evidence
        if trial.prior is not None:
            self._graph.remove(trial.prior)
        trial.prior = DiscreteFactor.from_costs([trial.switch], [trial.odds, 0.0])
        self._graph.add(trial.prior)

    def _report(self, trial: Trial) -> LoopClosure:
        solver = self._graph.solver
        solved = trial.switch in solver and bool(trial.links)
        probability = float(solver.probabilities(trial.switch)[ON]) if solved else 0.0
        accepted = solved and solver.mode(trial.switch) == ON
        keyframes = trial.keyframe.index, trial.old_keyframe.index
        return LoopClosure(*keyframes, len(trial.links), probability, accepted)
