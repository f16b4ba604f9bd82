"""Symptoms in the estimate: unused detections, large innovations, duplicates and missed loops."""

from collections.abc import Iterator

import numpy as np

from dcsam_ros.slam.association.relocalization import MIN_LOOP_MATCHES
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import IDENTITY, gaussian
from dcsam_ros.slam.frontend.sighting_log import Observations
from dcsam_ros.slam.health.revisits import Revisits
from dcsam_ros.slam.results import Finding, Innovations, LoopClosure, SemanticMap

MIN_SIGHTINGS = 100  # before which nothing is said of them while the run goes on
MIN_EVENTS = 8
MAX_RESIDUALS = 1000
MEDIAN_CHI_SQUARE = 2.366  # in three dimensions
# Limits of a sound run. docs/health.md says what they were measured on.
MIN_USED = 0.2
MAX_INNOVATION, MAX_MISS = 2.0, 0.15  # in sigmas, and as a share of the range
MAX_MISSED, HOPELESS_MISSED = 0.4, 0.8
MAX_COPIES = 1.4
MAX_TWINS = 1 / 3
MAX_OPEN_LOOPS = 0.15
# Sound runs reach these too, so they only make a run suspect: missed revisits, the share of its
# range that one sighting in ten misses by, and landmarks that were only glimpsed.
SUSPECT_MISSED, SUSPECT_MISS, SUSPECT_GLIMPSED = 0.25, 0.18, 0.35
GLIMPSE = 2  # sightings


def check_map(
    observed: Observations,
    innovations: Innovations | None,
    world: SemanticMap,
    config: Config,
    final: bool,
) -> Iterator[Finding]:
    used = observed.landmarks >= 0
    if not final and len(used) < MIN_SIGHTINGS:
        return
    if innovations is None:
        text = f"No landmark explains any of the {len(used)} usable detections, so the path is the "
        text += "odometry's."
        if observed.from_box.any():
            text += " Boxes need parallax: move the camera past the objects, or give it depth."
        yield Finding("no_landmarks", text, "bad")
        return
    if config.association.method == "paper":
        text = (
            "The method `paper` uses too few frames for its map to be checked, and often misses "
            "loops. It is a baseline; set association.method to `tracks`."
        )
        yield Finding("baseline_method", text)
        return
    if used.mean() < MIN_USED:
        text = (
            f"Only {used.mean():.0%} of the usable detections belong to a landmark. The rest seem "
            "to move, or are not seen often enough. Map only classes that stand still, and check "
            "the mounting."
        )
        yield Finding("unused_detections", text)
    yield from _large_innovations(innovations)
    yield from _duplicates(observed, world, final)
    yield from _rejected_closures(world, config, final)


def is_suspect(observed: Observations, innovations: Innovations, world: SemanticMap) -> bool:
    """Wrong matches bend a map until it fits, and leave only slight traces."""
    if np.quantile(innovations.metres / innovations.ranges, 0.9) > SUSPECT_MISS:
        return True
    if np.mean([one.sightings <= GLIMPSE for one in world.landmarks]) > SUSPECT_GLIMPSED:
        return True
    seen, missed = _revisits(observed, world).passes()
    return bool(missed.sum() > SUSPECT_MISSED * (np.maximum(seen - 1, 0).sum() + missed.sum()))


def _revisits(observed: Observations, world: SemanticMap) -> Revisits:
    return Revisits(observed, np.array([landmark.position for landmark in world.landmarks]))


