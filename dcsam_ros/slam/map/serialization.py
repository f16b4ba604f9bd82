"""Between the map and its tables."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import astuple, replace

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Table
from dcsam_ros.slam.core.extents import NO_EXTENTS, rotated_extents
from dcsam_ros.slam.core.geometry import apply, rotated
from dcsam_ros.slam.core.keys import bias_key, tilt_key
from dcsam_ros.slam.factors.bearing_range import Measurement
from dcsam_ros.slam.factors.pose_measurement import KINDS
from dcsam_ros.slam.frontend.keyframe_selection import Keyframe
from dcsam_ros.slam.frontend.track import TrackSummary
from dcsam_ros.slam.map.map_object import MappedTrack
from dcsam_ros.slam.map.object_map import PlacedTrack
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.slam.map.saved_map import REQUIRED, SavedMap, known_tables, table
from dcsam_ros.slam.map.shape_fit import Shape, fit_shapes, up_direction
from dcsam_ros.slam.results import GONE_BELOW, Landmark, LoopClosure, SemanticMap


def keyframe_table(keyframes: list[Keyframe], world_T_body: Array) -> Table:
    """Of as many keyframes as have a pose."""
    pairs = zip(keyframes, world_T_body, strict=False)
    return table("keyframes", [(k.stamp, k.travelled, k.odom_T_body, pose) for k, pose in pairs])


def pose_tables(
    poses: PoseGraph, known: int, values: Callable[[list[int]], gtsam.Values]
) -> dict[str, Table]:
    """The factors on the first so many keyframes, of this session and the earlier ones."""
    own = [segment.row(*poses.ground.axes) for segment in poses.segments]
    segments = np.concatenate([poses.base["stretches"], table("stretches", own)])
    for number, row in enumerate(segments):
        keys = [bias_key(number), tilt_key(number)]
        row["bias"], row["tilts"] = map(values(keys).atVector, keys)
    steps = [edge.row() for edge in poses.edges if edge.end < known]
    measurements = [m for m in poses.measurements if m.keyframe < known]
    tables = {
        name: table(name, [m.row() for m in measurements if name == m.TABLE]) for name in KINDS
    }
    tables = {name: rows for name, rows in tables.items() if len(rows) or name in REQUIRED}
    if datum := poses.datum:
        tables["datum"] = table("datum", [(datum.earth_T_world, datum.has_altitude)])
    return tables | {"stretches": segments, "steps": table("steps", steps)}


def object_tables(
    landmarks: list[Landmark],
    tracks: Iterable[PlacedTrack],
    closures: list[LoopClosure],
    keyframes: list[Keyframe],
    known: int,
) -> tuple[dict[str, Table], dict[int, int]]:
    """What the first so many keyframes have seen, and the track of each detection."""

    def on_known(m: Measurement) -> Measurement:
        """A track's only measurement moves on with the robot, so it may be one keyframe ahead."""
        if m.keyframe < known:
            return m
        last_T_next = keyframes[known - 1].step_to(keyframes[known]).matrix()
        return Measurement(
            known - 1, apply(last_T_next, m.point), rotated(last_T_next, m.covariance)
        )

    ids = {landmark.id for landmark in landmarks}
    placed = [p for p in tracks if p[1] in ids and p[0].summary.measurements[0].keyframe <= known]
    used = {landmark for _, landmark, _ in placed}
    landmarks = [landmark for landmark in landmarks if landmark.id in used]
    landmark_rows = {landmark.id: row for row, landmark in enumerate(landmarks)}
    track_rows = {track.id: row for row, (track, _, _) in enumerate(placed)}
    rows: dict[str, list[tuple[object, ...]]] = {
        "landmarks": [(one.id, one.position, one.covariance) for one in landmarks],
        "closures": [astuple(closure) for closure in closures if closure.keyframe < known],
        **{name: [] for name in ("tracks", "labels", "measurements", "rivals", "existence")},
    }
    detections = {}
    for row, (track, landmark, position) in enumerate(placed):
        summary, evidence = track.summary, track.summary.attributes.class_evidence.tolist()
        seen = (min(keyframe.index, known - 1) for keyframe in (track.first_seen, track.last_seen))
        rows["tracks"].append((landmark_rows[landmark], *seen, summary.sightings, position))
        rows["labels"] += [(row, *label) for label in enumerate(evidence)]
        measured = (on_known(m) for m in summary.measurements if m.keyframe <= known)
        rows["measurements"] += [(row, m.keyframe, m.point, m.covariance) for m in measured]
        covisible = sorted(summary.covisible & track_rows.keys())
        rows["rivals"] += [(row, track_rows[other]) for other in covisible]
        rows["existence"] += [(row, track.existence)] if track.existence < 1 else []
        detections.update(dict.fromkeys(summary.detections, row))
    tables = {name: table(name, listed) for name, listed in rows.items()}
    return tables | {"extents": _extent_table([p[0].summary.extents for p in placed])}, detections


