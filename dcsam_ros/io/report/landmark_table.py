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
    upper = np.triu_indices(3)
    rows = (
        [
            landmark.id,
            landmark.class_name,
            *landmark.position.round(6).tolist(),
            *landmark.covariance[upper].tolist(),
            *(float(landmark.probabilities.get(name, 0.0)) for name in classes),
            landmark.sightings,
            *_shape(landmark),
            round(landmark.existence, 6),
        ]
        for landmark in landmarks
    )
    write_table(path, [*header, "sightings", *SIZE, *ORIENTATION, "existence"], rows)


def _shape(landmark: Landmark) -> list[float | None]:
    if landmark.size is None or landmark.orientation is None:
        return [None] * len(SIZE + ORIENTATION)
    quaternion = Rotation.from_matrix(landmark.orientation).as_quat(canonical=True)
    return [*landmark.size.round(6).tolist(), *quaternion.round(9).tolist()]