def innovations_of(
    observed: Observations, world: SemanticMap, config: Config
) -> Innovations | None:
    """None if no sighting has a landmark."""
    if not len(rows := np.flatnonzero(observed.landmarks >= 0)):
        return None
    rows = rows[:: 1 + len(rows) // MAX_RESIDUALS]
    world_T_body = observed.world_T_body[observed.frames[rows]]
    positions = np.array([world.landmarks[row].position for row in observed.landmarks[rows]])
    offsets = positions - world_T_body[:, :3, 3]
    points, expected = (
        observed.points[rows],
        np.einsum("nji,nj->ni", world_T_body[:, :3, :3], offsets),
    )
    # A box's range rests on a height that may be off by twice its sigma.
    allowed = 1 + 2 * config.sightings.height_fraction * observed.from_box[rows]
    ratios = np.linalg.norm(expected, axis=1) / np.linalg.norm(points, axis=1)
    errors = ratios.clip(1 / allowed, allowed)[:, None] * points - expected
    noise = observed.covariances[rows] + config.sightings.shared_sigma**2 * IDENTITY
    sigmas = np.sqrt(gaussian(errors, noise)[0] / MEDIAN_CHI_SQUARE)
    metres, ranges = np.linalg.norm([errors, points], axis=2)
    return Innovations(observed.stamps[observed.frames[rows]], metres, ranges, sigmas)


def _large_innovations(innovations: Innovations) -> Iterator[Finding]:
    sigmas, misses = np.median(innovations.sigmas), innovations.metres
    share = np.median(misses / innovations.ranges)
    if sigmas > MAX_INNOVATION or share > MAX_MISS:
        text = (
            f"Sightings miss their landmarks by {np.median(misses):.2g} m, which is {share:.0%} of "
            f"their range and {sigmas:.1f} sigmas. Check the mounting and, for boxes, "
            "objects.heights."
        )
        yield Finding("large_innovations", text)


def _rejected_closures(world: SemanticMap, config: Config, final: bool) -> Iterator[Finding]:
    closures = [closure for closure in world.closures if closure.keyframe >= world.first]
    rejected = sum(not closure.accepted for closure in closures)
    advice = (
        "Check whether the odometry slips, and whether objects have moved or stand in a repeating "
        "pattern."
    )
    if rejected > max(len(closures) / 2, 2):
        text = f"{rejected} of {len(closures)} loop closures were rejected. {advice}"
        yield Finding("closures_rejected", text)
    elif final and closures and _is_strong_but_rejected(closures[-1], config):
        text = (
            f"The last loop closure matched {closures[-1].landmarks} landmarks, but was rejected, "
            f"so that loop may be open. {advice}"
        )
        yield Finding("closures_rejected", text)


def _is_strong_but_rejected(closure: LoopClosure, config: Config) -> bool:
    least = MIN_LOOP_MATCHES * config.closure.min_matches
    return not closure.accepted and closure.landmarks >= least


def _duplicates(observed: Observations, world: SemanticMap, final: bool) -> Iterator[Finding]:
    revisits = _revisits(observed, world)
    seen, missed = revisits.passes()
    counts = np.bincount(observed.landmarks + 1, minlength=len(seen) + 1)[1:]
    # A landmark of a saved map was seen on a pass that is not in this run.
    saved = (np.array([x.sightings for x in world.landmarks]) > counts) & (world.first > 0)
    known = seen + missed > 0
    seen, missed = (seen + saved)[known], missed[known]
    again, misses = int(np.maximum(seen - 1, 0).sum()), int(missed.sum())
    share = misses / max(again + misses, 1)
    # Each of an object's n landmarks is seen on one in n of the passes.
    copies = len(seen) / np.sum(np.maximum(seen, 1) / (np.maximum(seen, 1) + missed))
    mapped, twins = np.count_nonzero(counts), revisits.twins()
    advice = "Check the mounting, and that the mapped classes stand still."
    if misses >= MIN_EVENTS and share > MAX_MISSED:
        text = (
            f"Where the robot came back, {misses} of {again + misses} landmarks in view were not "
            f"recognised: loops are not closed, and objects are mapped again. {advice}"
        )
        yield Finding("missed_revisits", text, "bad" if share > HOPELESS_MISSED else "doubtful")
    elif misses >= MIN_EVENTS and copies > MAX_COPIES:
        text = (
            f"Landmarks are seen on only some of the passes that have them in view, as if each "
            f"object were in the map {copies:.1f} times. {advice}"
        )
        yield Finding("duplicates", text)
    elif twins >= MIN_EVENTS and twins > MAX_TWINS * mapped:
        text = (
            f"{twins} of {mapped} landmarks stand within {revisits.twin_distance:.2g} m of another "
            "that was never seen with them, and are likely its duplicates. Check for "
            "detections that drop out, or that move with the view."
        )
        yield Finding("duplicates", text)
    elif final and (open_ := revisits.open_loops(saved)) > MAX_OPEN_LOOPS:
        text = (
            f"{open_:.0%} of the path runs close to another part of it, with no loop closed "
            "between them. If those are the same places, the drift is too large for the objects "
            "that stand there. Map more classes, or drive shorter loops."
        )
        yield Finding("open_loop", text)
