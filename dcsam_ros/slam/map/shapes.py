"""The objects' shapes in the world frame. A fit is kept until its object is seen or turned."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dcsam_ros.arrays import Array, Table, Transform
from dcsam_ros.slam.core.extents import rotated_extents
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack
from dcsam_ros.slam.map.shape_fit import Shape, fit_shapes, up_direction

MAX_TURN = 0.03  # radians
MAX_TRACKS = 32  # of one object, the latest
UP_TRACKS = 256  # that the way up is taken from
GROWTH = 1.2  # of the map, after which it is taken again


class _Fit(NamedTuple):
    shape: Shape
    sightings: int
    world_T_body: Transform  # at the object's last sighting


class Shapes:
    def __init__(self) -> None:
        self._fits: dict[int, _Fit] = {}
        self._up, self._tracks = np.zeros(3), 0

    def of(
        self,
        objects: Sequence[MapObject],
        all_tracks: Collection[MappedTrack],
        keyframe_poses: Callable[[Iterable[int]], Array],
    ) -> dict[MapObject, Shape]:
        """Those of these objects that have shown any extent."""

        def in_world(tracks: list[MappedTrack]) -> list[Table]:
            poses = keyframe_poses(track.last_seen.index for track in tracks)
            return list(map(rotated_extents, poses, (track.summary.extents for track in tracks)))

        sized = {obj: _with_extents(obj.tracks)[-MAX_TRACKS:] for obj in objects}
        if not (sized := {obj: tracks for obj, tracks in sized.items() if tracks}):
            return {}
        if len(all_tracks) > GROWTH * self._tracks:
            tracks = _with_extents(all_tracks)
            self._turn_up(np.concatenate(in_world(tracks[:: 1 + len(tracks) // UP_TRACKS])))
            self._tracks = len(all_tracks)
        poses = dict(zip(sized, keyframe_poses(obj.last_seen.index for obj in sized), strict=True))
        due = [obj for obj in sized if not self._holds(obj, poses[obj])]
        parts = iter(in_world([track for obj in due for track in sized[obj]]))
        extents = [np.concatenate([next(parts) for _ in sized[obj]]) for obj in due]
        for obj, shape in zip(due, fit_shapes(extents, self._up), strict=True):
            self._fits[obj.id] = _Fit(shape, obj.sightings, poses[obj])
        return {obj: self._fits[obj.id].shape for obj in sized}

    def _turn_up(self, extents: Table) -> None:
        if np.linalg.norm((up := up_direction(extents)) - self._up) > MAX_TURN:
            self._up, self._fits = up, {}

    def _holds(self, obj: MapObject, world_T_body: Transform) -> bool:
        if (fit := self._fits.get(obj.id)) is None or fit.sightings != obj.sightings:
            return False
        return bool(abs(world_T_body - fit.world_T_body)[:3, :3].max() < MAX_TURN)


def _with_extents(tracks: Iterable[MappedTrack]) -> list[MappedTrack]:
    return [track for track in tracks if len(track.summary.extents)]
