"""The whole graph as tables of numbers, as a map file holds it. docs/maps.md has the columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dcsam_ros.arrays import Array, Rows, Table, Transform
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.datum import Datum
from dcsam_ros.slam.core.extents import EXTENTS
from dcsam_ros.slam.core.geometry import apply, inverse, rotated
from dcsam_ros.slam.factors.gnss import GnssMeasurement
from dcsam_ros.slam.factors.ground_plane import GroundPlanePrior
from dcsam_ros.slam.factors.pose_measurement import KINDS, Columns

# Landmarks of different sessions must count as different passes, whatever the settings.
SESSION_GAP = 1e6  # metres

_INT, _REAL = "<i8", "<f8"
# The tables that every map has. Any other is optional.
REQUIRED: dict[str, Columns] = {
    "stretches": [
        ("bias", _REAL, (8,)),
        ("bias_mean", _REAL, (8,)),
        ("bias_covariance", _REAL, (8, 8)),
        ("tilts", _REAL, (4,)),
        ("tilts_mean", _REAL, (4,)),
        ("tilts_covariance", _REAL, (4, 4)),
        ("body_axes", _REAL, (3, 3)),
        ("world_axes", _REAL, (3, 3)),
        ("scale_variance", _REAL),
    ],
    "keyframes": [
        ("stamp", _REAL),
        ("travelled", _REAL),
        ("odom_T_body", _REAL, (4, 4)),
        ("world_T_body", _REAL, (4, 4)),
    ],
    "steps": [
        ("start", _INT),
        ("end", _INT),
        ("stretch", _INT),
        ("start_T_end", _REAL, (4, 4)),
        ("covariance", _REAL, (6, 6)),
        ("sensitivity", _REAL, (6, 8)),
    ],
    "levels": GroundPlanePrior.COLUMNS,
    "landmarks": [("id", _INT), ("position", _REAL, (3,)), ("covariance", _REAL, (3, 3))],
    "tracks": [
        ("landmark", _INT),
        ("first", _INT),
        ("last", _INT),
        ("sightings", _INT),
        ("position", _REAL, (3,)),
    ],
    "labels": [("track", _INT), ("class", _INT), ("evidence", _REAL)],
    "measurements": [
        ("track", _INT),
        ("keyframe", _INT),
        ("point", _REAL, (3,)),
        ("covariance", _REAL, (3, 3)),
    ],
    "rivals": [("track", _INT), ("other", _INT)],
    "closures": [
        ("keyframe", _INT),
        ("old_keyframe", _INT),
        ("landmarks", _INT),
        ("probability", _REAL),
        ("accepted", "?"),
    ],
}

# The table whose rows a column of this name counts.
REFERS_TO = {
    **dict.fromkeys(("start", "end", "first", "last", "keyframe", "old_keyframe"), "keyframes"),
    **dict.fromkeys(("track", "other"), "tracks"),
    "stretch": "stretches",
    "landmark": "landmarks",
}


def known_tables() -> dict[str, Columns]:
    return (
        REQUIRED
        | {"extents": [("track", _INT), *EXTENTS]}
        | {"datum": [("earth_T_world", _REAL, (4, 4)), ("has_altitude", "?")]}
        | {"existence": [("track", _INT), ("probability", _REAL)]}
        | {"gnss": GnssMeasurement.COLUMNS}
        | {name: kind.COLUMNS for name, kind in KINDS.items()}
    )


def table(name: str, rows: list[tuple[Any, ...]]) -> Table:
    return np.array(rows, dtype=known_tables()[name])


@dataclass(frozen=True, eq=False)
class SavedMap:
    """A map to go on from. Treat it as opaque; `dcsam_ros.io.maps` reads and writes it."""

    classes: tuple[str, ...]
    tables: dict[str, Table]
    # The track of each Detection.id. Ids belong to one run, so a file does not hold them.
    detections: dict[int, int] = field(default_factory=dict)
    tuned: dict[str, Any] = field(default_factory=dict)  # as in `Result`

    @classmethod
    def empty(cls, classes: tuple[str, ...]) -> Self:
        return cls(classes, {name: table(name, []) for name in REQUIRED})

    def __getitem__(self, name: str) -> Table:
        return self.tables[name] if name in self.tables else table(name, [])

    @property
    def datum(self) -> Datum | None:
        """Where the map lies on the Earth, if it was made with GNSS."""
        return Datum(*self["datum"][0].tolist()) if len(self["datum"]) else None

    def track_attributes(self) -> Attributes:
        evidence, labels = np.zeros((len(self["tracks"]), len(self.classes))), self["labels"]
        evidence[labels["track"], labels["class"]] = labels["evidence"]
        rows = map(
            Attributes.with_extents, map(Attributes.of_classes, evidence), self.track_extents()
        )
        return Attributes.stack(rows) if len(evidence) else Attributes.of_classes(evidence)

    def track_extents(self) -> list[Table]:
        rows = self["extents"][np.argsort(self["extents"]["track"], kind="stable")]
        ends = np.searchsorted(rows["track"], np.arange(len(self["tracks"])), side="right")
        return np.split(rows[[name for name, *_ in EXTENTS]].astype(EXTENTS), ends)[:-1]

    def landmark_attributes(self) -> Attributes:
        total = Attributes.of_classes(np.zeros((len(self["landmarks"]), len(self.classes))))
        tracks, owners = self.track_attributes(), self["tracks"]["landmark"]
        np.add.at(total.class_evidence, owners, tracks.class_evidence)
        np.add.at(total.heights, owners, tracks.heights)
        return total

    def last_tracks(self) -> Rows:
        """The row of each landmark's latest track."""
        tracks = self["tracks"]
        order = np.lexsort((tracks["last"], tracks["landmark"]))
        return order[np.cumsum(np.bincount(tracks["landmark"])) - 1]

    def track_existence(self) -> Array:
        probabilities, rows = np.ones(len(self["tracks"])), self["existence"]
        probabilities[rows["track"]] = rows["probability"]
        return probabilities

    def existence(self) -> Array:
        """Of each landmark. Its latest track has it, so a new sighting puts an end to all doubt."""
        return self.track_existence()[self.last_tracks()]

    def with_existence(self, by_id: Mapping[int, float]) -> Self:
        probabilities = self.track_existence()
        probabilities[self.last_tracks()] = [by_id.get(i, 1.0) for i in self["landmarks"]["id"]]
        tables = {name: rows for name, rows in self.tables.items() if name != "existence"}
        if doubted := [(row, p) for row, p in enumerate(probabilities.tolist()) if p < 1]:
            tables["existence"] = table("existence", doubted)
        return replace(self, tables=tables)

    def nearest_keyframe(self, world_T_body: Transform) -> int:
        offsets = self["keyframes"]["world_T_body"][:, :3, 3] - world_T_body[:3, 3]
        return int(np.linalg.norm(offsets, axis=1).argmin())

    def moved(self, new_T_world: Transform) -> Self:
        """The same map in another world frame. Any column named `position` is in that frame."""
        tables = {name: rows.copy() for name, rows in self.tables.items()}
        tables["keyframes"]["world_T_body"] = new_T_world @ self["keyframes"]["world_T_body"]
        tables["stretches"]["world_axes"] = new_T_world[:3, :3] @ self["stretches"]["world_axes"]
        tables["landmarks"]["covariance"] = rotated(new_T_world, self["landmarks"]["covariance"])
        if datum := self.datum:
            tables["datum"]["earth_T_world"] = datum.earth_T_world @ inverse(new_T_world)
        for rows in tables.values():
            if "position" in (rows.dtype.names or ()):
                rows["position"] = apply(new_T_world, rows["position"])
        return replace(self, tables=tables)

    def joined(self, later: "SavedMap", same: dict[int, int], covariance: Array) -> Self:
        """Append a map that is in the same frame, to within `covariance` at its last keyframe.

        `same` gives, by landmark id, which of its landmarks this map has already.
        """
        added = {name: rows.copy() for name, rows in later.tables.items()}
        for rows in added.values():
            for column in REFERS_TO.keys() & set(rows.dtype.names or ()):
                rows[column] += len(self[REFERS_TO[column]])
        if self.datum:
            added.pop("datum", None)
        added["keyframes"]["travelled"] += self["keyframes"]["travelled"].max() + SESSION_GAP

        own_rows = {id_: row for row, id_ in enumerate(self["landmarks"]["id"].tolist())}
        ids = later["landmarks"]["id"]
        new = ~np.isin(ids, list(same))
        moved_to = np.cumsum(new) - 1 + len(own_rows)
        moved_to[~new] = [own_rows[same[id_]] for id_ in ids[~new].tolist()]
        added["tracks"]["landmark"] = moved_to[later["tracks"]["landmark"]]
        added["landmarks"] = added["landmarks"][new]
        added["landmarks"]["id"] += max(own_rows, default=-1) + 1

        world_T_end = later["keyframes"]["world_T_body"][-1]
        start, end = (
            self.nearest_keyframe(world_T_end),
            len(self["keyframes"]) + len(later["keyframes"]) - 1,
        )
        start_T_end = inverse(self["keyframes"]["world_T_body"][start]) @ world_T_end
        tie = table("steps", [(start, end, 0, start_T_end, covariance, 0.0)])
        added["steps"] = np.concatenate([added["steps"], tie])
        return replace(
            self,
            tables=self.tables | {n: np.concatenate([self[n], rows]) for n, rows in added.items()},
            detections={i: track + len(self["tracks"]) for i, track in later.detections.items()},
        )
