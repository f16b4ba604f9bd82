"""Robust pose-graph optimisation on a simulated drive where half of the loop closures are false.

Usage: python examples/pose_graph.py [PICTURE.png]
"""

import itertools
import sys

import gtsam
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dcsam_ros.problems import PoseGraph, optimize_pose_graph

rng = np.random.default_rng(5)
SIGMAS = np.array([0.03, 0.03, 0.012])

# Wander through a grid of streets, and close a loop at every place seen before.
truth, visits, ends = [gtsam.Pose2()], {}, []
for index in range(1, 700):
    turns = rng.permutation([0, 1, -1]) * np.pi / 2 if index % 5 == 1 else [0]
    onward = [truth[-1] * gtsam.Pose2(0, 0, turn) * gtsam.Pose2(1, 0, 0) for turn in turns]
    truth.append(next(pose for pose in onward if np.abs(pose.translation()).max() < 15.5))
    ends.append((index - 1, index))
    if (first := visits.setdefault(tuple(truth[-1].translation().round()), index)) != index:
        ends.append((first, index))
measured = [truth[i].between(truth[j]).retract(rng.normal(0, SIGMAS)) for i, j in ends]
steps = [step for (i, j), step in zip(ends, measured, strict=True) if j == i + 1]

true_edges = len(ends)
for _ in range(true_edges - len(steps)):
    first = rng.integers(len(truth) - 2)
    ends.append((first, rng.integers(first + 2, len(truth))))
    measured.append(gtsam.Pose2(*rng.uniform(-1, 1, 3) * [5, 5, np.pi]))

odometry = itertools.accumulate(steps, gtsam.Pose2.__mul__, initial=truth[0])
graph = PoseGraph(
    ids=tuple(range(len(truth))),
    poses=np.array([pose.matrix() for pose in odometry]),
    ends=np.array(ends),
    measurements=np.array([pose.matrix() for pose in measured]),
    information=np.tile(np.diag(SIGMAS**-2), (len(ends), 1, 1)),
)
result = optimize_pose_graph(graph)
print(f"True edges lost: {np.sum(~result.kept[:true_edges])}")
print(f"False closures kept: {np.sum(result.kept[true_edges:])}")

figure = Figure(figsize=(9, 4.6), layout="constrained")
panels = {"Odometry and all closures": graph, "Optimised, with the kept closures": result.graph}
for axes, (title, shown) in zip(figure.subplots(1, 2), panels.items(), strict=True):
    points = shown.poses[:, :2, 2]
    closures = points[shown.ends[~shown.is_odometry]]
    axes.add_collection(LineCollection(closures, color="#d55e00", linewidth=0.4, alpha=0.6))
    axes.plot(*points.T, color="#0072b2", linewidth=1)
    axes.set(title=title, aspect="equal", adjustable="datalim", xlabel="x (m)", ylabel="y (m)")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "pose-graph.png", dpi=100)
