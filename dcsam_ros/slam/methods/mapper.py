"""What a session needs of a method."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable

from dcsam_ros.arrays import Array
from dcsam_ros.slam.backend.backend import Backend
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.frontend.sensor_model import DetectionFrame
from dcsam_ros.slam.map.object_map import ObjectMap, PlacedTrack
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.slam.results import Landmark, LoopClosure
from dcsam_ros.solver import Factor


class Mapper(ABC):
    """It begins with the objects of the map that `poses` has as its base."""

    def __init__(self, config: Config, poses: PoseGraph, counts: Counter[str]) -> None:
        self.config, self.poses, self.counts = config, poses, counts
        self.objects = ObjectMap(config)
        self.backend = Backend(poses, self.objects, self.factors, counts)

    @property
    def estimate(self) -> MapEstimate:
        return self.backend.estimate

    def configure(self, config: Config) -> None:
        self.config = self.objects.config = config

    @abstractmethod
    def factors(self) -> Iterable[Factor]:
        """Those that the method holds besides the map's."""

    @abstractmethod
    def observe(self, frame: DetectionFrame) -> Array | None:
        """If the frame shows that the odometry has slipped, return the covariance of that."""

    @abstractmethod
    def update(self, stamp: float) -> None:
        """Bring the map up to date with the newest keyframe and the frames since the last call."""

    @abstractmethod
    def finish(self) -> None: ...

    @abstractmethod
    def landmarks(self, cached: bool = False) -> list[Landmark]:
        """If they may be `cached`, one that has hardly moved is the same object as last time."""

    @abstractmethod
    def associations(self) -> dict[int, int]: ...

    @abstractmethod
    def placed_tracks(self) -> Iterable[PlacedTrack]:
        """All that have an estimate, for a map file."""

    def closures(self) -> list[LoopClosure]:
        return []