def _extent_table(of_tracks: list[Table]) -> Table:
    extents = np.concatenate([NO_EXTENTS, *of_tracks])
    rows = np.zeros(len(extents), known_tables()["extents"])
    rows["track"] = np.repeat(np.arange(len(of_tracks)), list(map(len, of_tracks)))
    rows[list(NO_EXTENTS.dtype.names or ())] = extents
    return rows


def restored_tracks(saved: SavedMap, keyframes: list[Keyframe]) -> list[PlacedTrack]:
    """The saved tracks. Each takes its row as its id."""
    attributes, extents, tracks = saved.track_attributes(), saved.track_extents(), saved["tracks"]
    summaries = [
        TrackSummary(row, attributes[row], sightings, covisible={row}, extents=extents[row])
        for row, sightings in enumerate(tracks["sightings"].tolist())
    ]
    for track, *measurement in saved["measurements"].tolist():
        summaries[track].measurements.append(Measurement(*measurement))
    for track, other in saved["rivals"].tolist():
        summaries[track].covisible.add(other)
    for detection, track in saved.detections.items():
        summaries[track].detections.append(detection)
    ids = saved["landmarks"]["id"].tolist()
    return [
        (MappedTrack(summary, keyframes[first], keyframes[last], existence=p), ids[row], position)
        for summary, p, (row, first, last, _, position) in zip(
            summaries, saved.track_existence().tolist(), tracks.tolist(), strict=True
        )
    ]


def as_loaded(saved: SavedMap, with_gone: bool = False) -> SemanticMap:
    """A saved map before any run has added to it."""
    tracks, probabilities = saved["tracks"], saved.landmark_attributes().probabilities.tolist()
    classes = [dict(zip(saved.classes, row, strict=True)) for row in probabilities]
    sightings = np.bincount(tracks["landmark"], tracks["sightings"], len(classes))
    shapes = _saved_shapes(saved)
    landmarks = [
        Landmark(id_, position, covariance, classes[row], int(sightings[row]), *shapes.get(row, ()))
        for row, (id_, position, covariance) in enumerate(saved["landmarks"].tolist())
    ]
    landmarks = [
        replace(landmark, existence=p)
        for landmark, p in zip(landmarks, saved.existence().tolist(), strict=True)
        if with_gone or p >= GONE_BELOW
    ]
    closures = [LoopClosure(*row) for row in saved["closures"].tolist()]
    poses = saved["keyframes"]
    earth_T_world = saved.datum.earth_T_world if saved.datum else None
    return SemanticMap(
        poses["stamp"], poses["world_T_body"], landmarks, closures, len(poses), earth_T_world
    )


def _saved_shapes(saved: SavedMap) -> dict[int, Shape]:
    """By the landmark's row, for those that have extents."""
    tracks, parts = saved["tracks"], defaultdict(list)
    poses = saved["keyframes"]["world_T_body"][tracks["last"]]
    for row, pose, extents in zip(tracks["landmark"], poses, saved.track_extents(), strict=True):
        if len(extents):
            parts[row].append(rotated_extents(pose, extents))
    if not (objects := list(map(np.concatenate, parts.values()))):
        return {}
    return dict(zip(parts, fit_shapes(objects, up_direction(np.concatenate(objects))), strict=True))
