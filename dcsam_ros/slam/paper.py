"""The paper's method alone (section V-C): gate each detection, then mix over its candidates."""

from collections import Counter
from itertools import combinations

import gtsam
import numpy as np
from scipy.optimize import linear_sum_assignment

from dcsam_ros.arrays import Array
from dcsam_ros.slam.atlas import Atlas
from dcsam_ros.slam.classes import ClassModel
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import GATE, apply, gaussian, inverse, skew, transposed, widest_sigma
from dcsam_ros.slam.graph import Graph, landmark_key, pose_key
from dcsam_ros.slam.keyframes import Keyframes
from dcsam_ros.slam.landmarks import Landmarks
from dcsam_ros.slam.measurements import Measurement
from dcsam_ros.slam.results import Landmark, LoopClosure
from dcsam_ros.slam.saved import SavedMap
from dcsam_ros.slam.sequencer import View
from dcsam_ros.slam.sightings import Sighting
from dcsam_ros.slam.storage import Placed, restored_tracks
from dcsam_ros.slam.tracking import Record
from dcsam_ros.slam.visits import Visit
from dcsam_ros.solver import Discrete, DiscreteFactor, semantic_bearing_range

MAX_CANDIDATES = 60

# A detection's association variable, and the landmark that each of its modes stands for.
Mixture = tuple[Discrete, list[int]]


