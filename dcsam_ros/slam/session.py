"""One graph: an unbroken drive, on top of any earlier ones."""

from collections import Counter

from dcsam_ros.slam.classes import ClassModel
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.graph import Graph
from dcsam_ros.slam.keyframes import Keyframes, Start
from dcsam_ros.slam.mapper import TrackingMapper
from dcsam_ros.slam.paper import PaperMapper
from dcsam_ros.slam.saved import SavedMap
from dcsam_ros.slam.sequencer import Frame
from dcsam_ros.slam.storage import object_tables, pose_tables, restore_poses

# A point is linearised again when it has moved by this share of the sensor's reach.
RESOLUTION = 1 / 60


class Session:
    def __init__(
        self,
        config: Config,
        classes: ClassModel,
        counts: Counter[str],
        frame: Frame,
        start: Start | None = None,
        use_qr: bool = False,
    ) -> None:
        self._graph = graph = Graph(RESOLUTION * config.objects.max_range, use_qr)
        self.keyframes = keyframes = Keyframes(config, graph, frame, start)
        self.mapper = (
            PaperMapper(config, classes, graph, keyframes)
            if config.association.method == "paper"
            else TrackingMapper(config, classes, graph, keyframes, counts)
        )
        if start:
            if not start.fixed:
                restore_poses(start.map, graph)
            self.mapper.restore(start.map, start.fixed)
        graph.solve()

    def stored(self) -> SavedMap:
        """All that the solver has accepted. A fixed map gains only this session's keyframes."""
        base, tables = self.keyframes.base, pose_tables(self.keyframes, self._graph)
        if self.keyframes.fixed:
            return base.with_keyframes_of(SavedMap(base.classes, tables))
        mapper, known = self.mapper, len(tables["keyframes"])
        closures = [closure for closure in mapper.closures() if closure.keyframe < known]
        objects, detections = object_tables(mapper.landmarks(), mapper.placed(known), closures)
        return SavedMap(base.classes, tables | objects, detections)
