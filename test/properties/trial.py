"""Drives the estimator through one random world, as a user could, and checks every update."""

from collections import Counter, deque

import numpy as np
from properties import invariants, structure
from properties.worlds import CAMERA, World

from dcsam_ros.slam import SemanticSlam
from dcsam_ros.slam.config import EVERY_CLASS

COUNTED = (
    "matches undone",
    "landmarks withdrawn as moving",
    "odometry jumps",
    "odometry gaps",
    "runs repeated",
)


def run_world(seed, path):
    """Return how often each kind of event happened. `path` is a scratch file for maps."""
    world, events = World(seed), Counter()
    method = "paper" if world.chance(0.12) else "tracks"
    method = "auto" if seed % 4 == 3 else method
    events[f"runs of {method}"] += 1
    again = world.chance(0.3)
    slam = SemanticSlam(world.config(method))
    map_T_world = _drive(slam, world, 40 if again else 60, path, events)
    if again and EVERY_CLASS not in slam.config.objects.classes:
        localize = world.chance(0.5)
        if method == "tracks" and world.chance(0.7):
            config = slam.config
        else:
            config = world.config("tracks" if method == "paper" else method)
        saved = invariants.through_file(slam, path)
        before = {landmark.id: landmark.position for landmark in slam.map().landmarks}
        slam = SemanticSlam(config, saved, localize)
        _drive(
            slam, world, 30, path, events, map_T_world if world.chance(0.6) else None, hints=True
        )
        if slam.localized:
            events["maps localised in" if localize else "maps extended"] += 1
        if slam.localized and localize:
            for landmark in slam.map().landmarks:
                moved = np.linalg.norm(landmark.position - before[landmark.id])
                assert moved < 1e-6 * world.unit, "localising has moved a landmark"
    return events


def _drive(slam, world, frames, path, events, map_T_world=None, hints=False):
    lag, waiting, frame_of = world.pick(0, 0, 1, 4), deque(), {}
    poses, updates, ids, start = 0, 0, set(), None
    for index, frame in enumerate(world.drive(frames)):
        start = frame if start is None else start
        if frame.odom_T_body is not None:
            slam.add_odometry(frame.stamp, frame.odom_T_body, frame.step_covariance)
            poses, odom_T_body = poses + 1, frame.odom_T_body
        if hints and map_T_world is not None and world.chance(0.04 if index else 0.6):
            map_T_body = map_T_world @ frame.world_T_body
            map_T_body[:2, 3] += world.rng.normal(0, world.pick(0.05, 0.3, 10) * world.unit, 2)
            slam.set_pose(map_T_body, world.pick(None, np.diag([0, 0, 0.05, 1, 1, 0]) * world.unit))
            events["hints"] += 1
        if frame.detections is not None:
            waiting.append(frame)
            frame_of |= {detection.id: index for detection in frame.detections}
        while len(waiting) > lag:
            seen = waiting.popleft()
            slam.add_detections(seen.stamp, seen.detections, CAMERA, world.body_T_sensor)
        if world.chance(0.005):
            invariants.check_result(slam.finish(), poses, frame_of)
            events["finishes in mid-drive"] += 1
        if len(slam.update_seconds) > updates:
            updates = len(slam.update_seconds)
            landmarks = invariants.check_update(slam, odom_T_body).landmarks
            events["landmarks merged or withdrawn"] += len(ids - (ids := {x.id for x in landmarks}))
            events["updates with a past outside the window"] += structure.check(slam)
            if world.chance(0.2):
                invariants.through_file(slam, path)
            if updates % 10 == 0:
                invariants.check_health(slam.health())

    result = slam.finish()
    invariants.check_result(result, poses, frame_of)
    structure.check(slam)
    invariants.through_file(slam, path)
    events.update({name: result.counts.get(name, 0) for name in COUNTED}, updates=updates)
    events.update(
        f"closures {'accepted' if c.accepted else 'rejected'}" for c in result.map.closures
    )
    return start.odom_T_body @ np.linalg.inv(start.world_T_body)
