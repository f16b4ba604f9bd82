"""The paper's method alone (section V-C): gate each detection, then mix over its candidates."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations

import gtsam
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import (
    GATE,
    apply,
    gaussian,
    inverse,
    skew,
    transposed,
    widest_sigma,
)
from dcsam_ros.slam.core.keys import landmark_key, pose_key
from dcsam_ros.slam.factors.bearing_range import Measurement
from dcsam_ros.slam.frontend.sensor_model import DetectionFrame, Sightings
from dcsam_ros.slam.frontend.track import TrackSummary
from dcsam_ros.slam.map.map_object import MappedTrack
from dcsam_ros.slam.map.object_map import PlacedTrack
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.slam.map.serialization import restored_tracks
from dcsam_ros.slam.methods.mapper import Mapper
from dcsam_ros.slam.results import Landmark
from dcsam_ros.solver import Discrete, DiscreteFactor, Factor, semantic_bearing_range

MAX_CANDIDATES = 60

# A detection's association variable, and the landmark that each of its modes stands for.
Mixture = tuple[Discrete, list[int]]


class PaperMapper(Mapper):
    def __init__(self, config: Config, poses: PoseGraph, counts: Counter[str]) -> None:
        super().__init__(config, poses, counts)
        self._labels: dict[int, Discrete] = {}  # each landmark's class variable
        self._factors: list[Factor] = []
        self._mixtures: list[tuple[TrackSummary, Mixture]] = []
        self._frames: dict[str, DetectionFrame] = {}  # the latest of each sensor
        self._measured: dict[str, int] = {}  # the last keyframe that took each one's detections
        # There is a base only after a fault. Its associations are taken as settled.
        for landmark, position, _ in poses.base["landmarks"].tolist():
            self._create(position, landmark)
        for track, landmark, _ in restored_tracks(poses.base, poses.keyframes):
            self._mix(track.summary, [landmark])

    def factors(self) -> list[Factor]:
        return self._factors

    def observe(self, frame: DetectionFrame) -> None:
        self._frames[frame.sensor] = frame

    def update(self, stamp: float) -> None:
        """Associate each sensor's latest frame; those between keyframes go unused."""
        self.backend.solve()
        keyframe, frames, self._frames = self.poses.newest, self._frames, {}
        for sensor, frame in frames.items():
            if (sightings := frame.sightings.uncut()) and self._measured.get(
                sensor
            ) != keyframe.index:
                self._measured[sensor] = keyframe.index
                self._associate(sightings.moved(inverse(keyframe.odom_T_body)))

    def finish(self) -> None:
        self.backend.converge()

    def landmarks(self, cached: bool = False) -> list[Landmark]:
        window, names, landmarks = self.estimate.window, self.config.objects.classes, []
        for id_, count in sorted(Counter(landmark for _, landmark in self._choices()).items()):
            key, classes = landmark_key(id_), window.probabilities(self._labels[id_]).tolist()
            place = window.points([key])[0], window.covariance(key)
            landmarks.append(Landmark(id_, *place, dict(zip(names, classes, strict=True)), count))
        return landmarks

    def associations(self) -> dict[int, int]:
        return {i: landmark for track, landmark in self._choices() for i in track.detections}

    def placed_tracks(self) -> Iterator[PlacedTrack]:
        """Each detection as a track of its own, with the landmark that it now belongs to."""
        for track, landmark in self._choices():
            seen = self.poses.keyframes[track.measurements[0].keyframe]
            (position,) = self.estimate.window.points([landmark_key(landmark)])
            yield MappedTrack(track, seen, seen), landmark, position

    def _associate(self, sightings: Sightings) -> None:
        """Take one frame, in the newest keyframe's coordinates."""
        keyframe = self.poses.newest
        world_T_body, noise = self.estimate.pose(keyframe.index), self._noise(sightings)
        ids, scores = self._likelihoods(sightings, noise)
        gains = np.maximum(scores - np.log(self.config.association.new_density), 0)
        # Where detections compete for too few landmarks, the less likely ones are new objects.
        best = dict(zip(*linear_sum_assignment(gains, maximize=True), strict=True))
        mixtures, numbers = [], range(len(self._mixtures), len(self._mixtures) + len(sightings))
        for row, (id_, point) in enumerate(zip(sightings.ids, sightings.points, strict=True)):
            if row in best and gains[row, best[row]] > 0:
                others = [c for c in np.flatnonzero(gains[row]) if c != best[row]]
                candidates = [ids[column] for column in (best[row], *others)]
            else:
                candidates = [self._create(apply(world_T_body, point))]
            track = TrackSummary(numbers[row], sightings.attributes[row], 1, covisible=set(numbers))
            track.detections += [] if id_ is None else [id_]
            track.measurements.append(Measurement(keyframe.index, point, noise[row]))
            mixtures.append(self._mix(track, candidates))
        for (one, these), (other, those) in combinations(mixtures, 2):
            if set(these) & set(those):
                self._factors.append(DiscreteFactor([one, other], np.not_equal.outer(these, those)))
        self.backend.solve()

    def _likelihoods(self, sightings: Sightings, noise: Array) -> tuple[list[int], Array]:
        """Nearby landmarks, and the log of class times geometric likelihood for each sighting."""
        window, keyframe, ids = self.estimate.window, self.poses.newest.index, list(self._labels)
        body_T_world = inverse(self.estimate.pose(keyframe))
        expected = apply(body_T_world, window.points([landmark_key(id_) for id_ in ids]))
        sigma = widest_sigma(self.estimate.pose_covariance()[3:, 3:]) + widest_sigma(noise).max()
        radius = min(float(np.sqrt(GATE) * sigma), self.config.closure.max_radius)
        distances = cdist(expected, sightings.points).min(axis=1)
        rows = np.argsort(distances)[: min(MAX_CANDIDATES, (distances <= radius).sum())]
        ids, expected = [ids[row] for row in rows], expected[rows]
        if not ids:
            return [], np.zeros((len(sightings), 0))
        joint = window.covariance(pose_key(keyframe), *map(landmark_key, ids))
        jacobian = np.zeros((len(ids), 3, len(joint)))
        jacobian[..., :3], jacobian[..., 3:6] = skew(expected), -np.eye(3)
        for i in range(len(ids)):
            jacobian[i, :, 6 + 3 * i : 9 + 3 * i] = body_T_world[:3, :3]
        spread = jacobian @ joint @ transposed(jacobian) + noise[:, None]
        geometric = gaussian(sightings.points[:, None] - expected, spread)[1]
        classes = np.array([window.probabilities(self._labels[i]) for i in ids])
        return ids, geometric + np.log(np.exp(sightings.attributes.class_evidence) @ classes.T)

    def _noise(self, sightings: Sightings) -> Array:
        """This method takes sightings as independent, so shared errors count as plain noise."""
        config, from_box = self.config.sightings, sightings.from_box[:, None]
        rays = (sightings.points - sightings.origin) * from_box * config.height_fraction
        shared = rays[:, None] * rays[..., None] + config.shared_sigma**2 * np.eye(3)
        return sightings.covariances + shared

    def _create(self, position: Array, landmark: int | None = None) -> int:
        if landmark is None:
            landmark = next(reversed(self._labels), -1) + 1
        self._labels[landmark] = Discrete(f"class {landmark}", len(self.config.objects.classes))
        self.objects.initial[landmark_key(landmark)] = position
        return landmark

    def _mix(self, track: TrackSummary, candidates: list[int]) -> Mixture:
        measurement = track.measurements[-1]
        bearing, distance, sigmas = measurement.bearing_range()
        factor = semantic_bearing_range(
            pose_key(measurement.keyframe),
            {landmark_key(landmark): self._labels[landmark] for landmark in candidates},
            bearing,
            distance,
            gtsam.noiseModel.Diagonal.Sigmas(sigmas),
            np.exp(track.attributes.class_evidence),
        )
        self._factors.append(factor)
        self._mixtures.append((track, (factor.variable, candidates)))
        return factor.variable, candidates

    def _choices(self) -> list[tuple[TrackSummary, int]]:
        window = self.estimate.window
        return [
            (track, candidates[window.mode(variable)])
            for track, (variable, candidates) in self._mixtures
            if variable in window
        ]