class PaperMapper:
    def __init__(
        self, config: Config, classes: ClassModel, graph: Graph, atlas: Atlas, keyframes: Keyframes
    ) -> None:
        self._config = config
        self._classes = classes
        self._graph = graph
        self._keyframes = keyframes
        self._labels: dict[int, Discrete] = {}  # each landmark's class variable
        self._landmarks = Landmarks(graph, atlas, config.objects.max_range)
        self._mixtures: list[tuple[Record, Mixture]] = []
        self._view: View | None = None
        self._measured = -1  # the last keyframe that took detections

    def observe(self, view: View) -> None:
        self._view = view

    def update(self, stamp: float) -> None:
        """Associate the detections of the latest frame; those between keyframes go unused."""
        self._graph.solve()
        keyframe, view, self._view = self._keyframes.newest, self._view, None
        if not view or not view.sightings or keyframe.index == self._measured:
            return
        self._measured = keyframe.index
        sightings = list(view.sightings.moved(inverse(keyframe.odom_T_body)))
        world_T_body = self._graph.pose(keyframe.index)
        ids, scores = self._likelihoods(sightings, world_T_body)
        gains = np.maximum(scores - np.log(self._config.association.new_density), 0)
        # Where detections compete for too few landmarks, the less likely ones are new objects.
        best = dict(zip(*linear_sum_assignment(gains, maximize=True), strict=True))
        mixtures, frame = [], range(len(self._mixtures), len(self._mixtures) + len(sightings))
        for row, sighting in enumerate(sightings):
            if row in best and gains[row, best[row]] > 0:
                others = [c for c in np.flatnonzero(gains[row]) if c != best[row]]
                candidates = [ids[column] for column in (best[row], *others)]
            else:
                candidates = [self._found(world_T_body.transformFrom(sighting.point))]
            mixtures.append(self._mix(self._record(sighting, frame), candidates))
        for (one, these), (other, those) in combinations(mixtures, 2):
            if set(these) & set(those):
                self._graph.add(DiscreteFactor([one, other], np.not_equal.outer(these, those)))
        self._graph.solve()

    def finish(self) -> None:
        self._graph.converge()

    def landmarks(self) -> list[Landmark]:
        solver = self._graph.solver
        sightings = Counter(landmark for _, landmark in self._choices())
        return [
            Landmark(
                landmark,
                *self._landmarks.estimate(landmark),
                self._classes.named(solver.probabilities(self._labels[landmark])),
                count,
            )
            for landmark, count in sorted(sightings.items())
        ]

    overview = landmarks

    def associations(self) -> dict[int, int]:
        return {i: landmark for record, landmark in self._choices() for i in record.detections}

    def placed(self, keyframes: int) -> list[Placed]:
        """Each detection as a track of its own, with the landmark that it now belongs to."""
        placed = []
        for record, landmark in self._choices():
            seen = self._keyframes.all[record.measurements[0].keyframe]
            placed.append(
                (Visit(record, seen, seen), landmark, self._landmarks.positions([landmark])[0])
            )
        return placed

    def restore(self, saved: SavedMap, fixed: bool) -> None:
        """Go on after a fault, with the associations so far taken as settled."""
        for landmark, position, _ in saved["landmarks"].tolist():
            self._found(position, landmark)
        for visit, landmark, _ in restored_tracks(saved, self._keyframes):
            self._mix(visit.track, [landmark])

    def closures(self) -> list[LoopClosure]:
        """This method closes loops one detection at a time, so it has none to name."""
        return []

    def _likelihoods(
        self, sightings: list[Sighting], world_T_body: gtsam.Pose3
    ) -> tuple[list[int], Array]:
        """Nearby landmarks, and the log of class times geometric likelihood for each sighting."""
        solver, pose = self._graph.solver, pose_key(self._keyframes.newest.index)
        points = np.array([s.point for s in sightings])
        noise = np.array([self._noise(s) for s in sightings])
        sigma = widest_sigma(self._keyframes.covariance()[3:, 3:]) + widest_sigma(noise).max()
        radius = min(float(np.sqrt(GATE) * sigma), self._config.closure.max_radius)
        ids = self._landmarks.near(apply(world_T_body.matrix(), points), radius)[:MAX_CANDIDATES]
        if not ids:
            return [], np.zeros((len(sightings), 0))
        joint = solver.covariance(pose, *map(landmark_key, ids))
        expected = apply(inverse(world_T_body.matrix()), self._landmarks.positions(ids))
        jacobian = np.zeros((len(ids), 3, len(joint)))
        jacobian[..., :3], jacobian[..., 3:6] = skew(expected), -np.eye(3)
        for i in range(len(ids)):
            jacobian[i, :, 6 + 3 * i : 9 + 3 * i] = world_T_body.rotation().matrix().T
        spread = jacobian @ joint @ transposed(jacobian) + noise[:, None]
        geometric = gaussian(points[:, None] - expected, spread)[1]
        classes = np.array([solver.probabilities(self._labels[i]) for i in ids])
        semantic = np.array([s.class_likelihood for s in sightings]) @ classes.T
        return ids, geometric + np.log(semantic)

    def _noise(self, sighting: Sighting) -> Array:
        """This method takes sightings as independent, so shared errors count as plain noise."""
        config = self._config.sightings
        ray = (sighting.point - sighting.origin) * sighting.from_box * config.height_fraction
        return sighting.covariance + np.outer(ray, ray) + config.shared_sigma**2 * np.eye(3)

    def _found(self, position: Array, landmark: int | None = None) -> int:
        if landmark is None:
            landmark = next(reversed(self._labels), -1) + 1
        self._labels[landmark] = Discrete(f"class {landmark}", len(self._classes.names))
        self._landmarks.add(landmark, position)
        return landmark

    def _record(self, sighting: Sighting, frame: range) -> Record:
        return Record(
            len(self._mixtures),
            np.log(sighting.class_likelihood),
            sightings=1,
            detections=[] if sighting.id is None else [sighting.id],
            rivals=set(frame),
            measurements=[Measurement(self._measured, sighting.point, self._noise(sighting))],
        )

    def _mix(self, record: Record, candidates: list[int]) -> Mixture:
        (measurement,) = record.measurements
        bearing, distance, sigmas = measurement.bearing_range()
        factor = semantic_bearing_range(
            pose_key(measurement.keyframe),
            {landmark_key(landmark): self._labels[landmark] for landmark in candidates},
            bearing,
            distance,
            gtsam.noiseModel.Diagonal.Sigmas(sigmas),
            np.exp(record.class_evidence),
        )
        self._graph.add(factor)
        self._mixtures.append((record, (factor.variable, candidates)))
        return factor.variable, candidates

    def _choices(self) -> list[tuple[Record, int]]:
        solver = self._graph.solver
        return [
            (record, candidates[solver.mode(variable)])
            for record, (variable, candidates) in self._mixtures
            if variable in solver
        ]
