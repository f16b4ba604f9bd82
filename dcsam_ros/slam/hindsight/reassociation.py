"""Localises the whole drive again in its own finished map, to find each track's best object.

A wrong match bends the drive until it fits, so no single track can tell. A beam search over the
drive compares whole stretches instead, and takes the most likely one.
"""

from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import replace

import gtsam
import numpy as np
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array, Rows, Transform
from dcsam_ros.slam.association.joint_compatibility import UNMATCHED
from dcsam_ros.slam.association.local import gate_radius
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.geometry import GATE, IDENTITY, apply
from dcsam_ros.slam.core.keys import bias_key
from dcsam_ros.slam.factors.bearing_range import Measurement
from dcsam_ros.slam.hindsight.pose_beam import PoseBeam, Sighted
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack

WIDTH, DEPTH = 48, 20.0  # of the beam: hypotheses, and log odds below the best
CANDIDATES = 20
MEMORY = 64  # tracks whose matches each hypothesis keeps at hand
# In log odds:
LOYALTY = 0.3  # for the match that a track has, so that a tie changes nothing
RESET_COST = 12.0  # of taking the solved pose, which saves a search that has lost its way
USUAL_MISFIT = 3.0  # squared sigmas that a track's later measurements may have for nothing


def better_owners(
    estimate: MapEstimate, config: Config, refuted: Container[tuple[int, int]]
) -> dict[MappedTrack, MapObject | None]:
    """The tracks of this session that belong elsewhere. None stands for a new object.

    `refuted` has the ids of the paired objects of each rejected loop closure.
    """
    return _Search(estimate, config, refuted).run() if estimate.objects.objects else {}


