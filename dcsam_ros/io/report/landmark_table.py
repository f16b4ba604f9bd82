"""landmarks.csv."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.io.files.csv_tables import write_table
from dcsam_ros.io.files.detections import COVARIANCE, ORIENTATION, POSITION, SIZE
from dcsam_ros.slam.results import Landmark


def write_landmarks(path: Path, landmarks: list[Landmark]) -> None:
    classes = list(dict.fromkeys(name for landmark in landmarks for name in landmark.probabilities))
    header = ["id", "class", *POSITION, *COVARIANCE, *(f"p_{name}" for name in classes)]
    upper, shapes = np.triu_indices(3), _shapes(landmarks)
    rows = (
        [
            landmark.id,
            landmark.class_name,
            *landmark.position.round(6).tolist(),
            *landmark.covariance[upper].tolist(),
            *(float(landmark.probabilities.get(name, 0.0)) for name in classes),
            landmark.sightings,
            *shapes.get(landmark.id, [None] * len(SIZE + ORIENTATION)),
            round(landmark.existence, 6),
        ]
        for landmark in landmarks
    )
    write_table(path, [*header, "sightings", *SIZE, *ORIENTATION, "existence"], rows)


def _shapes(landmarks: list[Landmark]) -> dict[int, list[float]]:
    """The size and the quaternion of each that has them, by id."""
    if not (sized := [x for x in landmarks if x.size is not None and x.orientation is not None]):
        return {}
    quaternions = Rotation.from_matrix(np.array([x.orientation for x in sized])).as_quat(
        canonical=True
    )
    rows = np.hstack([np.array([x.size for x in sized]).round(6), quaternions.round(9)])
    return dict(zip((x.id for x in sized), rows.tolist(), strict=True))
