"""One unbroken drive, on top of any earlier ones."""

from collections import Counter
from dataclasses import replace

from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.datum import Datum
from dcsam_ros.slam.core.geometry import inverse, rotated
from dcsam_ros.slam.correction import Correction
from dcsam_ros.slam.factors.pose_measurement import PoseMeasurement
from dcsam_ros.slam.frontend.keyframe_selection import next_keyframe
from dcsam_ros.slam.frontend.synchronizer import OdometrySample
from dcsam_ros.slam.gnss.fusion import GnssFusion
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.slam.map.saved_map import SavedMap
from dcsam_ros.slam.map.serialization import keyframe_table, object_tables, pose_tables
from dcsam_ros.slam.methods.mapper import Mapper
from dcsam_ros.slam.methods.paper import PaperMapper
from dcsam_ros.slam.methods.tracks import TrackingMapper

METHODS: dict[str, type[Mapper]] = {"tracks": TrackingMapper, "paper": PaperMapper}


class Session:
    def __init__(
        self, config: Config, poses: PoseGraph, counts: Counter[str], datum: Datum | None = None
    ) -> None:
        self.poses = poses
        self.mapper = METHODS[config.association.method](config, poses, counts)
        self.gnss = GnssFusion(poses, counts, datum)
        self._measurements: list[tuple[OdometrySample, PoseMeasurement]] = []
        self.mapper.backend.solve()

    def measure(self, sample: OdometrySample, measurement: PoseMeasurement) -> None:
        """Take a measurement of the body at this sample, for the next update."""
        self._measurements.append((sample, measurement))

    def update(self, sample: OdometrySample, final: bool = False) -> None:
        """The `final` one solves the whole drive to convergence."""
        poses, config = self.poses, self.mapper.config
        if keyframe := next_keyframe(poses.newest, sample, config):
            poses.add_keyframe(keyframe, config, self.mapper.estimate.window)
        measurements, self._measurements, newest = self._measurements, [], poses.newest
        for at, measurement in measurements:
            poses.add_measurement(measurement.moved(newest.index, newest.step_to(at).matrix()))
        self.gnss.update(self.mapper.estimate, config.odometry, final)
        self.mapper.update(sample.stamp)
        if final:
            self.gnss.revise(self.mapper.estimate)
            self.mapper.finish()
            if self.gnss.revise(self.mapper.estimate):
                self.mapper.backend.converge()

    def correction(self, sample: OdometrySample) -> Correction:
        """The robot may have stood since its newest keyframe, with its odometry lost."""
        estimate, newest = self.mapper.estimate, self.poses.newest
        world_T_body = estimate.pose(newest.index)
        covariance = estimate.pose_covariance() + newest.reported_to(sample)
        of_scale = estimate.scale_covariance(world_T_body[:3, 3])
        covariance[3:, 3:] += rotated(inverse(world_T_body), of_scale)
        world_T_odom, noise = (
            world_T_body @ inverse(newest.odom_T_body),
            self.mapper.config.odometry,
        )
        return Correction(newest.stamp, world_T_odom, True, newest.odom_T_body, covariance, noise)

    def stored(self, without_last: int = 0) -> SavedMap:
        """All that the solver has accepted. A fixed map gains only this session's keyframes."""
        poses, mapper = self.poses, self.mapper
        world_T_body = mapper.estimate.all_poses()
        known = max(len(world_T_body) - without_last, poses.first + 1)
        keyframes = keyframe_table(poses.keyframes, world_T_body[:known])
        tables = poses.base.tables | {"keyframes": keyframes}
        if poses.fixed:
            return replace(poses.base, tables=tables)
        objects, detections = object_tables(
            mapper.landmarks(), mapper.placed_tracks(), mapper.closures(), poses.keyframes, known
        )
        tables |= pose_tables(poses, known, mapper.estimate.values) | objects
        return SavedMap(poses.base.classes, tables, detections)
