"""Changes the map as hindsight says."""

from collections.abc import Container, Iterable

from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.core.keys import track_key
from dcsam_ros.slam.hindsight.closures import better_partners
from dcsam_ros.slam.hindsight.duplicates import redundant_objects
from dcsam_ros.slam.hindsight.reassociation import better_owners
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack
from dcsam_ros.slam.results import LoopClosure


def correct_closures(estimate: MapEstimate, closures: Iterable[LoopClosure]) -> list[MappedTrack]:
    """Move the closures that have matched the wrong objects, and return their tracks."""
    return _move(estimate, better_partners(estimate, estimate.objects.config, closures))


def reassociate(estimate: MapEstimate, refuted: Container[tuple[int, int]]) -> list[MappedTrack]:
    """Give each track the object that the whole map suggests, and return those that changed."""
    return _move(estimate, better_owners(estimate, estimate.objects.config, refuted))


def _move(estimate: MapEstimate, moves: dict[MappedTrack, MapObject | None]) -> list[MappedTrack]:
    objects = estimate.objects
    places = estimate.window.points([track_key(track.id) for track in moves])
    routes = set()
    for track, to in moves.items():
        if to and (to, track.owner) not in routes:  # two duplicates would only trade their tracks
            routes.add((track.owner, to))
            objects.move(track, to)
    for (track, to), place in zip(moves.items(), places, strict=True):
        if len(track.owner.tracks) > 1 and (to is None or track.is_seen_with(track.owner)):
            objects.split(track, place)
    return list(moves)


def remove_duplicates(estimate: MapEstimate) -> list[MappedTrack]:
    """Share out the tracks of each redundant object, and return them."""
    objects, changed = estimate.objects, []
    for moves in redundant_objects(estimate, objects.config):
        changed += list(moves)
        for track, to in moves.items():
            if to:
                for other in (t.summary for t in to.tracks if t.id in track.summary.covisible):
                    track.summary.part_from(other)
                objects.move(track, to)
            else:
                objects.remove_track(track)
    return changed
