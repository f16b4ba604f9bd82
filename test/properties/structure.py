"""What must hold inside the map, and between the map and the solver, after every update."""

from dcsam_ros.slam.core.keys import pose_key, track_key


def check(slam):
    """Return whether any keyframe has been marginalised."""
    mapper = slam._run.session.mapper
    _check_objects(mapper.objects)
    _check_window(mapper.poses, mapper.objects, mapper.estimate)
    return mapper.poses.oldest > mapper.poses.first


def _check_objects(objects):
    inactive = {id_ for on_node in objects.inactive.on_node.values() for id_ in on_node}
    active = {obj.id for obj in objects.active}
    assert not active & inactive, "an object is both active and inactive"
    assert active | inactive == objects.objects.keys(), "an object is neither active nor inactive"
    for id_, obj in objects.objects.items():
        assert obj.id == id_ and obj.merged_into is None, "a merged object is still in the map"
        assert obj.tracks, "an object has no track"
        assert all(track.owner is obj for track in obj.tracks), "a track has another owner"
        assert id_ in active or len(obj.anchors) == 1, "an inactive object needs one anchor"
    owned = sorted(track.id for obj in objects.objects.values() for track in obj.tracks)
    assert owned == sorted(objects.tracks), "a track has no object, or two"
    for track in objects.window_tracks:
        assert track.id in objects.tracks, "a removed track is still in the window"
        assert track.owner in objects.active, "a track in the window has an inactive object"


def _check_window(poses, objects, estimate):
    window, count = estimate.window, len(poses.keyframes)
    assert [keyframe.index for keyframe in poses.keyframes] == list(range(count))
    assert not poses.initial and not objects.initial, "a variable has not been solved for"
    assert all(pose_key(index) in window for index in range(poses.oldest, count))
    assert all(obj.key in window for obj in objects.active), "an active object has no variable"
    assert all(track_key(track.id) in window for track in objects.window_tracks)
    factors = [*poses.window_factors(), *objects.window_factors(poses.oldest)]
    assert all(factor in window for factor in factors), "the solver lacks a factor of the map"
    for track in objects.measured_tracks():
        assert estimate.track_position(track) is not None, "a track has no position"
        assert all(0 <= measurement.keyframe < count for measurement in track.factors)
