"""One graph: an unbroken drive, on top of any earlier ones."""

from collections import Counter

from dcsam_ros.slam.atlas import Atlas
from dcsam_ros.slam.catalogue import Catalogue
from dcsam_ros.slam.classes import ClassModel
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.graph import Graph
from dcsam_ros.slam.keyframes import Keyframes, Start
from dcsam_ros.slam.mapper import TrackingMapper
from dcsam_ros.slam.paper import PaperMapper
from dcsam_ros.slam.saved import SavedMap
from dcsam_ros.slam.sequencer import Frame
from dcsam_ros.slam.storage import object_tables, pose_tables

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
    ) -> None:
        self._graph = graph = Graph(RESOLUTION * config.objects.max_range)
        self._atlas = atlas = Atlas(graph)
        self.keyframes = keyframes = Keyframes(config, graph, atlas, frame, start)
        self.mapper: PaperMapper | TrackingMapper
        self.catalogue: PaperMapper | Catalogue
        if config.association.method == "paper":
            self.mapper = self.catalogue = PaperMapper(config, classes, graph, atlas, keyframes)
        else:
            self.mapper = TrackingMapper(config, classes, graph, atlas, keyframes, counts)
            self.catalogue = self.mapper.catalogue
        if start:
            self.mapper.restore(start.map, start.fixed)
        graph.solve()

    def stored(self) -> SavedMap:
        """All that the solver has accepted. A fixed map gains only this session's keyframes."""
        base, tables = (
            self.keyframes.base,
            pose_tables(self.keyframes, (self._graph, self._atlas.graph)),
        )
        if self.keyframes.fixed:
            return base.with_keyframes_of(SavedMap(base.classes, tables))
        catalogue, known = self.catalogue, len(tables["keyframes"])
        closures = [closure for closure in catalogue.closures() if closure.keyframe < known]
        objects, detections = object_tables(
            catalogue.landmarks(), catalogue.placed(known), closures
        )
        return SavedMap(base.classes, tables | objects, detections)
