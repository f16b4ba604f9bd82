"""Matches each short revisit again, as if every other loop had been closed before it.

Where a drive only crosses its old path, a closure may be one object off and still fit. Nothing
follows that could refute it, but the loops that are closed later leave it far less room.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from dcsam_ros.slam.association.local import MAX_CANDIDATES, prior_odds
from dcsam_ros.slam.association.loop_detection import (
    best_placement,
    discounted_for_crowds,
    is_revisit,
)
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.geometry import IDENTITY
from dcsam_ros.slam.core.keys import track_key
from dcsam_ros.slam.core.marginal import Marginal
from dcsam_ros.slam.factors.null_hypothesis import active_factors
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack
from dcsam_ros.slam.results import LoopClosure


def better_partners(
    estimate: MapEstimate, config: Config, closures: Iterable[LoopClosure]
) -> dict[MappedTrack, MapObject | None]:
    """The tracks of misplaced closures, each with its object. None stands for a new object."""
    poses = estimate.poses
    own = (c.keyframe for c in closures if c.accepted and c.keyframe >= poses.first)
    closed = np.array([poses.keyframes[index].travelled for index in own])
    tracks = sorted(estimate.objects.measured_tracks(), key=lambda t: t.last_seen.travelled)
    at, reach = np.array([t.last_seen.travelled for t in tracks]), config.objects.max_range
    moves: dict[MappedTrack, MapObject | None] = {}
    for rows in _revisits(tracks, config):
        span = at[rows[0]] - reach, at[rows[-1]] + reach
        has_closure = ((span[0] < closed) & (closed < span[1])).any()
        if has_closure and len(rows) < config.closure.pattern_size:
            around = tracks[slice(*np.searchsorted(at, span))]
            moves |= _matched_again([tracks[row] for row in rows], around, estimate, config)
    return moves


def _revisits(tracks: list[MappedTrack], config: Config) -> Iterator[list[int]]:
    """The rows of each unbroken series of tracks that show objects of an earlier pass."""
    rows = np.flatnonzero([is_revisit(track, track.owner, config.closure) for track in tracks])
    gaps = np.diff([tracks[row].last_seen.travelled for row in rows]) > config.objects.max_range
    return (part.tolist() for part in np.split(rows, np.flatnonzero(gaps) + 1) if len(part))


def _matched_again(
    matched: list[MappedTrack], tracks: list[MappedTrack], estimate: MapEstimate, config: Config
) -> dict[MappedTrack, MapObject | None]:
    """Nothing, unless the `tracks` clearly fit other objects better than the `matched` ones do."""
    rule, size, window = config.closure, len(tracks), estimate.window
    near = estimate.near(window.points([track_key(t.id) for t in tracks]), 2 * rule.coverage)
    near = [obj for obj in near if obj.key in window and is_revisit(tracks[0], obj, rule)]
    earlier = list(dict.fromkeys([track.owner for track in matched] + near[:MAX_CANDIDATES]))
    if not (marginal := _unmatched_marginal(matched, tracks, earlier, estimate, config)):
        return {}

    attributes = [t.summary.attributes for t in tracks] + [obj.attributes for obj in earlier]
    is_now = np.array([[False] * size + [t.owner is obj for obj in earlier] for t in tracks])
    possible = np.broadcast_to(np.arange(len(attributes)) >= size, is_now.shape)
    odds = prior_odds(Attributes.stack(attributes), possible, config)
    odds = discounted_for_crowds(odds, marginal, rule.coverage)
    pairs, score, _ = best_placement(marginal, np.where(is_now, -np.inf, odds), rule.coverage)
    _, present, _ = best_placement(marginal, np.where(is_now, odds, -np.inf), rule.coverage)
    if len(pairs) < rule.min_matches or score < max(present, 0.0) + rule.min_margin:
        return {}
    return dict.fromkeys(matched) | {tracks[row]: earlier[column - size] for row, column in pairs}


def _unmatched_marginal(
    matched: list[MappedTrack],
    tracks: list[MappedTrack],
    objects: list[MapObject],
    estimate: MapEstimate,
    config: Config,
) -> Marginal | None:
    """Of the objects that the tracks would show by themselves, and of the other objects."""
    keys = [track_key(track.id) for track in tracks] + [obj.key for obj in objects]
    ties = (f for track in matched for f in active_factors(track.association, estimate.window.mode))
    if marginal := estimate.window.points_without(ties, keys):
        for row, track in enumerate(tracks):
            shared = track.summary.shared_sigma(config.sightings)
            marginal.covariance[row, row] += shared**2 * IDENTITY
    return marginal