class _Search:
    def __init__(
        self, estimate: MapEstimate, config: Config, refuted: Container[tuple[int, int]]
    ) -> None:
        self._estimate, self._config, self._refuted = estimate, config, refuted
        self._objects = list(estimate.objects.objects.values())
        self._positions = estimate.positions(self._objects)
        self._attributes = Attributes.stack(obj.attributes for obj in self._objects)
        self._tree = KDTree(self._positions)
        passes = [[track.last_seen.travelled for track in obj.tracks] for obj in self._objects]
        self._spans = [(min(own), max(own)) for own in passes]
        self._log_odds = np.log([len(own) / config.association.new_density for own in passes])
        self._rows = {obj: row for row, obj in enumerate(self._objects)}
        self._sure = self._pose_covariance(2 * config.sightings.shared_sigma)
        self._slots: dict[int, int] = {}  # the column of `matches` of each recent track
        self._decisions: list[tuple[MappedTrack, int, Rows, Rows]] = []

    def run(self) -> dict[MappedTrack, MapObject | None]:
        poses = self._estimate.poses
        solved, measured = self._estimate.all_poses(), self._by_keyframe()
        # The map's frame hangs on the first pose, so that may be the one that is wrong in it.
        start = self._pose_covariance(self._config.association.tight_sigma / 2)
        none = np.full((1, MEMORY), UNMATCHED)
        beam = PoseBeam(solved[None, poses.first], start, np.zeros(1), np.zeros(1, int), none)
        firsts: dict[MappedTrack, Measurement] = {}
        for keyframe in range(poses.first, len(solved)):
            for track, measurement in measured[keyframe]:
                firsts.setdefault(track, measurement)
        candidates = self._candidates(firsts, solved)
        for keyframe, step, covariance in self._steps():
            beam = beam.moved(step, covariance)
            for track, measurement in measured[keyframe]:
                if rows := candidates.pop(track, None):
                    beam = self._match(beam, track, measurement, rows, solved[keyframe])
                elif track.id in self._slots:
                    beam = self._follow(beam, track, measurement)
        row, changes = beam.parents[beam.scores.argmax()], {}
        for track, now, parents, matches in reversed(self._decisions):
            if (match := matches[row]) != now:
                changes[track] = None if match == UNMATCHED else self._objects[match]
            row = parents[row]
        return dict(reversed(changes.items()))

    def _by_keyframe(self) -> dict[int, list[tuple[MappedTrack, Measurement]]]:
        measured = defaultdict(list)
        for track in self._estimate.objects.measured_tracks():
            for keyframe, last in {m.keyframe: m for m in track.summary.measurements}.items():
                measured[keyframe].append((track, last))
        return measured

    def _steps(self) -> Iterator[tuple[int, Transform, Array]]:
        """Each keyframe of this session, with the odometry that leads to it less its bias."""
        poses = self._estimate.poses
        yield poses.first, np.eye(4), np.zeros((6, 6))
        biases = {
            s.number: self._estimate.window.vector(bias_key(s.number)) for s in poses.segments
        }
        for edge in poses.own_edges():
            step = gtsam.Pose3(edge.start_T_end).expmap(edge.sensitivity @ biases[edge.segment])
            yield edge.end, step.matrix(), edge.covariance

    def _match(
        self,
        beam: PoseBeam,
        track: MappedTrack,
        measurement: Measurement,
        candidates: list[int],
        solved: Transform,
    ) -> PoseBeam:
        """Branch on the object that a track shows."""
        options, config = np.array([*candidates, UNMATCHED]), self._config
        now = self._rows[track.owner] if self._rows[track.owner] in candidates else UNMATCHED
        best, size = beam.scores.argmax(axis=0, keepdims=True), len(beam.scores)
        cost = beam.scores[best] - RESET_COST
        reset = PoseBeam(solved[None], self._sure, cost, beam.parents[best], beam.matches[best])
        beam = beam.with_slips() + reset
        sighted = beam.sight(measurement.point, self._noise(track, measurement))

        gains = np.zeros((len(beam.scores), len(options)))
        gains[:, :-1] = self._gains(beam, sighted, track, options[:-1])
        # Only loop detection can tell a pattern from chance, so a loose pose makes no new match.
        is_loose = (sighted.widest_sigmas[:size] > config.association.tight_sigma).tolist()
        is_new = [row != now for row in candidates]
        gains[np.logical_and.outer([*is_loose, *is_loose, True], [*is_new, False])] = -np.inf
        gains[-1, -1] = -np.inf
        scores = (gains + beam.scores[:, None] + LOYALTY * (options == now)).ravel()

        ranked = np.argsort(-scores, kind="stable")[:WIDTH]
        ranked = ranked[scores[ranked] > scores[ranked[0]] - DEPTH]
        rows, columns = np.divmod(ranked, len(options))
        matches, slot = options[columns], len(self._decisions) % MEMORY
        beam = beam.corrected(sighted, rows, self._positions[matches], matches != UNMATCHED)
        beam.scores[:], beam.matches[:, slot] = scores[ranked], matches
        beam = beam.distinct(2 * config.sightings.shared_sigma, config.objects.max_range / 2)

        if len(self._decisions) >= MEMORY:
            del self._slots[self._decisions[-MEMORY][0].id]
        self._slots[track.id] = slot
        self._decisions.append((track, now, beam.parents, beam.matches[:, slot].copy()))
        beam.parents = np.arange(len(beam.scores))
        return beam

    def _gains(self, beam: PoseBeam, sighted: Sighted, track: MappedTrack, rows: Rows) -> Array:
        """For each hypothesis, the log odds of each of these objects against a new one."""
        attributes = Attributes.stack([track.summary.attributes])
        prior = attributes.log_likelihood(self._attributes[rows]) + self._log_odds[rows]
        gains = prior + sighted.log_peak[:, None] - sighted.distances(self._positions[rows]) / 2
        if covisible := [self._slots[id_] for id_ in track.summary.covisible if id_ in self._slots]:
            gains[(beam.matches.take(covisible, axis=1)[..., None] == rows).any(axis=1)] = -np.inf
        return gains

    def _follow(self, beam: PoseBeam, track: MappedTrack, measurement: Measurement) -> PoseBeam:
        """Hold each hypothesis to the match that it has made, with or without a slip."""
        size, both, slot = len(beam.scores), beam.with_slips(), self._slots[track.id]
        sighted = both.sight(measurement.point, self._noise(track, measurement))
        targets, is_matched = self._positions[both.matches[:, slot]], both.matches[:, slot] >= 0
        distances = sighted.distances(targets[:, None])[:, 0]
        scores = both.scores + is_matched * (USUAL_MISFIT - np.minimum(distances, GATE)) / 2
        rows = np.arange(size) + size * (scores[size:] > scores[:size])
        used = (is_matched & (distances < GATE))[rows]
        return replace(both.corrected(sighted, rows, targets[rows], used), scores=scores[rows])

    def _candidates(
        self, firsts: dict[MappedTrack, Measurement], solved: Array
    ) -> dict[MappedTrack, list[int]]:
        """The rows of the objects that each track may show, by its first measurement."""
        points = np.reshape([apply(solved[m.keyframe], m.point) for m in firsts.values()], (-1, 3))
        radius, none = gate_radius(self._config), len(self._objects)
        nearest = self._tree.query(points, CANDIDATES, distance_upper_bound=radius)[1].tolist()
        candidates = {}
        for track, near in zip(firsts, nearest, strict=True):
            rows = sorted({*near, self._rows[track.owner]} - {none})
            candidates[track] = [row for row in rows if self._is_candidate(track, row)]
        return candidates

    def _is_candidate(self, track: MappedTrack, row: int) -> bool:
        """An object of this pass alone has moved with the track, and so proves nothing."""
        (first, last), at = self._spans[row], track.last_seen.travelled
        pair = track.owner.id, self._objects[row].id
        is_refuted = pair in self._refuted or pair[::-1] in self._refuted
        return max(at - first, last - at) > self._config.objects.max_range and not is_refuted

    def _noise(self, track: MappedTrack, measurement: Measurement) -> Array:
        shared = track.summary.shared_sigma(self._config.sightings)
        return measurement.covariance + 2 * shared**2 * IDENTITY

    def _pose_covariance(self, sigma: float) -> Array:
        sigmas = np.repeat([2 * sigma / self._config.objects.max_range, sigma], 3)
        return np.diag(sigmas**2)[None]
