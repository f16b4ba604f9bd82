"""Between the live graph and its tables."""

from collections import defaultdict
from dataclasses import astuple

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.graph import Graph, bias_key, pose_key, tilt_key
from dcsam_ros.slam.keyframes import Keyframes, anchor
from dcsam_ros.slam.level import level_factor
from dcsam_ros.slam.measurements import Measurement
from dcsam_ros.slam.objects import Visit
from dcsam_ros.slam.odometry import odometry_factor
from dcsam_ros.slam.results import Landmark, LoopClosure
from dcsam_ros.slam.saved import SavedMap, Table, table
from dcsam_ros.slam.stretch import vector_prior
from dcsam_ros.slam.tracking import Record

# A track in the graph, the id of its landmark, and where it appeared to be.
Placed = tuple[Visit, int, Array]


def pose_tables(keyframes: Keyframes, graph: Graph) -> dict[str, Table]:
    """The earlier sessions and this one, at their current estimates."""
    base, poses = keyframes.base, keyframes.poses()
    own = {
        "stretches": [stretch.row() for stretch in keyframes.stretches],
        "steps": [row for row in keyframes.steps if row[1] < len(poses)],
        "levels": [row for row in keyframes.level.rows if row[0] < len(poses)],
    }
    tables = {name: np.concatenate([base[name], table(name, rows)]) for name, rows in own.items()}
    for number, row in enumerate(tables["stretches"]):
        for column, key in (("bias", bias_key(number)), ("tilts", tilt_key(number))):
            if key in graph.solver:
                row[column] = graph.vector(key)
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


def restore_poses(saved: SavedMap, graph: Graph) -> None:
    """Put the keyframes of earlier sessions, and all that ties them, into the graph."""
    stretches, poses = saved["stretches"], saved["keyframes"]["world_T_body"]
    for index, world_T_body in enumerate(poses):
        graph.insert(pose_key(index), gtsam.Pose3(world_T_body))
    graph.add(anchor(0, poses[0]))
    for number, stretch in enumerate(stretches):
        for name, key in (("bias", bias_key(number)), ("tilts", tilt_key(number))):
            graph.insert(key, stretch[name])
            graph.add(vector_prior(key, stretch[f"{name}_mean"], stretch[f"{name}_covariance"]))
    for start, end, number, step, covariance, sensitivity in saved["steps"]:
        keys = pose_key(start), pose_key(end), bias_key(number)
        graph.add(odometry_factor(keys, gtsam.Pose3(step), covariance, sensitivity))
    for index, number, sigma in saved["levels"]:
        axes = stretches[number]["body_axes"], stretches[number]["world_axes"]
        graph.add(level_factor((pose_key(index), tilt_key(number)), *axes, sigma))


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
