"""Between the live graph and its tables."""

from collections import defaultdict
from dataclasses import astuple

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.graph import Graph, bias_key, tilt_key
from dcsam_ros.slam.keyframes import Keyframes
from dcsam_ros.slam.measurements import Measurement
from dcsam_ros.slam.results import Landmark, LoopClosure, SemanticMap
from dcsam_ros.slam.saved import SavedMap, Table, table
from dcsam_ros.slam.tracking import Record
from dcsam_ros.slam.visits import Visit

# A track in the graph, the id of its landmark, and where it appeared to be.
Placed = tuple[Visit, int, Array]


def pose_tables(keyframes: Keyframes, graphs: tuple[Graph, ...]) -> dict[str, Table]:
    """The earlier sessions and this one, as the first graph that has each variable estimates it."""
    poses, own = keyframes.poses(), [stretch.row() for stretch in keyframes.stretches]
    tables = {
        "stretches": np.concatenate([keyframes.base["stretches"], table("stretches", own)]),
        "steps": table(
            "steps", [tuple(s) for s in keyframes.backbone.steps.values() if s.end < len(poses)]
        ),
        "levels": table(
            "levels", [s[:3] for s in keyframes.backbone.slopes.values() if s.keyframe < len(poses)]
        ),
    }
    for number, row in enumerate(tables["stretches"]):
        for column, key in (("bias", bias_key(number)), ("tilts", tilt_key(number))):
            row[column] = next((g.vector(key) for g in graphs if key in g.solver), row[column])
    rows = [
        (k.stamp, k.travelled, k.odom_T_body, pose)
        for k, pose in zip(keyframes.all, poses, strict=False)
    ]
    return tables | {"keyframes": table("keyframes", rows)}


def object_tables(
    landmarks: list[Landmark], placed: list[Placed], closures: list[LoopClosure]
) -> tuple[dict[str, Table], dict[int, int]]:
    """The tables of the objects, and the track of each detection."""
    used = {landmark for _, landmark, _ in placed}
    landmarks = [landmark for landmark in landmarks if landmark.id in used]
    landmark_rows = {landmark.id: row for row, landmark in enumerate(landmarks)}
    track_rows = {visit.track.id: row for row, (visit, _, _) in enumerate(placed)}
    rows: dict[str, list[tuple[object, ...]]] = {
        "landmarks": [(one.id, one.position, one.covariance) for one in landmarks],
        "closures": [astuple(closure) for closure in closures],
        **{name: [] for name in ("tracks", "labels", "measurements", "rivals")},
    }
    detections = {}
    for row, (visit, landmark, position) in enumerate(placed):
        track, seen = visit.track, (visit.first_seen.index, visit.last_seen.index)
        rows["tracks"].append((landmark_rows[landmark], *seen, track.sightings, position))
        rows["labels"] += [(row, *label) for label in enumerate(track.class_evidence.tolist())]
        rows["measurements"] += [
            (row, m.keyframe, m.point, m.covariance) for m in track.measurements
        ]
        rows["rivals"] += [
            (row, track_rows[other]) for other in sorted(track.rivals & track_rows.keys())
        ]
        detections.update(dict.fromkeys(track.detections, row))
    return {name: table(name, listed) for name, listed in rows.items()}, detections


def restored_tracks(saved: SavedMap, keyframes: Keyframes) -> list[Placed]:
    """The saved tracks. Each takes its row as its id."""
    measurements, rivals, detections = defaultdict(list), defaultdict(set), defaultdict(list)
    for track, keyframe, point, covariance in saved["measurements"].tolist():
        measurements[track].append(Measurement(keyframe, point, covariance))
    for track, other in saved["rivals"].tolist():
        rivals[track].add(other)
    for detection, track in saved.detections.items():
        detections[track].append(detection)
    ids, evidence, placed = saved["landmarks"]["id"].tolist(), saved.class_evidence(), []
    for row, (landmark, first, last, sightings, position) in enumerate(saved["tracks"].tolist()):
        record = Record(
            row, evidence[row], sightings, detections[row], rivals[row] | {row}, measurements[row]
        )
        placed.append(
            (Visit(record, keyframes.all[first], keyframes.all[last]), ids[landmark], position)
        )
    return placed


def as_loaded(saved: SavedMap) -> SemanticMap:
    """A saved map before any run has added to it."""
    tracks, probabilities = saved["tracks"], saved.class_probabilities().tolist()
    classes = [dict(zip(saved.classes, row, strict=True)) for row in probabilities]
    sightings = np.bincount(tracks["landmark"], tracks["sightings"], len(classes))
    landmarks = [
        Landmark(id_, position, covariance, classes[row], int(sightings[row]))
        for row, (id_, position, covariance) in enumerate(saved["landmarks"].tolist())
    ]
    closures = [LoopClosure(*row) for row in saved["closures"].tolist()]
    poses = saved["keyframes"]
    return SemanticMap(poses["stamp"], poses["world_T_body"], landmarks, closures, len(poses))
