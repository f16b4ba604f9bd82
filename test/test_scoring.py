"""The benchmarks' scorer and false closures, on files whose figures can be worked out by hand."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import scoring
from benchmarks.false_closures import with_false_closures

SQUARE = np.array([[1.0, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])


def write(folder, files):
    for name, lines in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("".join(f"{line}\n" for line in lines))


def tum(positions, quaternion=(0, 0, 0, 1)):
    return [" ".join(map(str, [t, *place, *quaternion])) for t, place in enumerate(positions)]


def test_a_path_is_scored_after_a_rigid_fit_and_on_valid_frames_only(tmp_path):
    turn, path = Rotation.from_rotvec([0.3, -1, 2]), np.vstack([1.5 * SQUARE, [99, 0, 0]])
    facing = (turn * Rotation.from_euler("x", 10, degrees=True)).as_quat()
    files = {"truth/poses.txt": tum([*SQUARE, SQUARE[0]]), "truth/valid.txt": range(4)}
    write(tmp_path, files | {"trajectory.txt": tum(turn.apply(path) + 7, facing)})
    assert scoring.score(tmp_path, tmp_path) == {"ate_m": 0.707, "ate_deg": 10.0}


def test_duplicates_moving_objects_and_missed_objects_cost(tmp_path):
    # Object, whether it is static, landmark, sightings. Object 4 is missed, and 3 is split.
    groups = [(1, 1, 10, 5), (2, 1, 20, 5), (2, 1, 10, 1), (3, 1, 30, 3), (3, 1, 31, 2)]
    groups += [(4, 1, "", 5), (5, 0, 50, 4), (6, 1, "", 4), (-1, 0, 60, 9)]
    rows = [group for group in groups for _ in range(group[3])]
    places = {10: "0,0,0", 20: "0,3,0", 30: "0,0,4", 31: "9,9,9", 50: "5,5,5", 60: "6,6,6"}
    files = {
        "detections.csv": ["x,y,z", *["1,2,3"] * len(rows)],
        "truth/objects.csv": ["object,static", *(f"{row[0]},{row[1]}" for row in rows)],
        "truth/landmarks.csv": ["object,x,y,z", "1,1,1,1", "2,4,1,1", "3,1,5,1", "4,0,0,0"],
        "associations.csv": ["detection,landmark", *(f"{n},{x[2]}" for n, x in enumerate(rows))],
        "landmarks.csv": ["id,x,y,z", *(f"{id_},{place}" for id_, place in places.items())],
    }
    write(tmp_path, files)
    figures = {"map_precision": 3 / 5, "map_recall": 3 / 4, "purity": 19 / 20, "map_m": 0}
    assert scoring.score(tmp_path, tmp_path) == figures | {"landmarks": 6, "surveyed": 4}


def test_a_landmark_explains_one_box_of_a_frame_that_it_projects_into(tmp_path):
    counted = [("40,40,60,60", 1), ("41,41,61,61", 1), ("60,40,80,60", 2), ("40,40,60,60", 3)]
    boxes = [(f"cup,0.9,{box}", id_) for box, id_ in counted]
    boxes += [(x, "") for x in ("person,0.9,9,9,20,20", "cup,0.4,9,9,20,20", "cup,1,9,9,98,20")]
    files = {
        "calib.txt": ["P0: 100 0 50 0 0 100 50 0 0 0 1 0"],
        "trajectory.txt": tum([[0, 0, -1]]),
        "detections.csv": ["frame,class_name,confidence,x1,y1,x2,y2"]
        + [f"0,{box}" for box, _ in boxes],
        "associations.csv": ["detection,landmark", *(f"{n},{x[1]}" for n, x in enumerate(boxes))],
        "landmarks.csv": ["id,x,y,z", "1,0,0,1", "2,0,0,1", "3,0,0,-5"],
    }
    write(tmp_path, files)
    assert scoring.score_boxes(tmp_path, tmp_path) == {"explained": 1 / 4, "landmarks": 3}


def test_false_closures_reach_their_share_and_leave_the_rest():
    edges = [f"EDGE_SE2 {i} {i + step} 1 0 0 9 0 0 9 0 9" for step in (1, 5) for i in range(20)]
    lines = with_false_closures("\n".join(edges), 0.6, seed=1).splitlines()
    assert lines[:20] == edges[:20] and set(edges) <= set(lines)
    assert 20 / (len(lines) - 20) == pytest.approx(0.4, abs=0.01)
    assert all(line.endswith(" 9 0 0 9 0 9") and len(line.split()) == 12 for line in lines)
