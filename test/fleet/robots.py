"""Simulated robots, each of which drives a piece of one way from an origin of its own."""

from functools import cache

import numpy as np

from dcsam_ros.io.logs import Log
from dcsam_ros.simulation import Scenario, simulate
from dcsam_ros.slam import SemanticSlam

RATE = 4.0  # 2 m a frame
TOWN = Scenario(route="no_loop", frames=360, rate=RATE, seed=3)
# Each shares 160 m with the next, and the first shares nothing with the last.
FIRST, SECOND, THIRD = (0, 160), (80, 270), (190, 360)


@cache
def drive(scenario=TOWN):
    return simulate(scenario)


def piece(span, scenario=TOWN):
    log, rows = drive(scenario).log, slice(*span)
    odometry = np.linalg.inv(log.odometry[span[0]]) @ log.odometry[rows]
    stamps = log.stamps[rows]
    fixes = tuple(fix for fix in log.fixes if stamps[0] <= fix.stamp <= stamps[-1])
    return Log(stamps, odometry, log.detections[rows], fixes=fixes)


def run(slam, log):
    fixes = {event.stamp: event.fix for event in log.fixes}
    for stamp, pose, detections in zip(log.stamps, log.odometry, log.detections, strict=True):
        slam.add_odometry(stamp, pose)
        slam.add_detections(stamp, detections)
        if stamp in fixes:
            slam.add_gnss(stamp, fixes[stamp])
    return slam.finish()


@cache
def mapped(span, scenario=TOWN):
    run(slam := SemanticSlam(), piece(span, scenario))
    return slam.snapshot()


def true_poses(stamps):
    return drive().truth.poses[np.rint(np.multiply(stamps, RATE)).astype(int)]


def misplacement(a_T_b, a, b):
    """Metres between the true start of span `b` and where this puts it; drift is part of that."""
    poses = drive().truth.poses
    return np.linalg.norm((np.linalg.inv(poses[a[0]]) @ poses[b[0]] - a_T_b)[:3, 3])
