"""The results of a run with GNSS, in WGS 84."""

import json
from pathlib import Path

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.io.files.atomic import write_text
from dcsam_ros.io.files.csv_tables import write_table
from dcsam_ros.slam.core.datum import geodetic
from dcsam_ros.slam.results import Landmark

TRAJECTORY_FILE, LANDMARK_FILE = "trajectory_wgs84.csv", "landmarks.geojson"


def write_wgs84(path: Path, earth_T_world: Transform, stamps: Array, world_T_body: Array) -> None:
    places = _places(earth_T_world, world_T_body[:, :3, 3])
    rows = ([stamp, *place] for stamp, place in zip(stamps.tolist(), places, strict=True))
    write_table(path, ["t", "latitude", "longitude", "altitude"], rows)


def write_geojson(path: Path, earth_T_world: Transform, landmarks: list[Landmark]) -> None:
    """RFC 7946, which has the longitude first."""
    places = _places(earth_T_world, np.array([landmark.position for landmark in landmarks]))
    features = [
        {
            "type": "Feature",
            "id": int(landmark.id),
            "geometry": {"type": "Point", "coordinates": [longitude, latitude, altitude]},
            "properties": {
                "class": landmark.class_name,
                "probability": round(landmark.probabilities[landmark.class_name], 4),
                "sightings": int(landmark.sightings),
                "existence": round(landmark.existence, 4),
                "size": None if landmark.size is None else landmark.size.round(3).tolist(),
            },
        }
        for landmark, (latitude, longitude, altitude) in zip(landmarks, places, strict=True)
    ]
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features}) + "\n")


def _places(earth_T_world: Transform, points: Array) -> list[tuple[float, float, float]]:
    """Rounded to about a tenth of a millimetre."""
    places = geodetic(earth_T_world, points).tolist()
    return [(round(north, 9), round(east, 9), round(up, 4)) for north, east, up in places]
