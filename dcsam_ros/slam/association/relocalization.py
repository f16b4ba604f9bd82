"""Finds the latest objects with no hint of where: in a saved map, or beyond the drift's gate."""

import numpy as np

from dcsam_ros.slam.association.constellation_search import (
    Constellation,
    ConstellationSearch,
    Placement,
)
from dcsam_ros.slam.association.loop_detection import LoopMatch, earlier_objects, recent_objects
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.frontend.up_axis import possible_up_axes
from dcsam_ros.slam.map.map_object import MapObject
from dcsam_ros.slam.map.saved_map import SavedMap

# A loop is sought within this turn, and is still verified afterwards. So it needs only this share
# of the odds of a cold start.
MAX_LOOP_ANGLE, LOOP_SHARE = 0.8, 0.8
# Times `min_matches`. People place things at regular distances, so a few fit well in many places.
MIN_LOOP_MATCHES = 2


class Relocalizer:
    def __init__(self, saved: SavedMap, config: Config) -> None:
        landmarks, steps, tracks = saved["landmarks"], saved["steps"], saved["tracks"]
        driven = steps["start_T_end"][steps["end"] == steps["start"] + 1]
        self._body_ups = possible_up_axes(driven, Scales(config).slope_length)
        map_R_body = np.zeros((len(landmarks), 3, 3))
        map_R_body[tracks["landmark"]] = saved["keyframes"]["world_T_body"][tracks["last"], :3, :3]
        mapped = landmarks["id"].tolist(), landmarks["position"], saved.landmark_attributes()
        self._search = ConstellationSearch(*mapped, map_R_body, config) if len(landmarks) else None
        self._searched: set[MapObject] = set()

    def find(self, estimate: MapEstimate, config: Config) -> Placement | None:
        """With no hint it takes more evidence, so the constellation is twice that of a loop."""
        rule, body_ups = config.closure, self._body_ups
        objects = list(recent_objects(estimate, 2 * rule.pattern_length, 2 * rule.pattern_size))
        if (
            not self._search
            or len(objects) < rule.min_matches
            or self._searched.issuperset(objects)
        ):
            return None
        self._searched = set(objects)
        if len(body_ups) > 1:  # the map's own turns have not shown it
            axes = estimate.poses.calibration.up_axis.best_axes(config.odometry.up)
            body_ups = body_ups if axes is None else [axes[:, 2]]
        return self._search.find(
            Constellation.of(objects, estimate, config), body_ups, rule.fix_odds
        )


def match_beyond_gate(
    recent: list[MapObject], estimate: MapEstimate, config: Config
) -> LoopMatch | None:
    """For when the odometry has erred by more than its noise allows.

    Objects beyond `pattern_size` only break a tie, as some part of a long row fits well by chance.
    """
    rule, axes = config.closure, estimate.poses.calibration.up_axis.best_axes(config.odometry.up)
    latest, least = recent[: rule.pattern_size], MIN_LOOP_MATCHES * rule.min_matches
    if axes is None or len(latest) < least:
        return None
    earlier = list(earlier_objects(recent, set(), rule.max_radius, estimate, rule))
    if len(earlier) < least:
        return None
    passed = estimate.keyframe_poses([obj.last_seen.index for obj in earlier])[:, :3, :3]
    attributes = Attributes.stack(obj.attributes for obj in earlier)
    ids, points = [obj.id for obj in earlier], estimate.positions(earlier)
    found = ConstellationSearch(ids, points, attributes, passed, config).find(
        Constellation.of(latest, estimate, config),
        [axes[:, 2]],
        LOOP_SHARE * rule.fix_odds,
        MAX_LOOP_ANGLE,
        Constellation.of(recent, estimate, config) if recent != latest else None,
    )
    if found is None or len(found.same) < least:
        return None
    objects = estimate.objects.objects
    pairs = [(new, objects[found.same[new.id]]) for new in latest if new.id in found.same]
    return LoopMatch(pairs, found.score)
