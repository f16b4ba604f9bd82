"""The probability that each object still exists, by the visits that have missed it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcsam_ros.arrays import Array, Mask
from dcsam_ros.slam.frontend.sighting_log import Observations
from dcsam_ros.slam.lifelong.visibility import Visits, find_visits
from dcsam_ros.slam.methods.mapper import Mapper
from dcsam_ros.slam.results import Landmark, SemanticMap

# The chance that an object stays: from one drive to the next, and from one visit to the next.
STAYS_OVERNIGHT, STAYS_MEANWHILE = 0.8, 0.995
# A glimpse is an ended track of less than so many times the fewest sightings, as clutter makes.
GLIMPSE, GLIMPSE_IS_REAL = 2, 0.9
# The prior rate at which a visit with a good view misses an object that is there. It counts as
# RUN_VISITS visits in the run's rate, and that counts as OWN_VISITS in each object's own.
MISS_RATE, RUN_VISITS, OWN_VISITS = 0.03, 20, 3
GOOD_VIEW = 1.0  # the least `surprise` of a visit that counts: it would miss 37% of the time
HIDING_RADIUS = 0.6  # in heights of a typical class
GROWTH = 1.02  # all is worked out again once the number of frames has grown by this factor


class Existence:
    """It is worked out from the whole run, and so follows every loop closure and every merge."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._frames = -1
        self._known: dict[tuple[int, int], float] = {}  # by a landmark's id and sightings

    def of(
        self,
        world: SemanticMap,
        mapper: Mapper,
        stamps: Array,
        observations: Callable[[SemanticMap], Observations | None],
    ) -> list[Landmark]:
        """All landmarks, each with its probability. `stamps` are those of the detector's frames."""
        if len(stamps) > GROWTH * self._frames and world.landmarks:
            observed = observations(world)
            assert observed
            found = _probabilities(world, mapper, stamps, observed).tolist()
            pairs = zip(world.landmarks, found, strict=True)
            self._known = {(one.id, one.sightings): p for one, p in pairs if p < 1}
            self._frames = len(stamps)
        return [
            replace(one, existence=self._known[key])
            if (key := (one.id, one.sightings)) in self._known
            else one
            for one in world.landmarks
        ]


def _probabilities(
    world: SemanticMap, mapper: Mapper, stamps: Array, observed: Observations
) -> Array:
    objects, config = [mapper.objects.objects[one.id] for one in world.landmarks], mapper.config
    existence = np.array([obj.existence for obj in objects])
    if not len(stamps):
        return existence
    reach, radius = config.objects.max_range, HIDING_RADIUS * np.median(config.objects.heights)
    positions = np.array([one.position for one in world.landmarks])
    visits = find_visits(observed, stamps, positions, reach, float(radius))

    keyframes = mapper.poses.keyframes[world.first :]
    travelled = np.interp(stamps, [k.stamp for k in keyframes], [k.travelled for k in keyframes])
    first, last = np.transpose([(o.first_seen.travelled, o.last_seen.travelled) for o in objects])
    # After a drift that no loop has closed, the robot looks in the wrong place.
    oldest = _oldest_nearby(observed, travelled, first, reach)
    is_tied = oldest[visits.frames] <= last[visits.landmarks] + reach

    latest = (obj.last_seen for obj in objects)
    seen_at = np.array([k.stamp if k.index >= world.first else -np.inf for k in latest])
    mapped = observed.landmarks >= 0  # a standing robot sees on, but makes no keyframes
    np.maximum.at(seen_at, observed.landmarks[mapped], stamps[observed.frames[mapped]])
    is_since = ~visits.seen & (stamps[visits.frames] > seen_at[visits.landmarks])
    is_between = is_tied & ~is_since & (travelled[visits.frames] > first[visits.landmarks] + reach)
    misses, trials = _miss_counts(visits, is_between & (visits.surprise >= GOOD_VIEW), len(objects))

    stays = np.where(np.isinf(seen_at), STAYS_OVERNIGHT, STAYS_MEANWHILE)
    few = GLIMPSE * config.tracking.min_sightings
    is_glimpse = np.array([len(o.tracks) == 1 and o.sightings < few for o in objects])
    is_glimpse &= np.isfinite(seen_at) & (seen_at < stamps[-1] - config.tracking.max_gap)
    stays[is_glimpse] = GLIMPSE_IS_REAL
    # Any other object may have come since an earlier visit.
    tied_from = oldest[np.searchsorted(travelled, last).clip(max=len(stamps) - 1)]
    is_before = ~visits.seen & ~is_since & (tied_from[visits.landmarks] <= travelled[visits.frames])
    missed = (is_since & is_tied) | (is_before & is_glimpse[visits.landmarks])
    missed &= visits.surprise >= GOOD_VIEW
    for row, surprise in zip(visits.landmarks[missed], visits.surprise[missed], strict=True):
        rate, before = misses[row] / trials[row], stays[row] * existence[row]
        unseen = before * (rate + (1 - rate) * np.exp(-surprise))
        existence[row], stays[row] = unseen / (unseen + 1 - before), STAYS_MEANWHILE
        # If it is there, it is harder to see than was thought, so the next miss says less.
        misses[row], trials[row] = misses[row] + 1, trials[row] + 1
    return existence


def _oldest_nearby(observed: Observations, travelled: Array, first: Array, reach: float) -> Array:
    """For each frame, when the oldest object was mapped that was seen about that far from it."""
    cells = ((travelled - travelled.min()) // reach).astype(int)
    oldest, mapped = np.full(cells.max() + 1, np.inf), observed.landmarks >= 0
    np.minimum.at(oldest, cells[observed.frames[mapped]], first[observed.landmarks[mapped]])
    padded = np.pad(oldest, 1, "edge")
    return np.min([padded[:-2], oldest, padded[2:]], axis=0)[cells]


def _miss_counts(visits: Visits, tried: Mask, count: int) -> tuple[Array, Array]:
    """Each object's misses and visits while it was there, on top of a few like the run's."""
    trials = np.bincount(visits.landmarks, tried, count)
    misses = np.bincount(visits.landmarks, tried & ~visits.seen, count)
    usual = max((misses.sum() + RUN_VISITS * MISS_RATE) / (trials.sum() + RUN_VISITS), MISS_RATE)
    return misses + OWN_VISITS * usual, trials.astype(float) + OWN_VISITS
